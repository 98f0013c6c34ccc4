"""Bringing the logs of the edges and the vertices up to the source."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, UsageError, listing, warn
from stwig_spark.scan.context import REBUILD, RunContext
from stwig_spark.scan.keyed.intake import change_of, rows_of
from stwig_spark.scan.keyed.retention import Retention
from stwig_spark.scan.questions import columns_needed, graph_schema, require_columns, with_like_ids
from stwig_spark.scan.sources.discovery import changes_of, telling, whole_of
from stwig_spark.scan.sources.snapshots import CannotTell, Reading
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.row_log import RUN, SIGN, RowLog, Written
from stwig_spark.storage.tables.evolution import converted, is_flat
from stwig_spark.storage.tables.schema import GraphSchema, find_name, is_collated, require_column

SIDES = ("edges", "vertices")


def _in_stored_order(schema: t.StructType, stored: RowLog | None) -> t.StructType:
    names = stored.schema.names if stored else []
    return t.StructType(
        sorted(schema, key=lambda field: names.index(field.name) if field.name in names else len(names))
    )


def _is_later(horizon: int | None, other: int | None) -> bool:
    return horizon is not None and (other is None or horizon > other)


@dataclass
class ChangeReader:
    """It is made before anything is written, and refuses what it can by then. Mappings go by the table's name."""

    context: RunContext
    stored: dict[str, RowLog]
    readings: dict[str, Reading] = field(default_factory=dict, init=False)
    logs: dict[str, RowLog] = field(default_factory=dict, init=False)
    written: dict[str, Written] = field(default_factory=dict, init=False)
    expired: int = field(default=0, init=False)  # the edges that arrived behind the horizon
    behind: int | None = field(default=None, init=False)  # and all that the source has there, if it was read whole
    next_horizon: int | None = field(default=None, init=False)  # once the run has searched

    def __post_init__(self) -> None:
        self.readings = {side: self._read(side) for side in self.context.snapshots}
        self._choose_columns()
        for side in [side for side, reading in self.readings.items() if self._unstored(side) and not reading.is_whole]:
            self.readings[side] = whole_of(self.context.snapshots[side], "a column is needed that was not stored")
            self._choose_columns()
        self._require_same_layout()

    def _choose_columns(self) -> None:
        """The logs get only those that the scan needs."""
        context, source = self.context, self.context.scan.source
        schemas = {side: _in_stored_order(read.schema, self.stored.get(side)) for side, read in self.readings.items()}
        self.source_schemas = schemas = with_like_ids(schemas, source.roles)
        whole, edges = graph_schema(context.spark, schemas, source.roles), schemas["edges"]
        self.key = [edges.names[require_column("edges", edges.names, name, "source.key ")] for name in source.key or ()]
        if nested := [name for name in self.key if not is_flat(edges[name].dataType)]:
            raise GraphDataError(f"source.key takes columns of single values, which {listing(nested)} is not")
        if not is_flat(id := whole.vertex[whole.id].dataType) or is_collated(id):
            raise GraphDataError(f"a scan with a key cannot follow ids of type {id.simpleString()}; cast them to text")
        self.retention = Retention.of(source.retain, edges, context.accept_changes) if source.retain else None
        require_columns(context.spark, context.scan, schemas, self._dropped())
        doubts = {side: reading.doubts for side, reading in self.readings.items()}
        needed = columns_needed(context.spark, context.scan, schemas, doubts, source.roles)
        needed["edges"] |= {*self.key, self._time or ""}
        self.schemas = {
            side: t.StructType([field for field in schema if field.name in needed[side]])
            for side, schema in schemas.items()
        }
        is_all = self.schemas == schemas
        self.schema: GraphSchema = whole if is_all else graph_schema(context.spark, self.schemas, source.roles)

    def _unstored(self, side: str) -> list[t.StructField]:
        """The columns that are needed now, and that the source had when no pattern needed them."""
        if side not in self.stored or not self.context.state:
            return []
        had = {name for name, _ in self.context.state.columns.get(side, ())}.difference(self.stored[side].schema.names)
        return [field for field in self.schemas[side] if field.name in had]

    def _read(self, side: str) -> Reading:
        snapshot = self.context.snapshots[side]
        if side not in self.stored or self.context.rebuild:
            return whole_of(snapshot)
        try:
            return changes_of(snapshot, self.context.marks.get(side))
        except CannotTell as reason:
            return whole_of(snapshot, reason)

    def _dropped(self) -> dict[str, list[str]]:
        before = {side: log.schema.names for side, log in self.stored.items()}
        if self.context.state and not self.stored:
            before = {side: [name for name, _ in columns] for side, columns in self.context.state.columns.items()}
        return {
            side: [
                *reading.lacking,
                *(name for name in before.get(side, ()) if find_name(name, self.source_schemas[side].names) is None),
            ]
            for side, reading in self.readings.items()
        }

    @cached_property
    def has_other_roles(self) -> bool:
        """Than the logs have, so that the ids of their matches no longer hold."""
        state = self.context.state
        if not (state and self.stored):
            return False
        now = (self.context.scan.source.roles, self.key, "vertices" in self.readings)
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
    def _time(self) -> str | None:
        """Without `retain`, a horizon that was set stays where it is."""
        return (
            self.retention.field.name if self.retention else self.stored["edges"].stored.time if self.stored else None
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
        return bool(self.stored) and self.stored["edges"].stored.time != self._time

    @property
    def has_same_logs(self) -> bool:
        """But for compaction and ageing, which can wait for a run that has something to commit."""
        state = self.context.state
        if self.is_new or not state or state.retained != self.context.scan.source.retained:
            return False
        return all(
            not self.written[side].rows and log.schema == self.stored[side].schema for side, log in self.logs.items()
        )

    def retyped(self, side: str) -> set[str]:
        before = self.stored[side].schema if side in self.stored else t.StructType()
        return {field.name for field in before if field not in self.schemas[side].fields}

    def _prepared(self, side: str, writer: Writer) -> RowLog:
        """Compacted, and with the columns that the source has now."""
        schema, names = self.schemas[side], self.schemas[side].names
        if side not in self.stored or self.context.rebuild:
            layout = StoredRows(
                columns=schema.jsonValue(), key=[names[self.schema.id]] if side == "vertices" else self.key
            )
            ends = [names[self.schema.src], names[self.schema.dst]] if side == "edges" else []
            return self.context.store.log(layout).changed(ends=ends, time=self._time if ends else None)
        if side == "edges" and self._time != self.stored[side].stored.time:
            return writer.rewritten(self.stored[side], schema, time=self._time)
        return writer.compacted(writer.with_schema(self.stored[side], schema))

    def _backfilled(self, side: str, writer: Writer) -> RowLog:
        """The earlier rows get today's values in the columns that they lack, which are then no change."""
        log, added = self.stored[side], self._unstored(side)
        key = log.stored.key
        values = converted(self.readings[side].rows, t.StructType([*(log.schema[name] for name in key), *added]))
        rows = log.current().join(values.dropDuplicates(key), key, "left")
        return writer.rewritten(log, t.StructType([*log.schema, *added]), rows)

    def follow(self, side: str, writer: Writer, readers: Sequence[Collection[str]]) -> None:
        if self._unstored(side):
            self.stored[side] = self._backfilled(side, writer)
        log = self._prepared(side, writer)
        log = log.changed(horizon=self._search_horizon(log)) if side == "edges" else log
        try:
            with telling() if not self.readings[side].is_whole else nullcontext():
                log, written = self._extended(side, log, writer, readers)
        except CannotTell as reason:
            self.readings[side] = whole_of(self.context.snapshots[side], reason)
            log, written = self._extended(side, log, writer, readers)
        if written.null_keys:
            raise GraphDataError(
                f"{written.null_keys:,} edges of {self.context.snapshots[side].path} have no value in source.key, "
                f"{listing(self.key)}. Nothing was changed; give them one, or choose columns that every edge has"
            )
        self.logs[side], self.written[side] = log, written
        if side == "edges":
            self.next_horizon = self.next_horizon if self._sets_horizon_anew else self._moved_horizon(log, written)
            self._count_late_edges(written)

    def _extended(
        self, side: str, log: RowLog, writer: Writer, readers: Sequence[Collection[str]]
    ) -> tuple[RowLog, Written]:
        reading = self.readings[side]
        if reading.is_nothing:
            return log, Written()
        return writer.extended(log, change_of(reading, log, readers))

    @property
    def _sets_horizon_anew(self) -> bool:
        return self.context.state is None or self.context.rebuild

    def _search_horizon(self, log: RowLog) -> int | None:
        """What a run takes in ages nothing until that run has searched, however long the scan was down.

        Only the first run keeps to its own horizon, since most of a table may lie behind that.
        """
        if not self._sets_horizon_anew:
            return self._due_horizon
        if self.retention:
            greatest = self.retention.greatest_in(rows_of(self.readings["edges"], log))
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

    def _count_late_edges(self, written: Written) -> None:
        log, reading, state = self.logs["edges"], self.readings["edges"], self.context.state
        self.expired = written.expired
        if self.next_horizon is not None and reading.is_whole:
            counts = (f"count_if(NOT {log.is_within(horizon)})" for horizon in (log.stored.horizon, self.next_horizon))
            were_behind, self.behind = rows_of(reading, log).selectExpr(*counts).first()
            # Only their number tells the rows that came too late from those that have left the store.
            known_behind = 0 if self._due_horizon is None else state and state.behind
            self.expired += 0 if known_behind is None else max(were_behind - known_behind, 0)
        elif reading.is_nothing and state and self.next_horizon == self._due_horizon:
            self.behind = state.behind
        if state and self.expired and not written.inserted:
            warn("every new edge is behind the horizon; if a wrong time moved it, repair that and use --rebuild")
