"""Where each pattern must be searched: nowhere, in the neighbourhood of the changes, or everywhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stwig_spark.planner.catalog import Ranges
from stwig_spark.scan.keyed import uniqueness
from stwig_spark.scan.keyed.change_reader import Follower
from stwig_spark.scan.keyed.differences import log_name
from stwig_spark.scan.keyed.gathering import Gatherer
from stwig_spark.scan.keyed.intake import reader_bit
from stwig_spark.scan.keyed.neighbourhoods import Exploration, Neighbourhood
from stwig_spark.scan.keyed.reach import Reach
from stwig_spark.scan.keyed.standing_query import Watcher
from stwig_spark.scan.sources.snapshots import NOTHING

SMALL_ROWS = 50_000  # with fewer edges, searching them all takes fewer jobs than finding what lies near the changes
Scope = Neighbourhood | str | None  # text is the reason to search everything


def described(scope: Scope) -> str:
    if isinstance(scope, Neighbourhood):
        return f"{len(scope.keys):,} edges near the changes"
    return f"everything, since {scope}" if scope else NOTHING


@dataclass(frozen=True)
class Scoper:
    source: Follower
    gatherer: Gatherer

    def scopes(self, watchers: Sequence[Watcher]) -> Mapping[str, Scope]:
        """The same passes over the logs show that the keys are unique."""
        source, occasion = self.source, self.source.occasion
        scopes: dict[Any, Any] = {own.name: self._scope(own, reader_bit(at)) for at, own in enumerate(watchers)}
        inquiries: dict[Any, Any] = {
            name: own.inquiry() for name, own in scopes.items() if isinstance(own, Exploration)
        }
        grown = [side for side, own in source.written.items() if own.inserted + own.updated + own.moved]
        for side in grown:
            if not source.is_new and source.logs[side].rows >= SMALL_ROWS:
                inquiries["keys", side] = uniqueness.candidates(side, occasion.number)
        found = scopes | dict(zip(inquiries, self.gatherer.answers(list(inquiries.values()))))
        for side in grown:
            uniqueness.require_unique(source.logs[side], occasion.snapshots[side].path, found.get(("keys", side)))
        return {name: found[name] for name in scopes}

    def _reason_to_search_all(self, watcher: Watcher) -> str | None:
        """Whatever has changed in the rows."""
        source, occasion = self.source, self.source.occasion
        if source.is_new:
            return "the graph is new"
        if watcher.name in (*occasion.behind, *occasion.edited):
            return "the pattern is new or edited"
        if watcher.watch.volatile_part:
            return watcher.obstacle
        if source.has_gained_time:
            return "retain is new"
        if any(source.retyped(side) & watcher.reads[side == "vertices"] for side in source.logs):
            return "a column that it reads has another type"
        is_elsewhere = occasion.state and occasion.state.session_zone != occasion.session_zone
        return "the session has another time zone" if is_elsewhere else None

    def _scope(self, watcher: Watcher, reader: int) -> Exploration | str | None:
        source, occasion = self.source, self.source.occasion
        if reason := self._reason_to_search_all(watcher):
            return reason
        changed = {side for side, own in source.written.items() if own.seen & reader}
        if not changed and (watcher.rests_on_its_rows or not source.has_aged):
            return None
        if watcher.obstacle or source.logs["edges"].rows < SMALL_ROWS:
            return watcher.obstacle or "the graph is small"
        if "vertices" in changed and watcher.has_free_negation:
            return "a vertex has changed that a negation may rest on"
        ranges = {side: own.stored.ranges for side, own in source.logs.items()}
        bound = watcher.bound(Ranges(ranges.get("vertices", {}), ranges["edges"]), occasion.session_zone)
        reach = Reach(watcher, bound, occasion.spark, self.gatherer.runtime.settings)
        logs = self.gatherer.logs
        return reach.obstacle or Exploration(
            reach,
            logs["edges"],
            logs[log_name(watcher.name)],
            occasion.number,
            reader,
            "vertices" in changed,
            source.earlier_horizon,
        )
