"""What Neo4j reads and writes: the importer's folders of CSV files, GDS's exports, and APOC's in one file."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError
from stwig_spark.sides import Side
from stwig_spark.sources.files.delimited import sample_of
from stwig_spark.sources.files.discovery import read_source, say_assumed
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.headers import APOC_NAMES, is_neo4j
from stwig_spark.sources.files.json_lines import with_dates
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.tables import FileSet, Sample, Table
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import backticked

_GDS_HEADER = re.compile(r"(nodes|relationships)_(.+)_header\.csv")
_GDS_OTHERS = re.compile(r"graph_info|(node|relationship|graph-property)-schema|graph-capabilities|\w+[-_]mappings")


class Part(NamedTuple):
    name: str  # of its first file
    side: Side
    table: Table


def _first_cells(sample: Sample) -> list[str]:
    return [cell.strip('" \ufeff') for cell in re.split(r"[,;|\t]", sample.text.partition("\n")[0].strip())]


def is_import_folder(files: Files, source: FileSet, options: ReadOptions) -> bool:
    if source.format != "csv" or len(source.files) < 2 or not source.sample:
        return False
    header = next((file for file in source.files if "header" in file.name.lower()), None)
    samples = [source.sample, *([sample_of(files, header, options)] if header else [])]
    return any(is_neo4j(_first_cells(sample)) for sample in samples)


def _stem(file: File) -> str:
    """What a header's file has in common with the files of its rows."""
    return re.sub(r"(?i)[-_.]?header(?=[-_.]|$)", "", file.path.removesuffix(".gz").rpartition(".")[0])


def _groups(found: Sequence[File], samples: Mapping[File, Sample]) -> list[list[File]]:
    """Each starts with a file that has a header. One with none goes with the header whose name it shares most of."""
    groups = {file: [file] for file in found if is_neo4j(_first_cells(samples[file]))}
    for file in (file for file in found if file not in groups):
        owners = [group for group in groups if _stem(file).startswith(_stem(group).rstrip("0123456789"))]
        if not owners:
            raise GraphDataError(
                f"{file.path} has no Neo4j header, and no header's file has a name like it; move it out"
            )
        groups[max(owners, key=lambda header: (_stem(file).startswith(_stem(header)), len(_stem(header))))].append(file)
    return list(groups.values())


def _gds_names(files: Files, found: Sequence[File]) -> dict[str, str]:
    """GDS may number the labels in its files' names, since an underscore in a label would be ambiguous there."""
    texts = (files.contents(file).decode() for file in found if re.search(r"label[-_]mappings", file.name))
    return {row[0]: row[1] for text in texts for row in csv.reader(text.splitlines()) if len(row) == 2}


def _with_gds_label(table: Table, file: File, names: Mapping[str, str]) -> Table:
    if not (found := _GDS_HEADER.fullmatch(file.name)) or "label" in table.frame.columns or found[2] == "__ALL__":
        return table
    labels = [sql.lit(names.get(word, word)) for word in found[2].split("_")]
    value = sql.lit(found[2]) if found[1] == "relationships" else sql.array(*labels) if labels[1:] else labels[0]
    return replace(table, frame=table.frame.withColumn("label", value))


def read_import_folder(files: Files, source: FileSet, options: ReadOptions) -> Iterator[Part]:
    others = [file for file in source.files if _GDS_OTHERS.fullmatch(file.name.removesuffix(".csv"))]
    say_assumed(source.path, [f"{file.name} has no vertices or edges" for file in others])
    samples = {file: sample_of(files, file, options) for file in source.files if file not in others}
    names = _gds_names(files, others)
    for group in _groups(list(samples), samples):
        sample = samples[group[0]]
        side = Side.EDGE if ":START_ID" in sample.text[:2000].upper() else Side.VERTEX
        table = read_source(files, replace(source, path=group[0].path, files=group, sample=sample), options, side)
        yield Part(group[0].name, side, _with_gds_label(table, group[0], names))


def _properties(names: Mapping[str, str], taken: Sequence[str]) -> list[Any]:
    """From the SQL of each, by its name."""
    return [sql.expr(value).alias(name + "_" if name.casefold() in taken else name) for name, value in names.items()]


def _of_apoc_csv(table: Any) -> tuple[Any, Any]:
    """The vertices' columns stand before `_start`. A name that both have was made distinct for the edges."""
    names, start = table.columns, table.columns.index("_start")
    of_vertices = {name: backticked(name) for name in names[:start] if name not in APOC_NAMES}
    of_edges = {re.sub(r"\.1$", "", name): backticked(name) for name in names[start:] if name not in APOC_NAMES}
    labels = sql.expr("filter(split(_labels, ':'), label -> label <> '')").alias("label")
    vertices = table.where("_id IS NOT NULL AND _start IS NULL")
    ends = [column(name).alias(APOC_NAMES[name]) for name in ("_start", "_end", "_type")]
    return (
        vertices.select(column("_id").alias("id"), labels, *_properties(of_vertices, ("id", "label"))),
        table.where("_start IS NOT NULL").select(*ends, *_properties(of_edges, ("src", "dst", "label"))),
    )


def _of_apoc_json(table: Any, options: ReadOptions) -> tuple[Any, Any]:
    """Spark gives the properties of both one struct, so each keeps those for which it has a value."""
    names = table.schema["properties"].dataType.names if "properties" in table.columns else []
    values = {name: f"properties.{backticked(name)}" for name in names}
    counts = {row[0]: row[1:] for row in table.groupBy("type").agg(*map(sql.count, [*values.values(), "*"])).collect()}

    def rows(kind: str, leading: Mapping[str, str]) -> Any:
        held = {name: value for (name, value), count in zip(values.items(), counts.get(kind, ())) if count}
        found = table.where(sql.col("type") == kind).select(
            *_properties(leading, ()), *_properties(held, list(leading))
        )
        return with_dates(
            found, [name for name, type in found.dtypes[len(leading) :] if type == "string"], options, None
        )

    labels = {"label": "labels"} if "labels" in table.columns else {}
    return rows("node", {"id": "id", **labels}), rows(
        "relationship", {"src": "start.id", "dst": "end.id", "label": "label"}
    )


def is_apoc(source: FileSet) -> bool:
    first = source.sample.text.partition("\n")[0] if source.sample else ""
    if source.format == "json":
        return bool(re.search(r'"type": ?"(node|relationship)"', first) and re.search(r'"labels?":', first))
    return source.sample is not None and APOC_NAMES.keys() <= {*_first_cells(source.sample)}


def read_apoc(files: Files, source: FileSet, options: ReadOptions) -> tuple[Any, Any] | None:
    """Its vertices and edges. None if it only looked like an export of APOC's."""
    plain = replace(options, src="_start", dst="_end", edge_label="_type")
    plain = replace(plain, types={"id": "string", **(options.types or {})}) if source.format == "json" else plain
    table = read_source(files, source, plain, side=Side.EDGE).frame
    if source.format == "csv":
        return _of_apoc_csv(table)
    return _of_apoc_json(table, options) if {"type", "id", "start", "end", "label"} <= {*table.columns} else None
