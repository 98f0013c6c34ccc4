"""`toString`, `toInteger`, `toFloat` and `toBoolean`. A string that does not convert gives null."""

from __future__ import annotations

from stwig_spark.cypher import temporal
from stwig_spark.cypher.types import BOOLEAN, FLOAT, INTEGER, MOMENTS, NUMBERS, SCALARS, STRING
from stwig_spark.cypher.values import Value, as_float, once, require


def to_string(value: Value) -> Value:
    if require(value, "toString()", *SCALARS).kind in MOMENTS:
        return temporal.iso_text(value)
    return value if value.kind == "string" else Value(f"CAST({value} AS STRING)", STRING)


def to_integer(value: Value) -> Value:
    def parsed(own: Value) -> Value:
        return Value(f"coalesce(try_cast({own} AS BIGINT), try_cast({to_float(own)} AS BIGINT))", INTEGER)

    if require(value, "toInteger()", *NUMBERS, "string", "boolean").kind == "string":
        return once(parsed, value)
    return value if value.kind == "integer" else Value(f"CAST({value} AS BIGINT)", INTEGER)


def to_float(value: Value) -> Value:
    is_text = require(value, "toFloat()", *NUMBERS, "string").kind == "string"
    return Value(f"try_cast({value} AS DOUBLE)", FLOAT) if is_text else as_float(value)


def to_boolean(value: Value) -> Value:
    if require(value, "toBoolean()", "boolean", "string", "integer").kind == "string":
        return Value(f"CASE lower(trim({value})) WHEN 'true' THEN true WHEN 'false' THEN false END", BOOLEAN)
    return Value(f"CAST({value} AS BOOLEAN)", BOOLEAN)
