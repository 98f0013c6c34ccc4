"""A lazy graph's life: finding its tables for each query, trying again, and keeping what its results need."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

from stwig_spark.budget import Budget
from stwig_spark.display import html_panel
from stwig_spark.errors import PatternError, SourceChanged, StwigError
from stwig_spark.failures import SparkFailure, UnreadableFile
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.filters import PushedFilter
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Persisted
from stwig_spark.settings import Settings
from stwig_spark.sides import Side
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.checks import check_conditions
from stwig_spark.sources.declared.diagram import schema_html
from stwig_spark.sources.direct.file_scans import FileScan
from stwig_spark.sources.lazy.plan import HasNullEnds, MayFail, TablePlan
from stwig_spark.sources.lazy.spark_reader import SparkReader
from stwig_spark.sources.lazy.vertices import VertexReads
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables, TableId
from stwig_spark.storage.blocks.segments import KeyCollision, RepeatedId
from stwig_spark.storage.tables.seeds import seed_ids

T = TypeVar("T")
_MOST_SALTS = 8  # after these the graph is built, with another hash
_BYTES_PER_ROW = 128  # of blocks


FindTables = Callable[[Collection[TableId] | None], GraphTables]  # only those that are wanted need be up to date


class LazyState(GraphState):
    def __init__(self, find_tables: FindTables, first: GraphTables, settings: Settings) -> None:
        super().__init__(first.spark, first.schema, settings)
        self._last = first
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

    def _tables(self, wanted: Collection[TableId] | None = None) -> GraphTables:
        self._require_open()
        found = self._find_tables(wanted)
        self.schema = replace(found.schema, missing_ends=self.schema.missing_ends)
        self._last = replace(found, schema=self.schema)
        return self._last

    def _wanted(self, question: Question) -> set[TableId] | None:
        """None is all. A question that does not suit the tables as they were may suit them as they are."""
        if not self.schema.knows_tables:
            return None
        try:
            plan = optimise(bound_to_tables(replace(question, seeds={}), self.schema))
        except PatternError:
            return None
        return VertexReads.of(self.spark, self.schema, plan).tables

    def _pinned(self, question: Question, all_tables: bool = False) -> GraphTables:
        """Those that it may read, or else all."""
        with self._lock:
            before = None
            while before != self.schema:
                before, wanted = self.schema, None if all_tables else self._wanted(question)
                tables = self._tables(wanted)
            tables = replace(tables, schema=tables.schema.with_computed(question.computed))
            tables = tables if wanted is None else tables.only(wanted)
            with self.runtime.running("find the tables' versions"):
                tables.check()
                return tables.pinned()

    def whole(self) -> BuiltState:
        self._wholes.append(BuiltState.of_tables(self._tables(), self.settings))
        return self._wholes[-1]

    def planned(self, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
        question.require_index(tuple)
        tables, runtime = self._pinned(question), self.runtime
        listed = partial(seed_ids, schema=tables.schema, vertices=self._last.with_ids)
        question = question.with_seeds(
            tables.schema, lambda *given: runtime.run("collect the seeds", partial(listed, *given))
        )
        if_small, held = partial(_whole_if_small, runtime, tables, question), list[Persisted]()
        # Files that the driver can open are read sooner than Spark can start a job.
        is_near = runtime.is_one_machine and all(isinstance(rows.scan, FileScan) for rows in tables.rows.values())
        if not is_near and (small := if_small(held)):
            return self._keeping(held, partial(use, small))
        for table in tables.of_side(Side.VERTEX) if self.checks_all_ids else ():
            reader = SparkReader.testing(runtime, table, [Selection()])
            if (found := runtime.run("look for repeated ids", reader.repeated_id)) is not None:
                raise RepeatedId.of(found, tables.schema.typed)
        with runtime.running("find the source"):
            is_repeatable = all(rows.is_repeatable for rows in tables.rows.values())
        attempt = TablePlan(runtime, tables, question, reads_twice=is_repeatable)
        attempt.if_small = if_small if is_near else attempt.if_small
        check_conditions(self.spark, tables.schema, attempt.plan)
        return self._with_retries(attempt, use)

    def _with_retries(self, attempt: TablePlan, use: Callable[[PlannedQuestion], T]) -> T:
        while True:
            try:
                return self._keeping(attempt.held, partial(_of_one_version, attempt, use))
            except KeyCollision:
                attempt = replace(attempt, salt=attempt.salt + 1, reads_twice=attempt.salt < _MOST_SALTS)
            except HasNullEnds:
                attempt = replace(attempt, has_null_ends=True)
            except MayFail as conditions:
                attempt = replace(attempt, failing=attempt.failing | conditions.args[0])
            except _Changed:
                attempt = replace(attempt, tables=self._pinned(attempt.question), reads_twice=False)
            except SparkFailure:
                # An ANSI error may come from an element that is in no row; only filtering afterwards can tell.
                if not (failing := list(_failing(attempt))):
                    raise
                texts = {conjunct.written for pushed in failing for conjunct in pushed.conjuncts}
                attempt = replace(
                    attempt,
                    tables=self._pinned(attempt.question, all_tables=True),
                    failing=attempt.failing | texts,
                    narrows=bool(texts),
                    profiles={},
                )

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

    def html(self) -> str:
        return html_panel(schema_html(self.schema), [super().html()])

    def close(self) -> None:
        super().close()
        with self._lock:
            self._is_closed, held, self._held = True, self._held, []
        while self._wholes:
            self._wholes.pop().close()
        if held:
            self._runtime.release(held)


def _whole_if_small(
    runtime: ClusterRuntime, tables: GraphTables, question: Question, held: list[Persisted]
) -> BlockPlan | None:
    settings, sizes = runtime.settings, [rows.size for rows in tables.rows.values()]
    if sum(size or 0 for size in sizes) >= Budget(settings).driver_table_files:
        return None
    most = settings.driver_memory // _BYTES_PER_ROW
    most = min(most, settings.tuning.one_task_rows) if None in sizes else most
    build = partial(
        BuiltState.on_driver, runtime, tables.schema, tables.whole(Side.VERTEX), tables.whole(Side.EDGE), most
    )
    if not (state := runtime.run("read the source", build)):
        return None
    held += state.built.persisted
    details: dict[str, Any] = {"built": "the whole source, on the driver, since it is small", "edges_read_by": "Spark"}
    if tables.schema.knows_tables:
        details["tables"] = [table.name for side in Side for table in tables.of_side(side)]
    return BlockPlan(state, question, details)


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
        if version() != before or re.search(
            "FILE_NOT_EXIST|FileNotFound(Exception|Error)", f"{error} {error.__cause__}"
        ):
            raise SourceChanged(
                f"the source has changed since the query, or its DataFrame, was begun: {error}"
            ) from error
        raise
    if version() != before:
        raise _Changed
    return found


def _failing(attempt: TablePlan) -> Iterator[PushedFilter]:
    for reader in (reader for side in Side for reader in attempt.spark_readers(side)):
        for pushed in dict.fromkeys(pushed for selection in reader.selections.values() for pushed in selection.filters):
            try:
                alone = SparkReader.testing(attempt.runtime, reader.table, [Selection(filters=(pushed,))])
                attempt.runtime.run("evaluate conditions", partial(alone.count, 0))
            except SparkFailure:
                yield pushed
