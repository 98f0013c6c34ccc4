"""The sources of a graph, read and made to agree."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.reading.delimited import ParquetFolder, Table, read_graph_file, sample_of
from stwig_spark.reading.documents import read_graphml
from stwig_spark.reading.files import Files
from stwig_spark.reading.options import ReadOptions, split_options
from stwig_spark.reading.sources import Source, identify, only_file, read_source, reading
from stwig_spark.runtime.unions import union_by_name
from stwig_spark.tables.schema import GraphSchema, column, describe_tables, find_name, id_kind
from stwig_spark.tables.typed import stack_tables


@dataclass(frozen=True)
class GraphSource:
    """The arguments of `Graph` or, where the tables are mappings, of `Graph.from_tables`."""

    vertices: Any
    edges: Any
    keywords: dict[str, Any]
    parquet: Mapping[bool, ParquetFolder] = field(default_factory=dict)  # by whether it holds the vertices
    is_plain_files: bool = True

    def described(self) -> tuple[Any, Any, GraphSchema]:
        keywords: dict[str, Any] = {"id": "id", "src": "src", "dst": "dst"} | self.keywords
        if isinstance(self.edges, Mapping):
            return stack_tables(self.vertices, self.edges, **keywords)
        return self.vertices, self.edges, describe_tables(self.vertices, self.edges, **keywords)


def _with_like_ids(tables: list[tuple[Any, list[str]]]) -> list[Any]:
    """If one file's ids are text, all are. Integers were only read as such if they spell back the same."""
    places = [[at for name in names if (at := find_name(name, table.columns)) is not None] for table, names in tables]
    kinds = {id_kind(table.schema[at].dataType) for (table, _), own in zip(tables, places) for at in own}
    if "string" not in kinds or None in kinds or len(kinds) == 1:
        return [table for table, _ in tables]
    return [
        table.select(
            *(
                column(name).cast("string").alias(name) if at in own else column(name)
                for at, name in enumerate(table.columns)
            )
        )
        for (table, _), own in zip(tables, places)
    ]


def _typed_graph(tables: list[tuple[str, Table]], directed: bool) -> GraphSource:
    """Neo4j's id spaces are types, within which alone an id is unique. A file `A_knows_B` holds `knows` edges."""
    keys: list[list[str]] = [
        [name for name in ("id", "src", "dst") if name in (table.id_spaces or {})] for _, table in tables
    ]
    frames = _with_like_ids([(table.frame, names) for (_, table), names in zip(tables, keys)])
    vertices: dict[str, list[Any]] = {}
    ends: dict[str, list[Any]] = {}
    edges: dict[tuple[str, str, str], list[Any]] = {}
    for (name, table), frame, own in zip(tables, frames, keys):
        spaces = table.id_spaces or {}
        frame = frame.withColumnRenamed("label", "labels")
        if own == ["id"]:
            vertices.setdefault(spaces["id"], []).append(frame)
        elif own == ["src", "dst"]:
            label = name.split(".")[0].removeprefix(spaces["src"] + "_").removesuffix("_" + spaces["dst"])
            edges.setdefault((spaces["src"], label, spaces["dst"]), []).append(frame)
            for end in own:
                ends.setdefault(spaces[end], []).append(frame.select(column(end).alias("id")))
        else:
            raise GraphDataError(f"{name} has no id space in its header, as in :ID(Person), though other files have")

    implied = {space: union_by_name(frames).distinct() for space, frames in ends.items()}
    given = {space: union_by_name(frames) for space, frames in vertices.items()}
    stacked = {key: union_by_name(frames) for key, frames in edges.items()}
    return GraphSource(implied | given, stacked, {"directed": directed}, is_plain_files=_are_plain_files(tables))


def _are_plain_files(tables: list[tuple[str, Table]]) -> bool:
    return all(table.is_plain_files for _, table in tables)


def _folder_of_types(files: Files, source: Source, options: ReadOptions) -> list[tuple[str, Table]]:
    tables = []
    for file in source.files:
        sample = sample_of(files, file, options)
        one = Source(file.path, "csv", [file], sample)
        tables.append(
            (file.name, read_source(files, one, options, of_vertex=":START_ID" not in sample.text[:1000].upper()))
        )
    return tables


def read_graph(
    spark: Any, edges: object, vertices: object, given: Mapping[str, Any], parses_small_files: bool = False
) -> GraphSource | None:
    """None if `edges` is a store."""
    options, vertex_options = split_options(given)
    files, directed = Files(spark, parses_small_files), given.get("directed")
    with reading(edges):
        source = identify(files, edges, options)
        if source.format in ("store", "graph", "graphml") and vertices is not None:
            raise GraphDataError(f"{source.path} has its own vertices, so none can be given beside it")
        if source.format == "store":
            return None
        labels = {"vertex_label": options.vertex_label, "edge_label": options.edge_label}
        if source.format == "graph" and source.sample:
            return GraphSource(
                *read_graph_file(files, source.files, source.sample), {**labels, "directed": bool(directed)}
            )
        if source.format == "graphml":
            *tables, declared = read_graphml(spark, source.path, files.contents(only_file(source)))
            if directed is None and declared is None:
                raise GraphDataError(f"{source.path} mixes directed and undirected edges; choose with directed=")
            return GraphSource(tables[0], tables[1], {**labels, "directed": declared if directed is None else directed})
        directed = True if directed is None else directed
        if (
            len(source.files) > 1
            and source.sample
            and "ID(" in source.sample.text.partition("\n")[0]
            and vertices is None
        ):
            return _typed_graph(_folder_of_types(files, source, options), directed)
        read = [(os.path.basename(source.path), read_source(files, source, options, of_vertex=False))]
    if vertices is not None:
        with reading(vertices):
            source = identify(files, vertices, vertex_options)
            read.append((str(vertices), read_source(files, source, vertex_options, of_vertex=True)))
    if len({space for _, table in read for space in (table.id_spaces or {}).values()}) > 1:
        return _typed_graph(read, directed)
    frames = _with_like_ids(list(zip((table.frame for _, table in read), ([options.src, options.dst], [options.id]))))
    keywords = {"id": options.id, "src": options.src, "dst": options.dst, **labels, "directed": directed}
    parquet = {bool(side): table.parquet for side, (_, table) in enumerate(read) if table.parquet}
    return GraphSource(
        frames[1] if vertices is not None else None, frames[0], keywords, parquet, _are_plain_files(read)
    )
