"""The matches that hold now against those that held: what is reported, what is withdrawn, and what only ages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.scan import outputs
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed.records import EDGES, OLDEST, ROW, VERTICES
from stwig_spark.scan.keyed.standing_query import StandingQuery
from stwig_spark.sides import Side
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.row_log import RUN, SIGN, RowLog
from stwig_spark.storage.tables.evolution import converted, wider
from stwig_spark.storage.tables.hashing import text_sql
from stwig_spark.storage.tables.schema import nullable
from stwig_spark.text import backticked

_SIGNATURE = "_stwig_signature"
# Whether the match was ever reported, which one that ageing made was not; and whether this record goes to an output.
REPORTED, ANNOUNCED = "reported", "announced"
IS_REPORT, IS_WITHDRAWAL = f"{SIGN} > 0 AND {ANNOUNCED}", f"{SIGN} < 0 AND {ANNOUNCED}"
_RECORD = (ROW, VERTICES, EDGES, OLDEST)
_IS_NEW = "(now IS NOT NULL AND NOT stood)"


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
        rows = outputs.existing(records.sparkSession, output) if output else None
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
    existing = outputs.existing(spark, standing.watch.output) if may_have_skipped else None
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


def log_name(pattern: str) -> str:
    return f"matches of {pattern}"


def log_schema(records: t.StructType, earlier: RowLog | None) -> t.StructType:
    """A row keeps the columns that it was reported with."""
    row = records[ROW].dataType
    row = (wider(earlier.schema[ROW].dataType, row) or row) if earlier and earlier.schema.fields else row
    fields = [t.StructField(ROW, row) if record.name == ROW else record for record in records]
    return nullable(t.StructType([*fields, *(t.StructField(name, t.BooleanType()) for name in (REPORTED, ANNOUNCED))]))


def difference(log: RowLog, held: Any | None, now: Any, after_ageing: Any | None, horizon: int | None) -> Any:
    """The records and the tombstones to add to the log.

    `after_ageing` are the matches of the earlier rows within the new horizon. Where it is not given, a match ages with
    its earliest edge.
    """
    now = converted(now, log.schema)
    if held is None and after_ageing is None:
        return now.withColumns(dict.fromkeys((REPORTED, ANNOUNCED), sql.lit(True)))
    record = f"struct({', '.join(f'`{name}`' for name in (*_RECORD, REPORTED))})"
    empty = f"IF(false, {record}, NULL)"
    sides = [now.selectExpr(MATCH_ID, f"{empty} AS held", f"{record} AS now", "false AS stood")]
    sides += [] if held is None else [held.selectExpr(MATCH_ID, f"{record} AS held")]
    sides += [] if after_ageing is None else [after_ageing.selectExpr(MATCH_ID, "true AS stood")]
    each = [sql.first(name, True).alias(name) for name in ("held", "now")]
    stood = "bool_or(stood) <=> true"
    if after_ageing is None:
        stood = (
            f"count(held) > 0 AND coalesce(min(held.{OLDEST}) >= {'NULL' if horizon is None else f'{horizon}L'}, true)"
        )
    both = union_by_name(sides).groupBy(MATCH_ID).agg(*each, sql.expr(stood).alias("stood"))
    # A match that goes on with another earliest time gets a new record, with the row that was reported. One that had
    # aged away and holds again is new.
    both = both.where(f"(held IS NULL) <> (now IS NULL) OR NOT held.{OLDEST} <=> now.{OLDEST} OR {_IS_NEW}")
    both = both.selectExpr("*", f"explode(array(-1, 1)) AS {SIGN}").where(f"IF({SIGN} < 0, held, now) IS NOT NULL")
    return both.selectExpr(
        MATCH_ID,
        f"IF({SIGN} < 0 OR stood AND held IS NOT NULL, held.`{ROW}`, now.`{ROW}`) AS `{ROW}`",
        *(f"IF({SIGN} < 0, held.{name}, now.{name}) AS {name}" for name in _RECORD[1:]),
        f"({SIGN} > 0 AND {_IS_NEW}) OR held.{REPORTED} <=> true AS {REPORTED}",
        f"IF({SIGN} < 0, now IS NULL AND held.{REPORTED} AND stood, {_IS_NEW}) AS {ANNOUNCED}",
        SIGN,
    )


def announced(log: RowLog, run: int, condition: str) -> Any:
    """A run's reports or its withdrawals, as their output gets them."""
    rows = log.decoded(log.in_files(lambda piece: piece.run == run), RUN, SIGN)
    return rows.where(f"{RUN} = {run} AND {condition}").select(f"`{ROW}`.*", MATCH_ID)
