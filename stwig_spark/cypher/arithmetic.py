"""`+`, `-`, `*`, `/`, `%` and `^`. Integers have 64 bits and divide to an integer, and floats follow IEEE 754."""

from __future__ import annotations

import operator as python
from functools import partial

from stwig_spark.cypher import temporal
from stwig_spark.cypher.conversions import to_string
from stwig_spark.cypher.types import DECIMAL, FLOAT, INTEGER, NUMBERS, STRING, Refusal
from stwig_spark.cypher.values import (
    Value,
    array,
    as_float,
    as_written,
    concatenated,
    failure,
    for_each_kind,
    null,
    once,
    require,
    scalar,
    unless_null,
)

_FOLDED = {"+": python.add, "-": python.sub, "*": python.mul}


def calculated(operator: str, left: Value, right: Value) -> Value:
    kinds = {left.kind, right.kind}
    if "null" in kinds:
        return null()
    if "mixed" in kinds:
        return for_each_kind(partial(calculated, operator), left, right)
    if kinds <= set(NUMBERS):
        return _on_numbers(operator, left, right)
    if operator == "+" and "list" in kinds:
        return once(_joined_lists, left, right)
    if operator == "+" and "string" in kinds and kinds <= {"string", *NUMBERS}:
        if isinstance(left.constant, str) and isinstance(right.constant, str):
            return scalar(left.constant + right.constant)
        return Value(f"concat({to_string(left)}, {to_string(right)})", STRING)
    if found := temporal.calculated(operator, left, right):
        return found
    hint = "; for the time between two, use duration.inSeconds" * (operator == "-" and left.kind.endswith("time"))
    raise Refusal(f"{operator} cannot take {left.type} and {right.type}{hint}")


def negated(value: Value) -> Value:
    require(value, "a sign", *NUMBERS, "duration")
    return calculated("*", scalar(-1), value)


def _joined_lists(*sides: Value) -> Value:
    lists = [own if own.kind == "list" else array([own]) for own in sides]
    return unless_null(concatenated(lists), *(own for own in sides if own.kind != "list"))


def widened(integer: Value) -> Value:
    return Value(f"CAST({integer} AS BIGINT)", INTEGER) if integer.type.narrow else integer


def _on_numbers(operator: str, left: Value, right: Value) -> Value:
    if operator == "^":
        return Value(f"pow({left}, {right})", FLOAT)
    if operator in _FOLDED and {type(left.constant), type(right.constant)} <= {int, float}:
        return scalar(_FOLDED[operator](left.constant, right.constant))
    if "decimal" in (left.kind, right.kind):
        left, right = as_written(left), as_written(right)
    if "float" in (left.kind, right.kind):
        return _on_floats(operator, left, right)
    if left.type.narrow and right.type.narrow:
        left, right = (left, widened(right)) if left.is_constant else (widened(left), right)
    kind = DECIMAL if "decimal" in (left.kind, right.kind) else INTEGER
    sign = "DIV" if operator == "/" and kind == INTEGER else operator
    if operator in _FOLDED or (right.is_constant and right.constant):
        return Value(f"({left} {sign} {right})", kind)

    def divided(one: Value, other: Value) -> Value:
        by_zero = f"WHEN {other} = 0 AND {one} IS NOT NULL THEN {failure('division by zero')}"
        return Value(f"CASE {by_zero} ELSE {one} {sign} {other} END", kind)

    return once(divided, left, right)


def _on_floats(operator: str, left: Value, right: Value) -> Value:
    """Beside a double Spark reads any number as one, and the search understands a constant best in its plain form."""
    is_double = [own.type == FLOAT and not own.is_constant for own in (left, right)]
    left, right = (as_written(own) if any(is_double) else as_float(own) for own in (left, right))
    if operator in _FOLDED or (right.is_constant and right.constant):
        return Value(f"({left} {operator} {right})", FLOAT)

    def divided(one: Value, other: Value) -> Value:
        # A zero to the power -1 is the infinity of its sign.
        by_zero = f"{one} * pow({other}, -1)" if operator == "/" else f"{one} * {scalar(float('nan'))}"
        return Value(f"CASE WHEN {other} = 0 THEN {by_zero} ELSE {one} {operator} {other} END", FLOAT)

    return once(divided, left, right)
