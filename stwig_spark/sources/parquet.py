"""On the executors: Parquet files read with Arrow, with the rows and types that Spark would give.

The one reader serves users' tables and a scan's logs.
"""

from __future__ import annotations

import dataclasses
import datetime
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.planner.physical.query import SERIAL
from stwig_spark.sources.chunks import Chunk, Derived, StoredColumns, inputs_of
from stwig_spark.sources.request import Unsupported
from stwig_spark.storage.blocks.arrow_tests import Extremes, Test
from stwig_spark.storage.blocks.summary import exact_values

if TYPE_CHECKING:
    from stwig_spark.sources.direct.object_stores import ObjectStore

# A chunk has so many rows at most. Small row groups are joined up to so many bytes, since each step has a fixed cost.
_CHUNK_ROWS, _JOINED_BYTES = 1 << 18, 32 << 20
# Buffering ahead also reads the columns that lie between the wanted ones, and takes up to three times as long.
_OPENING = {"coerce_int96_timestamp_unit": "us", "pre_buffer": False}
_DAYS_BEFORE_1900 = -25_567  # from then on, all of Spark's calendars agree
_ROW_BITS = 32


class FileShare(NamedTuple):
    """The row groups whose middles lie in this part of a file, as fractions of its length."""

    path: str
    partitions: tuple[tuple[str, str | None], ...] = ()  # each such column with its value, as text
    start: float = 0
    end: float = 1
    size: int | None = None  # in bytes, where a listing has told it
    rows: int | None = None  # that Spark has read of it, where that might be other than all, once
    deleted: bytes | None = None  # a bit for each row, compressed
    may_be_rebased: bool = False  # an option that we cannot see may have Spark move its ancient dates
    number: int = 0  # among all the graph's files, which gives each of its rows a number of its own


def _partition_value(text: str | None, kind: pa.DataType) -> pa.Scalar:
    if not text:
        return pa.scalar(None, kind)
    if pa.types.is_string(kind):
        return pa.scalar(text, kind)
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


def _is_modern(chunk: pq.ColumnChunkMetaData) -> bool:
    known = chunk.statistics
    if known and known.has_min_max and chunk.physical_type != "INT96":
        unit = 1000 if "milliseconds" in str(known.logical_type) else 10**6
        return known.min_raw >= _DAYS_BEFORE_1900 * (1 if chunk.physical_type == "INT32" else 86_400 * unit)
    return bool(known and known.has_null_count and known.null_count == chunk.num_values)


def _require_modern_calendar(file: pq.ParquetFile, rebased_leaf: int | None) -> None:
    """Spark's own files say which calendar they have. For others it is up to an option."""
    metadata = file.metadata.metadata or {}
    version = metadata.get(b"org.apache.spark.version")
    if (version and version < b"3.1") or any(key.startswith(b"org.apache.spark.legacy") for key in metadata):
        raise Unsupported("a file has dates in Spark's old calendar")
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    if not (version or rebased_leaf is None or all(_is_modern(group.column(rebased_leaf)) for group in groups)):
        raise Unsupported("a file may have dates before 1900, and does not say in which calendar")


def _checked_constants(file: pq.ParquetFile, share: FileShare, columns: Mapping[int, pa.Field]) -> dict[int, pa.Scalar]:
    """The values of the partition columns. Each other column must be in the file, as Spark would read it."""
    if share.rows not in (None, file.metadata.num_rows) or file.metadata.num_rows >> _ROW_BITS:
        raise Unsupported("a file has other rows than Spark reads of it")
    folders = {name.casefold(): text for name, text in share.partitions}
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
            _require_modern_calendar(file, leaves.index(alike[0]) if share.may_be_rebased else None)
    return constants


def _size(file: FileShare) -> int:
    return file.size or (os.path.getsize(file.path) if os.path.isfile(file.path) else 0)


def divided(files: Sequence[FileShare], tasks: int) -> list[list[FileShare]]:
    """The files laid end to end, and cut into equal parts. A Connect client may not see them, and counts all alike."""
    sizes = np.array([_size(file) + 1 for file in files], float)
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
    store: ObjectStore | None = None

    def chunks(self, tasks: Iterable[pa.RecordBatch], test: Test, wanted: Collection[int]) -> Iterator[Chunk]:
        """Of the tasks with these numbers, but for the row groups in which the test cannot hold.

        Every column is checked, whether it is `wanted` or not, so that a first pass refuses all that a later one would.
        """
        for task in [number for batch in tasks for number in batch.column(0).to_pylist()]:
            for share in self.shares[task]:
                with _reading(share), self._opened(share) as file:
                    opened = _OpenFile(self, file, share, test)
                    for groups in opened.runs():
                        for columns in opened.stored(groups, inputs_of(wanted, self.derived)):
                            yield opened.without_deleted(Chunk(columns, self.derived))

    def _opened(self, share: FileShare) -> pq.ParquetFile:
        return pq.ParquetFile(share.path, filesystem=self.store and self.store.system, **_OPENING)


class _RowGroup(NamedTuple):
    number: int
    first_row: int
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
        run, filled, firsts = list[_RowGroup](), 0.0, np.cumsum(sizes - 1) - (sizes - 1)
        for number, (group, middle) in enumerate(zip(groups, (np.cumsum(sizes) - sizes / 2) / sizes.sum())):
            if not (self.share.start <= middle < self.share.end and self.test.may_hold(known := self._extremes(group))):
                continue
            size = max(group.num_rows / _CHUNK_ROWS, group.total_byte_size / _JOINED_BYTES)
            if run and filled + size > 1:
                yield run
                run, filled = [], 0
            run.append(_RowGroup(number, int(firsts[number]), group, known))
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
        first, names = groups[0].first_row, self._names(wanted)
        if not names:
            yield StoredColumns(lengths, partial(self._values, None, [(first, lengths[0])]), extremes, is_null_free)
        for batch in self.file.iter_batches(_CHUNK_ROWS, [groups[0].number], names, use_threads=False) if names else ():
            values = partial(self._values, batch, [(first, len(batch))])
            yield StoredColumns([len(batch)], values, extremes, is_null_free)
            first += len(batch)

    @cached_property
    def _deleted(self) -> np.ndarray:
        """A flag for each row. The last ones may lack a bit."""
        bits = np.frombuffer(zlib.decompress(self.share.deleted or b""), np.uint8)
        return np.unpackbits(bits, count=self.file.metadata.num_rows).view(bool)

    def without_deleted(self, chunk: Chunk) -> Chunk:
        if self.share.deleted is None:
            return chunk
        rows = chunk.table([SERIAL]).column(0).to_numpy() & (1 << _ROW_BITS) - 1
        return chunk.where(~self._deleted[rows])

    def _names(self, columns: Iterable[int]) -> list[str]:
        return [self._columns[at].name for at in columns if at != SERIAL and at not in self._constants]

    def _read(self, groups: Sequence[_RowGroup], chosen: Sequence[int], columns: Sequence[int]) -> dict[int, Any]:
        numbers = [groups[at].number for at in chosen]
        with _reading(self.share):
            rows = self.file.read_row_groups(numbers, self._names(columns), use_threads=False)
            spans = [(groups[at].first_row, groups[at].metadata.num_rows) for at in chosen]
            return self._values(rows, spans, chosen, columns)

    def _values(
        self, rows: Any, spans: Sequence[tuple[int, int]], chosen: Sequence[int], columns: Sequence[int]
    ) -> dict[int, Any]:
        """`spans` say where in the file the rows lie. The column `SERIAL` has their numbers."""

        def values(at: int) -> Any:
            if at == SERIAL:
                base = self.share.number << _ROW_BITS
                return pa.chunked_array([np.arange(base + first, base + first + length) for first, length in spans])
            if at in self._constants:
                return pa.repeat(self._constants[at], sum(length for _, length in spans))
            return rows[self._columns[at].name].cast(self._columns[at].type)

        return {at: values(at) for at in columns}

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
