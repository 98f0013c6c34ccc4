"""What has changed in the source since the last run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, Window
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.scan.config import MARKER, SourceConfig
from stwig_spark.scan.state import Seen, columns_of
from stwig_spark.storage.blocks.stand_ins import KEEP
from stwig_spark.storage.tables.doubts import Doubt, without_doubts
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.hashing import row_hash
from stwig_spark.storage.tables.schema import column, find_name, nullable, require_column
from stwig_spark.text import backticked


@dataclass(frozen=True)
class Tables:
    """The source, without the edges that are dropped: they count as late if their vertex comes."""

    vertices: Any
    edges: Any
    all_edges: Any
    keywords: dict[str, Any]
    new_by: str

    @property
    def schemas(self) -> dict[str, t.StructType]:
        tables = {"vertices": self.vertices, "edges": self.edges}
        return {name: nullable(table.schema) for name, table in tables.items() if table is not None}

    @property
    def columns(self) -> dict[str, list[tuple[str, str]]]:
        return columns_of(self.schemas)


def tables_of(
    vertices: Any,
    given_edges: Any,
    keywords: dict[str, Any],
    source: SourceConfig,
    doubts: Mapping[str, Mapping[str, Doubt]],
) -> Tables:
    """The stored graph gets no doubts, since an option may yet settle them."""
    vertices, given_edges = None if vertices is None else without_doubts(vertices), without_doubts(given_edges)
    edges, names, roles = given_edges, given_edges.columns, source.roles
    if find_name(MARKER, names) is not None:
        raise GraphDataError(f"the edges have a column {MARKER!r}, a name that the scan needs; rename it")
    ends = [column(names[require_column("edges", names, roles[role], f"source.{role} ")]) for role in ("src", "dst")]
    edges = given_edges = edges.where(ends[0].isNotNull() | ends[1].isNotNull())
    if vertices is not None:
        id = column(vertices.columns[require_column("vertices", vertices.columns, source.id, "source.id ")])
        vertices = vertices.where(id.isNotNull())
    for end in () if source.missing_ends == KEEP else ends:
        edges = edges.where(end.isNotNull())
        if vertices is not None:
            edges = edges.join(vertices.select(id.alias(MARKER)), end == sql.col(MARKER), "left_semi")
    new_by = names[require_column("edges", names, source.new_by, "source.new_by ")]
    if (doubt := doubts["edges"].get(new_by)) and not doubt.is_cut:
        raise GraphDataError(f"source.new_by: {doubt.message}")
    return Tables(vertices, edges, given_edges, keywords, new_by)


def _as_sql(value: Column, kind: t.DataType) -> Column:
    """SQL that gives the value back exactly, whatever the time zone, and holds none of the user's text."""
    if isinstance(kind, t.TimestampType):
        return sql.concat(sql.lit("timestamp_micros("), sql.unix_micros(value), sql.lit(")"))
    return sql.concat(
        sql.lit("CAST(CAST(X'"), sql.hex(value.cast("string")), sql.lit(f"' AS STRING) AS {kind.simpleString()})")
    )


def is_seen(tables: Tables, seen: Seen) -> Column:
    return sql.lit(False) if seen.last is None else column(tables.new_by) <= sql.expr(seen.last)


def _kinds(table: Any, names: Sequence[str]) -> dict[str, t.DataType]:
    return {backticked(name): table.schema[name].dataType for name in names}


def look(tables: Tables, before: Seen) -> tuple[Seen, Seen]:
    """In one pass: what the source has now up to the last value seen, and what it has in all."""
    edges, value, old = tables.edges, column(tables.new_by), is_seen(tables, before)
    kind = edges.schema[tables.new_by].dataType
    if not isinstance(kind, t.NumericType | t.StringType | t.DateType | t.TimestampType | t.TimestampNTZType):
        raise GraphDataError(f"source.new_by must be a number, a date, a time or text, not {kind.simpleString()}")
    digest = row_hash(_kinds(edges, sorted(edges.columns))).cast("decimal(38, 0)")
    found = edges.agg(
        sql.count(sql.when(old, 1)),
        sql.sum(sql.when(old, digest)),
        _as_sql(sql.max(value) if before.last is None else sql.greatest(sql.max(value), sql.expr(before.last)), kind),
        sql.count(value),
        sql.sum(digest),
        sql.count(sql.when(value.isNull(), 1)),
    ).first()
    if found[5]:
        raise GraphDataError(
            f"{found[5]:,} edges have no value in {tables.new_by!r}, so it cannot be told whether they are new"
        )
    earlier = Seen(last=before.last, rows=found[0], checksum=str(found[1] or 0))
    return earlier, Seen(last=found[2], rows=found[3], checksum=str(found[4] or 0))


def _numbered(table: Any, names: Sequence[str]) -> Any:
    """Each row with what identifies it: two hashes, and its number among the rows that are just like it."""
    hashes = row_hash(_kinds(table, names)), row_hash({"1": t.IntegerType(), **_kinds(table, names[::-1])})
    keyed = table.withColumn("_stwig_key", sql.struct(hashes[0].alias("a"), hashes[1].alias("b")))
    order = MARKER if MARKER in table.columns else "_stwig_key"
    return keyed.withColumn("_stwig_copy", sql.row_number().over(Window.partitionBy("_stwig_key").orderBy(order)))


def compare(source: Any, stored: Any) -> tuple[Any, Any]:
    """The source's rows, with the store's marker or null where it lacks them; and the rows only the store has.

    Only the columns that both have are compared, with the source's types. Both results have the source's columns.
    """
    names = sorted(set(source.columns) & set(stored.columns))
    stored = stored if MARKER in stored.columns else stored.withColumn(MARKER, sql.lit(0))
    stored = converted(stored, source.schema, MARKER)
    ours, theirs, on = _numbered(source, names), _numbered(stored, names), ["_stwig_key", "_stwig_copy"]
    marked = ours.join(theirs.select(*on, MARKER), on, "left").drop(*on)
    return marked, theirs.join(ours, on, "left_anti").drop(*on)
