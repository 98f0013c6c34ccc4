"""From a reading of a source table to one more piece of its log: just the net change of each key."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.scan.sources.snapshots import Reading
from stwig_spark.storage.row_log import ALONE, FILE, MOVED, PAIRED, SEEN, SIGN, UPDATED, RowLog
from stwig_spark.storage.tables.evolution import converted, is_flat
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import backticked

_READER_BITS = 62


class Feed(NamedTuple):
    """A reading whose rows have a log's columns."""

    reading: Reading
    scope: str = "true"  # SQL for the stored rows that are its table's
    has_time: bool = True  # the column of `retain`


def reader_bit(number: int) -> int:
    """In `SEEN`. Readers that share one only search more often than they must."""
    return 1 << number % _READER_BITS


def _digest(schema: t.StructType, names: Collection[str]) -> str:
    """Spark's hash skips nulls, also those inside a struct or an array, and refuses maps."""
    fields = [field for field in schema if field.name in names]
    values = [
        backticked(field.name) if is_flat(field.dataType) else f"to_json(array({backticked(field.name)}))"
        for field in fields
    ]
    return f"xxhash64({', '.join([*values, *(f'{backticked(field.name)} IS NULL' for field in fields)])})"


def _net(rows: Any, log: RowLog, readers: Sequence[Collection[str]]) -> Any:
    """A row that came as often as it went is no change. The others say which readers can see theirs."""
    schema, key = log.schema, ", ".join(map(backticked, log.stored.key))
    alike = f"PARTITION BY {key}, _stwig_digest, {FILE}"
    rows = rows.repartition(*map(column, log.stored.key)).selectExpr(
        "*", f"{_digest(schema, schema.names)} AS _stwig_digest"
    )
    rows = rows.selectExpr(
        "*", f"sum({SIGN}) OVER ({alike}) AS _stwig_net", f"row_number() OVER ({alike} ORDER BY {SIGN}) AS _stwig_copy"
    ).where("_stwig_copy = 1 AND _stwig_net <> 0")

    def differs(value: str) -> str:
        return f"min({value}) OVER (PARTITION BY {key}) <> max({value}) OVER (PARTITION BY {key})"

    bits: dict[str, int] = {}
    for number, names in enumerate(readers):
        bits[_digest(schema, names)] = bits.get(_digest(schema, names), 0) | reader_bit(number)
    is_paired = differs("sign(_stwig_net)")
    seen = " | ".join(f"IF({differs(digest)}, {bit}L, 0L)" for digest, bit in bits.items())
    return rows.selectExpr(
        *map(backticked, schema.names),
        FILE,
        f"_stwig_net AS {SIGN}",
        f"IF({is_paired}, IF({differs('_stwig_digest')}, {UPDATED}, {MOVED}), {ALONE}) AS {PAIRED}",
        f"IF({is_paired}, {seen}, -1L) AS {SEEN}",
    )


def rows_of(reading: Reading, log: RowLog) -> Any:
    """Under the log's columns. A vertex without an id is none."""
    names = reading.rows.columns
    rows = converted(reading.rows, log.schema, *(name for name in (SIGN, FILE) if name in names))
    defaults = {SIGN: "1", FILE: "CAST(NULL AS STRING)"}
    rows = rows.selectExpr(
        *map(backticked, log.schema.names),
        *(f"{name if name in names else default} AS {name}" for name, default in defaults.items()),
    )
    return rows if log.stored.ends else rows.where(column(log.stored.key[0]).isNotNull())


def _replaced(reading: Reading, scope: str, log: RowLog) -> Any | None:
    """The stored rows that the reading stands in for."""
    if log.is_empty or not (reading.is_whole or reading.still_stands):
        return None
    rows = log.current().where(scope)
    if reading.still_stands:
        paths = [row[0] for row in log.in_files().select(FILE).distinct().collect()]
        rows = rows.where(sql.col(FILE).isin([path for path in paths if path and not reading.still_stands(path)]))
    file = FILE if FILE in reading.rows.columns else "CAST(NULL AS STRING)"
    return rows.selectExpr(*map(backticked, log.schema.names), f"-1 AS {SIGN}", f"{file} AS {FILE}")


def change_of(feeds: Sequence[Feed], log: RowLog, readers: Sequence[Collection[str]]) -> Any:
    """The rows and the tombstones to add. `readers` are the columns that each pattern reads."""
    within, added, signed = log.is_within(log.stored.horizon), [], []
    for reading, scope, _ in feeds:
        # What arrives behind the horizon is written only so that one pass counts it.
        rows = rows_of(reading, log).where(within if reading.is_whole else f"{SIGN} > 0 OR {within}")
        if (replaced := _replaced(reading, scope, log)) is None and SIGN not in reading.rows.columns:
            added.append(rows.withColumns({PAIRED: sql.lit(ALONE), SEEN: sql.lit(-1).cast("long")}))
        else:
            signed += [rows] if replaced is None else [rows, replaced]
    return union_by_name([*added, *([_net(union(signed), log, readers)] if signed else [])])
