"""On the executors: Parquet files read with Arrow, as batches with the rows and types that Spark would give."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.storage.blocks.arrow_tests import Extremes, NotForArrow, Test
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.summary import exact_values

_BATCH_ROWS = 1 << 18
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class FileShare(NamedTuple):
    """The row groups whose middles lie in this part of a file, as fractions of its length."""

    path: str
    folders: tuple[str, ...]  # below the table's own, such as "day=2026-01-01"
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
    raise NotForArrow(f"a partition column is {kind}")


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
        raise NotForArrow("a file has dates in Spark's old calendar")


def _place(file: pq.ParquetFile, folders: Mapping[str, str], field: pa.Field) -> Any:
    """A column's number among the file's leaves or, for a partition column, its one value."""
    name, schema = field.name, file.schema_arrow
    if name.casefold() in folders:
        return _partition_value(folders[name.casefold()], field.type)
    alike = [at for at in range(len(file.schema)) if file.schema.column(at).path.casefold() == name.casefold()]
    if len(alike) != 1 or schema.names.count(name) != 1:
        raise NotForArrow(f"a file lacks the column {name!r}")
    if not _same_values(schema.field(name).type, field.type, file.schema.column(alike[0]).physical_type):
        raise NotForArrow(f"a file holds {name!r} as {schema.field(name).type}")
    if pa.types.is_temporal(field.type):
        _require_modern_calendar(file.metadata.metadata or {})
    return alike[0]


@dataclass(frozen=True)
class ParquetReader:
    columns: Mapping[int, pa.Field]  # by their numbers in the table, with their names in the files
    tests: Sequence[Test | None]
    checked: Sequence[pa.Field] = ()  # not read now, but a file that would be refused for them later is refused at once
    skips: bool = True  # the row groups in which no test can hold

    def batches(self, share: FileShare) -> Iterator[pa.Table]:
        try:
            with pq.ParquetFile(share.path, coerce_int96_timestamp_unit="us") as file:
                yield from self._read(file, share)
        except (OSError, pa.ArrowException) as error:
            raise NotForArrow(f"a worker cannot read {share.path} ({type(error).__name__})") from error

    def _read(self, file: pq.ParquetFile, share: FileShare) -> Iterator[pa.Table]:
        folders = {unquote(name).casefold(): text for name, _, text in (own.partition("=") for own in share.folders)}
        places = {field.name: _place(file, folders, field) for field in (*self.columns.values(), *self.checked)}
        found = {at: places[field.name] for at, field in self.columns.items()}
        stored = {at: place for at, place in found.items() if isinstance(place, int)}
        constants = {at: value for at, value in found.items() if at not in stored}
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        sizes = np.array([group.num_rows + 1 for group in groups])
        chosen = [
            number
            for number, middle in enumerate((np.cumsum(sizes) - sizes / 2) / sizes.sum())
            if share.start <= middle < share.end and self._may_pass(self._extremes(groups[number], stored, constants))
        ]
        names = [self.columns[at].name for at in stored]
        for number in chosen:
            for batch in file.iter_batches(_BATCH_ROWS, [number], names, use_threads=False):
                columns = {at: batch[self.columns[at].name].cast(self.columns[at].type) for at in stored}
                columns |= {at: pa.repeat(value, len(batch)) for at, value in constants.items()}
                yield pa.table({column_name(at): column for at, column in columns.items()})

    def _may_pass(self, extremes: Extremes) -> bool:
        return not self.skips or any(test is None or test.may_hold(extremes) for test in self.tests)

    def _extremes(self, group: Any, stored: Mapping[int, int], constants: Mapping[int, pa.Scalar]) -> Extremes:
        found: dict[int, tuple[Any, Any]] = {}
        for at, value in constants.items():
            if value.is_valid:
                is_text = pa.types.is_string(value.type)
                plain = (
                    value.as_py().encode()
                    if is_text
                    else exact_values(pa.chunked_array([pa.repeat(value, 1)]))[0].as_py()
                )
                found[at] = plain, plain
        for at, place in stored.items():
            statistics, kind = group.column(place).statistics, self.columns[at].type
            if statistics is None or not statistics.has_min_max:
                continue
            if pa.types.is_timestamp(kind) and "microseconds" not in str(statistics.logical_type):
                continue
            if statistics.physical_type in ("INT32", "INT64") or pa.types.is_string(kind):
                found[at] = statistics.min_raw, statistics.max_raw
        return found
