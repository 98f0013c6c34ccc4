"""Bringing the stored graph up to the source: by the rows that were added where those can be told, or by comparing."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, warn
from stwig_spark.scan.appending import changes
from stwig_spark.scan.appending.changes import Tables
from stwig_spark.scan.config import MARKER
from stwig_spark.scan.context import REBUILD, RunContext
from stwig_spark.scan.questions import columns_needed, require_columns, with_like_ids
from stwig_spark.scan.sources.discovery import changes_of, telling, whole_of
from stwig_spark.scan.sources.files import FileSnapshot
from stwig_spark.scan.sources.snapshots import CannotTell, Mark, Reading
from stwig_spark.scan.state import Seen
from stwig_spark.sides import Side
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import ERROR, KEEP
from stwig_spark.storage.row_log import SIGN
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.doubts import Doubt, doubts_of
from stwig_spark.storage.tables.evolution import converted, wider
from stwig_spark.storage.tables.schema import column, find_name
from stwig_spark.text import printable

_REBUILD = f"{REBUILD}; matches that need a new edge are still reported"
_KEY = "Give source.key, the columns that identify an edge, to follow updates and deletes"


@dataclass(frozen=True)
class Batch:
    tables: Tables
    marks: dict[str, Mark]
    ways: dict[str, str]  # in which each table was read
    graph: GraphState | None = None  # None if nothing has changed
    seen: Seen = field(default_factory=Seen)
    waiting: int = 0
    edges: int = 0
    late_edges: int = 0
    vertices: int = 0
    changed_vertices: int = 0
    fills_stand_ins: bool = False  # some of the new vertices were the ends of earlier edges

    @property
    def roles(self) -> dict[str, str | bool]:
        return {**self.tables.keywords, "new_by": self.tables.new_by}


def _require_widening(side: str, before: t.StructType, now: t.StructType, is_text: bool) -> None:
    for later in now:
        if (at := find_name(later.name, before.names)) is None or wider(
            later.dataType, before[at].dataType
        ) is not None:
            continue
        # A column of a text file is text until it has a value, and again once a value is no number.
        if not (is_text and t.StringType() in (later.dataType, before[at].dataType)):
            was, kind = before[at].dataType.simpleString(), later.dataType.simpleString()
            raise GraphDataError(f"the {side}' column {later.name!r} was {was} and is now {kind}. {_REBUILD}")


@dataclass
class BatchReader:
    context: RunContext

    def __post_init__(self) -> None:
        self._source, self._marker = self.context.scan.source, sql.lit(self.context.number).cast("long")

    def take(self) -> Batch:
        context, edges = self.context, self.context.snapshots["edges"]
        if isinstance(edges, FileSnapshot) and edges.holds_a_graph:
            options = {**self._source.read, **self._source.roles}
            found = read_graph(context.spark, edges.path, self._source.vertices, options)
            assert found
            frames = {"vertices": found.vertices, "edges": found.edges}
            doubts = {side: doubts_of(frame.schema) for side, frame in frames.items() if frame is not None}
            tables = self._checked(found.vertices, found.edges, found.keywords, doubts)
            return self._compared(Batch(tables, {"edges": edges.fingerprint}, {"edges": "all its rows"}))
        reason = None
        if context.state and not context.rebuild:
            try:
                with telling():
                    return self._added()
            except CannotTell as refusal:
                reason = refusal
        return self._compared(self._begun(whole_of(edges, reason)))

    @cached_property
    def _vertices(self) -> Reading | None:
        """All of them."""
        snapshot = self.context.snapshots.get("vertices")
        return whole_of(snapshot) if snapshot else None

    @property
    def _has_same_vertices(self) -> bool:
        return self.context.is_unchanged("vertices") if self._vertices else "vertices" not in self.context.marks

    def _checked(
        self, vertices: Any, edges: Any, keywords: dict[str, Any], doubts: dict[str, dict[str, Doubt]]
    ) -> Tables:
        tables = changes.tables_of(vertices, edges, keywords, self._source, doubts)
        columns_needed(self.context.spark, self.context.scan, tables.schemas, doubts, self._source.roles | keywords)
        return tables

    def _begun(self, edges: Reading) -> Batch:
        readings = {"edges": edges} | ({"vertices": self._vertices} if self._vertices else {})
        schemas = with_like_ids({side: reading.schema for side, reading in readings.items()}, self._source.roles)
        before = self.context.state.columns if self.context.state else {}
        dropped = {
            side: [
                *reading.lacking,
                *(name for name, _ in before.get(side, ()) if find_name(name, schemas[side].names) is None),
            ]
            for side, reading in readings.items()
        }
        require_columns(self.context.spark, self.context.scan, schemas, dropped)
        rows = {side: converted(reading.rows, schemas[side]) for side, reading in readings.items()}
        doubts = {side: reading.doubts for side, reading in readings.items()}
        tables = self._checked(rows.get("vertices"), rows["edges"], self._source.roles, doubts)
        marks = {side: reading.mark for side, reading in readings.items()}
        return Batch(tables, marks, {side: reading.way for side, reading in readings.items()})

    def _added(self) -> Batch:
        """Raises `CannotTell` unless the edges have only been added to."""
        context, state = self.context, self.context.state
        assert state
        if context.keeps_other_ends and (state.waiting or state.missing_ends == KEEP):
            raise CannotTell("missing ends are treated otherwise")
        if state.waiting and not self._has_same_vertices:
            raise CannotTell("some of its rows were waiting for a vertex")
        reading = changes_of(context.snapshots["edges"], context.marks.get("edges"))
        if reading.still_stands or (SIGN in reading.rows.columns and reading.rows.where(f"{SIGN} < 0").take(1)):
            raise CannotTell("rows or files have changed or gone, and the scan has no key")
        intake = self._begun(reading)
        if intake.tables.columns != state.columns or intake.roles != state.roles:
            raise CannotTell("its columns have changed")
        late, added = changes.look(intake.tables, state.seen)
        if late.rows and self._source.when_rows_vanish == "keep":
            raise CannotTell("its late rows may be ones that the graph has kept")
        checksum = str(int(state.seen.checksum) + int(added.checksum))
        intake = replace(
            intake,
            seen=Seen(last=added.last, rows=state.seen.rows + added.rows, checksum=checksum),
            waiting=self._waiting(intake.tables, added, state.waiting),
            edges=added.rows,
            late_edges=late.rows,
        )
        return self._with_batch(intake, intake.tables.edges)

    def _waiting(self, tables: Tables, seen: Seen, before: int = 0) -> int:
        if self._source.missing_ends == KEEP:
            return 0
        if (waiting := before + tables.all_edges.count() - seen.rows) and self._source.missing_ends == ERROR:
            raise GraphDataError(
                f"{waiting:,} edges have an end that is null or not among the vertices, which "
                "missing_ends='error' refuses"
            )
        if waiting:
            warn(f"{waiting:,} edges have an end that is null or not among the vertices; they wait for a later run")
        return waiting

    def _built(self, tables: Tables, vertices: Any, edges: Any) -> GraphState:
        return self.context.graph(GraphTables.of_frames(*describe_tables(vertices, edges, **tables.keywords)))

    def _compared(self, intake: Batch) -> Batch:
        context, state, tables = self.context, self.context.state, intake.tables
        has_other_columns = bool(state) and not context.rebuild and self._has_other_columns(intake)
        earlier, seen = changes.look(tables, state.seen if state and not context.rebuild else Seen())
        intake = replace(intake, seen=seen, waiting=self._waiting(tables, seen))
        # Rows that arrive during the run wait for the next.
        edges = tables.edges.where(changes.is_seen(tables, seen))
        if state is None:
            graph = self._built(tables, tables.vertices, edges.withColumn(MARKER, self._marker))
            return replace(
                intake, graph=graph, edges=seen.rows, vertices=0 if tables.vertices is None else tables.vertices.count()
            )
        old = changes.is_seen(tables, state.seen)
        # Only a changed past calls for a comparison with the store.
        if earlier == state.seen and not (context.rebuild or has_other_columns):
            return self._with_batch(replace(intake, edges=seen.rows - earlier.rows), edges.where(~old))
        marked, vanished = changes.compare(edges, context.stored_graph.stored(Side.EDGE))
        batch = marked.where(sql.col(MARKER).isNull()).drop(MARKER)
        marked = marked.withColumn(MARKER, sql.coalesce(MARKER, self._marker))
        if context.rebuild:
            return replace(intake, graph=self._built(tables, tables.vertices, marked), edges=batch.count())
        self._stop_if_any("edges", vanished)
        intake = replace(intake, edges=batch.count(), late_edges=batch.where(old).count())
        return self._with_batch(intake, batch, marked.unionByName(vanished) if has_other_columns else None)

    def _has_other_columns(self, intake: Batch) -> bool:
        """Columns may come, go and widen. Any other change of type might not keep the stored values."""
        state, tables = self.context.state, intake.tables
        assert state
        if intake.roles != state.roles or tables.columns.keys() != state.columns.keys():
            raise GraphDataError(f"the source's roles were {state.roles} and are now {intake.roles}. {_REBUILD}")
        if tables.columns == state.columns:
            return False
        schema = self.context.stored_graph.schema
        for side, now, before in (("edges", tables.edges, schema.edge), ("vertices", tables.vertices, schema.vertex)):
            if now is not None:
                _require_widening(side, before, now.schema, is_text=bool(intake.marks[side].evidence))
        return True

    def _stop_if_any(self, what: str, vanished: Any) -> None:
        source = self._source
        ids = [source.id] if what == "vertices" else [source.src, source.dst, source.new_by or ""]
        if source.when_rows_vanish == "stop" and (example := vanished.select(*map(column, ids)).first()):
            raise GraphDataError(
                f"{vanished.count():,} {what} were deleted or changed in the source, such as "
                f'{printable(example.asDict())}. {_KEY}. Or else: {_REBUILD}; or set source.when_rows_vanish = "keep" '
                "to keep in the graph the rows that have gone"
            )

    def _with_batch(self, intake: Batch, batch: Any, every_edge: Any = None) -> Batch:
        """Given `every_edge`, or a changed vertex, the graph is built anew."""
        tables, batch = intake.tables, batch.withColumn(MARKER, self._marker)
        arrivals, every_vertex = None, None
        if tables.vertices is not None and (every_edge is not None or not self._has_same_vertices):
            id = tables.vertices.columns[find_name(self._source.id, tables.vertices.columns) or 0]
            stored = self.context.stored_graph.stored(Side.VERTEX)
            marked, vanished = changes.compare(tables.vertices, stored)
            self._stop_if_any("vertices", vanished)
            unlike = marked.where(sql.col(MARKER).isNull()).drop(MARKER)
            arrivals = unlike.join(
                converted(stored, t.StructType([tables.vertices.schema[id]])), id, "left_anti"
            ).select(*map(column, unlike.columns))
            count = arrivals.count()
            intake = replace(intake, vertices=count, changed_vertices=unlike.count() - count)
            if count and self.context.stored_graph.schema.has_stand_ins:
                known = converted(
                    self.context.stored_graph.table(Side.VERTEX), t.StructType([tables.vertices.schema[id]])
                )
                intake = replace(intake, fills_stand_ins=bool(arrivals.join(known, id, "left_semi").take(1)))
            every_vertex = tables.vertices.unionByName(
                vanished.drop(MARKER).join(tables.vertices.select(column(id)), id, "left_anti")
            )
        if intake.changed_vertices:
            warn(
                f"{intake.changed_vertices:,} vertices have changed. The graph has their new rows, but a match that "
                "needs no new edge is not reported; give source.key to report those too"
            )
            every_edge = (
                self.context.stored_graph.stored(Side.EDGE).unionByName(batch) if every_edge is None else every_edge
            )
        if every_edge is not None:
            return replace(intake, graph=self._built(tables, every_vertex, every_edge))
        if not (intake.edges or intake.vertices):
            return intake
        graph = self.context.stored_graph.appended(
            arrivals if intake.vertices else None, batch if intake.edges else None
        )
        return replace(intake, graph=self.context.graphs.enter_context(closing(graph)))
