"""A run with a key. It reports the matches that hold now and did not at the run before, and withdraws the reverse."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from stwig_spark.errors import warn
from stwig_spark.runtime.stages import new_token
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.scan.context import Outcome, RunContext
from stwig_spark.scan.keyed.change_reader import ChangeReader
from stwig_spark.scan.keyed.differences import IS_REPORT, IS_WITHDRAWAL, announced, log_name
from stwig_spark.scan.keyed.followed import SIDES
from stwig_spark.scan.keyed.graphs import Subgraphs
from stwig_spark.scan.keyed.match_log import Matched, Matcher
from stwig_spark.scan.keyed.missing_ends import edges_left_out
from stwig_spark.scan.keyed.neighbourhoods import Neighbourhood
from stwig_spark.scan.keyed.retention import period_of
from stwig_spark.scan.keyed.scopes import Scope, ScopeChooser, described
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.scan.sources.snapshots import NOTHING
from stwig_spark.scan.state import Publication
from stwig_spark.sides import Side
from stwig_spark.sources.logs import LogSource
from stwig_spark.storage.compaction import Writer, without_aged_pieces
from stwig_spark.storage.manifest import RowsManifest
from stwig_spark.storage.row_log import RowLog, Written
from stwig_spark.storage.store import Version


@dataclass
class KeyedRun:
    context: RunContext

    def __post_init__(self) -> None:
        self._stored = self.context.store.logs(self.context.version)
        self._folders: list[str] = []
        self._left_out = self.context.state.waiting if self.context.state else 0

    def advance(self) -> Outcome:
        if self._is_idle():
            return Outcome(self._summary())
        outcome = None
        try:
            outcome = self._with_changes()
            return outcome
        finally:
            for folder in () if outcome and outcome.commit else self._folders:
                with suppress(Exception):  # a later run's clean-up takes it
                    self.context.store.runtime.remove_folder(f"{self.context.store.path}/rows/{folder}")

    def _is_idle(self) -> bool:
        context, source, state = self.context, self.context.scan.source, self.context.state
        if not (state and self._stored and context.has_nothing_new):
            return False
        edges = self._stored["edges"].stored
        given, stored = ([*source.key], [*edges.key]) if source.key else ([], [])
        if source.retain:
            given, stored = [*given, source.retain.column], [*stored, edges.time or ""]
        is_same = [name.casefold() for name in given] == [name.casefold() for name in stored]
        is_same &= (source.roles, source.retained) == (state.roles, state.retained)
        return is_same and not self._is_volatile

    @property
    def _is_volatile(self) -> bool:
        return any(watch.volatile_part for watch in self.context.scan.patterns.values())

    def _with_changes(self) -> Outcome:
        context = self.context
        context.pin_options()
        source = ChangeReader(context, {side: self._stored[side] for side in SIDES if side in self._stored})
        key, ends = source.tables.layout("edges")
        identity = [*key, *ends, *filter(None, [source.tables.time])]
        queries = [StandingQuery(name, watch, source.schema, identity) for name, watch in context.scan.patterns.items()]
        writer = Writer(
            self._new_folder, context.number, period_of(source.retention.span) if source.retention else None
        )
        _follow(source, writer, queries)
        marks = {side: reading.mark for side, reading in source.tables.readings.items()}
        context.require_direction(marks)

        self._left_out = edges_left_out(source.logs, source.schema, context.scan.source.missing_ends)
        noted = {"behind": source.behind, "waiting": self._left_out, **source.tables.state}
        if source.has_same_logs and not (context.behind or context.edited or self._is_volatile):
            return context.with_marks_alone(self._summary(source), marks, **noted)
        of_matches = {name: log for name, log in self._stored.items() if name not in SIDES}
        sources = {name: LogSource(context.store.runtime, log) for name, log in (source.logs | of_matches).items()}
        scopes = ScopeChooser(source, sources).scopes(queries)

        near = [scope for scope in scopes.values() if isinstance(scope, Neighbourhood)]
        matcher = Matcher(source, writer, Subgraphs(source.tables, {side: sources[side] for side in source.logs}, near))
        writes = {
            query.name: matcher.planned(query, scopes[query.name], self._stored.get(log_name(query.name)))
            for query in queries
        }
        found = side_by_side(context.spark, writes)
        checks = {name: partial(self._report, name, matched) for name, matched in found.items()}
        state = context.next_state(
            context.store.new_folder(context.version),
            roles=context.scan.source.roles,
            marks=marks,
            reports=side_by_side(context.spark, checks),
            session_zone=context.session_zone,
            retained=context.scan.source.retained,
            next_horizon=source.next_horizon,
            purged_run=context.state.purged_run if context.state else 0,
            purged_at=(context.state and context.state.purged_at) or time.time(),
            **noted,
        )
        # A pattern that has left the scan file keeps its log, in case it comes back.
        logs = of_matches | {side: without_aged_pieces(log) for side, log in source.logs.items()}
        logs |= {log_name(name): matched.log for name, matched in found.items()}
        return Outcome(self._summary(source, scopes, found), state, partial(self._commit, source, logs))

    def _new_folder(self) -> str | None:
        if self.context.dry_run:
            return None
        self._folders.append(folder := self.context.store.new_folder(self.context.version))
        return folder

    def _report(self, name: str, found: Matched) -> Publication:
        """An output's columns are checked if it is to get rows, or has not been used before."""
        context, watch = self.context, self.context.scan.patterns[name]
        withdrawn = Publication(rows=found.withdrawn, output=watch.withdrawn) if watch.withdrawn else None
        report = Publication(rows=found.reported, output=watch.output, withdrawn=withdrawn)
        last = context.state.reports.get(name) if context.state else None
        for key, published, before, condition in (
            ("output", report, last, IS_REPORT),
            ("withdrawn", withdrawn, last and last.withdrawn, IS_WITHDRAWAL),
        ):
            if published:
                is_written = published.rows or not before or before.output != published.output
                rows = announced(found.log, context.number, condition) if is_written else None
                context.check_output(f"patterns.{name}.{key}", published.output, rows)
        return report

    def _commit(self, source: ChangeReader, logs: Mapping[str, RowLog], scan: dict[str, Any]) -> Version:
        schema = replace(source.schema, missing_ends=self.context.scan.source.missing_ends)
        rows, tables = {name: log.stored for name, log in logs.items()}, schema.to_json()
        manifest = RowsManifest(
            writer=new_token(),
            written_at=time.time(),
            tables=tables,
            rows=rows,
            scan=scan,
            format=4 if schema.additions else 3,
        )
        return self.context.store.commit_manifest(manifest, self.context.version)

    def _summary(
        self, source: ChangeReader | None = None, scopes: Mapping[str, Scope] = {}, found: Mapping[str, Matched] = {}
    ) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        for side in SIDES:
            written = source.written.get(side, Written()) if source else Written()
            summary |= {
                f"new_{side}": written.inserted,
                f"changed_{side}": written.updated,
                f"deleted_{side}": written.deleted,
            }
        names = self.context.scan.patterns
        return summary | {
            "edges_behind_horizon": source.expired if source else 0,
            "edges_left_out": self._left_out,
            "matches": {name: found[name].reported if found else 0 for name in names},
            "withdrawn": {name: found[name].withdrawn if found else 0 for name in names},
            "read": {name: source.tables.readings[name].way if source else NOTHING for name in self.context.snapshots},
            "searched": {name: described(scopes.get(name)) for name in names},
        }


def _follow(source: ChangeReader, writer: Writer, queries: Sequence[StandingQuery]) -> None:
    timed = set()
    if source.retention:
        timed.add(source.retention.field.name)
        for standing in queries:
            for column, width in standing.windows:
                source.retention.require_window(standing.name, column, width)
    if not source.context.dry_run:
        source.context.store.create(source.context.version)
    readers = {
        "edges": [query.reads[Side.EDGE] | timed for query in queries],
        "vertices": [query.reads[Side.VERTEX] for query in queries],
    }
    side_by_side(
        source.context.spark, {side: partial(source.follow, side, writer, readers[side]) for side in source.schemas}
    )
    if source.context.scan.source.when_rows_vanish == "keep" and any(
        written.deleted for written in source.written.values()
    ):
        warn('rows that were deleted have left the graph, since source.key overrides when_rows_vanish = "keep"')
