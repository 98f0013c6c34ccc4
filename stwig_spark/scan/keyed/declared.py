"""Following the tables of a declared graph. Each is read by its own means, and they share the two logs."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, UsageError, listing
from stwig_spark.planner.columns_read import used_columns
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.runtime.unions import union
from stwig_spark.scan.keyed.followed import FollowedTables, in_stored_order, require_followable_ids
from stwig_spark.scan.keyed.intake import Feed, rows_of
from stwig_spark.scan.keyed.retention import Retention
from stwig_spark.scan.questions import plans_of
from stwig_spark.scan.sources.discovery import whole_of
from stwig_spark.scan.sources.snapshots import Mark, Reading, digest
from stwig_spark.scan.state import StoredTable
from stwig_spark.sides import Side
from stwig_spark.sources.declared.resolution import resolved
from stwig_spark.sources.files.origins import origin_names
from stwig_spark.sources.lazy.vertices import VertexReads
from stwig_spark.sources.tables import GraphTables, Rows, SourceTable
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.row_log import FILE, SIGN, RowLog
from stwig_spark.storage.tables.doubts import with_doubts
from stwig_spark.storage.tables.element_tables import ElementTable, End
from stwig_spark.storage.tables.evolution import converted, is_flat
from stwig_spark.storage.tables.hashing import text_sql
from stwig_spark.storage.tables.properties import column_named, properties_of, stored_columns, why_no_property
from stwig_spark.storage.tables.schema import HIDDEN, GraphSchema, column, nullable
from stwig_spark.storage.tables.vertex_names import SEPARATOR, escaped_sql, name_prefix
from stwig_spark.text import backticked, sql_text

# The logs' own columns: a vertex's name, and an edge's with those of its ends.
NAME, ENDS = f"{HIDDEN}named", [f"{HIDDEN}source_named", f"{HIDDEN}target_named"]
_COPY = "#"  # in a bag of rows, between a row's digest and its number among those that are just like it


def _with_names(schema: GraphSchema) -> GraphSchema:
    """As the logs hold it. An edge's row then has no more of its ends than their keys."""

    def keys_only(end: End) -> End:
        table = schema.vertex_tables[end.table]
        known = {*table.identity, *dict(table.copies)}
        return replace(end, sources=tuple(pair for pair in end.sources if pair[0] in known), is_own_row=False)

    vertex, edge = (
        t.StructType([*fields, *(t.StructField(name, t.StringType()) for name in names)])
        for fields, names in ((schema.vertex, [NAME]), (schema.edge, [NAME, *ENDS]))
    )
    tables = tuple(replace(table, ends=tuple(map(keys_only, table.ends))) for table in schema.edge_tables)
    return replace(schema, vertex=vertex, edge=edge, edge_tables=tables)


def _edge_name(frame: Any, table: ElementTable) -> str:
    """As SQL. Without a key it is a digest of the row's ends and properties, to which a null adds nothing."""
    if table.key_names:
        parts = [escaped_sql(text_sql(backticked(name), frame.schema[name].dataType)) for name in table.key_names]
        text = f", '{SEPARATOR}', ".join(parts)
    else:
        names = {name for _, name in table.sources}.union(*(end.references for end in table.ends))
        kinds = {name: frame.schema[name].dataType for name in sorted(names)}
        values = (
            f"{sql_text(name.casefold())}, {text_sql(backticked(name), kind) if is_flat(kind) else backticked(name)}"
            for name, kind in kinds.items()
        )
        as_json = f"to_json(named_struct({', '.join(values)}), map('ignoreNullFields', 'true'))"
        text = f"substring(sha2({as_json}, 256), 1, 32)"
    return f"concat({sql_text(name_prefix(table.tag))}, {text})"


def _numbered(rows: Any, stored: Any | None) -> Any:
    """Of a bag: all its rows or, beside the `stored` ones, those that came and went. The last copy goes first."""
    rows = rows.drop(FILE)
    if stored is None:
        copy = f"row_number() OVER (PARTITION BY {NAME} ORDER BY {NAME})"
        return rows.withColumn(NAME, sql.expr(f"concat({NAME}, '{_COPY}', {copy})"))
    others = [name for name in rows.columns if name not in (NAME, SIGN)]
    sign = sql.col(SIGN) if SIGN in rows.columns else sql.lit(1)
    net = rows.groupBy(NAME).agg(sql.sum(sign).alias("net"), sql.first(sql.struct(*map(column, others))).alias("row"))
    digests = stored.select(sql.regexp_replace(NAME, f"{_COPY}[0-9]+$", "").alias(NAME))
    held = digests.join(rows.select(NAME), NAME, "left_semi").groupBy(NAME).agg(sql.count("*").alias("held"))
    both = net.where("net <> 0").join(held, NAME, "left").fillna(0, ["held"])
    copies = both.selectExpr("*", "explode(sequence(least(held, held + net) + 1, greatest(held, held + net))) AS copy")
    return copies.where("copy > 0").selectExpr(
        "row.*", f"concat({NAME}, '{_COPY}', copy) AS {NAME}", f"int(sign(net)) AS {SIGN}"
    )


@dataclass
class DeclaredTables(FollowedTables):
    def __post_init__(self) -> None:
        assert self.context.definition
        self._lock = threading.RLock()  # the two sides are followed side by side
        self._definition, self._known = self.context.definition, self.context.state.tables if self.context.state else {}
        self._names = {origin: name for origin, (name, _) in origin_names(self._definition).items()}
        calls = {name: partial(self._read, name, bool(self.stored)) for name in self.context.snapshots}
        self.readings = side_by_side(self.context.spark, calls)
        self._resolve()
        while reasons := {
            name: reason for name, reason in self._reasons_to_read_whole() if not self.readings[name].is_whole
        }:
            self.readings |= {name: whole_of(self.context.snapshots[name], reason) for name, reason in reasons.items()}
            self._resolve()
        self._require_same_identities()
        self._tables.check()

    def _origin(self, side: Side, number: int) -> str:
        origin = (self._definition.vertices if side is Side.VERTEX else self._definition.edges)[number].origin
        assert origin
        return self._names[origin]

    def _resolve(self) -> None:
        """The logs get only the tables and the columns that the scan needs."""
        context, source = self.context, self.context.scan.source
        rows = {name: Rows(with_doubts(reading.rows, reading.doubts)) for name, reading in self.readings.items()}
        tables = resolved(context.spark, self._definition, lambda origin: rows[self._names[origin]])
        schema = replace(tables.schema, directed=source.directed, missing_ends=self.policy)
        require_followable_ids(schema)
        plans, whole = list(plans_of(context.scan, schema)), _with_names(schema)
        used = set().union(*(VertexReads.of(context.spark, schema, plan).tables for _, plan in plans))
        self._tables, self.key, self.retention = replace(tables, schema=schema).only(used), [NAME], None
        if source.retain:
            times = properties_of(schema, Side.EDGE, None)
            if (at := column_named(source.retain.column, times)) is None:
                raise GraphDataError(
                    f"source.retain.column: {why_no_property(schema, Side.EDGE, None, source.retain.column)}"
                )
            retain = source.retain.model_copy(update={"column": schema.edge[at].name})
            self.retention = Retention.of(retain, schema.edge, context.accept_changes)
        kept = {}
        for side in Side:
            names = whole.fields(side).names
            needed = {names[at] for bound, plan in plans for at in used_columns(bound, plan, schema)[side]}
            needed |= {NAME, *ENDS, self.time or ""} if side is Side.EDGE else {NAME}
            ordered = in_stored_order(whole.fields(side), self.stored.get(side.value)).names
            kept[side] = [names.index(name) for name in ordered if name in needed]
        schema = whole.with_columns(kept)
        self.schema = replace(schema, vertex=nullable(schema.vertex), edge=nullable(schema.edge))
        self.schemas = {side.value: self.schema.fields(side) for side in (Side.EDGE, Side.VERTEX)}

    def _described(self, side: Side, table: ElementTable) -> StoredTable:
        schema, fields = self.schema, self.schema.fields(side)
        ends = [(schema.vertex_tables[end.table].tag, end.references) for end in table.ends]
        columns = sorted((fields[at].name, dict(table.computed).get(name, name)) for at, name in table.sources)
        identity = digest(table.key_names).hex()
        return StoredTable(identity=identity, content=digest(identity, table.labels, ends, columns).hex())

    @property
    def _stored_tables(self) -> dict[str, StoredTable]:
        tables = ((side, self.schema.tables(side)[number]) for side, number in self._tables.rows)
        return {f"{side} {table.tag}": self._described(side, table) for side, table in tables}

    def _reasons_to_read_whole(self) -> Iterator[tuple[str, str]]:
        described = self._stored_tables
        for side, number in self._tables.rows:
            table, name = self.schema.tables(side)[number], self._origin(side, number)
            reading, key = self.readings[name], f"{side} {table.tag}"
            needed = {held for _, held in table.sources}.union(table.key_names, *(end.references for end in table.ends))
            if lacking := needed.intersection(reading.lacking):
                raise GraphDataError(
                    f"the new files of {name!r} no longer have {listing(sorted(lacking))}. Nothing was changed; "
                    "restore that"
                )
            if self._known.get(key) != described[key]:
                yield name, "a column of it is needed that was not stored"
            if table.ends and not table.key_names and reading.still_stands:
                yield name, "it has no KEY, and has lost files"
            joined = [name, *(self._origin(Side.VERTEX, end.table) for end in table.ends if end.is_joined)]
            if joined[1:] and not all(self.readings[one].is_nothing for one in joined):
                yield from ((one, f"the ends of {table.name!r} are found by a join") for one in joined)

    def _require_same_identities(self) -> None:
        now = {
            f"{side} {table.tag}": self._described(side, table).identity
            for side in Side
            for table in self.schema.tables(side)
        }
        lost = [key.partition(" ")[2] for key, known in self._known.items() if now.get(key) != known.identity]
        if lost and not self.context.accept_changes:
            raise UsageError(
                f"the definition no longer has {listing(lost)} with the same label and KEY, so matches would be "
                "withdrawn and reported again. Put that back, or run once with --accept-changes"
            )

    @property
    def change_of_meaning(self) -> str | None:
        now = self._stored_tables
        is_same = all(now.get(key) == known for key, known in self._known.items() if key in now)
        is_same &= (
            now.keys() == self._known.keys()
            or getattr(self.context.state, "definition", None) == self.context.definition_digest
        )
        return super().change_of_meaning or (None if is_same else "other columns or tables are stored")

    @property
    def state(self) -> dict[str, Any]:
        return {"tables": self._stored_tables}

    def layout(self, side: str) -> tuple[list[str], list[str]]:
        return [NAME], ENDS if side == "edges" else []

    def _scope(self, side: Side, tag: str) -> str:
        return f"{backticked(self.schema.fields(side)[self.schema.label(side) or 0].name)} = {sql_text(tag)}"

    def _feed(self, table: SourceTable, log: RowLog) -> Feed:
        side, schema, element = table.side, table.schema, table.element
        assert element
        reading = self.readings[self._origin(side, table.number)]
        frame = table.rows.frame
        scope = self._scope(side, element.tag)
        has_time = any(schema.fields(side)[at].name == self.time for at, _ in element.sources)
        if reading.is_nothing:
            return Feed(reading, scope, has_time)
        stored = {
            name: at for name, at in stored_columns(schema, side).items() if name in self.schemas[side.value].names
        }
        columns = stored | dict(zip(ENDS if element.ends else [NAME], schema.names(side)))
        kept = [name for name in (SIGN, FILE) if name in frame.columns]
        if element.ends:
            table = replace(table, rows=Rows(frame.withColumn(NAME, sql.expr(_edge_name(frame, element)))))
            kept.append(NAME)
        rows = table.select(columns.values(), *kept).toDF(*columns, *kept)
        rows = rows.withColumns({name: sql.col(name).cast("string") for name in columns.keys() - stored.keys()})
        if element.ends and not element.key_names:
            rows = _numbered(rows, None if reading.is_whole else log.current().where(scope))
        return Feed(replace(reading, rows=rows), scope, has_time)

    def feeds(self, side: str, log: RowLog) -> list[Feed]:
        """A table that is no longer needed has no rows."""
        with self._lock:
            feeds = [self._feed(table, log) for table in self._tables.of_side(Side(side))]
        gone = [
            key.partition(" ")[2] for key in self._known.keys() - self._stored_tables.keys() if key.startswith(side)
        ]
        if gone:
            nothing = converted(self.context.spark.range(0), log.schema).limit(0)
            empty = Reading(nothing, Mark(place="", columns={}), "", is_whole=True)
            feeds += [Feed(empty, self._scope(Side(side), tag), False) for tag in gone]
        return feeds

    def read_whole(self, side: str, reason: object) -> None:
        with self._lock:
            names = {self._origin(*table) for table in self._tables.rows if table[0] is Side(side)}
            changed = [name for name in names if not (self.readings[name].is_whole or self.readings[name].is_nothing)]
            self.readings |= {name: whole_of(self.context.snapshots[name], reason) for name in changed}
            self._resolve()

    def unstored(self, side: str) -> list[t.StructField]:
        return [field for field in self.schemas[side] if field.name not in self.stored[side].schema.names]

    def backfilled(self, side: str, writer: Writer) -> RowLog:
        """A table that an edited pattern now needs was there all along, too."""
        log = super().backfilled(side, writer)
        new = [
            table
            for table in self._tables.of_side(Side(side))
            if table.element and f"{side} {table.element.tag}" not in self._known
        ]
        if not (new and self.context.edited):
            return log
        log = writer.with_schema(log, self.schemas[side])
        return writer.as_earlier(log, union(rows_of(self._feed(table, log).reading, log) for table in new))

    def graph(self, tables: Mapping[str, Any]) -> GraphTables:
        return GraphTables.of_frames(tables["vertices"], tables["edges"], self.schema)

    def describe_key(self, side: str) -> tuple[str, str]:
        return "the graph", "KEY"
