"""A lazy graph's life: finding its tables for each query, trying again, and keeping what its results need."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

from stwig_spark.budget import Budget
from stwig_spark.errors import SourceChanged, StwigError
from stwig_spark.failures import SparkFailure, UnreadableFile
from stwig_spark.planner.filters import PushedFilter
from stwig_spark.planner.question import Question
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Persisted
from stwig_spark.settings import Settings
from stwig_spark.sides import Side
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.checks import check_conditions
from stwig_spark.sources.lazy.plan import TablePlan
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.tables import LazyTables
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.blocks.segments import KeyCollision, repeated_id
from stwig_spark.storage.tables.seeds import seed_ids

T = TypeVar("T")
_MOST_SALTS = 8  # after these the graph is built, with another hash
_BYTES_PER_ROW = 128  # of blocks


class LazyState(GraphState):
    def __init__(self, find_tables: Callable[[], LazyTables], first: LazyTables, settings: Settings) -> None:
        super().__init__(first.edges.sparkSession, first.schema, settings)
        self.checks_all_ids = False  # and not just those of the vertices that a query meets
        self._find_tables, self._lock, self._is_closed = find_tables, threading.RLock(), False
        self._held: list[Persisted] = []
        self._wholes: list[BuiltState] = []

    @cached_property
    def _runtime(self) -> ClusterRuntime:
        """It frees everything once nothing is held, so an empty handle is held until the graph is closed."""
        runtime = runtime_for(self.spark, self.settings, idle=True)
        self._held.append(Persisted(0))
        runtime.hold(self._held)
        return runtime

    @property
    def runtime(self) -> ClusterRuntime:
        with self._lock:
            self._require_open()
            return self._runtime

    def _require_open(self) -> None:
        if self._is_closed:
            raise StwigError("this graph is closed")

    def _tables(self) -> LazyTables:
        self._require_open()
        tables = self._find_tables()
        self.schema = tables.schema
        return tables

    def _pinned(self) -> LazyTables:
        with self._lock:
            tables = self._tables()
            with self.runtime.running("find the tables' versions"):
                return tables if tables.listing else tables.pinned()

    def whole(self) -> BuiltState:
        tables = self._tables()
        self._wholes.append(BuiltState.of_tables(tables.vertices, tables.edges, tables.schema, self.settings))
        return self._wholes[-1]

    def planned(self, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
        question.require_index(tuple)
        tables, runtime = self._pinned(), self.runtime
        listed = partial(seed_ids, schema=tables.schema, vertices=tables.with_ids)
        question = question.with_seeds(lambda *given: runtime.run("collect the seeds", partial(listed, *given)))
        if small := runtime.run("read the source", partial(_whole_if_small, runtime, tables)):
            details = {"built": "the whole source, on the driver, since it is small", "edges_read_by": "Spark"}
            return self._keeping(list(small.built.persisted), lambda: use(BlockPlan(small, question, details)))
        if self.checks_all_ids and tables.vertices is not None:
            reader = SparkReader.of(runtime, tables, Side.VERTEX, [Selection()])
            if (found := runtime.run("look for repeated ids", reader.repeated_id)) is not None:
                raise repeated_id(found)
        with runtime.running("find the source"):
            is_repeatable = tables.is_repeatable
        attempt = TablePlan(runtime, tables, question, reads_twice=is_repeatable)
        check_conditions(self.spark, tables.schema, attempt.plan)
        runtime.ready_kernels()
        return self._with_retries(attempt, use)

    def _with_retries(self, attempt: TablePlan, use: Callable[[PlannedQuestion], T]) -> T:
        while True:
            try:
                return self._keeping(attempt.held, partial(_of_one_version, attempt, use))
            except KeyCollision:
                attempt = replace(attempt, salt=attempt.salt + 1, reads_twice=attempt.salt < _MOST_SALTS)
            except _Changed:
                attempt = replace(attempt, tables=self._pinned(), reads_twice=False)
            except SparkFailure:
                # An ANSI error may come from an element that is in no row; only filtering afterwards can tell.
                if not (failing := list(_failing(attempt))):
                    raise
                texts = {conjunct.written for pushed in failing for conjunct in pushed.conjuncts}
                attempt = replace(attempt, failing=attempt.failing | texts, narrows=bool(texts))

    def _keeping(self, held: list[Persisted], answer: Callable[[], T]) -> T:
        """What an attempt has persisted stays for as long as a DataFrame may need it."""
        try:
            found = answer()
            if hasattr(type(found), "sparkSession"):
                self._held += held
                held.clear()
            return found
        finally:
            if held:
                self._runtime.release(held)

    def __repr__(self) -> str:
        return f"<Graph, {'closed' if self._is_closed else 'lazy'}>"

    def close(self) -> None:
        super().close()
        with self._lock:
            self._is_closed, held, self._held = True, self._held, []
        while self._wholes:
            self._wholes.pop().close()
        if held:
            self._runtime.release(held)


def _whole_if_small(runtime: ClusterRuntime, tables: LazyTables) -> BuiltState | None:
    settings, sizes = runtime.settings, list(tables.sizes.values())
    if sum(size or 0 for size in sizes) >= Budget(settings).driver_table_files:
        return None
    most = settings.driver_memory // _BYTES_PER_ROW
    most = min(most, settings.tuning.one_task_rows) if None in sizes else most
    return BuiltState.on_driver(runtime, tables.schema, tables.tables, most)


class _Changed(Exception):
    """The source changed between two passes. A build needs only one, or can tell that it saw the same rows."""


def _of_one_version(attempt: TablePlan, use: Callable[[PlannedQuestion], T]) -> T:
    if not attempt.reads_twice:
        return use(attempt)

    def version() -> object:
        with attempt.runtime.running("list the source's files"):
            return attempt.tables.version()

    before = version()
    try:
        found = use(attempt)
    except (SparkFailure, UnreadableFile) as error:
        if version() != before or re.search("FILE_NOT_EXIST|FileNotFoundException", str(error)):
            raise SourceChanged(
                f"the source has changed since the query, or its DataFrame, was begun: {error}"
            ) from error
        raise
    if version() != before:
        raise _Changed
    return found


def _failing(attempt: TablePlan) -> Iterator[PushedFilter]:
    for side in attempt.tables.tables:
        for pushed in filter(None, (selection.filter for selection in attempt.selections.of[side])):
            try:
                reader = SparkReader.of(attempt.runtime, attempt.tables, side, [Selection(filter=pushed)])
                attempt.runtime.run("evaluate conditions", partial(reader.count, 0))
            except SparkFailure:
                yield pushed
