"""A SQL value as a linear form of columns, with a bound on how far Spark's own value can lie from it.

Timestamps and intervals count microseconds, and dates count days. Integer arithmetic is accepted only where the
columns' ranges show that it cannot overflow. Rounding and daylight saving go into the form's `error`.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce
from typing import Literal, NamedTuple

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.planner.physical.query import Operand
from stwig_spark.planner.zones import DAY, HOUR, NO_OFFSET, SECOND, Offset, offset_between

Kind = Literal["number", "timestamp", "timestamp_ntz", "date", "interval", "days"]  # "days" is an INTERVAL DAY
_DIGITS = {8: 3, 16: 5, 32: 10, 64: 20}
_BITS: dict[type, int] = {t.ByteType: 8, t.ShortType: 16, t.IntegerType: 32, t.LongType: 64}
_TIMES: dict[type, Kind] = {t.TimestampType: "timestamp", t.TimestampNTZType: "timestamp_ntz", t.DateType: "date"}
_MICROSECONDS = {"MICROSECOND": 1, "MILLISECOND": 1000, "SECOND": SECOND, "MINUTE": 60 * SECOND, "HOUR": HOUR}
_MICROSECONDS |= {"DAY": DAY, "WEEK": 7 * DAY}
_CLOCK = ("DAY", "HOUR", "MINUTE", "SECOND")
_MONTHS = {"MONTH": 1, "QUARTER": 3, "YEAR": 12}
_EPOCH_UNITS = {"StrToUnix": SECOND, "UnixSeconds": SECOND, "UnixMillis": 1000, "UnixMicros": 1}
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


def _number(text: str) -> Linear:
    if re.fullmatch(r"-?\d*\.?\d+[eE][+-]?\d\d?", text):
        return Linear((), Fraction(text), rounds=True)
    if not re.fullmatch(r"-?\d*\.?\d+", text):
        raise Unprovable
    value, (whole, _, fraction) = Fraction(text), text.lstrip("-").partition(".")
    bits = None if fraction else 32 if abs(value) < 2**31 else 64
    return Linear((), value, "number", bits, len(whole), len(fraction)).checked()


def _column(field: Field) -> Linear:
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


def _unit(node: exp.Expression) -> str:
    unit = node.args.get("unit")
    return unit.name.upper().removesuffix("S") if isinstance(unit, exp.Var) else ""


def _parts(interval: exp.Interval) -> list[tuple[str, str]]:
    """Each count with its unit, also of `'1 00:30' DAY TO MINUTE` and of `'1 day 30 minutes'`."""
    text, unit = interval.this.name.strip(), interval.args.get("unit")
    if unit is None and re.fullmatch(r"(-?\d+ [A-Za-z]+ ?)+", text):
        return [(count, word.upper().removesuffix("S")) for count, word in re.findall(r"(-?\d+) (\w+)", text)]
    if not isinstance(unit, exp.IntervalSpan):
        return [(text, _unit(interval))]
    first, counts = unit.this.name.upper(), re.split("[ :]", text)
    if first not in _CLOCK or not re.fullmatch(r"\d[\d :.]*", text) or len(counts) > len(_CLOCK[_CLOCK.index(first) :]):
        raise Unprovable
    return list(zip(counts, _CLOCK[_CLOCK.index(first) :]))


def _duration(count: Linear, unit: str) -> Linear:
    if count.kind != "number" or count.rounds:
        raise Unprovable
    if unit in _MONTHS:
        months = count.scaled(_MONTHS[unit])
        return months.scaled(59 * DAY // 2).shifted(error=months.magnitude * 3 * DAY / 2).as_kind("interval")
    if unit not in _MICROSECONDS or (count.constant * _MICROSECONDS[unit]).denominator != 1:
        raise Unprovable
    return count.scaled(_MICROSECONDS[unit]).as_kind("days" if unit in ("DAY", "WEEK") and count.bits else "interval")


@dataclass(frozen=True)
class Forms:
    """Makes the forms of a condition's values. `zone` gives the session's time zone, and is called only if needed."""

    lookup: Lookup
    zone: Callable[[], str]

    def of(self, node: exp.Expression) -> Linear:
        node = node.unnest()
        if text := literal(node):
            return _number(text)
        if field := self.lookup(node):
            return _column(field)
        if isinstance(node, exp.Neg):
            return self._product(self.of(node.this), _number("-1"))
        if isinstance(node, exp.Add | exp.Sub):
            return self._sum(self.of(node.left), self.of(node.right), -1 if isinstance(node, exp.Sub) else 1)
        if isinstance(node, exp.Mul):
            return self._product(self.of(node.left), self.of(node.right))
        if isinstance(node, exp.Div):
            return self._quotient(self.of(node.left), self.of(node.right))
        if (inner := unless_nan(node)) is not None and (form := self.of(inner)).rounds:
            return form
        if isinstance(node, exp.Cast):
            return self._cast(self.of(node.this), node.to)
        return self._of_time_function(node)

    def gap(self, left: Linear, right: Linear) -> Linear:
        """What a comparison of the two tests against zero."""
        if "date" in (left.kind, right.kind) and left.kind != right.kind:
            kind = right.kind if left.kind == "date" else left.kind
            left, right = self._timestamp(left, kind), self._timestamp(right, kind)
        if left.kind != right.kind and {left.kind, right.kind} != {"interval", "days"}:
            raise Unprovable
        return replace(left.plus(right.scaled(-1)), bits=None).checked()

    def _offset(self, kind: Kind, *moments: Linear) -> Offset:
        if kind != "timestamp":
            return NO_OFFSET
        days = [end // DAY for moment in moments for end in moment.span]
        return offset_between(self.zone(), min(days), max(days))

    def _timestamp(self, form: Linear, kind: Kind = "timestamp") -> Linear:
        if form.kind == "date" and kind in ("timestamp", "timestamp_ntz"):
            offset = self._offset(kind, form.scaled(DAY))
            return form.scaled(DAY).shifted(-offset.usual, offset.slack).as_kind(kind)
        if form.kind not in ("timestamp", "timestamp_ntz"):
            raise Unprovable
        return form

    def _date(self, form: Linear) -> Linear:
        if form.kind == "date":
            return form
        offset = self._offset(form.kind, self._timestamp(form))
        return form.shifted(offset.usual - DAY // 2, offset.slack + DAY // 2).scaled(Fraction(1, DAY)).as_kind("date")

    def _sum(self, left: Linear, right: Linear, sign: int) -> Linear:
        durations = ("interval", "days")
        if sign > 0 and left.kind in (*durations, "number") and right.kind not in (*durations, "number"):
            left, right = right, left
        added = right.scaled(sign)
        if left.kind == right.kind == "number":
            return left.plus(added).checked()
        if left.kind in durations and right.kind in durations:
            return left.plus(added).as_kind(left.kind if left.kind == right.kind else "interval")
        if left.kind == "date" and (right.kind == "days" or (right.kind == "number" and right.bits)):
            return left.plus(added.scaled(Fraction(1, DAY if right.kind == "days" else 1))).as_kind("date")
        if right.kind in durations:
            # Spark adds whole days by the calendar, and the rest by the clock.
            start = self._timestamp(left)
            end = start.plus(added).as_kind(start.kind)
            return end.shifted(error=self._offset(start.kind, start, end).slack if right.magnitude >= DAY else 0)
        if sign > 0 or left.kind != right.kind:
            raise Unprovable
        if left.kind == "date":
            return left.plus(added).scaled(DAY).as_kind("days")
        # A difference of timestamps is one of local times.
        return left.plus(added).shifted(error=self._offset(left.kind, left, right).slack).as_kind("interval")

    def _product(self, left: Linear, right: Linear) -> Linear:
        form, factor = (right, left) if right.terms or right.kind != "number" else (left, right)
        if factor.terms or factor.kind != "number":
            raise Unprovable
        if form.kind in ("interval", "days") and factor.bits:
            return form.scaled(factor.constant).as_kind("interval")
        if form.kind != "number" or (factor.error and not form.is_bounded):
            raise Unprovable
        return replace(
            form.scaled(factor.constant).shifted(error=factor.error * form.magnitude),
            bits=left.bits and right.bits and max(left.bits, right.bits),
            whole_digits=left.whole_digits + right.whole_digits + 1,
            scale=left.scale + right.scale,
            rounds=left.rounds or right.rounds,
        ).checked()

    def _quotient(self, form: Linear, divisor: Linear) -> Linear:
        if divisor.terms or divisor.error or not divisor.constant or {form.kind, divisor.kind} != {"number"}:
            raise Unprovable
        quotient = form.scaled(1 / divisor.constant)
        return replace(quotient, whole_digits=form.whole_digits + divisor.scale).rounded(quotient)

    def _cast(self, form: Linear, to: exp.DataType) -> Linear:
        if to.is_type("date"):
            return self._date(form)
        if to.is_type("bigint") and form.kind == "timestamp":
            return self._since_epoch(form, SECOND)
        if to.is_type("bigint") and form.kind == "number" and form.bits:
            return form.as_kind("number")
        if to.is_type("double") and form.kind in ("number", "timestamp"):
            form = replace(form.scaled(Fraction(1, SECOND if form.kind == "timestamp" else 1)), kind="number")
            return replace(form, whole_digits=0).rounded(form)
        raise Unprovable

    def _since_epoch(self, form: Linear, unit: int) -> Linear:
        if form.kind == "timestamp_ntz":
            raise Unprovable
        return _whole_units(self._timestamp(form), unit)

    def _of_microseconds(self, form: Linear) -> Linear:
        if form.kind != "number" or not form.bits:
            raise Unprovable
        return form.as_kind("timestamp")

    def _of_time_function(self, node: exp.Expression) -> Linear:
        name, unit = type(node).__name__, _unit(node)
        if isinstance(node, exp.Interval) and isinstance(node.this, exp.Literal):
            return reduce(
                partial(self._sum, sign=1), (_duration(_number(count), its_unit) for count, its_unit in _parts(node))
            )
        if name in _EPOCH_UNITS:
            return self._since_epoch(self.of(node.this), _EPOCH_UNITS[name])
        if isinstance(node, exp.Anonymous) and len(node.expressions) == 1:
            called = node.name.title().replace("_", "")
            if called == "TimestampMicros":
                return self._of_microseconds(self.of(node.expressions[0]))
            if called.startswith("Unix") and called in _EPOCH_UNITS:  # which an older sqlglot does not know
                return self._since_epoch(self.of(node.expressions[0]), _EPOCH_UNITS[called])
        if isinstance(node, exp.TsOrDsToDate) and not node.args.get("format"):
            return self._date(self.of(node.this))
        if isinstance(node, exp.TsOrDsAdd) and unit == "DAY":
            return self._sum(self._date(self.of(node.this)), _duration(self.of(node.expression), unit), 1)
        if isinstance(node, exp.TimestampAdd):
            start = self._timestamp(self.of(node.this))
            return self._sum(start, _duration(self.of(node.expression), unit), 1)
        if isinstance(node, exp.DateDiff) and not node.args.get("unit"):
            later, earlier = (self._date(self.of(side)) for side in (node.this, node.expression))
            return replace(later.plus(earlier.scaled(-1)), kind="number").checked()
        if isinstance(node, exp.DateDiff | exp.TimestampDiff) and unit in _MICROSECONDS:
            # SQLGlot wraps the arguments of datediff(HOUR, a, b) as if they were dates, which they are not.
            sides = [node.this, node.expression]
            if isinstance(node, exp.DateDiff):
                sides = [side.this if isinstance(side, exp.TsOrDsToDate) else side for side in sides]
            later, earlier = (self._timestamp(self.of(side)) for side in sides)
            return _whole_units(self._sum(later, earlier, -1), _MICROSECONDS[unit])
        raise Unprovable


def _whole_units(form: Linear, unit: int) -> Linear:
    return form.scaled(Fraction(1, unit)).shifted(error=int(unit > 1)).as_kind("number")
