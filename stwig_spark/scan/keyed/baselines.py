"""The matches that count as held, where a log does not have them: before a key, another key, or an edited pattern."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.runtime.unions import union
from stwig_spark.scan import outputs
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed.differences import ANNOUNCED, REPORTED
from stwig_spark.scan.keyed.records import ROW
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.sides import Side
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.hashing import text_sql
from stwig_spark.text import backticked

_SIGNATURE = "_stwig_signature"


def as_held(records: Any, earlier: RowLog | None = None) -> Any:
    """Each counts as reported; or, given the log of the pattern before its edit, just those that it had reported."""
    records = records.dropDuplicates([MATCH_ID]).withColumn(ANNOUNCED, sql.lit(False))
    if earlier is None:
        return records.withColumn(REPORTED, sql.lit(True))
    reported = earlier.current().select(MATCH_ID, REPORTED)
    return records.join(reported, MATCH_ID, "left").fillna(False, [REPORTED])


def still_reported(records: Any, standing: StandingQuery) -> Any:
    """Those that the pattern's output has more often than they were withdrawn."""
    signs = [records.select(MATCH_ID, sql.lit(0).alias("sign")).limit(0)]
    for output, sign in ((standing.watch.output, 1), (standing.watch.withdrawn, -1)):
        rows = outputs.existing(records.sparkSession, output, every_run=True) if output else None
        if rows is not None and MATCH_ID in rows.columns:
            signs.append(rows.select(MATCH_ID, sql.lit(sign)))
    standing = union(signs).groupBy(MATCH_ID).agg(sql.sum("sign").alias("sign")).where("sign > 0")
    return records.join(standing, MATCH_ID, "left_semi")


def _signature(value: str, kind: t.DataType, choices: Sequence[Sequence[str]], depth: int = 0) -> str:
    """Text in which a vertex's or an edge's row is just its id or its key, since its other columns may have changed."""
    if isinstance(kind, t.ArrayType):
        item = f"item{depth}"
        return f"to_json(transform({value}, {item} -> {_signature(item, kind.elementType, choices, depth + 1)}))"
    if not isinstance(kind, t.StructType):
        return text_sql(value, kind)
    names = next((choice for choice in choices if set(choice) <= set(kind.names)), kind.names)
    parts = (_signature(f"{value}.{backticked(name)}", kind[name].dataType, choices, depth) for name in names)
    return f"to_json(array({', '.join(parts)}))"


def _edge_identity(output: t.StructType, edges: StoredRows) -> list[str]:
    """The key and the ends; or just the ends, if the output is older than a column of the key."""
    structs = [set(field.dataType.names) for field in output if isinstance(field.dataType, t.StructType)]
    has_key = all(names >= set(edges.key) for names in structs if names >= set(edges.ends))
    return list(dict.fromkeys((*edges.key, *edges.ends))) if has_key else edges.ends


def in_output(records: Any, standing: StandingQuery, edges: RowLog) -> Any:
    """Just the records that a scan without a key did report.

    It passed over a match that a changed vertex or a removed edge had made, so for such a pattern the output is asked.
    """
    schema, row, spark = standing.schema, records.schema[ROW].dataType, records.sparkSession
    may_have_skipped = standing.is_negative or len(standing.reads[Side.VERTEX]) > 1
    existing = outputs.existing(spark, standing.watch.output, every_run=True) if may_have_skipped else None
    # Another row may stand for an occurrence, and then it must show all of it.
    if existing is None or (standing.watch.unique and not standing.shows_all_vertices) or not existing.take(1):
        return records
    choices = [_edge_identity(existing.schema, edges.stored), [schema.vertex.names[schema.id]]]

    def signature(prefix: str) -> Any:
        parts = (_signature(prefix + backticked(field.name), field.dataType, choices) for field in row)
        every = f"array({', '.join(parts)})"
        return sql.expr(f"to_json(sort_array({every}))" if standing.watch.unique else f"to_json({every})")

    reported = converted(existing, row).select(signature("").alias(_SIGNATURE))
    signed = records.withColumn(_SIGNATURE, signature(f"`{ROW}`."))
    return signed.join(reported, _SIGNATURE, "left_semi").drop(_SIGNATURE)
