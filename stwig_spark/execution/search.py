"""The searches of one plan on a built graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from stwig_spark import limits
from stwig_spark.errors import warn
from stwig_spark.execution.drain import Found, run_query
from stwig_spark.execution.executor import Executor
from stwig_spark.execution.queries import executor_for
from stwig_spark.planner.lowering import query_of, seeds_of, sink_of
from stwig_spark.planner.nodes import Aggregate, GroupBy, Limit, Match, Node, walk
from stwig_spark.planner.physical.path_estimates import path_rows
from stwig_spark.sources.built.filters import optimise_and_filter
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import Context
from stwig_spark.sources.built.state import GraphState


class Searches:
    def __init__(
        self,
        state: GraphState,
        bound: Node,
        strategy: str = "auto",
        analyze: bool = False,
        contexts: list[Context] | None = None,
    ) -> None:
        """`contexts` gets each `Match`'s. Only `explain` keeps them, since a trace holds what was gathered."""
        self._state, self._strategy, self._analyze, self._contexts = state, strategy, analyze, contexts
        self._bound, (self.plan, self._filtered) = bound, optimise_and_filter(state, bound)

    def executor(self) -> Executor:
        return executor_for(self._bound)(self._state.runtime, self._bound, self.plan, self._found)

    def strategy_of(self, match: Match) -> str:
        """A query leaves its paths to `auto` if the strategy that it was given has no path search."""
        return match.strategy if match.in_query else self._strategy

    def context(self, match: Match) -> Context:
        """`auto` starts on the driver's copy of a small graph."""
        state, filtered = self._state, self._filtered
        conditions = Conditions(filtered.bitmaps, filtered.passing, seeds_of(match))
        query, sink = query_of(match, filtered.numbers), sink_of(match)
        context = Context(state.built, state.statistics, query, sink, conditions, analyze=self._analyze)
        copy = state.driver_copy() if self.strategy_of(match) == "auto" else None
        context = replace(context, graph=copy, on_executors=context) if copy else context
        if self._contexts is not None:
            self._contexts.append(context)
        return context

    def _found(self, match: Match, schema: Any) -> Found:
        context = self.context(match)
        gives_all_rows = not any(isinstance(node, Aggregate | GroupBy | Limit) for node in walk(self._bound))
        if gives_all_rows and not match.new_edges and not match.window:
            estimates = context.estimate(context.seeds)
            _warn_if_astronomical(path_rows(estimates) if match.searches_paths else estimates.rows, match)
        return run_query(context, self.strategy_of(match), schema)


def _warn_if_astronomical(rows: float, match: Match) -> None:
    if rows > limits.ASTRONOMICAL_ROWS:
        ways = "an aggregate, DISTINCT or LIMIT" if match.in_query else "`count`, a `limit`, or `unique=True`"
        warn(f"this pattern may have some {rows:.0e} rows; consider {ways}")
