"""One source, whatever its format, as a DataFrame."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.failures import explanation, is_from_spark, without_logged_errors
from stwig_spark.paths import DELTA_VERSION
from stwig_spark.sides import Side
from stwig_spark.sources.files.columnar import FileReader
from stwig_spark.sources.files.delimited import read_delimited, read_text
from stwig_spark.sources.files.digits import with_exact_fractions
from stwig_spark.sources.files.documents.excel import sheet_as_csv
from stwig_spark.sources.files.documents.json_forms import json_table, parsed_json
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.fixed_types import with_fixed_types
from stwig_spark.sources.files.footers import columns_by_file, require_alike
from stwig_spark.sources.files.formats import format_of
from stwig_spark.sources.files.headers import Header, Roles
from stwig_spark.sources.files.json_lines import columns_of_files, read_json_lines, undated_columns, with_dates
from stwig_spark.sources.files.lake_tables import refuse_files_of_lake_tables
from stwig_spark.sources.files.numbers import Size
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.partitions import Partitions, plain_path
from stwig_spark.sources.files.tables import BY_WORDS, FileSet, PinnedOptions, Sample, Table, roles_of
from stwig_spark.storage.tables.catalog import TABLE_NAME, is_table, refresh
from stwig_spark.storage.tables.schema import LACKING, find_name
from stwig_spark.text import printable

_STORE_FILE = re.compile(r"/commits/\d{10}/final-")
_FILE = "_stwig_file"
_NOTHING_PINNED = PinnedOptions()


@contextmanager
def reading(path: object) -> Iterator[None]:
    try:
        with without_logged_errors():
            yield
    except Exception as error:
        if not is_from_spark(error):
            raise
        raise GraphDataError(f"cannot read {path}: {explanation(error)}") from error


def identify(files: Files, given: object, options: ReadOptions, pinned: PinnedOptions = _NOTHING_PINNED) -> FileSet:
    if not isinstance(given, str | os.PathLike) or not (path := os.fspath(given)):
        raise GraphDataError(
            f"expected a path or a table's name, not {given!r}; for DataFrames, use Graph(vertices, edges)"
        )
    try:
        if options.format != "table" and files.is_store(path):
            return FileSet(path, "store", [])
        listed = None if options.format == "table" else files.find(path)
    except Exception as error:
        # A platform may refuse to take a table's name for a path, as Databricks does with any relative one.
        if not is_from_spark(error) or not (is_table(files.spark, path) or "must be absolute" in str(error)):
            raise
        listed = None
    if listed is None:
        if TABLE_NAME.fullmatch(path) and (options.format == "table" or is_table(files.spark, path)):
            return FileSet(path, "table", [], pinned=pinned)
        if (version := DELTA_VERSION.search(path)) and files.has_delta_log(path[: version.start()]):
            return FileSet(path, "delta", [], pinned=pinned)
        raise GraphDataError(f"there is no file, folder or table {path!r}")
    found, left_out = listed
    is_folder = len(found) != 1 or not found[0].path.endswith(os.path.basename(path) or "/")
    if any(_STORE_FILE.search(file.path) for file in found):
        return FileSet(path, "store", [])
    if options.format == "delta" or (is_folder and options.format is None and files.has_delta_log(path)):
        return FileSet(path, "delta", found, pinned=pinned)
    if left_out:
        print(printable(f"stwig: {path}: left out {left_out}"), file=sys.stderr)
    source = source_of_files(files, path, found, options, pinned)
    is_own_base = plain_path(source.partitions.base) == plain_path(files.absolute(path)).rstrip("/")
    return replace(source, is_whole_folder=is_own_base and not left_out and len(source.files) == len(found))


def source_of_files(files: Files, path: str, found: list[File], options: ReadOptions, pinned: PinnedOptions) -> FileSet:
    if not any(file.size for file in found):
        if not found:
            raise GraphDataError(f"{path} holds no files with data")
        return FileSet(path, "csv", found, Sample("", "utf-8"), pinned=pinned)
    found = [file for file in found if file.size]
    refuse_files_of_lake_tables(files, path, found)
    format, sample = format_of(files, path, found, options, pinned.code_page)
    partitions = Partitions.of(files.absolute(path), (file.path for file in found))
    return FileSet(path, format, found, sample, partitions, pinned=pinned)


def key_columns(header: Header, roles: Roles) -> list[str]:
    """The files' names of those columns of ids that the table has."""
    keys = (name for role, name in roles.items() if name and role != "label")
    return [header.renamed.get(name, name) for name in keys if find_name(name, header.names) is not None]


def _read_files(reader: FileReader) -> tuple[Any, dict[str, set[str]], dict[str, Size]]:
    """With the columns of those files that may differ from the table's, and the sizes of fractions in text."""
    source = reader.source
    if source.format != "json":
        return reader.read(), columns_by_file(reader.files, source), {}
    if len({re.sub(r"[0-9a-f-]{8,}|\d+|=[^/]*", "", file.path) for file in source.files}) == 1:
        frame, sizes = read_json_lines(reader)
        return frame, {}, sizes
    frame, sizes = read_json_lines(replace(reader, file_column=_FILE))
    keys = key_columns(source.pinned.header(frame.columns, reader.roles), reader.roles)
    return frame.drop(_FILE), columns_of_files(frame, _FILE, keys) if keys else {}, sizes


def _read_typed(files: Files, source: FileSet, options: ReadOptions, roles: Roles) -> Table:
    """Of a format whose values have types."""
    reader, columns, sizes = FileReader(files, source, options, roles), dict[str, set[str]](), dict[str, Size]()
    if source.format == "table":
        refresh(files.spark, source.path)
        frame = files.spark.table(source.path)
    elif source.format == "delta":
        with needing_delta(source.path):
            frame = files.spark.read.format("delta").load(files.absolute(source.path))
    elif source.format == "json document":
        frame = json_table(files.spark, source.path, json_document(files, source, options), roles)
        frame = with_dates(frame, undated_columns(reader, frame.schema), options, source.pinned.zone)
    elif source.format in ("parquet", "orc", "json"):
        frame, columns, sizes = _read_files(reader)
    else:
        raise GraphDataError(f"{source.path} is a whole graph ({source.format}), not a table of vertices or edges")
    if options.columns and len(options.columns) != len(frame.columns):
        raise GraphDataError(
            f"{source.path} has {len(frame.columns)} columns, but {len(options.columns)} names were given"
        )
    header = source.pinned.header(options.columns or frame.columns, roles)
    require_alike(columns, [] if options.columns else key_columns(header, roles))
    named = frame.toDF(*header.names)
    for column, name in zip(frame.columns, header.names):
        if lacking := [path for path, had in columns.items() if column.casefold() not in had]:
            named = named.withMetadata(name, named.schema[name].metadata | {LACKING: lacking[0].rsplit("/", 1)[-1]})
    notes, is_plain_files = [*header.notes, *reader.notes], source.format not in ("table", "delta")
    sizes = {name: sizes[given] for given, name in zip(frame.columns, header.names) if given in sizes}
    return Table(named, header, notes, is_plain_files=is_plain_files, sizes=sizes)


def read_source(files: Files, source: FileSet, options: ReadOptions, side: Side) -> Table:
    """Also says what was assumed, in one line."""
    roles = roles_of(options, side)
    if source.format == "csv":
        table = read_delimited(files, source, options, roles)
    elif source.format == "excel":
        preferred = "vertices|nodes" if side is Side.VERTEX else "edges|links|relationships"
        name, text = sheet_as_csv(source.path, files.contents(only_file(source)), options.sheet, preferred)
        table = read_text(files.spark, source, text, replace(options, separator=","), roles)
        table = replace(table, notes=[f"sheet {name!r}", *table.notes[2:]])
    else:
        table = _read_typed(files, source, options, roles)
    frame = with_fixed_types(source.path, table.frame, table.header, source.fixed_types(options), source.pinned.zone)
    say_assumed(source.path, table.notes)
    frame = frame.withMetadata("src", {BY_WORDS: True}) if table.header.has_pair else frame
    return with_exact_fractions([replace(table, frame=frame)])[0]


def say_assumed(path: str, notes: Sequence[str]) -> None:
    if notes:
        print(printable(f"stwig: {path}: assumed {'; '.join(notes)}"), file=sys.stderr)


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


def json_document(files: Files, source: FileSet, options: ReadOptions) -> Any:
    return parsed_json(source.path, files.contents(only_file(source)), options.encoding)


def only_file(source: FileSet) -> File:
    if len(source.files) > 1:
        raise GraphDataError(f"{source.path} has {len(source.files)} {source.format} files; name one")
    return source.files[0]
