"""The sources of a graph, read and made to agree."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, UsageError, listing
from stwig_spark.sides import Side
from stwig_spark.sources.declared.typed import typed_tables, with_own_labels
from stwig_spark.sources.files import neo4j
from stwig_spark.sources.files.delimited import has_fractions_as_ids, read_graph_file
from stwig_spark.sources.files.digits import with_exact_fractions
from stwig_spark.sources.files.discovery import identify, json_document, only_file, read_source, reading
from stwig_spark.sources.files.documents.graphs import read_document
from stwig_spark.sources.files.documents.json_forms import is_graph
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.fixed_types import with_fixed_types
from stwig_spark.sources.files.headers import Header
from stwig_spark.sources.files.neo4j import Part
from stwig_spark.sources.files.options import DOCUMENTS, ReadOptions, split_options
from stwig_spark.sources.files.separators import Declaration
from stwig_spark.sources.files.tables import FileSet
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.doubts import doubts_of, with_doubts
from stwig_spark.storage.tables.evolution import stacked
from stwig_spark.storage.tables.schema import column, find_name, is_text


@dataclass(frozen=True)
class GraphSource:
    """The arguments of `Graph` or, where the tables are mappings, of `Graph.from_tables`."""

    vertices: Any
    edges: Any
    keywords: dict[str, Any]
    is_plain_files: bool = True

    def tables(self, listing: Callable[[], Hashable] | None = None) -> GraphTables:
        keywords: dict[str, Any] = {"id": "id", "src": "src", "dst": "dst"} | self.keywords
        if isinstance(self.edges, Mapping):
            found = with_own_labels(typed_tables(self.vertices, self.edges, **keywords))
        else:
            found = GraphTables.of_frames(*describe_tables(self.vertices, self.edges, **keywords))
        rows = {table: replace(rows, listing=listing) for table, rows in found.rows.items()}
        return replace(found, rows=rows)


def _with_label_lists(frame: Any, labels: str) -> Any:
    """One label is a list of one, beside a table whose rows have several."""
    as_list = sql.when(column(labels).isNotNull(), sql.array(column(labels)))
    return frame.withColumn(labels, as_list) if (labels, "string") in frame.dtypes else frame


def _stacked(frames: Sequence[Any], labels: str) -> Any:
    if any((labels, "array<string>") in frame.dtypes for frame in frames):
        frames = [_with_label_lists(frame, labels) for frame in frames]
    doubts = {name: doubt for frame in frames for name, doubt in doubts_of(frame.schema).items()}
    table = stacked(frames, clashes_as_text=True)
    return with_doubts(table, {name: doubt for name, doubt in doubts.items() if name in table.columns})


def _typed_graph(parts: Sequence[Part], directed: bool) -> GraphSource:
    """Neo4j's id spaces are types, within which alone an id is unique. A file `A_knows_B` holds `knows` edges."""
    vertices: dict[str, list[Any]] = {}
    ends: dict[str, list[Any]] = {}
    edges: dict[tuple[str, str, str], list[Any]] = {}
    for name, side, table in parts:
        spaces, frame = table.header.id_spaces, table.frame.withColumnRenamed("label", "labels")
        if not spaces.keys() >= ({"id"} if side is Side.VERTEX else {"src", "dst"}):
            raise GraphDataError(f"{name} has no id space in its header, as in :ID(Person), though other files have")
        if side is Side.VERTEX:
            vertices.setdefault(spaces["id"], []).append(frame)
            continue
        label = name.split(".")[0].removeprefix(spaces["src"] + "_").removesuffix("_" + spaces["dst"])
        edges.setdefault((spaces["src"], label, spaces["dst"]), []).append(frame)
        for end in ("src", "dst"):
            ends.setdefault(spaces[end], []).append(frame.select(column(end).alias("id")))
    tables = {space: _stacked(frames, "labels").dropna().distinct() for space, frames in ends.items()}
    tables |= {space: _stacked(frames, "labels") for space, frames in vertices.items()}
    if any(("labels", "array<string>") in frame.dtypes for frame in tables.values()):
        tables = {space: _with_label_lists(frame, "labels") for space, frame in tables.items()}
    return GraphSource(
        tables, {key: _stacked(frames, "labels") for key, frames in edges.items()}, {"directed": directed}
    )


def _two_sided(edges: Any, declaration: Declaration, options: ReadOptions, directed: bool) -> GraphSource:
    """The sources and the targets are numbered apart."""
    assert declaration.sides
    if declaration.matrix:
        sides = [edges.sparkSession.range(1, size + 1) for size in declaration.matrix]
    else:
        sides = [edges.select(column(end).alias("id")).dropna().distinct() for end in (options.src, options.dst)]
    key = (declaration.sides[0], "edge", declaration.sides[1])
    keywords = {"src": options.src, "dst": options.dst, "directed": directed}
    return GraphSource(dict(zip(declaration.sides, sides)), {key: edges.withColumnRenamed("label", "labels")}, keywords)


@dataclass
class _Reader:
    files: Files
    options: Mapping[Side, ReadOptions]  # by whether they are for the vertices
    directed: bool | None

    def _keywords(self, declared: bool = True) -> dict[str, Any]:
        options = self.options[Side.EDGE]
        directed = declared if self.directed is None else self.directed
        return {"vertex_label": options.vertex_label, "edge_label": options.edge_label, "directed": directed}

    def _require_typed_columns(self, names: Sequence[str]) -> None:
        known = [name.casefold() for name in names]
        if unknown := [name for name in self.options[Side.EDGE].types or () if name.casefold() not in known]:
            raise UsageError(f"types names {listing(unknown)}, but the columns are {listing(dict.fromkeys(names))}")

    def _of_tables(self, path: str, tables: Sequence[Any], declared: bool) -> GraphSource:
        self._require_typed_columns([name for table in tables for name in table.columns])
        types = {name.casefold(): kind for name, kind in (self.options[Side.EDGE].types or {}).items()}
        vertices, edges = (with_fixed_types(path, table, Header([]), types, None) for table in tables)
        return GraphSource(vertices, edges, self._keywords(declared))

    def whole_graph(self, source: FileSet) -> GraphSource | None:
        """Of a source that has its own vertices."""
        files, options, format = self.files, self.options[Side.EDGE], source.format
        if format == "graph" and source.sample:
            return self._of_tables(source.path, read_graph_file(files, source.files, source.sample), declared=False)
        if format == "json document" and is_graph(json_document(files, source, options)):
            format = "node-link"
        if format in DOCUMENTS:
            document = read_document(format, source.path, files.contents(only_file(source)), options.encoding)
            declared = self.directed is not None or document.is_directed(source.path)
            return self._of_tables(source.path, document.tables(files.spark), declared)
        if options.src == "src" and neo4j.is_apoc(source) and (tables := neo4j.read_apoc(files, source, options)):
            return GraphSource(*tables, self._keywords())
        return None

    def _part(self, source: FileSet, side: Side, fixed: Mapping[str, str] | None = None) -> Part:
        options = self.options[side]
        with reading(source.path):
            table = read_source(
                self.files, source, replace(options, types={**(fixed or {}), **(options.types or {})}), side
            )
        return Part(os.path.basename(source.path), side, table)

    def _keys(self, side: Side) -> list[str]:
        options = self.options[side]
        return [options.id] if side is Side.VERTEX else [options.src, options.dst]

    def _has_names_with_fractions(self, part: Part) -> bool:
        """As far as can be told without reading it again."""
        frame = part.table.frame
        places = (find_name(name, frame.columns) for name in self._keys(part.side))
        has_text = any(at is not None and is_text(frame.schema[at].dataType) for at in places)
        return has_fractions_as_ids(part.table.evidence) if part.table.evidence else has_text

    def parts(self, sources: Mapping[Side, FileSet]) -> list[Part]:
        if len(sources) == 1 and neo4j.is_import_folder(self.files, sources[Side.EDGE], self.options[Side.EDGE]):
            return list(neo4j.read_import_folder(self.files, sources[Side.EDGE], self.options[Side.EDGE]))
        parts = [self._part(source, side) for side, source in sources.items()]
        if not any(map(self._has_names_with_fractions, parts)):
            return parts
        return [
            self._part(sources[part.side], part.side, dict.fromkeys(self._keys(part.side), "string"))
            if any("fraction" in seen.traits and "float id" in seen.fitting for seen in part.table.evidence.values())
            else part
            for part in parts
        ]

    def of_parts(self, parts: Sequence[Part], is_folder_of_types: bool) -> GraphSource:
        exact = with_exact_fractions([part.table for part in parts])
        parts = [part._replace(table=table) for part, table in zip(parts, exact)]
        headers = [part.table.header for part in parts]
        self._require_typed_columns([name for header in headers for name in (*header.names, *header.renamed.values())])
        tables = {side: [part.table for part in parts if part.side == side] for side in Side}
        if not tables[Side.EDGE]:
            raise GraphDataError(f"{listing(part.name for part in parts)} hold no edges")
        if self.directed is None and (mixed := [part.name for part in parts if part.table.is_mixed]):
            raise GraphDataError(f"{mixed[0]} mixes directed and undirected edges; choose with directed=")
        options, declaration = self.options[Side.EDGE], tables[Side.EDGE][0].declaration
        keywords = self._keywords(declaration.directed is not False)
        spaces = {space for header in headers for space in header.id_spaces.values()}
        if len(spaces) > 1 or (spaces and is_folder_of_types):
            return _typed_graph(parts, keywords["directed"])
        vertices, edges = (
            _stacked([table.frame for table in found], "label") if found else None for found in tables.values()
        )
        if declaration.sides and vertices is not None:
            raise GraphDataError(f"{parts[0].name} numbers two kinds of vertex apart; give them to Graph.from_tables")
        if declaration.sides:
            return _two_sided(edges, declaration, options, keywords["directed"])
        if declaration.matrix and vertices is None:
            vertices = self.files.spark.range(1, declaration.matrix[0] + 1).toDF(options.id)
        keywords |= {"id": options.id, "src": options.src, "dst": options.dst}
        return GraphSource(vertices, edges, keywords, all(part.table.is_plain_files for part in parts))


def read_graph(
    spark: Any, edges: object, vertices: object, given: Mapping[str, Any], parses_small_files: bool = False
) -> GraphSource | None:
    """None if `edges` is a store."""
    reader = _Reader(Files(spark, parses_small_files), split_options(given), given.get("directed"))
    with reading(edges):
        sources = {Side.EDGE: identify(reader.files, edges, reader.options[Side.EDGE])}
        whole = reader.whole_graph(sources[Side.EDGE])
    if whole or sources[Side.EDGE].format == "store":
        if vertices is not None:
            raise GraphDataError(f"{sources[Side.EDGE].path} has its own vertices, so none can be given beside it")
        return whole
    if vertices is not None:
        with reading(vertices):
            sources[Side.VERTEX] = identify(reader.files, vertices, reader.options[Side.VERTEX])
    with reading(edges):
        parts = reader.parts(sources)
        return reader.of_parts(parts, is_folder_of_types=len(parts) > len(sources))
