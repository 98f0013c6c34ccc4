"""`toString`, `toInteger`, `toFloat` and `toBoolean`. A string that does not convert gives null."""

from __future__ import annotations

from stwig_spark.planner.cypher import temporal
from stwig_spark.planner.cypher.types import BOOLEAN, FLOAT, INTEGER, MOMENTS, NUMBERS, SCALARS, STRING
from stwig_spark.planner.cypher.values import Value, as_float, once, require


def to_string(value: Value) -> Value:
    if require(value, "toString()", *SCALARS).kind in MOMENTS:
        return temporal.iso_text(value)
    return value if value.kind == "string" else Value(f"CAST({value} AS STRING)", STRING)


def _parsed_integer(text: Value) -> Value:
    """Spark would also take Java's `30d` and `0x1p3` for numbers, and round a long one that has a fraction."""
    whole = f"regexp_replace({text}, '(?<=[0-9])[.][0-9]*$', '')"
    real = f"CASE WHEN {text} RLIKE '^[-+.0-9eE ]+$' THEN {to_float(text)} END"
    return Value(f"coalesce(try_cast({whole} AS BIGINT), try_cast({real} AS BIGINT))", INTEGER)


def _truncated(number: Value) -> Value:
    """As Java does: a number that is too large gives the nearest integer, and NaN gives 0."""
    ends = f"WHEN {number} > 0 THEN {2**63 - 1} WHEN {number} < 0 THEN {-(2**63)}"
    nearest = f"CASE WHEN isnan({number}) THEN 0 {ends} END"
    return Value(f"coalesce(try_cast({number} AS BIGINT), {nearest})", INTEGER)


def to_integer(value: Value) -> Value:
    if require(value, "toInteger()", *NUMBERS, "string", "boolean").kind == "boolean":
        return Value(f"CAST({value} AS BIGINT)", INTEGER)
    return value if value.kind == "integer" else once(_parsed_integer if value.kind == "string" else _truncated, value)


def to_float(value: Value) -> Value:
    is_text = require(value, "toFloat()", *NUMBERS, "string").kind == "string"
    return Value(f"try_cast({value} AS DOUBLE)", FLOAT) if is_text else as_float(value)


def to_boolean(value: Value) -> Value:
    if require(value, "toBoolean()", "boolean", "string", "integer").kind == "string":
        return Value(f"CASE lower(trim({value})) WHEN 'true' THEN true WHEN 'false' THEN false END", BOOLEAN)
    return Value(f"CAST({value} AS BOOLEAN)", BOOLEAN)
