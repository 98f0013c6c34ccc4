"""The reader of Parquet files that the workers open themselves. Spark only lists the files and runs the tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from stwig_spark.paths import local_path
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.runtime.sessions import read_setting
from stwig_spark.runtime.stages import Intake
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.chunks import inputs_of
from stwig_spark.sources.lazy.arrow_columns import ArrowColumns
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.parquet import FileShare, ParquetReader, divided
from stwig_spark.sources.request import ScanRequest, Unsupported
from stwig_spark.sources.row_picker import RowPicker
from stwig_spark.sources.tables import ParquetFolder
from stwig_spark.storage.blocks.arrays import NO_KEYS
from stwig_spark.storage.blocks.arrow_tests import IsNull, Test, every, some
from stwig_spark.storage.blocks.summary import ranges_of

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
    made: ArrowColumns
    tests: Mapping[int, Test]  # per selection
    files: Sequence[FileShare]
    name, bytes_per_task = "the workers, with Arrow", 512 << 20

    @staticmethod
    def of(like: TableReader, folder: ParquetFolder) -> ArrowReader | Unsupported:
        """For the table that the other reader reads, or why there can be none."""
        spark, conditions = like.runtime.spark, ArrowConditions(like.runtime.spark, like.table.schema, like.side)
        try:
            for name, value in _OTHER_READINGS.items():
                if (read_setting(spark, name) or "").lower() == value:
                    raise Unsupported(f"{name} is {value}")
            tested = sorted(set().union(*(selection.columns for selection in like.selections.values())))
            made, files = ArrowColumns(like.table, [*tested, *like.columns]), _whole_files(folder)
        except Unsupported as refusal:
            return refusal
        pushed = {number: conditions.of_selection(selection) for number, selection in like.selections.items()}
        if inexact := next(filter(None, (one.inexact for one in pushed.values())), None):
            return Unsupported(inexact)
        tests = {number: one.test for number, one in pushed.items()}
        return ArrowReader(like.runtime, like.table, like.selections, like.keying, like.columns, made, tests, files)

    def _intake(self, work: Callable[..., Iterable[tuple[int, Any]]]) -> Intake:
        reader = ParquetReader(self.made.stored, divided(self.files, tasks := self.tasks), derived=self.made.derived)
        return Intake(self.runtime.task_numbers(tasks), partial(work, reader))

    def profile(self, request: ProfileRequest) -> TableProfile | Unsupported:
        """It opens every file."""
        counted = every() if self.side is Side.VERTEX else some(*self.tests.values())
        work = partial(_profiles, counted, self.tests, self.ids, request)
        parts = self.runtime.fetch(f"profile the {self.side}", self._intake(work))
        return next((part for part in parts if isinstance(part, Unsupported)), None) or TableProfile.of_parts(parts)

    def intake(self, request: ScanRequest, send: Send) -> Intake:
        request = replace(
            request, roles=[role._replace(condition=self.tests[role.condition]) for role in request.roles]
        )
        return self._intake(partial(_picked, RowPicker(request, self.ids, self.keying), self.sender(request, send)))


def _picked(
    picker: RowPicker, sender: Callable[..., Any], reader: ParquetReader, tasks: Any
) -> Iterable[tuple[int, Any]]:
    tables = filter(None, map(picker.pick, reader.chunks(tasks, picker.test, picker.columns)))
    return sender(batch for table in tables for batch in table.to_batches())


def _profiles(
    counted: Test,
    tests: Mapping[int, Test],
    ids: Sequence[int],
    request: ProfileRequest,
    reader: ParquetReader,
    tasks: Any,
) -> Iterator[tuple[int, TableProfile | Unsupported]]:
    (ranged, window, share, null_ends), random = request, np.random.default_rng(0)
    timed = [window.column] if window else []
    wanted = {*ranged, *timed, *some(*tests.values()).columns, *(() if null_ends is NullEnds.NOTHING else ids)}
    try:
        for chunk in reader.chunks(
            tasks, counted, wanted if inputs_of(wanted, reader.derived) else {min(reader.columns)}
        ):
            chunk, times, lone = chunk.passing(counted), NO_KEYS, 0
            if window:
                sample = random.choice(chunk.length, random.binomial(chunk.length, share), replace=False)
                times = times_of(chunk.table(timed).column(0).take(sample).drop_null(), window)
            if null_ends is not NullEnds.NOTHING and chunk.may_have_nulls(ids):
                lone = int(np.count_nonzero(chunk.holds(IsNull(ids[0])) != chunk.holds(IsNull(ids[1]))))
                null_ends = NullEnds.NOTHING if lone and null_ends is NullEnds.WHETHER else null_ends
            passing = Counter({number: int(chunk.holds(test).sum()) for number, test in tests.items()})
            yield 0, TableProfile(chunk.length, passing, ranges_of(chunk.table(ranged)), times, lone)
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
