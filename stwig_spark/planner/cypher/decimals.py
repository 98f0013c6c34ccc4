"""Arithmetic on decimals. Spark rounds a result that could need over 38 digits, to as few as six places.

Here a result is exact, or else it is a float.
"""

from __future__ import annotations

from decimal import Decimal

from stwig_spark.limits import DECIMAL_DIGITS
from stwig_spark.planner.cypher.types import FLOAT, Digits, decimal, digits_of
from stwig_spark.planner.cypher.values import Value, as_float, failure, once, scalar, unless_by_zero, unless_null

_KEPT_SCALE = 6
_FLOAT_ERROR = "4e-16"  # relative, of two conversions and one operation


def _digits(number: Value) -> Digits:
    return Digits(len(str(abs(number.constant))), 0) if type(number.constant) is int else digits_of(number.type)


def _is_exact(digits: Digits) -> bool:
    return digits.scale <= _KEPT_SCALE or sum(digits) <= DECIMAL_DIGITS


def _in_floats(operator: str, left: Value, right: Value) -> Value:
    """Where Spark's decimal agrees with the floats it is the better of the two: 0.9 * 1.1 is then just 0.99."""
    tried = {"*": "try_multiply", "/": "try_divide"}[operator]
    rounded, plain = f"CAST({tried}({left}, {right}) AS DOUBLE)", f"({as_float(left)} {operator} {as_float(right)})"
    agree = f"abs({rounded} - {plain}) <= abs({plain}) * {_FLOAT_ERROR}"
    return Value(f"CASE WHEN {agree} THEN {rounded} ELSE {plain} END", FLOAT)


def _product(left: Value, right: Value) -> Value:
    one, other = _digits(left), _digits(right)
    digits = Digits(one.whole + other.whole + 1, one.scale + other.scale)
    if _is_exact(digits):
        return Value(f"({left} * {right})", decimal(*digits))
    return once(lambda one, other: _in_floats("*", one, other), left, right)


def _ratio(left: Value, right: Value) -> Value:
    if right.is_constant and right.constant:
        inverse = 1 / Decimal(right.constant)
        # One that ends well within Python's 28 digits is exact, as that of 100 is.
        if len(f"{inverse:f}") < 20:
            return _product(left, scalar(inverse))
    return once(lambda *sides: unless_by_zero(lambda one, other: _in_floats("/", one, other), *sides), left, right)


def _with_room_to_carry(number: Value, scale: int) -> Value:
    narrowed = f"try_cast({number} AS DECIMAL({DECIMAL_DIGITS - 1}, {scale}))"
    return unless_null(Value(f"coalesce({narrowed}, {failure('decimal overflow')})", number.type), number)


def _sum(operator: str, left: Value, right: Value) -> Value:
    whole, scale = map(max, _digits(left), _digits(right))
    if _is_exact(Digits(whole + 1, scale)) or scale >= DECIMAL_DIGITS - 1:
        return Value(f"({left} {operator} {right})", decimal(whole + 1, scale))
    left, right = (
        once(lambda number: _with_room_to_carry(number, scale), side)
        if _digits(side).whole + scale >= DECIMAL_DIGITS
        else side
        for side in (left, right)
    )
    return Value(f"({left} {operator} {right})", decimal(DECIMAL_DIGITS - scale, scale))


def calculated(operator: str, left: Value, right: Value) -> Value:
    """One of the two may be an integer."""
    if operator == "%":
        kind = decimal(*map(max, _digits(left), _digits(right)))
        return unless_by_zero(lambda one, other: Value(f"({one} % {other})", kind), left, right)
    return _sum(operator, left, right) if operator in "+-" else (_product if operator == "*" else _ratio)(left, right)
