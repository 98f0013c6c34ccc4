"""The reader of Parquet files that the workers open themselves. Spark only lists the files and runs the tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.stages import Intake, Runtime
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions, one_of
from stwig_spark.sources.direct.file_scans import FileScan, require_plain_reading
from stwig_spark.sources.lazy.arrow_columns import ArrowColumns
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.reader import NullEnds, ProfileRequest, TableProfile, TableReader
from stwig_spark.sources.parquet import ParquetReader, divided
from stwig_spark.sources.relations import relation_batches, relation_schema
from stwig_spark.sources.request import Piece, ScanRequest, Unsupported
from stwig_spark.sources.row_picker import RowPicker
from stwig_spark.sources.unique_columns import Span, spans_of
from stwig_spark.storage.blocks.arrays import NO_KEYS
from stwig_spark.storage.blocks.arrow_tests import IsNull, Test, every, some
from stwig_spark.storage.blocks.summary import ranges_of

Work = Callable[[ParquetReader, Any], Iterable[tuple[int, Any]]]  # takes a task's numbers too, and gives its messages
_FILE_BITS = 22


@dataclass
class ArrowReader(TableReader):
    made: ArrowColumns
    tests: Mapping[int, Test]  # per selection
    scan: FileScan
    name, bytes_per_task, numbers_rows = "the workers, with Arrow", 512 << 20, True

    @staticmethod
    def of(like: TableReader) -> ArrowReader | Unsupported:
        """For the table that the other reader reads, or why there can be none."""
        spark, conditions = like.runtime.spark, ArrowConditions(like.runtime.spark, like.table.schema, like.side)
        if isinstance(scan := like.table.rows.scan, Unsupported):
            return scan
        try:
            require_plain_reading(spark)
            tested = sorted(set().union(*(selection.columns for selection in like.selections.values())))
            made = ArrowColumns(like.table, scan, [*tested, *like.columns])
        except Unsupported as refusal:
            return refusal
        pushed = {number: conditions.of_selection(selection) for number, selection in like.selections.items()}
        if inexact := next(filter(None, (one.inexact for one in pushed.values())), None):
            return Unsupported(inexact)
        tests = {number: one.test for number, one in pushed.items()}
        return ArrowReader(like.runtime, like.table, like.selections, like.keying, like.columns, made, tests, scan)

    def _intake(self, work: Work, runtime: Runtime, tasks: int) -> Intake:
        numbered = enumerate(self.scan.files, self.table.number << _FILE_BITS)
        shares = divided([file._replace(number=number) for number, file in numbered], tasks)
        reader = ParquetReader(self.made.stored, shares, derived=self.made.derived, store=self.scan.store)
        return Intake(runtime.task_numbers(tasks), partial(work, reader))

    def _fetched(self, name: str, work: Work) -> list[Any]:
        """A job would take longer than reading a small table here, where the driver's files are the workers'."""
        runtime = self.runtime
        if runtime.is_one_machine and self.size <= runtime.settings.driver_memory:
            here = DriverRuntime(runtime.settings)
            return here.fetch(name, self._intake(work, here, 1))
        return runtime.fetch(name, self._intake(work, runtime, self.tasks))

    def profile(self, request: ProfileRequest) -> TableProfile | Unsupported:
        """It opens every file."""
        counted = every() if self.side is Side.VERTEX else some(*self.tests.values())
        work = partial(_profiles, counted, self.tests, self.table.number, self.ids, request)
        parts = self._fetched(f"profile the {self.side}", work)
        return next((part for part in parts if isinstance(part, Unsupported)), None) or TableProfile.of_parts(parts)

    def spans(self, column: int) -> list[Span | None]:
        return self._fetched("look for repeated values", partial(spans_of, column))

    def _picking(self, request: ScanRequest, send: Send) -> Work:
        roles = [role._replace(condition=self.tests[role.condition]) for role in request.roles]
        listed = (every(role.condition, *map(one_of, request.listed.get(role.bit, ()))) for role in roles)
        request = replace(request, roles=roles, where=some(*listed) if request.listed else every())
        return partial(_picked, RowPicker(request, self.ids, self.keying), self.sender(request, send))

    def intake(self, request: ScanRequest, send: Send) -> Intake:
        return self._intake(self._picking(request, send), self.runtime, self.tasks)

    def fetch(self, name: str, request: ScanRequest, send: Send) -> list[Any]:
        return self._fetched(name, self._picking(request, send))

    def relation(self, request: ScanRequest) -> Any:
        fields = (self.table.schema.field(self.side, at) for at in request.columns)
        schema = relation_schema(self.side, dict(zip(request.columns, fields)))
        intake = self.intake(replace(request, serials=True), partial(_as_batches, pa.schema(arrow_type(schema))))
        return intake.table.mapInArrow(partial(_values, intake.route), schema)


def _as_batches(schema: pa.Schema, pieces: Iterable[Piece]) -> Iterator[tuple[int, pa.RecordBatch]]:
    return ((0, batch) for piece in pieces for batch in relation_batches(piece, schema))


def _values(route: Callable[[Any], Iterable[tuple[int, Any]]], tasks: Any) -> Iterator[Any]:
    return (value for _, value in route(tasks))


def _picked(
    picker: RowPicker, sender: Callable[..., Any], reader: ParquetReader, tasks: Any
) -> Iterable[tuple[int, Any]]:
    tables = filter(None, map(picker.pick, reader.chunks(tasks, picker.test, picker.columns)))
    return sender(batch for table in tables for batch in table.to_batches())


def _profiles(
    counted: Test,
    tests: Mapping[int, Test],
    table: int,
    ids: Sequence[int],
    request: ProfileRequest,
    reader: ParquetReader,
    tasks: Any,
) -> Iterator[tuple[int, TableProfile | Unsupported]]:
    (ranged, window, share, null_ends), random = request, np.random.default_rng(0)
    timed = [window.column] if window else []
    wanted = {*ranged, *timed, *some(*tests.values()).columns, *(ids if null_ends is NullEnds.HOW_MANY else ())}
    try:
        for chunk in reader.chunks(tasks, counted, wanted):
            chunk, times, lone = chunk.passing(counted), NO_KEYS, 0
            if window:
                sample = random.choice(chunk.length, random.binomial(chunk.length, share), replace=False)
                times = times_of(chunk.table(timed).column(0).take(sample).drop_null(), window)
            null_at = frozenset(
                (table, end) for end, at in enumerate(ids) if chunk.length and chunk.may_have_nulls([at])
            )
            if null_ends is NullEnds.HOW_MANY and null_at:
                lone = int(np.count_nonzero(chunk.holds(IsNull(ids[0])) != chunk.holds(IsNull(ids[1]))))
            passing = Counter({number: int(chunk.holds(test).sum()) for number, test in tests.items()})
            yield 0, TableProfile(chunk.length, passing, ranges_of(chunk.table(ranged)), times, lone, null_at)
    except Unsupported as refusal:
        yield 0, refusal
