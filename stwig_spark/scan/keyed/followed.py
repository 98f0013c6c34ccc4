"""The source tables of a scan with a key, as rows for its two logs. It is made before anything is written."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.runtime.unions import union
from stwig_spark.scan.context import RunContext
from stwig_spark.scan.keyed.intake import Feed
from stwig_spark.scan.keyed.retention import Retention
from stwig_spark.scan.questions import columns_needed, graph_schema, require_columns, with_like_ids
from stwig_spark.scan.sources.discovery import changes_of, whole_of
from stwig_spark.scan.sources.snapshots import CannotTell, Reading
from stwig_spark.scan.state import columns_of
from stwig_spark.sides import Side
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import IGNORE, KEEP
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.evolution import converted, is_flat
from stwig_spark.storage.tables.schema import GraphSchema, find_name, is_collated, require_column

SIDES = ("edges", "vertices")


def in_stored_order(schema: t.StructType, stored: RowLog | None) -> t.StructType:
    names = stored.schema.names if stored else []
    return t.StructType(
        sorted(schema, key=lambda field: names.index(field.name) if field.name in names else len(names))
    )


@dataclass
class FollowedTables(ABC):
    context: RunContext
    stored: dict[str, RowLog]  # by side
    readings: dict[str, Reading] = field(init=False)  # as the context's snapshots
    schema: GraphSchema = field(init=False)  # with only the columns that the scan needs
    schemas: dict[str, t.StructType] = field(init=False)  # of the logs
    key: list[str] = field(init=False)  # of the edges
    retention: Retention | None = field(init=False)

    def _read(self, name: str, is_stored: bool) -> Reading:
        snapshot = self.context.snapshots[name]
        if not is_stored or self.context.rebuild:
            return whole_of(snapshot)
        try:
            return changes_of(snapshot, self.context.marks.get(name))
        except CannotTell as reason:
            return whole_of(snapshot, reason)

    @property
    def time(self) -> str | None:
        """Without `retain`, a horizon that was set stays where it is."""
        return (
            self.retention.field.name if self.retention else self.stored["edges"].stored.time if self.stored else None
        )

    @property
    def policy(self) -> str:
        """For the graphs that it searches. They hold only some of the edges, and so must count none."""
        return KEEP if self.context.scan.source.missing_ends == KEEP else IGNORE

    @property
    def change_of_meaning(self) -> str | None:
        """Why the same rows may have other matches than at the run before."""
        return "missing ends are treated otherwise" if self.context.keeps_other_ends else None

    @property
    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Fields of the `ScanState`."""

    @abstractmethod
    def layout(self, side: str) -> tuple[list[str], list[str]]:
        """The columns of the log's key, and those of its ends."""

    @abstractmethod
    def feeds(self, side: str, log: RowLog) -> list[Feed]: ...

    @abstractmethod
    def read_whole(self, side: str, reason: object) -> None: ...

    @abstractmethod
    def unstored(self, side: str) -> list[t.StructField]:
        """The columns that are needed now, and that the source had when no pattern needed them."""

    @abstractmethod
    def graph(self, tables: Mapping[str, Any]) -> GraphTables:
        """Of rows that have the logs' columns."""

    @abstractmethod
    def describe_key(self, side: str) -> tuple[str, str]:
        """For a message: the table, and what its key is called."""

    def backfilled(self, side: str, writer: Writer) -> RowLog:
        """The earlier rows get today's values in the columns that they lack, which are then no change."""
        log = self.stored[side]
        if not (added := self.unstored(side)):
            return log
        key, schema = log.stored.key, t.StructType([*log.schema, *added])
        wanted = t.StructType([*(log.schema[name] for name in key), *added])
        wholes = [converted(feed.reading.rows, wanted) for feed in self.feeds(side, log) if feed.reading.is_whole]
        rows = log.current().join(union(wholes).dropDuplicates(key), key, "left") if wholes else None
        return writer.rewritten(log, schema, rows)


@dataclass
class TwoTables(FollowedTables):
    """One of edges, and perhaps one of vertices."""

    def __post_init__(self) -> None:
        self.readings = {side: self._read(side, side in self.stored) for side in self.context.snapshots}
        self._choose_columns()
        for side in [side for side, reading in self.readings.items() if self.unstored(side) and not reading.is_whole]:
            self.read_whole(side, "a column is needed that was not stored")
            self._choose_columns()

    def _choose_columns(self) -> None:
        context, source = self.context, self.context.scan.source
        schemas = {side: in_stored_order(read.schema, self.stored.get(side)) for side, read in self.readings.items()}
        self.source_schemas = schemas = with_like_ids(schemas, source.roles)
        whole, edges = graph_schema(context.spark, schemas, source.roles), schemas["edges"]
        self.key = [edges.names[require_column("edges", edges.names, name, "source.key ")] for name in source.key or ()]
        if nested := [name for name in self.key if not is_flat(edges[name].dataType)]:
            raise GraphDataError(f"source.key takes columns of single values, which {listing(nested)} is not")
        require_followable_ids(whole)
        self.retention = Retention.of(source.retain, edges, context.accept_changes) if source.retain else None
        require_columns(context.spark, context.scan, schemas, self._dropped())
        doubts = {side: reading.doubts for side, reading in self.readings.items()}
        needed = columns_needed(context.spark, context.scan, schemas, doubts, source.roles)
        needed["edges"] |= {*self.key, self.time or ""}
        self.schemas = {
            side: t.StructType([field for field in schema if field.name in needed[side]])
            for side, schema in schemas.items()
        }
        schema = whole if self.schemas == schemas else graph_schema(context.spark, self.schemas, source.roles)
        self.schema = replace(schema, missing_ends=self.policy)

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

    def unstored(self, side: str) -> list[t.StructField]:
        if side not in self.stored or not self.context.state:
            return []
        had = {name for name, _ in self.context.state.columns.get(side, ())}.difference(self.stored[side].schema.names)
        return [field for field in self.schemas[side] if field.name in had]

    @property
    def state(self) -> dict[str, Any]:
        return {"columns": columns_of(self.source_schemas)}

    def layout(self, side: str) -> tuple[list[str], list[str]]:
        ids = [self.schemas[side].names[at] for at in self.schema.ids(Side(side))]
        return (self.key, ids) if side == "edges" else (ids, [])

    def feeds(self, side: str, log: RowLog) -> list[Feed]:
        return [Feed(self.readings[side])]

    def read_whole(self, side: str, reason: object) -> None:
        self.readings[side] = whole_of(self.context.snapshots[side], reason)

    def graph(self, tables: Mapping[str, Any]) -> GraphTables:
        vertices, edges, schema = describe_tables(
            tables.get("vertices"), tables["edges"], **self.context.scan.source.roles
        )
        return GraphTables.of_frames(vertices, edges, replace(schema, missing_ends=self.policy))

    def describe_key(self, side: str) -> tuple[str, str]:
        return self.context.snapshots[side].path, "source.key"


def require_followable_ids(schema: GraphSchema) -> None:
    for kind in (schema.vertex[at].dataType for at in schema.identity):
        if not is_flat(kind) or is_collated(kind):
            raise GraphDataError(
                f"a scan with a key cannot follow ids of type {kind.simpleString()}; cast them to text"
            )
