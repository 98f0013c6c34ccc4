"""The reader of Parquet files that the workers open themselves. Spark only lists the files and runs the tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.paths import local_path
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Window
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.sessions import read_setting
from stwig_spark.runtime.stages import Intake
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions, is_plain
from stwig_spark.sources.files.tables import ParquetFolder
from stwig_spark.sources.lazy.reader import Send, TableProfile, TableReader, sent_in_pieces
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.parquet import FileShare, ParquetReader, divided
from stwig_spark.sources.request import ScanRequest, Unsupported
from stwig_spark.sources.row_picker import RowPicker
from stwig_spark.storage.blocks.arrays import NO_KEYS, joined
from stwig_spark.storage.blocks.arrow_tests import Test, every, some
from stwig_spark.storage.blocks.summary import ranges_of, spanning

# With one of these, Spark gives other values than the files hold, or other rows.
_OTHER_READINGS = {
    "spark.sql.parquet.datetimeRebaseModeInRead": "legacy",
    "spark.sql.parquet.int96RebaseModeInRead": "legacy",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.parquet.fieldId.read.enabled": "true",
    "spark.sql.files.ignoreCorruptFiles": "true",
}


@dataclass
class ArrowReader(TableReader):
    columns: Mapping[int, pa.Field]  # all that the query may ask for
    tests: Sequence[Test]  # per selection
    files: Sequence[FileShare]

    name, bytes_per_task = "the workers, with Arrow", 512 << 20

    @staticmethod
    def of(like: SparkReader, folder: ParquetFolder, columns: Iterable[int]) -> ArrowReader | Unsupported:
        """For the table that the other reader reads, or why there can be none."""
        spark, fields = like.runtime.spark, like.schema.fields(like.side)
        try:
            for name, value in _OTHER_READINGS.items():
                if (read_setting(spark, name) or "").lower() == value:
                    raise Unsupported(f"{name} is {value}")
            typed = {at: _arrow_field(folder.frame.schema[at], fields[at].dataType) for at in columns}
            files = _whole_files(folder)
        except Unsupported as refusal:
            return refusal
        tests, inexact = zip(*map(ArrowConditions(spark, fields).of_selection, like.selections))
        if any(inexact):
            return Unsupported(next(filter(None, inexact)))
        shared = (like.runtime, like.schema, like.side, like.selections, like.keying, like.known_size)
        return ArrowReader(*shared, typed, tests, files)

    def _intake(self, work: Callable[..., Iterable[tuple[int, Any]]]) -> Intake:
        reader = ParquetReader(self.columns, divided(self.files, tasks := self.tasks))
        return Intake(self.runtime.task_numbers(tasks), partial(work, reader))

    def profile(self, columns: Sequence[int], window: Window | None = None) -> TableProfile | Unsupported:
        """It opens every file."""
        counted = every() if self.side is Side.VERTEX else some(*self.tests)
        work = partial(_profiles, counted, self.tests, columns, window, self.sampled_share)
        parts = self.runtime.fetch(f"profile the {self.side}", self._intake(work))
        if refusals := [part for part in parts if isinstance(part, Unsupported)]:
            return refusals[0]
        passing = tuple(sum(part.passing[number] for part in parts) for number in range(len(self.tests)))
        ranges, times = spanning(part.ranges for part in parts), joined(part.times for part in parts)
        return TableProfile(sum(part.rows for part in parts), passing, ranges, times)

    def intake(self, request: ScanRequest, send: Send) -> Intake:
        request = replace(
            request, roles=[role._replace(condition=self.tests[role.condition]) for role in request.roles]
        )
        return self._intake(partial(_picked, RowPicker(request, self.ids, self.keying), send))


def _picked(picker: RowPicker, send: Send, reader: ParquetReader, tasks: Any) -> Iterable[tuple[int, Any]]:
    tables = filter(None, map(picker.pick, reader.chunks(tasks, picker.test, picker.columns)))
    return sent_in_pieces(picker.request, send, (batch for table in tables for batch in table.to_batches()))


def _profiles(
    counted: Test,
    tests: Sequence[Test],
    columns: Sequence[int],
    window: Window | None,
    share: float,
    reader: ParquetReader,
    tasks: Any,
) -> Iterator[tuple[int, TableProfile | Unsupported]]:
    random, timed = np.random.default_rng(0), [window.column] if window else []
    wanted = {*columns, *timed, *some(*tests).columns} or {min(reader.columns)}
    try:
        for chunk in reader.chunks(tasks, counted, wanted):
            chunk, times = chunk.passing(counted), NO_KEYS
            if window:
                sample = random.choice(chunk.length, random.binomial(chunk.length, share), replace=False)
                times = times_of(chunk.table(timed).column(0).take(sample).drop_null(), window)
            passing = tuple(int(chunk.holds(test).sum()) for test in tests)
            yield 0, TableProfile(chunk.length, passing, ranges_of(chunk.table(columns)), times)
    except Unsupported as refusal:
        yield 0, refusal


def _whole_files(folder: ParquetFolder) -> list[FileShare]:
    root, paths = local_path(folder.path), [local_path(unquote(name)) for name in sorted(folder.frame.inputFiles())]
    if root is None or not paths or None in paths:
        raise Unsupported("the files are not on a file system that is mounted")
    if not all(path and path.is_relative_to(root) for path in paths):
        raise Unsupported("the path is not absolute")
    below = ((path, path.relative_to(root).parts[:-1]) for path in paths if isinstance(path, Path))
    return [FileShare(str(path), tuple(folder for folder in folders if "=" in folder)) for path, folders in below]


def _arrow_field(stored: t.StructField, kind: t.DataType) -> pa.Field:
    if stored.dataType != kind or not is_plain(kind) or "__CHAR_VARCHAR_TYPE_STRING" in stored.metadata:
        raise Unsupported(f"the column {stored.name!r} is {kind.simpleString()}")
    return pa.field(stored.name, arrow_type(kind))
