"""What stands behind a lazy `Graph`: a way to find its source, and what its results still need."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from stwig_spark.errors import SourceChanged, StwigError
from stwig_spark.execution import actions
from stwig_spark.execution.actions import Question, require_index
from stwig_spark.failures import SparkFailure, UnreadableFile
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Persisted
from stwig_spark.settings import Settings
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.lazy.narrowed import whole_if_small
from stwig_spark.sources.lazy.plan import Attempt
from stwig_spark.sources.lazy.spark_reader import SparkScan
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.storage.blocks.segments import KeyCollision, repeated_id
from stwig_spark.storage.tables.seeds import seed_ids

_MOST_SALTS = 8  # after these the graph is built, with another hash


class LazyView:
    def __init__(self, find_source: Callable[[], Source], first: Source, settings: Settings) -> None:
        self.spark, self.schema, self.settings = first.edges.sparkSession, first.schema, settings
        self.checks_all_ids = False  # and not just those of the vertices that a query meets
        self.closed = False
        self._find_source, self._lock = find_source, threading.Lock()
        self._held: list[Persisted] = []
        self._wholes: list[GraphState] = []

    @cached_property
    def _runtime(self) -> ClusterRuntime:
        """It frees everything once nothing is held, so the view holds an empty handle until it is closed."""
        runtime = runtime_for(self.spark, self.settings, idle=True)
        self._held.append(Persisted(0))
        runtime.hold(self._held)
        return runtime

    def _source(self) -> Source:
        if self.closed:
            raise StwigError("this graph is closed")
        source = self._find_source()
        self.schema = source.schema
        return source

    def _pinned(self) -> Source:
        source = self._source()
        with self._runtime.running("find the tables' versions"):
            return source if source.listing else source.pinned()

    def whole(self) -> GraphState:
        """The source as it is now, to be built. It is closed with the view, if not before."""
        source = self._source()
        self._wholes.append(GraphState.of_tables(source.vertices, source.edges, source.schema, self.settings))
        return self._wholes[-1]

    def answer(self, question: Question, analyze: bool | None = None) -> Any:
        """With `analyze` True or False, a report instead."""
        require_index(question.strategy, tuple)
        with self._lock:
            source, runtime = self._pinned(), self._runtime
        listed = partial(seed_ids, schema=source.schema, vertices=source.with_ids)
        question = question.with_seeds(lambda *given: runtime.run("collect the seeds", partial(listed, *given)))
        if question.reads_no_graph:
            return actions.without_graph(runtime, question, source.schema, analyze)
        small = runtime.run("read the source", lambda: whole_if_small(runtime, source))
        attempt = Attempt(runtime, source, question, analyze)
        if small:
            details = {"built": "the whole source, on the driver, since it is small", "edges_read_by": "Spark"}
            return self._keeping(attempt, lambda: attempt.on_built(small, question, details))
        if self.checks_all_ids and source.vertices is not None:
            _require_unique_ids(runtime, source)
        with runtime.running("find the source"):
            attempt = replace(attempt, reads_twice=source.is_repeatable)
        return self._with_retries(attempt)

    def _with_retries(self, attempt: Attempt) -> Any:
        while True:
            try:
                return self._keeping(attempt, lambda: _of_one_version(attempt))  # noqa: B023
            except KeyCollision:
                attempt = replace(attempt, salt=attempt.salt + 1, reads_twice=attempt.salt < _MOST_SALTS)
            except _Changed:
                attempt = replace(attempt, source=self._pinned(), reads_twice=False)
            except SparkFailure:
                # An ANSI error may come from an element that is in no row; only filtering afterwards can tell.
                if not (failing := _failing(attempt)):
                    raise
                texts = {conjunct.written for own in failing if own.filter for conjunct in own.filter.conjuncts}
                attempt = replace(attempt, failing=attempt.failing | texts, narrows=bool(texts))

    def _keeping(self, attempt: Attempt, answer: Callable[[], Any]) -> Any:
        """What an attempt has persisted stays for as long as a DataFrame may need it."""
        try:
            found = answer()
            if hasattr(type(found), "sparkSession"):
                self._held += attempt.held
                attempt.held.clear()
            return found
        finally:
            if attempt.held:
                self._runtime.release(attempt.held)

    def close(self) -> None:
        with self._lock:
            self.closed, held, self._held = True, self._held, []
        while self._wholes:
            self._wholes.pop().close()
        if held:
            self._runtime.release(held)


class _Changed(Exception):
    """The source changed between two passes. A build needs only one, or can tell that it saw the same rows."""


def _of_one_version(attempt: Attempt) -> Any:
    if not attempt.reads_twice:
        return attempt.answer()

    def version() -> object:
        with attempt.runtime.running("list the source's files"):
            return attempt.source.version()

    before = version()
    try:
        found = attempt.answer()
    except (SparkFailure, UnreadableFile) as error:
        if version() != before or re.search("FILE_NOT_EXIST|FileNotFoundException", str(error)):
            raise SourceChanged(
                f"the source has changed since the query, or its DataFrame, was begun: {error}"
            ) from error
        raise
    if version() != before:
        raise _Changed
    return found


def _failing(attempt: Attempt) -> list[Selection]:
    failing = []
    for side in attempt.source.tables:
        for selection in (Selection(filter=own.filter) for own in attempt.selections.of[side] if own.filter):
            try:
                scan = SparkScan(attempt.runtime, attempt.source, side, [selection])
                attempt.runtime.run("evaluate conditions", partial(scan.count, 0))
            except SparkFailure:
                failing.append(selection)
    return failing


def _require_unique_ids(runtime: ClusterRuntime, source: Source) -> None:
    found = runtime.run("look for repeated ids", lambda: SparkScan(runtime, source, True, [Selection()]).repeated_id())
    if found is not None:
        raise repeated_id(found)
