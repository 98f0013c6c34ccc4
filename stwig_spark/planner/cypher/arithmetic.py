"""`+`, `-`, `*`, `/`, `%` and `^`. Integers have 64 bits and divide to an integer, and floats follow IEEE 754."""

from __future__ import annotations

import operator as python
from dataclasses import replace
from functools import partial

from stwig_spark.planner.cypher import decimals, temporal
from stwig_spark.planner.cypher.conversions import to_string
from stwig_spark.planner.cypher.types import FLOAT, INTEGER, NUMBERS, STRING, Refusal
from stwig_spark.planner.cypher.values import (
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
    require_order,
    scalar,
    unless_by_zero,
    unless_null,
)

_FOLDED = {"+": python.add, "-": python.sub, "*": python.mul}
_TRIED = {"+": "try_add", "-": "try_subtract", "*": "try_multiply"}


def calculated(operator: str, left: Value, right: Value, wraps: bool) -> Value:
    """`wraps` says that Spark would let an integer overflow in silence."""
    kinds = {left.kind, right.kind}
    if "null" in kinds:
        return null()
    if "mixed" in kinds:
        return for_each_kind(partial(calculated, operator, wraps=wraps), left, right)
    if kinds <= set(NUMBERS):
        return _on_numbers(operator, left, right, wraps)
    if operator == "+" and "list" in kinds:
        return once(_joined_lists, left, right)
    # Only beside plain text is a plus sure to join.
    if operator != "+" or all(side.kind != "string" or side.type.doubt for side in (left, right)):
        require_order(left, right)
    if operator == "+" and "string" in kinds and kinds <= {"string", *NUMBERS}:
        if isinstance(left.constant, str) and isinstance(right.constant, str):
            return scalar(left.constant + right.constant)
        return Value(f"concat({to_string(left)}, {to_string(right)})", STRING)
    if found := temporal.calculated(operator, left, right):
        return found
    hint = (
        "; for the time between two, use duration.inSeconds" if operator == "-" and left.kind.endswith("time") else ""
    )
    raise Refusal(f"{operator} cannot take {left.type} and {right.type}{hint}")


def negated(value: Value, wraps: bool) -> Value:
    require(value, "a sign", *NUMBERS, "duration")
    return calculated("*", scalar(-1), value, wraps)


def _joined_lists(*sides: Value) -> Value:
    lists = [side if side.kind == "list" else array([side]) for side in sides]
    return unless_null(concatenated(lists), *(side for side in sides if side.kind != "list"))


def widened(integer: Value) -> Value:
    return Value(f"CAST({integer} AS BIGINT)", INTEGER, bounds=_bounds(integer)) if integer.type.narrow else integer


def _bounds(integer: Value) -> tuple[int, int]:
    if type(integer.constant) is int:
        return integer.constant, integer.constant
    most = 2**31 if integer.type.narrow else 2**63
    return integer.bounds or (-most, most - 1)


def _on_numbers(operator: str, left: Value, right: Value, wraps: bool) -> Value:
    if operator == "^":
        return Value(f"pow({left}, {right})", FLOAT)
    if operator in _FOLDED and {type(left.constant), type(right.constant)} <= {int, float}:
        return scalar(_FOLDED[operator](left.constant, right.constant))
    if "decimal" in (left.kind, right.kind):
        left, right = as_written(left), as_written(right)
    if "float" in (left.kind, right.kind):
        return _on_floats(operator, left, right)
    if "decimal" in (left.kind, right.kind):
        return decimals.calculated(operator, left, right)
    if left.type.narrow and right.type.narrow:
        left, right = (left, widened(right)) if left.is_constant else (widened(left), right)
    if operator in _FOLDED:
        return _on_integers(operator, left, right, wraps)
    sign = "DIV" if operator == "/" else operator
    found = unless_by_zero(lambda one, other: Value(f"({one} {sign} {other})", INTEGER), left, right)
    most = max(map(abs, _bounds(left if operator == "/" else right)))
    return replace(found, bounds=(-most, most))


def _on_integers(operator: str, left: Value, right: Value, wraps: bool) -> Value:
    """The search understands only the plain form, and takes even that only where it cannot overflow."""
    ends = [_FOLDED[operator](one, other) for one in _bounds(left) for other in _bounds(right)]
    if min(ends) >= -(2**63) and max(ends) < 2**63:
        return Value(f"({left} {operator} {right})", INTEGER, bounds=(min(ends), max(ends)))
    if not wraps:
        return Value(f"({left} {operator} {right})", INTEGER)

    def checked(one: Value, other: Value) -> Value:
        tried = Value(f"coalesce({_TRIED[operator]}({one}, {other}), {failure('integer overflow')})", INTEGER)
        return unless_null(tried, one, other)

    return once(checked, left, right)


def _on_floats(operator: str, left: Value, right: Value) -> Value:
    """Beside a double Spark reads any number as one, and the search understands a constant best in its plain form."""
    is_double = [operand.type == FLOAT and not operand.is_constant for operand in (left, right)]
    left, right = (as_written(operand) if any(is_double) else as_float(operand) for operand in (left, right))
    if operator in _FOLDED or (right.is_constant and right.constant):
        return Value(f"({left} {operator} {right})", FLOAT)

    def divided(one: Value, other: Value) -> Value:
        # A zero to the power -1 is the infinity of its sign.
        by_zero = f"{one} * pow({other}, -1)" if operator == "/" else f"{one} * {scalar(float('nan'))}"
        return Value(f"CASE WHEN {other} = 0 THEN {by_zero} ELSE {one} {operator} {other} END", FLOAT)

    return once(divided, left, right)
