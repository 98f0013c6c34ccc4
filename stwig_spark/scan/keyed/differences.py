"""The matches that hold now against those that held: what is reported, what is withdrawn, and what only ages."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.runtime.unions import union_by_name
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.keyed.records import EDGES, OLDEST, ROW, VERTICES
from stwig_spark.storage.row_log import RUN, SIGN, RowLog
from stwig_spark.storage.tables.evolution import converted, nullable, wider

# Whether the match was ever reported, which one that ageing made was not; and whether this record goes to an output.
REPORTED, ANNOUNCED = "reported", "announced"
IS_REPORT, IS_WITHDRAWAL = f"{SIGN} > 0 AND {ANNOUNCED}", f"{SIGN} < 0 AND {ANNOUNCED}"
_RECORD = (ROW, VERTICES, EDGES, OLDEST)
_IS_NEW = "(now IS NOT NULL AND NOT stood)"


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
