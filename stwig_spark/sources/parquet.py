"""On the executors: Parquet files read with Arrow, with the rows and types that Spark would give.

The one reader serves users' tables and a scan's logs.
"""

from __future__ import annotations

import dataclasses
import datetime
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.sources.chunks import Chunk, Derived, StoredColumns, inputs_of
from stwig_spark.sources.request import Unsupported
from stwig_spark.storage.blocks.arrow_tests import Extremes, Test
from stwig_spark.storage.blocks.summary import exact_values

# A chunk has so many rows at most. Small row groups are joined up to so many bytes, since each step has a fixed cost.
_CHUNK_ROWS, _JOINED_BYTES = 1 << 18, 32 << 20
# Buffering ahead also reads the columns that lie between the wanted ones, and takes up to three times as long.
_OPENING = {"coerce_int96_timestamp_unit": "us", "pre_buffer": False}
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class FileShare(NamedTuple):
    """The row groups whose middles lie in this part of a file, as fractions of its length."""

    path: str
    folders: tuple[str, ...] = ()  # below the table's own, such as "day=2026-01-01"
    start: float = 0
    end: float = 1


def _partition_value(text: str, kind: pa.DataType) -> pa.Scalar:
    if text in (_NO_PARTITION, ""):
        return pa.scalar(None, kind)
    if pa.types.is_string(kind):
        return pa.scalar(unquote(text), kind)
    if pa.types.is_integer(kind) and re.fullmatch(r"-?[0-9]+", text):
        return pa.scalar(int(text), kind)
    if pa.types.is_date32(kind) and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return pa.scalar(datetime.date.fromisoformat(text), kind)
    raise Unsupported(f"a partition column is {kind}")


def _same_values(stored: pa.DataType, wanted: pa.DataType, physical: str) -> bool:
    types = pa.types
    stored = stored.value_type if types.is_dictionary(stored) else stored
    if types.is_timestamp(stored) and types.is_timestamp(wanted):
        is_instant = physical == "INT96" or stored.tz is not None
        return stored.unit in ("ms", "us") and is_instant == (wanted.tz is not None)
    return stored == wanted or (types.is_large_string(stored) and types.is_string(wanted))


def _require_modern_calendar(metadata: Mapping[bytes, bytes]) -> None:
    version = metadata.get(b"org.apache.spark.version", b"3.1")
    if version < b"3.1" or any(key.startswith(b"org.apache.spark.legacy") for key in metadata):
        raise Unsupported("a file has dates in Spark's old calendar")


def _checked_constants(file: pq.ParquetFile, share: FileShare, columns: Mapping[int, pa.Field]) -> dict[int, pa.Scalar]:
    """The values of the partition columns. Each other column must be in the file, as Spark would read it."""
    folders = {unquote(name).casefold(): text for name, _, text in (folder.partition("=") for folder in share.folders)}
    schema, leaves, constants = file.schema_arrow, list(map(file.schema.column, range(len(file.schema)))), {}
    for at, field in columns.items():
        if (name := field.name).casefold() in folders:
            constants[at] = _partition_value(folders[name.casefold()], field.type)
            continue
        alike = [leaf for leaf in leaves if leaf.path.casefold() == name.casefold()]
        if len(alike) != 1 or schema.names.count(name) != 1:
            raise Unsupported(f"a file lacks the column {name!r}")
        if not _same_values(schema.field(name).type, field.type, alike[0].physical_type):
            raise Unsupported(f"a file holds {name!r} as {schema.field(name).type}")
        if pa.types.is_temporal(field.type):
            _require_modern_calendar(file.metadata.metadata or {})
    return constants


def divided(files: Sequence[FileShare], tasks: int) -> list[list[FileShare]]:
    """The files laid end to end, and cut into equal parts. A Connect client may not see them, and counts all alike."""
    sizes = np.array([os.path.getsize(file.path) + 1 if os.path.isfile(file.path) else 1 for file in files], float)
    ends = np.cumsum(sizes) * tasks / sizes.sum()
    shares: list[list[FileShare]] = [[] for _ in range(tasks)]
    for file, start, end in zip(files, [0, *ends], ends):
        owners = range(int(start), min(int(end) + 1, tasks))
        cuts = [0, *((task - start) / (end - start) for task in owners[1:]), 1]
        for at, task in enumerate(owners):
            shares[task].append(file._replace(start=float(cuts[at]), end=float(cuts[at + 1])))
    return shares


@dataclass(frozen=True)
class ParquetReader:
    columns: Mapping[int, pa.Field]  # by their numbers in the table, with their names in the files
    shares: Sequence[Sequence[FileShare]]  # per task
    is_ours: bool = False  # we wrote the files, and one lacks only the columns that were added after it
    derived: Mapping[int, Derived] = dataclasses.field(default_factory=dict)

    def chunks(self, tasks: Iterable[pa.RecordBatch], test: Test, wanted: Collection[int]) -> Iterator[Chunk]:
        """Of the tasks with these numbers, but for the row groups in which the test cannot hold.

        Every column is checked, whether it is `wanted` or not, so that a first pass refuses all that a later one would.
        """
        for task in [number for batch in tasks for number in batch.column(0).to_pylist()]:
            for share in self.shares[task]:
                with _reading(share), pq.ParquetFile(share.path, **_OPENING) as file:
                    opened = _OpenFile(self, file, share, test)
                    for groups in opened.runs():
                        stored = opened.stored(groups, inputs_of(wanted, self.derived))
                        yield from (Chunk(columns, self.derived) for columns in stored)


class _RowGroup(NamedTuple):
    number: int
    metadata: pq.RowGroupMetaData
    extremes: Extremes  # of the columns that are tested


@dataclass
class _OpenFile:
    reader: ParquetReader
    file: pq.ParquetFile
    share: FileShare
    test: Test

    def __post_init__(self) -> None:
        self._columns, schema = self.reader.columns, self.file.schema
        if self.reader.is_ours:
            held = set(self.file.schema_arrow.names)
            lacking = {at: field for at, field in self._columns.items() if field.name not in held}
            self._constants = {at: pa.scalar(None, field.type) for at, field in lacking.items()}
        else:
            self._constants = _checked_constants(self.file, self.share, self._columns)
        leaves = {schema.column(leaf).path: leaf for leaf in range(len(schema))}
        self._leaves = {
            at: leaves[field.name]
            for at, field in self._columns.items()
            if field.name in leaves and at not in self._constants
        }
        self._tested = self.test.columns & self._leaves.keys()

    def runs(self) -> Iterator[list[_RowGroup]]:
        """The share's row groups in which the test may hold, as many at a time as make a chunk."""
        groups = [self.file.metadata.row_group(number) for number in range(self.file.num_row_groups)]
        sizes = np.array([group.num_rows + 1 for group in groups])
        run, filled = list[_RowGroup](), 0.0
        for number, (group, middle) in enumerate(zip(groups, (np.cumsum(sizes) - sizes / 2) / sizes.sum())):
            if not (self.share.start <= middle < self.share.end and self.test.may_hold(known := self._extremes(group))):
                continue
            size = max(group.num_rows / _CHUNK_ROWS, group.total_byte_size / _JOINED_BYTES)
            if run and filled + size > 1:
                yield run
                run, filled = [], 0
            run.append(_RowGroup(number, group, known))
            filled += size
        if run:
            yield run

    def stored(self, groups: Sequence[_RowGroup], wanted: Sequence[int]) -> Iterator[StoredColumns]:
        """A row group that is larger than a chunk comes in batches, which have all the `wanted` columns."""
        lengths, is_null_free = (
            [group.metadata.num_rows for group in groups],
            cache(partial(self._is_null_free, groups)),
        )
        extremes = {
            at: (min(group.extremes[at][0] for group in groups), max(group.extremes[at][1] for group in groups))
            for at in groups[0].extremes
            if all(at in group.extremes for group in groups)
        }
        if lengths[0] <= _CHUNK_ROWS:
            yield StoredColumns(lengths, partial(self._read, groups), extremes, is_null_free)
            return
        for batch in self.file.iter_batches(_CHUNK_ROWS, [groups[0].number], self._names(wanted), use_threads=False):
            yield StoredColumns([len(batch)], partial(self._values, batch), extremes, is_null_free)

    def _names(self, columns: Iterable[int]) -> list[str]:
        return [self._columns[at].name for at in columns if at not in self._constants]

    def _read(self, groups: Sequence[_RowGroup], chosen: Sequence[int], columns: Sequence[int]) -> dict[int, Any]:
        numbers = [groups[at].number for at in chosen]
        with _reading(self.share):
            rows = self.file.read_row_groups(numbers, self._names(columns), use_threads=False)
            return self._values(rows, chosen, columns)

    def _values(self, rows: Any, chosen: Sequence[int], columns: Sequence[int]) -> dict[int, Any]:
        return {
            at: pa.repeat(self._constants[at], len(rows))
            if at in self._constants
            else rows[self._columns[at].name].cast(self._columns[at].type)
            for at in columns
        }

    def _is_null_free(self, groups: Sequence[_RowGroup], at: int) -> bool:
        if at not in self._leaves:
            return at in self._constants and self._constants[at].is_valid
        each = (group.metadata.column(self._leaves[at]).statistics for group in groups)
        return all(known and known.has_null_count and not known.null_count for known in each)

    @cached_property
    def _constant_extremes(self) -> Extremes:
        found: dict[int, tuple[Any, Any]] = {}
        for at, value in self._constants.items():
            if value.is_valid and pa.types.is_string(value.type):
                found[at] = (value.as_py().encode(),) * 2
            elif value.is_valid:
                found[at] = (exact_values(pa.chunked_array([pa.repeat(value, 1)]))[0].as_py(),) * 2
        return found

    def _extremes(self, group: pq.RowGroupMetaData) -> Extremes:
        found = dict(self._constant_extremes)
        for at in self._tested:
            statistics, kind = group.column(self._leaves[at]).statistics, self._columns[at].type
            if statistics is None or not statistics.has_min_max:
                continue
            if pa.types.is_timestamp(kind) and "microseconds" not in str(statistics.logical_type):
                continue
            if statistics.physical_type in ("INT32", "INT64") or pa.types.is_string(kind):
                found[at] = statistics.min_raw, statistics.max_raw
        return found


@contextmanager
def _reading(share: FileShare) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise Unsupported(f"a worker cannot read {share.path} ({type(error).__name__})") from error
