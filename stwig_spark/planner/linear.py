"""A SQL value as a linear form of columns, with a bound on how far Spark's own value can lie from it.

Timestamps and intervals count microseconds, and dates count days. Integer arithmetic is accepted only where the
columns' ranges show that it cannot overflow. Rounding and daylight saving go into the form's `error`.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, NamedTuple

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.planner.physical.query import Operand

# "days" is an INTERVAL DAY, and "calendar" what `make_interval` gives.
Kind = Literal["number", "timestamp", "timestamp_ntz", "date", "interval", "days", "calendar"]
_DIGITS = {8: 3, 16: 5, 32: 10, 64: 20}
_BITS: dict[type, int] = {t.ByteType: 8, t.ShortType: 16, t.IntegerType: 32, t.LongType: 64}
_TIMES: dict[type, Kind] = {t.TimestampType: "timestamp", t.TimestampNTZType: "timestamp_ntz", t.DateType: "date"}
# Spark keeps at least six places of a decimal that it must round, and a float has seven digits.
ROUNDING = Fraction(1, 10**6)
_DOUBLE_ROUNDING = Fraction(1, 10**14)
_ZERO = Fraction(0)


class Unprovable(Exception):
    pass


@dataclass(frozen=True)
class Field:
    """A column of an element. `bounds` are in the units of `summary.exact_values`."""

    operand: Operand
    kind: t.DataType
    bounds: tuple[int, int] | None


Lookup = Callable[[exp.Expression], Field | None]


class Term(NamedTuple):
    factor: Fraction
    operand: Operand
    bounds: tuple[int, int] | None  # None for a real


@dataclass(frozen=True)
class Linear:
    """Σ terms + constant, give or take `error`. A term without bounds may be off by a few roundings of its own size."""

    terms: tuple[Term, ...] = ()
    constant: Fraction = _ZERO
    kind: Kind = "number"
    bits: int | None = None  # of an integer; else it is a decimal of so many digits, or it `rounds`
    whole_digits: int = 0
    scale: int = 0
    rounds: bool = False
    error: Fraction = _ZERO

    @property
    def is_bounded(self) -> bool:
        return all(term.bounds for term in self.terms)

    @property
    def span(self) -> tuple[Fraction, Fraction]:
        """The least and the greatest value, leaving out the terms that have no bounds."""
        ends = [[term.factor * end for end in term.bounds] for term in self.terms if term.bounds]
        low, high = sum(map(min, ends), self.constant), sum(map(max, ends), self.constant)
        return low - self.error, high + self.error

    @property
    def magnitude(self) -> Fraction:
        return max(map(abs, self.span))

    def checked(self) -> Linear:
        if self.bits:
            low, high = self.span
            if low < -(2 ** (self.bits - 1)) or high >= 2 ** (self.bits - 1):
                raise Unprovable
            return replace(self, whole_digits=_DIGITS[self.bits])
        return self.rounded(self) if self.rounds or self.whole_digits + self.scale > 38 else self

    def rounded(self, *inputs: Linear) -> Linear:
        relative = _DOUBLE_ROUNDING if self.is_bounded else ROUNDING
        # With over 32 whole digits Spark may have no place left for a fraction.
        error = ROUNDING + (self.whole_digits > 32) + relative * sum(given.magnitude for given in inputs)
        return replace(self, rounds=True, bits=None, error=self.error + error)

    def scaled(self, by: Fraction | int) -> Linear:
        terms = tuple(term._replace(factor=term.factor * by) for term in self.terms)
        return replace(self, terms=terms, constant=self.constant * by, error=abs(self.error * by))

    def shifted(self, by: Fraction | int = 0, error: Fraction | int = 0) -> Linear:
        return replace(self, constant=self.constant + by, error=self.error + error)

    def plus(self, other: Linear) -> Linear:
        """Of the same kind as this one, and not yet checked for overflow."""
        total = Linear(
            self.terms + other.terms,
            self.constant + other.constant,
            self.kind,
            self.bits and other.bits and max(self.bits, other.bits),
            max(self.whole_digits, other.whole_digits) + 1,
            max(self.scale, other.scale),
            error=self.error + other.error,
        )
        return total.rounded(self, other) if self.rounds or other.rounds else total

    def as_kind(self, kind: Kind) -> Linear:
        return replace(self, kind=kind, bits=32 if kind == "date" else 64, scale=0).checked()


def literal(node: exp.Expression) -> str | None:
    node = node.unnest()
    if isinstance(node, exp.Neg) and (inner := literal(node.this)) and inner[0] != "-":
        return "-" + inner
    return node.name if isinstance(node, exp.Literal) and not node.is_string and len(node.name) < 30 else None


def unless_nan(node: exp.Expression) -> exp.Expression | None:
    """The `x` of `nanvl(x, NULL)`, which is how Cypher's comparisons keep NaN out."""
    arguments = list(node.iter_expressions()) if isinstance(node, exp.Func) else []
    name = node.name if isinstance(node, exp.Anonymous) else type(node).__name__
    return arguments[0] if name.lower() == "nanvl" and arguments[1:] == [exp.Null()] else None


def number(text: str) -> Linear:
    if re.fullmatch(r"-?\d*\.?\d+[eE][+-]?\d\d?", text):
        return Linear((), Fraction(text), rounds=True)
    if not re.fullmatch(r"-?\d*\.?\d+", text):
        raise Unprovable
    value, (whole, _, fraction) = Fraction(text), text.lstrip("-").partition(".")
    bits = None if fraction else 32 if abs(value) < 2**31 else 64
    return Linear((), value, "number", bits, len(whole), len(fraction)).checked()


def of_column(field: Field) -> Linear:
    kind, bounds = field.kind, field.bounds
    fits = bounds is not None and isinstance(bounds[0], int) and -(2**63) <= bounds[0] <= bounds[1] < 2**63
    scale = getattr(kind, "scale", 0)
    digits = getattr(kind, "precision", 0) - scale
    if isinstance(kind, t.FloatType | t.DoubleType) or (isinstance(kind, t.DecimalType) and not fits):
        real = Term(Fraction(1), replace(field.operand, kind="real"), None)
        return Linear((real,), whole_digits=digits, scale=scale, rounds=True)
    if not fits or not (type(kind) in _TIMES or isinstance(kind, t.IntegralType | t.DecimalType)):
        raise Unprovable
    form = Linear((Term(Fraction(1, 10**scale), field.operand, bounds),), _ZERO, "number", None, digits, scale)
    if type(kind) in _TIMES:
        return form.as_kind(_TIMES[type(kind)])
    return replace(form, bits=_BITS.get(type(kind))).checked()
