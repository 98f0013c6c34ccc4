"""What the footers of Parquet and ORC files tell: each file's columns, and the types that Spark lacks or mistakes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.paths import literal_path
from stwig_spark.sources.files.files import File, Files, visible_path
from stwig_spark.sources.files.partitions import folders_below
from stwig_spark.sources.files.tables import FileSet
from stwig_spark.sources.partition_folders import partition_values
from stwig_spark.storage.tables.foreign import spark_type
from stwig_spark.text import backticked

_FOOTER_BYTES = 8 << 20
_MICROS = "(({0} - pmod({0}, 1000)) div 1000)"
_LOCAL = "TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * "
_UUID = "regexp_replace(lower(hex({0})), '(.{{8}})(.{{4}})(.{{4}})(.{{4}})', '$1-$2-$3-$4-')"
_TO_MICROS = {"ms": "{0} * 1000L", "us": "{0}", "ns": _MICROS}
_MOST_OPENED, _MOST_ASKED = 2000, 6  # by this process, and through a Spark job each


class StoredColumn(NamedTuple):
    name: str
    stored: t.DataType
    conversion: str = "{0}"  # SQL, from the stored value
    has_nanoseconds: bool = False

    @property
    def sql(self) -> str:
        return self.conversion.format(backticked(self.name))


def _footer(files: Files, file: File) -> pq.ParquetFile:
    if local := visible_path(file):
        return pq.ParquetFile(local, coerce_int96_timestamp_unit="us")
    tail = files.whole([file]).select(sql.substring("content", -min(file.size, _FOOTER_BYTES), _FOOTER_BYTES))
    return pq.ParquetFile(pa.BufferReader(bytes(tail.first()[0])), coerce_int96_timestamp_unit="us")


def _has_nanoseconds(kind: pa.DataType) -> bool:
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return getattr(kind, "unit", None) == "ns" or any(map(_has_nanoseconds, inner))


def _stored_columns(files: Files, file: File) -> Iterator[StoredColumn]:
    with _footer(files, file) as parquet:
        schema, leaves = parquet.schema_arrow, {leaf.path: leaf for leaf in parquet.schema}
    for field in schema:
        name, kind, leaf = field.name, field.type, leaves.get(field.name)
        if leaf and leaf.physical_type == "INT96":
            yield StoredColumn(name, t.TimestampType())
        elif leaf and leaf.logical_type.type == "UUID":
            yield StoredColumn(name, t.BinaryType(), _UUID)
        elif pa.types.is_null(kind):
            yield StoredColumn(name, t.IntegerType(), "NULL")
        elif pa.types.is_time(kind):
            text = f"substring(CAST({_LOCAL}({_TO_MICROS[kind.unit]}) AS STRING), 12)"
            yield StoredColumn(name, t.IntegerType() if kind.unit == "ms" else t.LongType(), text, kind.unit == "ns")
        elif not _has_nanoseconds(kind):
            yield StoredColumn(name, spark_type(kind))
        elif pa.types.is_timestamp(kind):
            yield StoredColumn(
                name, t.LongType(), f"timestamp_micros({_MICROS})" if kind.tz else _LOCAL + _MICROS, True
            )
        elif pa.types.is_duration(kind):
            yield StoredColumn(name, t.LongType())
        else:
            raise GraphDataError(
                f"column {name!r} of {file.path} is {kind}, and Spark cannot read nanoseconds there; "
                'write it in microseconds, as with to_parquet(path, coerce_timestamps="us")'
            )


def files_by_columns(files: Files, found: Sequence[File]) -> dict[tuple[StoredColumn, ...], list[File]]:
    groups: dict[tuple[StoredColumn, ...], list[File]] = {}
    for file in found:
        groups.setdefault(tuple(_stored_columns(files, file)), []).append(file)
    return groups


def has_null_type(files: Files, file: File, schema: t.StructType) -> bool:
    """Spark takes such a column, which pandas writes for text that is all null, for integers."""
    if not any(field.dataType in (t.IntegerType(), t.NullType()) for field in schema) or not visible_path(file):
        return False
    with _footer(files, file) as parquet:
        return any(map(pa.types.is_null, parquet.schema_arrow.types))


def _spread(files: Sequence[File], most: int) -> list[File]:
    """The first and the last, the first of each family of names, and others from all over."""
    families = {re.sub(r"[0-9a-f-]{8,}|\d+|=[^/]*", "", file.path): file for file in reversed(files)}
    others = files[:: -(-len(files) // most)] if most > _MOST_ASKED else ()
    return list(dict.fromkeys([files[0], files[-1], *list(families.values())[: most - 2], *others]))


def _names(files: Files, file: File, format: str) -> list[str]:
    if local := visible_path(file):
        with suppress(ImportError, OSError, pa.ArrowException):
            if format == "parquet":
                return pq.read_schema(local).names
            from pyarrow.orc import ORCFile

            return ORCFile(local).schema.names
    return files.spark.read.load(literal_path(file.path), format).columns


def columns_by_file(files: Files, source: FileSet) -> dict[str, set[str]]:
    """In lower case, with those of its partitions; of a sample, where the files are many or remote."""
    if len(source.files) == 1:
        return {}
    found = {}
    for file in _spread(source.files, _MOST_OPENED if visible_path(source.files[0]) else _MOST_ASKED):
        partitions = partition_values(folders_below(source.partitions.base, file.path))
        found[file.path] = {name.casefold() for name in (*_names(files, file, source.format), *partitions)}
    return found


def require_alike(columns: Mapping[str, set[str]], keys: Sequence[str]) -> None:
    """A file without the ids is of another table."""
    for path, names in columns.items():
        if missing := [name for name in keys if name.casefold() not in names]:
            raise GraphDataError(
                f"{path} has no column {listing(missing)}, but {listing(sorted(names))}, so the files are not one "
                "table; name the files to read, and give any of vertices as vertices= (--vertices)"
            )
