"""Parquet, ORC and JSON files as one table, with their partitions, though later files may have other columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.failures import is_from_spark
from stwig_spark.paths import literal_path
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.footers import files_by_columns, has_null_type
from stwig_spark.sources.files.headers import Roles
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.partitions import plain_path
from stwig_spark.sources.files.tables import FileSet
from stwig_spark.sources.partition_folders import NO_VALUE
from stwig_spark.storage.tables.doubts import Doubt, with_doubts
from stwig_spark.storage.tables.evolution import stacked
from stwig_spark.storage.tables.schema import column, find_name, is_integer
from stwig_spark.text import backticked

_PATH = "_stwig_path"
_MERGE_FAILURE = re.compile("CANNOT_MERGE|Failed (to merge|merging)")
_UNKNOWN_TYPE = re.compile("Illegal Parquet type|PARQUET_TYPE_|UNSUPPORTED_TIME_TYPE")


class _NeedsFooters(Exception):
    pass


def with_file(table: Any, name: str | None) -> Any:
    """With a column of that name for the path of each row's file, as Spark spells it."""
    return table.withColumn(name, sql.col("_metadata.file_path")) if name else table


def _decoded(text: Column) -> Column:
    """Unlike in a URL, a plus is a plus, and a percent sign may stand alone."""
    return sql.url_decode(sql.regexp_replace(sql.regexp_replace(text, "%(?![0-9A-Fa-f]{2})", "%25"), r"\+", "%2B"))


def _partition_text(key: str, base: str) -> Column:
    """From each row's path, in which Spark has escaped once more what its writer had."""
    below = sql.substring_index(_decoded(sql.col(_PATH)), f"{plain_path(base)}/", -1)
    spellings = "".join(
        character if character.isalnum() else f"(?:\\Q{character}\\E|%{ord(character):02X})" for character in key
    )
    text = sql.regexp_extract(below, f"(?:^|/){spellings}=([^/]*)/", 1)
    return sql.when(~text.isin("", NO_VALUE), _decoded(text))


@dataclass
class FileReader:
    """Where Spark can find the partitions it does, and then skips those that a query rules out."""

    files: Files
    source: FileSet
    options: ReadOptions
    roles: Roles
    file_column: str | None = None

    def __post_init__(self) -> None:
        partitions = self.source.partitions
        self._keys = [key for key in partitions.values if self.source.pinned.takes(key, self.roles)]
        self.notes: list[str] = []

    def _reader(self, finds_partitions: bool = False) -> Any:
        options = {"timeZone": self.source.pinned.zone, "columnNameOfCorruptRecord": "_broken"}
        options |= {"basePath": self.source.partitions.base} if finds_partitions else {"recursiveFileLookup": "true"}
        reader = self.files.spark.read.format(self.source.format)
        return reader.options(**{name: option for name, option in options.items() if option})

    def _paths(self, found: Sequence[File]) -> list[str]:
        """Spark lists a folder more quickly than it looks up each of its files."""
        is_all = self.source.is_whole_folder and len(found) == len(self.source.files)
        return [literal_path(path) for path in ([self.source.partitions.base] if is_all else (f.path for f in found))]

    def inferred(self, found: Sequence[File]) -> Any:
        """With the files' own columns alone."""
        table = self._reader().load(self._paths(found), mergeSchema=True)
        _ = table.schema
        return table

    def _partition_types(self, stored: t.StructType) -> dict[str, str]:
        """One end of an edge has the type of the other, unless the folders' names rule that out."""
        held = {name.casefold(): kind for name, kind in self.source.pinned.held.items()}
        fixed, given = held | self.source.fixed_types(self.options), [*stored.names, *self._keys]
        names = dict(zip(given, self.source.pinned.header(given, self.roles).names))
        role_of = {name.casefold(): role for role, name in self.roles.items() if name}
        roles = {given_name: role_of.get(name.casefold()) for given_name, name in names.items()}
        ends = [field.dataType for field in stored if roles[field.name] in ("src", "dst")]
        types = {}
        for key in self._keys:
            sql_kind = self.source.partitions.sql_type(key, is_key=roles[key] is not None)
            if roles[key] in ("src", "dst") and ends and not is_integer(ends[0]):
                sql_kind = ends[0].simpleString()
            types[key] = fixed.get(key.casefold()) or fixed.get(names[key].casefold()) or sql_kind
        return types

    def _with_texts_of_paths(self, table: Any, types: Mapping[str, str]) -> Any:
        table = with_file(table, _PATH)
        for key, kind in types.items():
            at, text = find_name(key, table.columns), _partition_text(key, self.source.partitions.base)
            value = text if at is None else sql.coalesce(text, column(table.columns[at]).cast("string"))
            is_own_type = at is None or kind == "string"
            table = table.withColumn(key, value.cast(kind if is_own_type else table.schema[at].dataType))
        return table

    def read_as(self, found: Sequence[File], schema: t.StructType, inferred: Any = None) -> Any:
        """`schema` has the files' own columns. `inferred` has it too, if it is given."""
        types = self._partition_types(schema) if self._keys else {}
        if types and self.source.partitions.is_regular and len(types) == len(self.source.partitions.values):
            ddl = ", ".join(f"{backticked(key)} {kind}" for key, kind in types.items())
            partitions = self.files.spark.createDataFrame([], ddl).schema
            in_files = [field for field in schema if find_name(field.name, partitions.names) is None]
            order = [*(field.name for field in schema), *(key for key in types if find_name(key, schema.names) is None)]
            table = self._reader(True).schema(t.StructType([*in_files, *partitions])).load(self._paths(found))
            kept = [*order, *([self.file_column] if self.file_column else [])]
            return with_file(table, self.file_column).select(*map(column, kept))
        table = self._reader().schema(schema).load(self._paths(found)) if inferred is None else inferred
        table = with_file(table, self.file_column)
        return self._with_texts_of_paths(table, types).drop(_PATH) if types else table

    def _read_by_footers(self, found: Sequence[File]) -> Any:
        """A column that is null in every file is text. One in nanoseconds may be asked for as they are, as a long."""
        tables, cut, fixed = [], dict[str, Doubt](), self.source.fixed_types(self.options)
        for columns, group in files_by_columns(self.files, found).items():
            table = self.read_as(group, t.StructType([t.StructField(stored.name, stored.stored) for stored in columns]))
            casts = {}
            for stored in columns:
                wanted, name = fixed.get(stored.name.casefold()), stored.name
                if stored.conversion != "{0}" and not (stored.has_nanoseconds and wanted in ("long", "bigint")):
                    casts[name] = sql.expr(stored.sql)
                if stored.has_nanoseconds and not wanted and table.where(f"{backticked(name)} % 1000 <> 0").take(1):
                    remedy = f"types={{{name!r}: 'long'}} (--types) keeps them, and 'timestamp' accepts that"
                    cut[name] = Doubt.of_nanoseconds(name, remedy)
            tables.append(table.withColumns(casts) if casts else table)
        self.notes += [f"microseconds in {name!r}" for name in cut]
        table = self._stacked(tables)
        empty = {
            field.name: column(field.name).cast("string") for field in table.schema if field.dataType == t.NullType()
        }
        return with_doubts(table.withColumns(empty) if empty else table, cut)

    def _stacked(self, tables: Sequence[Any]) -> Any:
        try:
            return stacked(tables)
        except GraphDataError as clash:
            raise GraphDataError(f"the files of {self.source.path} are not one table: {clash}") from None

    def _read_by_halves(self, found: Sequence[File]) -> Any:
        """Spark merges the files' columns, but not their types. Files that disagree are therefore read half by half."""
        try:
            table = self.inferred(found)
        except Exception as error:
            if not (is_from_spark(error) and _MERGE_FAILURE.search(str(error))) or len(found) == 1:
                raise
            middle = len(found) // 2
            return self._stacked([self._read_by_halves(found[:middle]), self._read_by_halves(found[middle:])])
        if self.source.format == "parquet" and has_null_type(self.files, found[0], table.schema):
            raise _NeedsFooters
        return self.read_as(found, table.schema, table)

    def read(self) -> Any:
        try:
            return self._read_by_halves(self.source.files)
        except Exception as error:
            # Two types that clash may be a column's own and the one that Spark takes its nulls for.
            is_ours = isinstance(error, _NeedsFooters | GraphDataError)
            if self.source.format != "parquet" or not (is_ours or _UNKNOWN_TYPE.search(str(error))):
                raise
        return self._read_by_footers(self.source.files)
