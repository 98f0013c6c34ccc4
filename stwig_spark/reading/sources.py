"""One source, whatever its format, as a DataFrame."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.failures import explanation, is_from_spark
from stwig_spark.paths import literal_path
from stwig_spark.reading.columnar import base_folder, is_merge_failure, read_files
from stwig_spark.reading.delimited import (
    ParquetFolder,
    Precedent,
    Roles,
    Sample,
    Table,
    read_delimited,
    read_text,
    sample_of,
    with_dates,
)
from stwig_spark.reading.documents import sheet_as_csv
from stwig_spark.reading.files import File, Files, is_debris
from stwig_spark.reading.options import ReadOptions
from stwig_spark.reading.sniffing import column_names
from stwig_spark.tables.catalog import TABLE_NAME, is_table, refresh
from stwig_spark.text import printable

_SUFFIXES = {
    ".parquet": "parquet",
    ".orc": "orc",
    ".graph": "graph",
    ".graphml": "graphml",
    ".xlsx": "excel",
    ".xlsm": "excel",
}
_SUFFIXES |= dict.fromkeys((".json", ".jsonl", ".ndjson"), "json")
_MARKS = {b"PAR1": "parquet", b"PK\x03\x04": "excel"}
_BEGINNINGS = {r"\s*\{": "json", r"\s*<(\?xml|graphml)": "graphml", r"(t( .*)?\s+)v \d+ \S": "graph"}
_STORE_FILE = re.compile(r"/commits/\d{10}/final-")


@dataclass(frozen=True)
class Source:
    path: str
    format: str
    files: list[File]
    sample: Sample | None = None
    has_debris: bool = False  # beside its files, so that Spark cannot be given the path
    precedent: Precedent = field(default_factory=Precedent)


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_from_spark(error):
            raise
        raise GraphDataError(f"cannot read {path}: {explanation(error)}") from error


def roles_of(options: ReadOptions, of_vertex: bool) -> Roles:
    if of_vertex:
        return {"id": options.id, "label": options.vertex_label}
    return {"src": options.src, "dst": options.dst, "label": options.edge_label}


def identify(files: Files, given: object, options: ReadOptions) -> Source:
    if not isinstance(given, str | os.PathLike) or not (path := os.fspath(given)):
        raise GraphDataError(
            f"expected a path or a table's name, not {given!r}; for DataFrames, use Graph(vertices, edges)"
        )
    try:
        if options.format != "table" and files.is_store(path):
            return Source(path, "store", [])
        found = None if options.format == "table" else files.find(path)
    except Exception as error:
        # A platform may refuse to take a table's name for a path, as Databricks does with any relative one.
        if not is_from_spark(error) or not (is_table(files.spark, path) or "must be absolute" in str(error)):
            raise
        found = None
    if found is None:
        if TABLE_NAME.fullmatch(path) and (options.format == "table" or is_table(files.spark, path)):
            return Source(path, "table", [])
        raise GraphDataError(f"there is no file, folder or table {path!r}")
    is_folder = len(found) != 1 or not found[0].path.endswith(os.path.basename(path) or "/")
    if any(_STORE_FILE.search(file.path) for file in found):
        return Source(path, "store", [])
    if options.format == "delta" or (is_folder and options.format is None and files.has_delta_log(path)):
        return Source(path, "delta", found)
    debris = [file for file in found if is_debris(file.path) and not is_debris(path)]
    if debris:
        names = listing([file.name for file in debris], 3)
        print(printable(f"stwig: {path}: left out what looks unfinished or spare: {names}"), file=sys.stderr)
        found = [file for file in found if not is_debris(file.path)]
    return replace(source_of_files(files, path, found, options), has_debris=bool(debris))


def source_of_files(files: Files, path: str, found: list[File], options: ReadOptions) -> Source:
    if not any(file.size for file in found):
        if not found:
            raise GraphDataError(f"{path} holds no files with data")
        return Source(path, "csv", found, Sample("", "utf-8"))
    found = [file for file in found if file.size]
    formats = {_SUFFIXES.get(file.suffix, "csv") for file in found}
    if len(formats) > 1 and options.format is None:
        raise GraphDataError(
            f"{path} mixes {listing(sorted(formats))} files; name the ones to read, as in {path}/*.csv"
        )
    kind = options.format or _SUFFIXES.get(found[0].suffix) or _MARKS.get(files.head(found[0], 4))
    if kind in ("parquet", "orc", "excel", "graphml"):
        return Source(path, kind, found)
    sample = sample_of(files, found[0], options)
    kind = kind or next((name for start, name in _BEGINNINGS.items() if re.match(start, sample.text)), "csv")
    return Source(path, kind, found, sample)


def _read_json(files: Files, source: Source, roles: Roles) -> Any:
    assert source.sample
    if not source.sample.encoding.startswith("utf-8"):
        raise GraphDataError(f"{source.path} is {source.sample.encoding}; JSON Lines must be UTF-8")
    reader = files.spark.read.option("columnNameOfCorruptRecord", "_broken")
    paths = [literal_path(file.path) for file in source.files]
    table = reader.json(paths)
    if "_broken" in table.columns:
        lines = files.spark.read.text(paths).where(r"value rlike '\\S'")
        bad = (
            lines.where(sql.from_json("value", "map<string, string>").isNull())
            .select("_metadata.file_path", "value")
            .first()
        )
        place, text = bad or (source.path, "")
        raise GraphDataError(f"{place}: this line is not a JSON object: {printable(text[:200])}")
    return with_dates(table, roles, source.precedent.zone)


def read_source(files: Files, source: Source, options: ReadOptions, of_vertex: bool) -> Table:
    """Also says what was assumed, in one line."""
    spark, roles = files.spark, roles_of(options, of_vertex)
    if source.format == "csv":
        assert source.sample
        table = read_delimited(files, source.files, source.sample, options, roles, source.precedent)
    elif source.format == "excel":
        preferred = "vertices|nodes" if of_vertex else "edges|links|relationships"
        name, text = sheet_as_csv(source.path, files.contents(only_file(source)), options.sheet, preferred)
        table = read_text(spark, source.path, text, replace(options, separator=","), roles, source.precedent)
        table = replace(table, notes=[f"sheet {name!r}", *table.notes[2:]])
    else:
        parquet = None
        if source.format == "table":
            refresh(spark, source.path)
            frame = spark.table(source.path)
        elif source.format == "json":
            frame = _read_json(files, source, roles)
        elif source.format == "delta":
            with needing_delta(source.path):
                frame = spark.read.format("delta").load(files.absolute(source.path))
        elif source.format in ("parquet", "orc"):
            frame = _read_columnar(files, source)
            parquet = ParquetFolder(files.absolute(source.path), frame) if source.format == "parquet" else None
        else:
            raise GraphDataError(f"{source.path} is a whole graph ({source.format}), not a table of vertices or edges")
        names, spaces, notes = column_names(options.columns or frame.columns, roles)
        table = Table(frame.toDF(*names), notes, spaces, parquet, source.format not in ("table", "delta"))
    say_assumed(source.path, table.notes)
    return table


def say_assumed(path: str, notes: Sequence[str]) -> None:
    if notes:
        print(printable(f"stwig: {path}: assumed {'; '.join(notes)}"), file=sys.stderr)


def read_listed_files(files: Files, source: Source, file_column: str | None = None) -> Any:
    """Just the source's own Parquet or ORC files, whatever else has come to lie beside them."""
    paths, reader = [file.path for file in source.files], files.spark.read.format(source.format)
    options = {"basePath": base_folder(files.absolute(source.path), paths), "timeZone": source.precedent.zone}
    return read_files(reader.options(**{name: own for name, own in options.items() if own}), paths, file_column)


def _read_columnar(files: Files, source: Source) -> Any:
    """Spark lists a folder more quickly than it looks up each of its files."""
    path = files.absolute(source.path)
    is_glob = not any(path.rstrip("/").rsplit("/", 1)[-1] in file.path for file in source.files)
    if not source.has_debris:
        try:
            frame = files.spark.read.load(path if is_glob else literal_path(path), source.format, mergeSchema=True)
            _ = frame.schema
            return frame
        except Exception as error:
            if not is_merge_failure(error):
                raise
    return read_listed_files(files, source)


@contextmanager
def needing_delta(path: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise GraphDataError(
                f"{path} is a Delta table; start Spark with Delta's package (see docs/deploy.md)"
            ) from None
        raise


def only_file(source: Source) -> File:
    if len(source.files) > 1:
        raise GraphDataError(f"{source.path} has {len(source.files)} {source.format} files; name one")
    return source.files[0]
