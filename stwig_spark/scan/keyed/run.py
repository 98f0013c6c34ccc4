"""A run with a key. It reports the matches that hold now and did not at the run before, and withdraws the reverse."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyspark.sql import types as t

from stwig_spark.blocks.arrays import distinct, joined
from stwig_spark.errors import GraphDataError, listing, warn
from stwig_spark.graph import Graph
from stwig_spark.logical.catalog import Ranges
from stwig_spark.runtime.sessions import time_zone
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan.zones import settle_text_zone
from stwig_spark.scan.config import MARKER, MATCH_ID
from stwig_spark.scan.keyed import baselines, uniqueness
from stwig_spark.scan.keyed.differences import IS_REPORT, IS_WITHDRAWAL, announced, difference, log_name, log_schema
from stwig_spark.scan.keyed.following import Follower
from stwig_spark.scan.keyed.gathering import Gatherer
from stwig_spark.scan.keyed.graphs import Subgraphs
from stwig_spark.scan.keyed.identity import OLDEST, VERTICES
from stwig_spark.scan.keyed.intake import reader_bit
from stwig_spark.scan.keyed.neighbourhoods import Exploration, Neighbourhood
from stwig_spark.scan.keyed.reach import Reach
from stwig_spark.scan.keyed.watchers import Watcher
from stwig_spark.scan.occasion import Occasion, Outcome
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.scan.state import Report
from stwig_spark.store.compaction import Writer, without_aged_pieces
from stwig_spark.store.manifest import RowsManifest, StoredRows
from stwig_spark.store.rows import RowLog, Written
from stwig_spark.store.store import Version
from stwig_spark.tables.evolution import converted
from stwig_spark.tables.local import broadcast_column
from stwig_spark.tables.schema import find_name

SMALL_ROWS = 50_000  # with fewer edges, searching them all takes fewer jobs than finding what lies near the changes
_SIDES = ("edges", "vertices")


@dataclass
class KeyedRun:
    occasion: Occasion
    _folders: list[str] = field(default_factory=list)

    def advance(self) -> Outcome:
        outcome = None
        try:
            outcome = self._advance()
            return outcome
        finally:
            for folder in () if outcome and outcome.commit else self._folders:
                with suppress(Exception):  # a later run's clean-up takes it
                    self.occasion.store.runtime.remove_folder(f"{self.occasion.store.path}/rows/{folder}")

    def _new_folder(self) -> str | None:
        if self.occasion.dry_run:
            return None
        self._folders.append(self.occasion.store.new_folder(self.occasion.version))
        return self._folders[-1]

    def _advance(self) -> Outcome:
        occasion, state, source = self.occasion, self.occasion.state, self.occasion.scan.source
        self._stored = occasion.store.logs(occasion.version)
        summary = _summary({}, 0, dict.fromkeys(occasion.scan.patterns, (0, 0)))
        summary |= {
            "read": dict.fromkeys(occasion.snapshots, NOTHING),
            "searched": dict.fromkeys(occasion.scan.patterns, NOTHING),
        }
        if self._is_idle():
            return Outcome(summary)
        settle_text_zone(occasion)
        self._source = follower = Follower(
            occasion, {side: self._stored[side] for side in _SIDES if side in self._stored}
        )
        self._watchers = [Watcher(name, watch, follower.schema) for name, watch in occasion.scan.patterns.items()]
        self._check_watchers()
        self._writer = Writer(self._new_folder, occasion.number, follower.retention and follower.retention.period)
        timed = {follower.retention.field.name} if follower.retention else set()
        for side in follower.readings:
            readers = [own.reads[True] if side == "vertices" else own.reads[False] | timed for own in self._watchers]
            follower.follow(side, self._writer, readers)
        marks = {side: own.mark for side, own in follower.readings.items()}
        summary["read"] = {side: own.way for side, own in follower.readings.items()}
        scopes = self._scopes()
        if not any(scopes.values()) and self._has_same_logs():
            summary["edges_behind_horizon"] = follower.expired
            return occasion.with_marks_alone(summary, marks, behind=follower.behind)
        logs, counts = dict(self._stored), {}
        for watcher in self._watchers:
            logs[log_name(watcher.name)], counts[watcher.name] = self._updated(watcher, scopes[watcher.name])
        logs = {name: without_aged_pieces(own) for name, own in logs.items() if name not in _SIDES}
        logs |= {side: without_aged_pieces(own) for side, own in follower.logs.items()}
        summary |= _summary(follower.written, follower.expired, counts)
        summary["searched"] = {name: _described(scope) for name, scope in scopes.items()}
        if source.when_rows_vanish == "keep" and summary["deleted_edges"] + summary["deleted_vertices"]:
            warn('rows that were deleted have left the graph, since source.key overrides when_rows_vanish = "keep"')
        state = occasion.next_state(
            occasion.store.new_folder(occasion.version),
            roles=source.roles,
            marks=marks,
            reports={name: self._report(name, logs[log_name(name)], *own) for name, own in counts.items()},
            session_zone=self._zone,
            retained=follower.retention and follower.retention.span,
            behind=follower.behind,
        )
        return Outcome(summary, state, lambda scan: self._commit(logs, scan))

    @cached_property
    def _zone(self) -> str:
        return time_zone(self.occasion.spark)

    def _is_idle(self) -> bool:
        occasion, source, state = self.occasion, self.occasion.scan.source, self.occasion.state
        if not (state and self._stored and occasion.has_nothing_new):
            return False
        edges, retain = self._stored["edges"].stored, source.retain
        names = (
            [own.casefold() for own in each]
            for each in (
                [*(source.key or ()), *([retain.column] if retain else [])],
                [*edges.key, *([edges.time or ""] if retain else [])],
            )
        )
        is_same = next(names) == next(names) and (source.roles, retain and retain.span) == (state.roles, state.retained)
        return is_same and not any(watch.is_volatile for watch in occasion.scan.patterns.values())

    def _has_same_logs(self) -> bool:
        """But for compaction, which can wait for a run that has something to commit."""
        follower, state = self._source, self.occasion.state
        return (
            bool(self._stored)
            and not self.occasion.rebuild
            and state is not None
            and state.retained == (follower.retention and follower.retention.span)
            and all(
                not follower.written[side].rows
                and (log.schema, log.stored.horizon) == (self._stored[side].schema, self._stored[side].stored.horizon)
                for side, log in follower.logs.items()
            )
        )

    def _check_watchers(self) -> None:
        for watcher in self._watchers if self._source.retention else ():
            for column, width in watcher.windows:
                self._source.retention.require_window(watcher.name, column, width)  # type: ignore[union-attr]

    # Where each pattern is searched: nowhere (None), in a neighbourhood, or everywhere, for the reason given.

    def _scopes(self) -> dict[str, Neighbourhood | str | None]:
        occasion, follower = self.occasion, self._source
        scopes: dict[str, Any] = {own.name: self._scope(number, own) for number, own in enumerate(self._watchers)}
        exploring = {name: own for name, own in scopes.items() if isinstance(own, Exploration)}
        grown = [side for side, own in follower.written.items() if own.inserted + own.updated + own.moved]
        sifted = [
            side
            for side in grown
            if side in follower.stored and not occasion.rebuild and follower.logs[side].rows >= SMALL_ROWS
        ]
        inquiries: list[Any] = [own.inquiry() for own in exploring.values()]
        inquiries += [uniqueness.candidates(side, occasion.number) for side in sifted]
        found = dict(zip([*exploring, *((side,) for side in sifted)], self._gatherer.answers(inquiries)))
        for side in grown:
            uniqueness.require_unique(follower.logs[side], occasion.snapshots[side].path, found.get((side,)))
        scopes |= {name: found[name] for name in exploring}
        keys = distinct(joined(own.keys for own in scopes.values() if isinstance(own, Neighbourhood)))
        self._near = Subgraphs(occasion, follower.schema, follower.logs, self._gatherer, keys)
        return scopes

    @cached_property
    def _gatherer(self) -> Gatherer:
        return Gatherer(self.occasion.store.runtime, {**self._stored, **self._source.logs})

    @property
    def _has_aged(self) -> bool:
        return self._source.logs["edges"].stored.horizon != self._source.earlier_horizon

    def _reason_to_search_all(self, watcher: Watcher) -> str | None:
        """Whatever has changed in the rows."""
        occasion, follower, state = self.occasion, self._source, self.occasion.state
        if not self._stored or occasion.rebuild:
            return "the graph is new"
        if watcher.name in (*occasion.behind, *occasion.edited):
            return "the pattern is new or edited"
        if watcher.watch.is_volatile:
            return watcher.obstacle
        if self._has_gained_time or any(
            follower.retyped(side) & watcher.reads[side == "vertices"] for side in follower.logs
        ):
            return "a column that it reads has another type or role"
        has_rows = any(own.rows for own in follower.written.values())
        return "the session has another time zone" if has_rows and state and state.session_zone != self._zone else None

    @property
    def _has_gained_time(self) -> bool:
        return (
            "edges" not in self._stored or self._stored["edges"].stored.time != self._source.logs["edges"].stored.time
        )

    def _scope(self, number: int, watcher: Watcher) -> Exploration | str | None:
        follower, bit, edges = self._source, reader_bit(number), self._source.logs["edges"]
        if reason := self._reason_to_search_all(watcher):
            return reason
        changed = {side for side, own in follower.written.items() if own.seen & bit}
        if not changed and (watcher.rests_on_its_rows or not self._has_aged):
            return None
        if watcher.obstacle or edges.rows < SMALL_ROWS:
            return watcher.obstacle or "the graph is small"
        if "vertices" in changed and watcher.has_free_negation:
            return "a vertex has changed that a negation may rest on"
        ranges = Ranges(*(follower.logs[side].stored.ranges if side in follower.logs else {} for side in _SIDES[::-1]))
        reach = Reach(watcher, watcher.bound(ranges, self._zone), self.occasion.spark, self._gatherer.runtime.settings)
        return reach.obstacle or Exploration(
            reach,
            edges,
            log_name(watcher.name),
            self.occasion.number,
            bit,
            "vertices" in changed,
            follower.earlier_horizon,
        )

    # The graphs of a search of everything.

    @cached_property
    def _whole(self) -> Graph:
        return self.occasion.graph({side: own.table() for side, own in self._source.logs.items()}, lazy=True)

    def _earlier(self, watcher: Watcher, horizon: int | None) -> Graph:
        """The rows that the last run had, under today's columns."""
        occasion, follower = self.occasion, self._source
        if self._stored:
            tables = {side: self._stored[side].table() for side in follower.logs if side in self._stored}
        else:
            edges = occasion.stored_graph.edges.where(f"{MARKER} <= {occasion.known[watcher.name].run}")
            tables = {"edges": edges, "vertices": occasion.stored_graph.vertices}
        if lacking := [name for name in follower.key if find_name(name, tables["edges"].columns) is None]:
            raise GraphDataError(
                f"the stored edges have no column {listing(lacking)}, so what was reported cannot be told by it. Run "
                "once with the scan file as it was, which takes in the column, and then change source.key"
            )
        tables = {side: converted(tables.get(side, own.table()), own.schema) for side, own in follower.logs.items()}
        return occasion.graph(
            tables | {"edges": tables["edges"].where(follower.logs["edges"].is_within(horizon))}, lazy=True
        )

    # The matches.

    def _updated(self, watcher: Watcher, scope: Neighbourhood | str | None) -> tuple[RowLog, tuple[int, ...]]:
        """Its log with this run's difference, and how many matches that reports and withdraws."""
        edges, log = self._source.logs["edges"], self._stored.get(log_name(watcher.name))
        horizon = edges.stored.horizon
        if scope is None or (isinstance(scope, Neighbourhood) and not len(scope.keys)):
            assert log
            return log.changed(horizon=horizon), (0, 0)
        is_near = isinstance(scope, Neighbourhood)
        now = watcher.records(self._near.now if is_near else self._whole, edges, warns_of_labels=not is_near)
        log, after_ageing = self._held(watcher, log, now.schema), None
        was_known = watcher.name in self.occasion.known
        if was_known and self._has_aged and (not watcher.rests_on_its_rows or (self._stored and self._has_gained_time)):
            after_ageing = watcher.records(
                self._near.after_ageing if is_near else self._earlier(watcher, horizon), edges
            )
        if isinstance(scope, Neighbourhood):
            now, after_ageing = (None if own is None else self._settled(own, scope) for own in (now, after_ageing))
            suspects = broadcast_column(self.occasion.spark, MATCH_ID, scope.suspects, t.StringType())
            held = (
                None
                if log.is_empty
                else log.current().join(
                    suspects.union(now.select(MATCH_ID)).hint("broadcast" if self._near.is_small else "shuffle_hash"),
                    MATCH_ID,
                    "left_semi",
                )
            )
        else:
            held = None if log.is_empty else log.current()
        log, written = self._writer.extended(
            log, difference(log, held, now, after_ageing, horizon), IS_REPORT, IS_WITHDRAWAL
        )
        return log.changed(horizon=horizon), written.counted

    def _settled(self, records: Any, near: Neighbourhood) -> Any:
        if near.settled is None:
            return records
        settled = broadcast_column(self.occasion.spark, "vertex", near.settled, t.LongType())
        unsure = records.selectExpr(MATCH_ID, f"explode({VERTICES}) AS vertex").join(settled, "vertex", "left_anti")
        return records.join(unsure.select(MATCH_ID), MATCH_ID, "left_anti")

    def _held(self, watcher: Watcher, log: RowLog | None, records: t.StructType) -> RowLog:
        """The pattern's log as the run before left it, ready for more."""
        occasion, follower, name = self.occasion, self._source, watcher.name
        is_edited = name in occasion.edited
        if log and not (is_edited or follower.has_other_roles):
            return self._writer.compacted(self._writer.with_schema(log, log_schema(records, log)))
        schema = log_schema(records, None)
        empty = occasion.store.log(
            StoredRows(columns=schema.jsonValue(), key=[MATCH_ID], time=OLDEST, horizon=follower.earlier_horizon)
        )
        if name not in occasion.known:
            return empty
        edges = follower.logs["edges"]
        held = watcher.records(self._earlier(watcher, follower.earlier_horizon), edges)
        if log is None and not is_edited:
            held = baselines.in_output(held, watcher, watcher.watch.output, edges)
        held = baselines.as_held(held, log if is_edited and not follower.has_other_roles else None)
        return self._writer.as_earlier(empty, converted(held, schema))

    def _report(self, name: str, log: RowLog, reported: int, withdrawn: int) -> Report:
        """An output is checked if it is to get rows, or has not been used before."""
        occasion, watch = self.occasion, self.occasion.scan.patterns[name]
        report = Report(
            rows=reported,
            output=watch.output,
            withdrawn=watch.withdrawn and Report(rows=withdrawn, output=watch.withdrawn),
        )
        last = occasion.state.reports.get(name) if occasion.state else None
        for key, own, before, condition in (
            ("output", report, last, IS_REPORT),
            ("withdrawn", report.withdrawn, last and last.withdrawn, IS_WITHDRAWAL),
        ):
            if own and (own.rows or not before or before.output != own.output):
                occasion.check_output(f"patterns.{name}.{key}", own.output, announced(log, occasion.number, condition))
        return report

    def _commit(self, logs: Mapping[str, RowLog], scan: dict[str, Any]) -> Version:
        rows, tables = {name: own.stored for name, own in logs.items()}, self._source.schema.to_json()
        manifest = RowsManifest(writer=new_token(), written_at=time.time(), tables=tables, rows=rows, scan=scan)
        return self.occasion.store.commit_manifest(manifest, self.occasion.version)


def _described(scope: Neighbourhood | str | None) -> str:
    if isinstance(scope, Neighbourhood):
        return f"{len(scope.keys):,} edges near the changes"
    return f"everything, since {scope}" if scope else NOTHING


def _summary(written: Mapping[str, Written], expired: int, counts: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for side in _SIDES:
        own = written.get(side, Written())
        found |= {f"new_{side}": own.inserted, f"changed_{side}": own.updated, f"deleted_{side}": own.deleted}
    reported, withdrawn = ({name: own[at] for name, own in counts.items()} for at in range(2))
    return found | {"edges_behind_horizon": expired, "matches": reported, "withdrawn": withdrawn}
