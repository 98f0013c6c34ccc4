"""Users' tables as the rows that `blocks.messages` takes, and the one pass that counts them first."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import and_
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
from stwig_spark.storage.tables.hashing import row_hash
from stwig_spark.storage.tables.plans import has_small_rows
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.typed import made_name


@dataclass(frozen=True)
class CountedTable:
    rows: NewRows  # without those that have a null id
    nulls: int
    labels: tuple[str, ...]


def _normalised(table: Any, schema: GraphSchema, side: Side) -> tuple[Any, Column]:
    """The table with the build's column names, and the condition that none of its ids is null.

    It makes no `Column` for an attribute, since each is several calls to the JVM and there may be thousands.
    """
    fields = schema.fields(side)
    table = table.toDF(*map(column_name, range(len(fields))))
    ids = {"id": schema.id} if side is Side.VERTEX else {"src": schema.src, "dst": schema.dst}
    label = schema.label(side)

    def key(at: int) -> Column:
        if schema.has_made_names:
            return made_name(schema, side, at, column_name)
        return sql.col(column_name(at)).cast("binary" if schema.hashed else "long")

    derived = set() if schema.has_made_names or (schema.hashed and side is Side.EDGE) else set(ids.values())
    stored = {column_name(at): field.dataType for at, field in enumerate(fields) if at not in derived}
    chosen = [key(at).alias(name) for name, at in ids.items()]
    if label is not None:
        is_set, value = side is Side.VERTEX and schema.has_label_sets, sql.col(column_name(label))
        chosen.append((sql.to_json(value) if is_set else value.cast("string")).alias("label"))
    structure = [sql.col(name) for name in (*ids, *(() if label is None else ("label",)))]
    chosen += [row_hash(stored).alias("tie_breaker")] if stored and side is Side.EDGE else []
    table = (
        table.select(*chosen, "*").drop(*map(column_name, derived)).select("*", sql.hash(*structure).alias("digest"))
    )
    return table, reduce(and_, (sql.col(name).isNotNull() for name in ids))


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


def count_rows(schema: GraphSchema, vertices: Any, edges: Any) -> tuple[CountedTable, CountedTable]:
    """Either table may be None."""
    sides = {
        side: _normalised(table, schema, side) for side, table in zip(Side, (vertices, edges)) if table is not None
    }
    tallies = [
        table.select(
            sql.lit(side.value).alias("side"),
            whole.alias("whole"),
            sql.when(whole, sql.col("label") if "label" in table.columns else sql.lit(None).cast("string"))
            .cast("binary")
            .alias("label"),
            "digest",
        )
        for side, (table, whole) in sides.items()
    ]
    counted = (
        union(tallies)
        .groupBy("side", "whole", "label")
        .agg(sql.count("*").alias("rows"), sql.sum("digest").alias("digest"))
    )
    # Rows without a label are groups too, and so are those with a null id, which have lost theirs.
    found = as_arrow(counted.limit(limits.LABELS + 5))
    if len(found) - found["label"].null_count > limits.LABELS:
        raise GraphDataError(f"a graph may have {limits.LABELS:,} labels; is the label column the one that you meant?")

    def counted_table(side: Side) -> CountedTable:
        of_side = found.filter(pc.equal(found["side"], side.value))
        whole, (table, has_ids) = of_side.filter(of_side["whole"]), sides.get(side, (None, None))
        aliases = _aliases(schema, side)
        table = None if table is None else table.where(has_ids).drop(*aliases)
        length = _total(whole["rows"])
        are_small = table is not None and has_small_rows(table, length)
        rows = NewRows(table, length, _total(whole["digest"]), aliases, are_small)
        return CountedTable(rows, nulls=_total(of_side["rows"]) - length, labels=_labels(whole["label"]))

    return counted_table(Side.VERTEX), counted_table(Side.EDGE)


def collect_rows(schema: GraphSchema, vertices: Any, edges: Any, most: int) -> tuple[CountedTable, CountedTable] | None:
    """As `count_rows`, but with Arrow tables on the driver. None if one has over `most` rows."""
    sides = []
    for side, table in zip(Side, (vertices, edges)):
        if table is None:
            sides.append(CountedTable(NewRows(None, 0, 0), 0, ()))
            continue
        table, has_ids = _normalised(table, schema, side)
        rows = as_arrow(table.withColumn("whole", has_ids).limit(most + 1))
        if len(rows) > most:
            return None
        whole = rows.filter(rows["whole"]).drop_columns("whole")
        labels = _labels(whole["label"]) if "label" in rows.column_names else ()
        sides.append(CountedTable(NewRows(whole, len(whole), _total(whole["digest"])), len(rows) - len(whole), labels))
    return sides[0], sides[1]
