"""Bringing a pattern's log of matches up to the graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from pyspark.sql import types as t

from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed import differences
from stwig_spark.scan.keyed.change_reader import ChangeReader
from stwig_spark.scan.keyed.differences import IS_REPORT, IS_WITHDRAWAL, difference, log_schema
from stwig_spark.scan.keyed.graphs import Subgraphs, WholeGraphs
from stwig_spark.scan.keyed.neighbourhoods import Neighbourhood
from stwig_spark.scan.keyed.records import OLDEST, VERTICES
from stwig_spark.scan.keyed.scopes import Scope
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.local import broadcast_column


class Matched(NamedTuple):
    log: RowLog
    reported: int = 0
    withdrawn: int = 0


@dataclass
class Matcher:
    source: ChangeReader
    writer: Writer
    near: Subgraphs

    def __post_init__(self) -> None:
        self._context, self._edges = self.source.context, self.source.logs["edges"]
        self._whole = WholeGraphs(self.source)

    def planned(self, standing: StandingQuery, scope: Scope, log: RowLog | None) -> Callable[[], Matched]:
        """It gives the write that is left to do, which can run beside those of other patterns."""
        horizon = self._edges.stored.horizon
        if scope is None or (isinstance(scope, Neighbourhood) and not len(scope.keys) + len(scope.suspects)):
            assert log
            return partial(Matched, log.changed(horizon=horizon))
        now, after_ageing = (
            self._near(standing, scope) if isinstance(scope, Neighbourhood) else self._everywhere(standing)
        )
        log = self._prepared(standing, log, now.schema)
        if self.source.has_edges_back and standing.name in self._context.known:
            log = self._with_reported_again(standing, log, now)
        held = None if log.is_empty else log.current()
        if after_ageing is not None and standing.watch.volatile_part:
            after_ageing = self._with_ageing_alone(standing, held, after_ageing)
        if held is not None and isinstance(scope, Neighbourhood):
            suspects = broadcast_column(self._context.spark, MATCH_ID, scope.suspects, t.StringType())
            ids = suspects.union(now.select(MATCH_ID))
            held = held.join(ids.hint("broadcast") if self.near.is_small else ids, MATCH_ID, "left_semi")
            if after_ageing is not None:
                # Only a suspect can have aged, and the neighbourhood need not have the earlier edges of the others.
                after_ageing = after_ageing.select(MATCH_ID).union(
                    held.select(MATCH_ID).join(suspects, MATCH_ID, "left_anti")
                )
        return partial(self._written, log, difference(log, held, now, after_ageing, horizon))

    def _with_reported_again(self, standing: StandingQuery, log: RowLog, now: Any) -> RowLog:
        """The log has forgotten the matches that aged. Of those that are back, only the outputs know the reported."""
        log = self.writer.rewritten(log, log.schema).changed(horizon=self._edges.stored.horizon)
        back = differences.still_reported(now, standing).join(log.current().select(MATCH_ID), MATCH_ID, "left_anti")
        return self.writer.as_earlier(log, converted(differences.as_held(back), log.schema))

    def _with_ageing_alone(self, standing: StandingQuery, held: Any | None, after_ageing: Any) -> Any:
        """A volatile condition gives today's answer for the earlier rows too, and what that changes is no ageing."""
        earlier = self._whole.earlier(standing.name, self.source.earlier_horizon)
        before, after = standing.records(earlier, self._edges).select(MATCH_ID), after_ageing.select(MATCH_ID)
        made = after.subtract(before)
        if held is None:
            return made
        within = held.where(f"coalesce({OLDEST} >= {self._edges.stored.horizon}L, true)")
        return made.union(within.select(MATCH_ID).subtract(before.subtract(after)))

    def _written(self, log: RowLog, rows: Any) -> Matched:
        log, written = self.writer.extended(log, rows, IS_REPORT, IS_WITHDRAWAL)
        return Matched(log.changed(horizon=self._edges.stored.horizon), *written.counted)

    def _must_ask_what_ageing_did(self, standing: StandingQuery) -> bool:
        """If not, each held match has its earliest time, which tells."""
        source = self.source
        is_told = standing.rests_on_its_rows and not source.has_gained_time
        return standing.name in self._context.known and source.has_aged and not is_told

    def _everywhere(self, standing: StandingQuery) -> tuple[Any, Any | None]:
        now = standing.records(self._whole.now, self._edges, warns_of_labels=True)
        if not self._must_ask_what_ageing_did(standing):
            return now, None
        return now, standing.records(self._whole.earlier(standing.name, self._edges.stored.horizon), self._edges)

    def _near(self, standing: StandingQuery, scope: Neighbourhood) -> tuple[Any, Any | None]:
        marked = self.near.marked(scope)
        now = standing.records(self.near.now, self._edges, marked)
        if scope.settled is not None:
            settled = broadcast_column(self._context.spark, "vertex", scope.settled, t.LongType())
            unsure = now.selectExpr(MATCH_ID, f"explode({VERTICES}) AS vertex").join(settled, "vertex", "left_anti")
            now = now.join(unsure.select(MATCH_ID), MATCH_ID, "left_anti")
        must_ask = self._must_ask_what_ageing_did(standing)
        return now, standing.records(self.near.after_ageing, self._edges, marked) if must_ask else None

    def _prepared(self, standing: StandingQuery, log: RowLog | None, records: t.StructType) -> RowLog:
        """The pattern's log as the run before left it, or else as it would have."""
        context, source, is_edited = self._context, self.source, standing.name in self._context.edited
        if log and not (is_edited or source.has_other_roles):
            return self.writer.compacted(self.writer.with_schema(log, log_schema(records, log)))
        schema, horizon = log_schema(records, None), source.earlier_horizon
        empty = context.store.log(StoredRows(columns=schema.jsonValue(), key=[MATCH_ID], time=OLDEST, horizon=horizon))
        if standing.name not in context.known:
            return empty
        held = standing.records(self._whole.earlier(standing.name, horizon), self._edges)
        if log is None and not is_edited:
            held = differences.in_output(held, standing, self._edges)
        held = differences.as_held(held, None if source.has_other_roles else log)
        return self.writer.as_earlier(empty, converted(held, schema))
