"""A question on a built graph: bound, optimised, and with its pushed-down filters evaluated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import PatternError
from stwig_spark.failures import SparkFailure
from stwig_spark.planner.bind import warn_of_unknown_labels
from stwig_spark.planner.filters import distinct_filters, filters_of, with_failing
from stwig_spark.planner.lowering import query_of, seeds_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.trace import Trace
from stwig_spark.planner.traversal import matches
from stwig_spark.sides import Side
from stwig_spark.sources.built.filters import evaluate_filters
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.checks import check_conditions
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.storage.blocks.partition import Seeds

if TYPE_CHECKING:
    from stwig_spark.sources.built.state import BuiltState


def _narrowed(*given: tuple[tuple[int, Seeds], ...]) -> tuple[tuple[int, Seeds], ...]:
    found: dict[int, Seeds] = {}
    for vertex, seeds in chain(*given):
        found[vertex] = found[vertex] & seeds if vertex in found else seeds
    return tuple(found.items())


class BlockPlan(PlannedQuestion):
    def __init__(self, state: BuiltState, question: Question, details: Mapping[str, Any] | None = None) -> None:
        """`details` say for `explain` how the blocks came about."""
        question.require_index(lambda: state.built.indexes)
        self.state, self.runtime, self._details = state, state.runtime, details or {}
        catalog = state.catalog
        seeds = question.resolved_seeds(
            state.schema, lambda *ids: self.runtime.run("collect the seeds", partial(state.seeds, *ids))
        )
        for pattern in () if state.schema.knows_tables else question.patterns:
            warn_of_unknown_labels(pattern, {Side.VERTEX: catalog.vertex_codes, Side.EDGE: catalog.edge_codes})
        self.bound = question.bind(catalog, seeds)
        self.plan = optimise(self.bound)
        check_conditions(state.spark, state.schema, self.plan)
        try:
            self._filtered = evaluate_filters(state, distinct_filters(self.plan))
        except SparkFailure:
            # An ANSI error may come from an element that is in no row; only filtering afterwards can tell.
            self.plan = optimise(with_failing(self.bound, self._failing_texts()))
            self._filtered = evaluate_filters(state, distinct_filters(self.plan))

    def _failing_texts(self) -> set[str]:
        failing = set()
        for pushed in distinct_filters(self.plan):
            try:
                evaluate_filters(self.state, [pushed])
            except SparkFailure as error:
                if pushed.name is None:
                    raise PatternError(f"a property or new_edges cannot be evaluated: {error}") from None
                failing.add(pushed)
        filters = chain.from_iterable(map(filters_of, matches(self.plan)))
        return {conjunct.written for pushed in filters if pushed in failing for conjunct in pushed.conjuncts}

    def blocks(self) -> BlockPlan:
        return self

    def source(self, match: Match) -> BlockSource:
        """`auto` starts on the driver's copy of a small graph."""
        state, (numbers, bitmaps, passing) = self.state, self._filtered
        match = replace(match, seeds=_narrowed(match.seeds, match.starts), starts=())
        conditions, trace = Conditions(bitmaps, passing, seeds_of(match)), Trace(details=dict(self._details))
        asked = (state.statistics, match, query_of(match, numbers), conditions, trace)
        source, copy = BlockSource(state.built, *asked), state.driver_copy() if match.strategy == "auto" else None
        return BlockSource(copy, *asked, source) if copy else source
