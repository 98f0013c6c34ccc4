"""One attempt at a question of a lazy graph: survey the source, and then walk it or build what the question needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

from stwig_spark.execution import actions
from stwig_spark.execution.actions import Question
from stwig_spark.execution.drain import drain_plan
from stwig_spark.execution.explain import places_of
from stwig_spark.execution.queries import executor_for
from stwig_spark.planner.catalog import Catalog, Ranges
from stwig_spark.planner.drafts import bound_with_all_labels, typical_ranges
from stwig_spark.planner.nodes import Node
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.physical.report import Report, describe_trace
from stwig_spark.planner.plan_text import plan_lines
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.selections import Selections, compared_columns, used_columns
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import is_ansi, time_zone
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sources.built.filters import check_conditions, with_failing
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.lazy.labels import check_labels
from stwig_spark.sources.lazy.narrowed import narrowed_graph
from stwig_spark.sources.lazy.profiles import Survey
from stwig_spark.sources.lazy.source import NeedsBuild, SourceWalk, walkable
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.request import Keying
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.seeds import resolve_seeds


@dataclass
class Attempt:
    runtime: ClusterRuntime
    source: Source
    question: Question
    analyze: bool | None  # None asks for the answer, and not for a report
    salt: int = 0
    reads_twice: bool = True  # the source may be read in several passes
    narrows: bool = True
    failing: frozenset[str] = frozenset()  # conditions that have raised an error on some row
    held: list[Persisted] = field(default_factory=list, init=False)

    @cached_property
    def _keying(self) -> Keying:
        return Keying(self.source.schema.hashed, self.salt, self.runtime.settings.tuning.key_bits)

    @cached_property
    def _seeds(self) -> Mapping[int, Seeds]:
        return self.question.resolved_seeds(partial(resolve_seeds, schema=self.source.schema, keys=self._keying.keys))

    @cached_property
    def _seeds_of_ids(self) -> Callable[[tuple[Any, ...]], Seeds]:
        return cache(lambda ids: resolve_seeds("", ids, self.source.schema, self._keying.keys))

    def _bound(self, ranges: Ranges) -> Node:
        zone = partial(time_zone, self.runtime.spark)
        catalog = Catalog(self.source.schema, ranges, {}, {}, zone, self._seeds_of_ids)
        catalog = replace(catalog, is_ansi=partial(is_ansi, self.runtime.spark))
        return with_failing(bound_with_all_labels(self.question, catalog, self._seeds), self.failing)

    @cached_property
    def _draft(self) -> tuple[Node, Node]:
        """Bound, and optimised."""
        bound = self._bound(typical_ranges(self.source.schema))
        return bound, optimise(bound)

    @cached_property
    def selections(self) -> Selections:
        schema = self.source.schema
        return Selections.of_plan(self._draft[1], schema) if self.narrows else Selections.of_everything(schema)

    def answer(self) -> Any:
        (bound, plan), source = self._draft, self.source
        check_conditions(self.runtime.spark, source.schema, plan)
        used, compared = used_columns(bound, plan, source.schema), compared_columns(bound)
        survey = Survey(self.runtime, source, self.selections, self._keying)
        may_walk = self.reads_twice and self.narrows and not self._tests_implied_vertices()
        found = walkable(plan, self.question.strategy) if may_walk else None
        if self.reads_twice:
            self.runtime.ready_kernels()
            if source.vertices is not None:
                survey.look(True, used[True], compared[True] if found else (), None)
            survey.collect_key_sets()
        if found:
            survey.look(False, used[False], compared[False], found[1].window)
        for pattern in self.question.patterns:
            check_labels(survey, pattern)
        if found:
            with suppress(NeedsBuild):
                return self._walked(survey, found[1].window)
        return self.on_built(narrowed_graph(survey, used), replace(self.question, patterns=()), survey.trace.details)

    def _tests_implied_vertices(self) -> bool:
        """Only a built graph has rows for them, on which Spark could evaluate a condition."""
        own = self.selections.of[True]
        return self.source.schema.implied and any(not it.takes_all and (it.filter or not it.seeds) for it in own)

    def _walked(self, survey: Survey, sampled: Window | None) -> Any:
        bound = self._bound(Ranges(*survey.ranges))
        plan = optimise(bound)
        found = walkable(plan, self.question.strategy)
        window = found[1].window if found else None
        if not found or (window and (not sampled or (window.column, window.unit) != (sampled.column, sampled.unit))):
            raise NeedsBuild
        walk = SourceWalk(survey, *found, self.question.strategy == "auto", self.held, bool(self.analyze))
        if not (window or walk.gathers):
            raise NeedsBuild
        executor = executor_for(bound)(
            walk.runtime, bound, plan, lambda _, schema: drain_plan(walk, walk.plan(), schema)
        )
        if self.analyze is None:
            return executor.result()
        walk.choose()
        extra: dict[str, Any] = {"rows": executor.rows()} if self.analyze else {"supersteps": []}
        vertices = survey.profiles.get(True)
        candidates = [
            min(vertices.passing[own], walk.edges) if vertices else walk.edges for own in walk.vertex_selections
        ]
        described = describe_trace(walk.query, candidates, survey.trace) | {"where": places_of(bound, plan, walk.match)}
        slices = survey.trace.details.get("slices", 1)
        return Report(self.question.text, self.runtime.name, slices, tuple(plan_lines(plan)), (described | extra,))

    def on_built(self, state: GraphState, question: Question, details: Mapping[str, Any]) -> Any:
        self.held += state.built.persisted
        if self.analyze is None:
            return actions.run(state, question)
        report = actions.explain(state, question, self.analyze)
        return replace(report, plans=tuple(own | {"details": {**details, **own["details"]}} for own in report.plans))
