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
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.sources.request import Unsupported
from stwig_spark.sources.row_picker import Chunk, Derived, inputs_of
from stwig_spark.storage.blocks.arrow_tests import Extremes, Test
from stwig_spark.storage.blocks.summary import exact_values

_BATCH_ROWS = 1 << 18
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
                with _reading(share), pq.ParquetFile(share.path, coerce_int96_timestamp_unit="us") as file:
                    yield from self._of_file(file, share, test, wanted)

    def _of_file(self, file: pq.ParquetFile, share: FileShare, test: Test, wanted: Collection[int]) -> Iterator[Chunk]:
        names = {at: field.name for at, field in self.columns.items()}
        if self.is_ours:
            held = set(file.schema_arrow.names)
            constants = {at: pa.scalar(None, self.columns[at].type) for at, name in names.items() if name not in held}
        else:
            constants = _checked_constants(file, share, self.columns)
        leaves = {file.schema.column(leaf).path: leaf for leaf in range(len(file.schema))}
        tested = {at: leaves[names[at]] for at in test.columns - constants.keys() if names.get(at) in leaves}

        def stored(columns: Iterable[int]) -> list[str]:
            return [names[at] for at in columns if at not in constants]

        def values(rows: Any, columns: Iterable[int]) -> dict[int, Any]:
            return {
                at: pa.repeat(constants[at], len(rows))
                if at in constants
                else rows[names[at]].cast(self.columns[at].type)
                for at in columns
            }

        def read(group: int, columns: Sequence[int]) -> dict[int, Any]:
            with _reading(share):
                return values(file.read_row_group(group, stored(columns), use_threads=False), columns)

        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        sizes = np.array([group.num_rows + 1 for group in groups])
        for number, middle in enumerate((np.cumsum(sizes) - sizes / 2) / sizes.sum()):
            group = groups[number]
            if not (share.start <= middle < share.end and test.may_hold(self._extremes(group, tested, constants))):
                continue
            counts = {at: group.column(leaves[name]).statistics for at, name in names.items() if name in leaves}
            null_free = frozenset(
                at for at, known in counts.items() if known and known.has_null_count and not known.null_count
            )
            if group.num_rows <= _BATCH_ROWS:
                yield Chunk(group.num_rows, partial(read, number), self.derived, null_free)
                continue
            for batch in file.iter_batches(
                _BATCH_ROWS, [number], stored(inputs_of(wanted, self.derived)), use_threads=False
            ):
                yield Chunk(len(batch), partial(values, batch), self.derived, null_free)

    def _extremes(self, group: Any, leaves: Mapping[int, int], constants: Mapping[int, pa.Scalar]) -> Extremes:
        found: dict[int, tuple[Any, Any]] = {}
        for at, value in constants.items():
            if value.is_valid and pa.types.is_string(value.type):
                found[at] = (value.as_py().encode(),) * 2
            elif value.is_valid:
                found[at] = (exact_values(pa.chunked_array([pa.repeat(value, 1)]))[0].as_py(),) * 2
        for at, leaf in leaves.items():
            statistics, kind = group.column(leaf).statistics, self.columns[at].type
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
