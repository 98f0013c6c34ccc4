"""Where each pattern must be searched: nowhere, in the neighbourhood of the changes, or everywhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stwig_spark.planner.catalog import Ranges
from stwig_spark.scan.keyed import uniqueness
from stwig_spark.scan.keyed.change_reader import ChangeReader
from stwig_spark.scan.keyed.differences import log_name
from stwig_spark.scan.keyed.intake import reader_bit
from stwig_spark.scan.keyed.neighbourhoods import Neighbourhood, NeighbourhoodSearch
from stwig_spark.scan.keyed.reach import Reach
from stwig_spark.scan.keyed.shared_passes import results_of
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.sides import Side
from stwig_spark.sources.logs import LogSource
from stwig_spark.sources.session_facts import zone_of

Scope = Neighbourhood | str | None  # text is the reason to search everything


def described(scope: Scope) -> str:
    if isinstance(scope, Neighbourhood):
        return f"{len(scope.keys):,} edges near the changes"
    return f"everything, since {scope}" if scope else NOTHING


@dataclass(frozen=True)
class ScopeChooser:
    source: ChangeReader
    logs: Mapping[str, LogSource]

    def scopes(self, queries: Sequence[StandingQuery]) -> Mapping[str, Scope]:
        """The same passes over the logs show that the keys are unique."""
        source, context = self.source, self.source.context
        scopes: dict[str, Any] = {query.name: self._scope(query, reader_bit(at)) for at, query in enumerate(queries)}
        searches = {name: scope.passes() for name, scope in scopes.items() if isinstance(scope, NeighbourhoodSearch)}
        grown = [side for side, written in source.written.items() if written.inserted + written.updated + written.moved]
        large = [side for side in grown if not (source.is_new or self._is_small(side))]
        checks = [uniqueness.candidates(self.logs[side], context.number) for side in large]
        found: list[Any] = results_of([*checks, *searches.values()], context.number)
        for side in grown:
            repeated = dict(zip(large, found)).get(side)
            uniqueness.require_unique(source.logs[side], source.tables, side, repeated)
        near = zip(searches, found[len(large) :])
        return scopes | {name: neighbourhood or "too much lies near the changes" for name, neighbourhood in near}

    def _is_small(self, side: str) -> bool:
        return self.logs[side].log.rows < self.logs[side].runtime.settings.tuning.small_log_rows

    def _reason_to_search_all(self, standing: StandingQuery) -> str | None:
        """Whatever has changed in the rows."""
        source, context = self.source, self.source.context
        if source.is_new:
            return "the graph is new"
        if standing.name in (*context.behind, *context.edited):
            return "the pattern is new or edited"
        if source.tables.change_of_meaning:
            return source.tables.change_of_meaning
        if standing.watch.volatile_part:
            return standing.obstacle
        if source.has_gained_time:
            return "retain is new"
        if any(source.retyped(side) & standing.reads[Side(side)] for side in source.logs):
            return "a column that it reads has another type"
        is_elsewhere = context.state and context.state.session_zone != context.session_zone
        return "the session has another time zone" if is_elsewhere else None

    def _scope(self, standing: StandingQuery, reader: int) -> NeighbourhoodSearch | str | None:
        source, context = self.source, self.source.context
        if reason := self._reason_to_search_all(standing):
            return reason
        changed = {side for side, written in source.written.items() if written.seen & reader}
        changed -= set() if standing.reads_vertices else {"vertices"}
        if not changed and (standing.rests_on_its_rows or not source.has_aged):
            return None
        if standing.obstacle or self._is_small("edges"):
            return standing.obstacle or "the graph is small"
        if "vertices" in changed and standing.has_free_negation:
            return "a vertex has changed that a negation may rest on"
        ranges = {side: log.stored.ranges for side, log in source.logs.items()}
        bound = standing.bound(Ranges(ranges.get("vertices", {}), ranges["edges"]), zone_of(context.spark))
        reach = Reach(standing, bound, context.store.runtime)
        logs = (self.logs["edges"], self.logs.get("vertices"), self.logs[log_name(standing.name)])
        return reach.obstacle or NeighbourhoodSearch(
            reach, *logs, context.number, reader, "vertices" in changed, source.earlier_horizon
        )
