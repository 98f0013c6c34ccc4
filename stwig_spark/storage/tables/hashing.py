"""SQL that identifies a value in the same way under any time zone, and after its column has been widened."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.storage.tables.schema import is_text
from stwig_spark.text import backticked

DAY = 86_400_000_000  # in microseconds
HASH_BITS = 64  # tests take fewer, to make the hashes collide
NULL_HASH = 3614696996920510707  # of a null end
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


def name_sql(value: str, kind: t.DataType, depth: int = 0) -> str:
    """Text that is equal for two values of this type just if they are, but for collations.

    >>> name_sql("v", t.StructType([t.StructField("bank", t.IntegerType())]))
    "concat('(', concat_ws(',', coalesce(CAST(v.`bank` AS STRING), 'null')), ')')"
    """
    if isinstance(kind, t.StructType):
        fields = (name_sql(f"{value}.{backticked(field.name)}", field.dataType, depth + 1) for field in kind)
        parts = ", ".join(f"coalesce({field}, 'null')" for field in fields)
        whole = f"concat('(', concat_ws(',', {parts}), ')')"
        return f"IF({value} IS NULL, NULL, {whole})" if depth else whole
    if isinstance(kind, t.ArrayType):
        item = f"_stwig_item{depth}"
        items = f"transform({value}, {item} -> concat({name_sql(item, kind.elementType, depth + 1)}, ';'))"
        return f"concat('[', array_join({items}, '', 'null;'), ']')"
    if isinstance(kind, t.BinaryType) or (depth and is_text(kind)):
        return f"hex(CAST({value} AS BINARY))"
    if isinstance(kind, t.FloatType | t.DoubleType):
        return f"CAST({value} + CAST(0 AS FLOAT) AS STRING)"  # which makes -0.0 into 0.0
    if isinstance(kind, t.DecimalType) and kind.scale:
        return f"IF({value} IS NULL, NULL, format_string('%s', {value}))"  # a cast spells it otherwise in ANSI mode
    is_time = isinstance(kind, t.TimestampType | t.TimestampNTZType)
    return f"CAST({time_sql(value, kind) if is_time else value} AS STRING)"


def comparable_sql(value: str, kind: t.DataType, depth: int = 0) -> str:
    """The value itself if Spark can group by it. It cannot by a map or a variant."""
    item = f"_stwig_item{depth}"
    if not re.search(r"map<|variant", kind.simpleString()):
        return value
    if isinstance(kind, t.StructType):
        fields = (comparable_sql(f"{value}.{backticked(field.name)}", field.dataType, depth) for field in kind)
        return f"struct({value} IS NULL, {', '.join(fields)})"
    if isinstance(kind, t.ArrayType):
        return f"transform({value}, {item} -> {comparable_sql(item, kind.elementType, depth + 1)})"
    if isinstance(kind, t.MapType):
        entry = t.StructType([t.StructField("key", kind.keyType), t.StructField("value", kind.valueType)])
        return f"sort_array({comparable_sql(f'map_entries({value})', t.ArrayType(entry), depth)})"
    return f"to_json({value})" if kind.typeName() == "variant" else value


def row_hash(kinds: Mapping[str, t.DataType]) -> Column:
    """Of these values, given as SQL. Spark's hash skips nulls, and refuses maps and variants."""
    plain = (
        f"CAST({value} AS STRING)" if re.search("map<|variant", kind.simpleString()) else value
        for value, kind in kinds.items()
    )
    return sql.expr(f"xxhash64({', '.join([*plain, *(f'{kind} IS NULL' for kind in kinds)])})")


def hash_of_texts(texts: Sequence[str], of_edge: bool = False) -> str:
    """It only ever narrows what is read; what is equal is settled by the values."""
    whole = f"xxhash64({int(of_edge)}, {', '.join(f'CAST({text} AS BINARY)' for text in texts)})"
    return whole if HASH_BITS == 64 else f"IF({whole} = {NULL_HASH}L, {NULL_HASH}L, {whole} & {2**HASH_BITS - 1}L)"


def hash_sql(values: Sequence[tuple[str, t.DataType]], of_edge: bool = False) -> str:
    return hash_of_texts([text_sql(value, kind) for value, kind in values], of_edge)
