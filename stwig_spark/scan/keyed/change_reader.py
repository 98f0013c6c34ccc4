"""Bringing the logs of the edges and the vertices up to the source."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, UsageError, listing, warn
from stwig_spark.runtime.unions import union
from stwig_spark.scan.context import REBUILD, RunContext
from stwig_spark.scan.keyed.declared import DeclaredTables
from stwig_spark.scan.keyed.followed import TwoTables
from stwig_spark.scan.keyed.intake import Feed, change_of, rows_of
from stwig_spark.scan.sources.discovery import telling
from stwig_spark.scan.sources.snapshots import CannotTell, Reading
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.row_log import RUN, SIGN, RowLog, Written


def _is_later(horizon: int | None, other: int | None) -> bool:
    return horizon is not None and (other is None or horizon > other)


def _extended(
    log: RowLog, feeds: Sequence[Feed], writer: Writer, readers: Sequence[Collection[str]]
) -> tuple[RowLog, Written]:
    changed = [feed for feed in feeds if not feed.reading.is_nothing]
    return writer.extended(log, change_of(changed, log, readers)) if changed else (log, Written())


@dataclass
class ChangeReader:
    """It is made before anything is written, and refuses what it can by then. Mappings go by side."""

    context: RunContext
    stored: dict[str, RowLog]
    logs: dict[str, RowLog] = field(default_factory=dict, init=False)
    written: dict[str, Written] = field(default_factory=dict, init=False)
    expired: int = field(default=0, init=False)  # the edges that arrived behind the horizon
    behind: int | None = field(default=None, init=False)  # and all that the source has there, if it was read whole
    next_horizon: int | None = field(default=None, init=False)  # once the run has searched

    def __post_init__(self) -> None:
        self.tables = (DeclaredTables if self.context.definition else TwoTables)(self.context, self.stored)
        self.schema, self.schemas, self.retention = self.tables.schema, self.tables.schemas, self.tables.retention
        self._require_same_layout()

    @cached_property
    def has_other_roles(self) -> bool:
        """Than the logs have, so that the ids of their matches no longer hold."""
        state = self.context.state
        if not (state and self.stored):
            return False
        now = (self.context.scan.source.roles, self.tables.key, "vertices" in self.schemas)
        return now != (state.roles, self.stored["edges"].stored.key, "vertices" in self.stored)

    def _require_same_layout(self) -> None:
        if self.has_other_roles and not self.context.rebuild:
            raise GraphDataError(
                f"source.key, or the role of a table or a column, is not as in the last run. {REBUILD}"
            )
        log = self.stored.get("edges")
        if not (log and log.stored.time):
            return
        edges, was = self.schemas["edges"], log.schema[log.stored.time]
        now = self.retention.field if self.retention else next((edge for edge in edges if edge.name == was.name), None)
        if now is None or (now.name, isinstance(now.dataType, t.IntegralType)) != (
            was.name,
            isinstance(was.dataType, t.IntegralType),
        ):
            raise UsageError(
                f"edges have left the graph by {was.name!r}, a {was.dataType.simpleString()}, which the horizon is "
                "counted in; keep that column for source.retain, or choose a new store"
            )

    @property
    def earlier_horizon(self) -> int | None:
        return self.stored["edges"].stored.horizon if self.stored else None

    @property
    def is_new(self) -> bool:
        """Whether the logs are begun anew, and so do not say what has changed."""
        return not self.stored or self.context.rebuild

    @property
    def _due_horizon(self) -> int | None:
        """Where the run before left it. That run searched under `earlier_horizon`."""
        due = self.context.state.next_horizon if self.context.state else None
        return self.earlier_horizon if due is None else due

    @property
    def has_aged(self) -> bool:
        return _is_later(self.logs["edges"].stored.horizon, self.earlier_horizon)

    @property
    def has_edges_back(self) -> bool:
        """From behind the horizon, which only a rebuild moves back."""
        return _is_later(self.earlier_horizon, self.logs["edges"].stored.horizon)

    @property
    def has_gained_time(self) -> bool:
        return bool(self.stored) and self.stored["edges"].stored.time != self.tables.time

    @property
    def has_same_logs(self) -> bool:
        """But for compaction and ageing, which can wait for a run that has something to commit."""
        state = self.context.state
        if self.is_new or not state or state.retained != self.context.scan.source.retained:
            return False
        return not self.tables.change_of_meaning and all(
            not self.written[side].rows and log.schema == self.stored[side].schema for side, log in self.logs.items()
        )

    def retyped(self, side: str) -> set[str]:
        before = self.stored[side].schema if side in self.stored else t.StructType()
        return {field.name for field in before if field not in self.schemas[side].fields}

    def _prepared(self, side: str, writer: Writer) -> RowLog:
        """Compacted, and with the columns that the source has now."""
        schema, (key, ends) = self.schemas[side], self.tables.layout(side)
        if side not in self.stored or self.context.rebuild:
            layout = StoredRows(columns=schema.jsonValue(), key=key, ends=ends, time=self.tables.time if ends else None)
            return self.context.store.log(layout)
        if side == "edges" and self.tables.time != self.stored[side].stored.time:
            return writer.rewritten(self.stored[side], schema, time=self.tables.time)
        return writer.compacted(writer.with_schema(self.stored[side], schema))

    def follow(self, side: str, writer: Writer, readers: Sequence[Collection[str]]) -> None:
        if side in self.stored:
            self.stored[side] = self.tables.backfilled(side, writer)
        log = self._prepared(side, writer)
        feeds = self.tables.feeds(side, log)
        log = log.changed(horizon=self._search_horizon(log, feeds)) if side == "edges" else log
        try:
            with nullcontext() if all(feed.reading.is_whole for feed in feeds) else telling():
                log, written = _extended(log, feeds, writer, readers)
        except CannotTell as reason:
            self.tables.read_whole(side, reason)
            log, written = _extended(log, feeds := self.tables.feeds(side, log), writer, readers)
        if written.null_keys:
            place, key = self.tables.describe_key(side)
            named = "" if self.context.definition else f", {listing(self.tables.key)}"
            raise GraphDataError(
                f"{written.null_keys:,} edges of {place} have no value in {key}{named}. Nothing was changed; give them "
                "one, or choose columns that every edge has"
            )
        self.logs[side], self.written[side] = log, written
        if side == "edges":
            self.next_horizon = self.next_horizon if self._sets_horizon_anew else self._moved_horizon(log, written)
            self._count_late_edges(written, [feed.reading for feed in feeds if feed.has_time])

    @property
    def _sets_horizon_anew(self) -> bool:
        return self.context.state is None or self.context.rebuild

    def _search_horizon(self, log: RowLog, feeds: Sequence[Feed]) -> int | None:
        """What a run takes in ages nothing until that run has searched, however long the scan was down.

        Only the first run keeps to its own horizon, since most of a table may lie behind that.
        """
        if not self._sets_horizon_anew:
            return self._due_horizon
        if self.retention and feeds:
            greatest = self.retention.greatest_in(union(rows_of(feed.reading, log) for feed in feeds))
            self.next_horizon = self.retention.horizon(None, greatest)
        is_earlier = self.context.state is None or _is_later(self._due_horizon, self.next_horizon)
        return self.next_horizon if is_earlier else self._due_horizon

    def _moved_horizon(self, log: RowLog, written: Written) -> int | None:
        retention, state, horizon, greatest = self.retention, self.context.state, log.stored.horizon, written.greatest
        if not retention:
            return horizon
        if horizon is None or (state and state.retained != retention.span):
            greatest = retention.greatest_in(log.current())
        elif greatest is not None and greatest > horizon + 2 * retention.span:
            run = self.context.number
            rows = log.decoded(log.in_files(lambda piece: piece.run == run), RUN, SIGN)
            greatest = retention.greatest_in(rows.where(f"{RUN} = {run} AND {SIGN} > 0"), horizon + retention.span)
        return retention.horizon(horizon, greatest)

    def _count_late_edges(self, written: Written, readings: Sequence[Reading]) -> None:
        """`readings` are of the tables that can age."""
        log, state = self.logs["edges"], self.context.state
        self.expired = written.expired
        if self.next_horizon is not None and readings and all(reading.is_whole for reading in readings):
            counts = (f"count_if(NOT {log.is_within(horizon)})" for horizon in (log.stored.horizon, self.next_horizon))
            were_behind, self.behind = union(rows_of(reading, log) for reading in readings).selectExpr(*counts).first()
            # Only their number tells the rows that came too late from those that have left the store.
            known_behind = 0 if self._due_horizon is None else state and state.behind
            self.expired += 0 if known_behind is None else max(were_behind - known_behind, 0)
        elif all(reading.is_nothing for reading in readings) and state and self.next_horizon == self._due_horizon:
            self.behind = state.behind
        if state and self.expired and not written.inserted:
            warn("every new edge is behind the horizon; if a wrong time moved it, repair that and use --rebuild")
