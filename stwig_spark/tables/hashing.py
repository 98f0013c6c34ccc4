"""SQL that identifies a value in the same way under any time zone, and after its column has been widened."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import types as t

DAY = 86_400_000_000  # in microseconds
HASH_BITS = 64  # tests take fewer, to make the hashes collide
TIMES = t.DateType | t.TimestampType | t.TimestampNTZType


def time_sql(value: str, kind: t.DataType) -> str:
    """An integer as it is, and a date or a time in microseconds. A day or a local time counts as if in UTC."""
    if isinstance(kind, t.TimestampNTZType):
        return f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {value})"
    if isinstance(kind, t.DateType):
        return f"(unix_date({value}) * {DAY}L)"
    return f"unix_micros({value})" if isinstance(kind, t.TimestampType) else f"CAST({value} AS BIGINT)"


def text_sql(value: str, kind: t.DataType) -> str:
    if isinstance(kind, t.BinaryType):
        return f"hex({value})"
    if isinstance(kind, t.FractionalType):
        return f"regexp_replace(CAST({value} AS STRING), '[.]0*$|([.][0-9]*[1-9])0+$', '$1')"
    return f"CAST({time_sql(value, kind) if isinstance(kind, TIMES) else value} AS STRING)"


def hash_of_texts(texts: Sequence[str], of_edge: bool = False) -> str:
    """It only ever narrows what is read; what is equal is settled by the values."""
    whole = f"xxhash64({int(of_edge)}, {', '.join(f'CAST({own} AS BINARY)' for own in texts)})"
    return whole if HASH_BITS == 64 else f"({whole} & {2**HASH_BITS - 1}L)"


def hash_sql(values: Sequence[tuple[str, t.DataType]], of_edge: bool = False) -> str:
    return hash_of_texts([text_sql(value, kind) for value, kind in values], of_edge)
