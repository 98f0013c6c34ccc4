"""Users' tables as the rows that `blocks.messages` takes, and the one pass that counts them first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark import limits
from stwig_spark.errors import GraphDataError
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.segments import NewRows
from stwig_spark.storage.blocks.stand_ins import NULL_NAME
from stwig_spark.storage.tables.hashing import row_hash
from stwig_spark.storage.tables.plans import has_small_rows
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.vertex_names import columns_at, key_text_sql, made_name_sql

_IDS = {Side.VERTEX: ("id",), Side.EDGE: ("src", "dst")}
_LABELS = ("row_label", "source_label", "target_label")


@dataclass(frozen=True)
class CountedTable:
    rows: NewRows  # without those that lack an id
    nulls: int = 0  # rows that have no id at all
    null_ends: int = 0  # edges that lack one of their two, and have been left out
    labels: tuple[str, ...] = ()
    end_labels: tuple[str, ...] = ()  # in a typed graph


Counted = tuple[CountedTable, CountedTable]  # the vertices and the edges


def stored_fields(schema: GraphSchema, side: Side) -> dict[str, t.DataType]:
    """The columns that a block holds. Its keys or its names give the others."""
    derived = () if schema.has_made_names or (schema.hashed and side is Side.EDGE) else schema.ids(side)
    return {column_name(at): field.dataType for at, field in enumerate(schema.fields(side)) if at not in derived}


def _with_null_ends_named(table: Any, batch: str) -> Any:
    """Each gets a name of its own, which is the same in whatever order the rows are read."""
    is_lone = "(src IS NULL) <> (dst IS NULL)"
    copy = "row_number() OVER (PARTITION BY tie_breaker ORDER BY tie_breaker)"
    name = f"concat(X'{NULL_NAME.hex()}', CAST(concat_ws(' ', '{batch}', tie_breaker, {copy}) AS BINARY))"
    lone = table.where(is_lone).withColumn("null_name", sql.expr(name))
    lone = lone.withColumns({end: sql.coalesce(end, "null_name") for end in ("src", "dst")})
    return table.where(f"NOT ({is_lone})").union(lone.drop("null_name"))


def _normalised(table: Any, schema: GraphSchema, side: Side, batch: str) -> Any:
    """The table with the build's column names, and with `ids`, the number of those that are not null.

    It makes no `Column` for an attribute, since each is several calls to the JVM and there may be thousands.
    """
    names = list(map(column_name, range(len(schema.fields(side)))))
    ids = dict(zip(_IDS[side], schema.ids(side)))
    label, stored = schema.label(side), stored_fields(schema, side)

    def key(at: int) -> Column:
        if not schema.has_made_names:
            return sql.col(names[at]).cast("binary" if schema.hashed else "long")
        if side is Side.EDGE:
            return sql.expr(made_name_sql(schema, columns_at(schema, names[at])))
        # Another key may name an end, but a row needs its own.
        has_key = f"{key_text_sql(schema, column_name)} IS NOT NULL" if schema.is_declared else "true"
        return sql.expr(f"IF({has_key}, {made_name_sql(schema, column_name)}, NULL)")

    chosen = [key(at).alias(name) for name, at in ids.items()]
    if label is not None:
        is_set, value = side is Side.VERTEX and schema.has_label_sets, sql.col(names[label])
        chosen.append((sql.to_json(value) if is_set else value.cast("string")).alias("label"))
    chosen += [row_hash(stored).alias("tie_breaker")] if stored and side is Side.EDGE else []
    table = table.toDF(*names).select(*chosen, "*").drop(*(name for name in names if name not in stored))
    if side is Side.EDGE and schema.has_null_ids:
        table = _with_null_ends_named(table, batch)
    structure = ", ".join([*ids, *(() if label is None else ("label",))])
    present = " + ".join(f"int({name} IS NOT NULL)" for name in ids)
    return table.selectExpr("*", f"hash({structure}) AS digest", f"{present} AS ids")


def _end_labels(schema: GraphSchema, side: Side) -> list[str]:
    """As SQL. Stand-ins get them, though no row may have them."""
    has_them = side is Side.EDGE and schema.typed
    return [columns_at(schema, column_name(at))(0) if has_them else "NULL" for at in schema.ids(Side.EDGE)]


def _aliases(schema: GraphSchema, side: Side) -> dict[str, str]:
    """Text that is an attribute as well need not be handed to Python twice."""
    places = {"label": schema.label(side)}
    places |= {} if side is Side.VERTEX or schema.has_made_names else {"src": schema.src, "dst": schema.dst}
    fields = schema.fields(side)
    is_derived = {schema.id} if side is Side.VERTEX and not schema.has_made_names else set()
    plain = (item for item in places.items() if item[1] is not None and fields[item[1]].dataType == t.StringType())
    aliases = {name: column_name(at) for name, at in plain if at is not None and at not in is_derived}
    return aliases if ("src" in aliases) == ("dst" in aliases) else {}


def _total(values: pa.ChunkedArray) -> int:
    return pc.sum(values).as_py() or 0


def _labels(values: pa.ChunkedArray) -> tuple[str, ...]:
    distinct = values.cast(pa.binary()).unique().drop_null().to_pylist()
    return tuple(sorted({label.decode(errors="replace") for label in distinct}))


def _counted(tallies: pa.Table, schema: GraphSchema, side: Side, table: Any) -> CountedTable:
    """`tallies` has the number of `rows` for each count of `ids` and each set of labels."""
    with_ids = {count: tallies.filter(pc.equal(tallies["ids"], count)) for count in range(3)}
    whole = with_ids[len(schema.ids(side))]
    return CountedTable(
        NewRows(table, _total(whole["rows"]), _total(whole["digest"])),
        _total(with_ids[0]["rows"]),
        _total(with_ids[1]["rows"]) if side is Side.EDGE else 0,
        _labels(whole["row_label"]),
        tuple(sorted({*_labels(whole["source_label"]), *_labels(whole["target_label"])})),
    )


def _label_columns(table: Any, schema: GraphSchema, side: Side) -> list[str]:
    label = f"IF(ids = {len(schema.ids(side))}, label, NULL)" if "label" in table.columns else "NULL"
    return [f"CAST({text} AS BINARY) AS {name}" for text, name in zip((label, *_end_labels(schema, side)), _LABELS)]


def count_rows(schema: GraphSchema, vertices: Any, edges: Any, batch: str) -> Counted:
    """Either table may be None. `batch` tells the null ends of these edges from those of the graph's others."""
    given = ((side, table) for side, table in zip(Side, (vertices, edges)) if table is not None)
    tables = {side: _normalised(table, schema, side, batch) for side, table in given}
    tallies = union(
        table.selectExpr(f"'{side}' AS side", "ids", *_label_columns(table, schema, side), "digest")
        for side, table in tables.items()
    )
    counted = tallies.groupBy("side", "ids", *_LABELS).agg(
        sql.count("*").alias("rows"), sql.sum("digest").alias("digest")
    )
    # Rows without a label are groups too, and so are those with a null id, which have lost theirs.
    found = as_arrow(counted.limit(limits.LABELS + 6))
    if len(found) - found["row_label"].null_count > limits.LABELS:
        raise GraphDataError(f"a graph may have {limits.LABELS:,} labels; is the label column the one that you meant?")

    def counted_table(side: Side) -> CountedTable:
        if side not in tables:
            return CountedTable(NewRows(None, 0, 0))
        aliases, has_ids = _aliases(schema, side), " AND ".join(f"{name} IS NOT NULL" for name in _IDS[side])
        table = tables[side].where(has_ids).drop("ids", *aliases)
        tally = _counted(found.filter(pc.equal(found["side"], side.value)), schema, side, table)
        return replace(
            tally, rows=tally.rows._replace(aliases=aliases, are_small=has_small_rows(table, tally.rows.length))
        )

    return counted_table(Side.VERTEX), counted_table(Side.EDGE)


def collect_rows(schema: GraphSchema, vertices: Any, edges: Any, most: int) -> Counted | None:
    """As `count_rows`, but with Arrow tables on the driver. None if one has over `most` rows."""
    sides = []
    for side, table in zip(Side, (vertices, edges)):
        if table is None:
            sides.append(CountedTable(NewRows(None, 0, 0)))
            continue
        table = _normalised(table, schema, side, "")
        rows = as_arrow(table.selectExpr("*", *_label_columns(table, schema, side)).limit(most + 1))
        if len(rows) > most:
            return None
        whole = rows.filter(pc.equal(rows["ids"], len(_IDS[side]))).drop_columns(["ids", *_LABELS])
        sides.append(_counted(rows.append_column("rows", pa.repeat(1, len(rows))), schema, side, whole))
    return sides[0], sides[1]
