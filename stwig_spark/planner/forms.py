"""From SQL's arithmetic, casts and functions of times to linear forms."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial, reduce

from sqlglot import exp

from stwig_spark.planner.linear import Kind, Linear, Lookup, Unprovable, literal, number, of_column, unless_nan
from stwig_spark.planner.zones import DAY, HOUR, NO_OFFSET, SECOND, Offset, Zone, offset_between

_MICROSECONDS = {"MICROSECOND": 1, "MILLISECOND": 1000, "SECOND": SECOND, "MINUTE": 60 * SECOND, "HOUR": HOUR}
_MICROSECONDS |= {"DAY": DAY, "WEEK": 7 * DAY}
_CLOCK = ("DAY", "HOUR", "MINUTE", "SECOND")
_MONTHS = {"MONTH": 1, "QUARTER": 3, "YEAR": 12}
_EPOCH_UNITS = {"StrToUnix": SECOND, "UnixSeconds": SECOND, "UnixMillis": 1000, "UnixMicros": 1}
_LONGEST = _MICROSECONDS | {
    "MONTH": 31 * DAY,
    "MON": 31 * DAY,
    "MM": 31 * DAY,
    "QUARTER": 92 * DAY,
    "YEAR": 366 * DAY,
    "DD": DAY,
}
_FROM_EPOCH = {"timestamp_micros": 1, "timestamp_millis": 1000, "timestamp_seconds": SECOND}
_CALENDAR = {
    "year": "YEAR",
    "month": "MONTH",
    "week": "WEEK",
    "day": "DAY",
    "hour": "HOUR",
    "minute": "MINUTE",
    "second": "SECOND",
}
_DURATIONS = ("interval", "days")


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


@dataclass
class Steadiness:
    """What some forms have taken for granted."""

    changes: set[int] = field(default_factory=set)  # the days on which the clocks change
    reach: Fraction = Fraction(0)  # how far from a column's own value they have looked


def _called(node: exp.Expression) -> str:
    """A function that SQLGlot may not know."""
    return node.name.lower() if isinstance(node, exp.Anonymous) else ""


def _rounded_down(node: exp.Expression) -> tuple[exp.Expression, str] | None:
    """The `x` and the `n` of `x - pmod(x, n)`."""
    rest = node.right.unnest() if isinstance(node, exp.Sub) else node
    if _called(rest) != "pmod" or rest is node or rest.expressions[0].unnest() != node.left.unnest():
        return None
    return (node.left, size) if (size := literal(rest.expressions[-1])) and size.isdecimal() and int(size) else None


@dataclass(frozen=True)
class Forms:
    """Makes the forms of a condition's values. `zone` gives the session's time zone, and is called only if needed."""

    lookup: Lookup
    zone: Callable[[], Zone]
    is_present: Callable[[exp.Expression], bool] = lambda _: False  # whether another condition keeps nulls out of it
    steady: Steadiness | None = None  # if given, the forms hold only where the clocks do not change nearby

    def of(self, node: exp.Expression) -> Linear:
        node = node.unnest()
        if text := literal(node):
            return number(text)
        if field := self.lookup(node):
            return of_column(field)
        if rounded := _rounded_down(node):
            return self._integer(rounded[0]).shifted(Fraction(1 - int(rounded[1]), 2), Fraction(int(rounded[1]), 2))
        if isinstance(node, exp.Floor | exp.Ceil | exp.Round) and not node.args.get("decimals"):
            return self._nearly(self.of(node.this), 1)
        if found := self.quotient(node):
            return _whole_units(*found)
        if isinstance(node, exp.Neg):
            return self._product(self.of(node.this), number("-1"))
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

    def _integer(self, node: exp.Expression) -> Linear:
        if (form := self.of(node)).kind != "number" or not form.bits:
            raise Unprovable
        return form

    def _nearly(self, form: Linear, error: int) -> Linear:
        if form.kind != "number" or not form.is_bounded:
            raise Unprovable
        return form.shifted(error=error).checked()

    def quotient(self, node: exp.Expression) -> tuple[Linear, int] | None:
        """If it counts the whole units in some form: that form, and the unit. A negative one may be rounded up."""
        node, unit = node.unnest(), _unit(node.unnest())
        if isinstance(node, exp.IntDiv) and (size := literal(node.right)) and size.isdecimal() and int(size):
            rounded = _rounded_down(node.left.unnest())
            return self._integer(rounded[0] if rounded and rounded[1] == size else node.left), int(size)
        sides = [node.this, node.args.get("expression")]
        if _called(node) == "timediff" and len(node.expressions) == 3:
            unit, sides = node.expressions[0].name.upper().removesuffix("S"), node.expressions[:0:-1]
        elif isinstance(node, exp.DateDiff):
            # SQLGlot wraps the arguments of datediff(HOUR, a, b) as if they were dates, which they are not.
            sides = [side.this if isinstance(side, exp.TsOrDsToDate) else side for side in sides]
        elif not isinstance(node, exp.TimestampDiff):
            return None
        if unit not in _MICROSECONDS:
            return None
        later, earlier = (self._timestamp(self.of(side)) for side in sides)
        return self._sum(later, earlier, -1), _MICROSECONDS[unit]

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

    def _slack(self, *moments: Linear) -> int:
        """By how much the offsets at these moments can differ."""
        offset, steady = self._offset(moments[0].kind, *moments), self.steady
        are_near_columns = all([term.factor for term in moment.terms] == [1] for moment in moments)
        if not (steady and offset.changes and are_near_columns):
            return offset.slack
        steady.changes.update(offset.changes)
        steady.reach = max(steady.reach, *(abs(moment.constant) + moment.error for moment in moments))
        return 0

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
        durations = _DURATIONS
        if right.kind == "calendar" and left.kind in ("timestamp", "timestamp_ntz"):
            right = replace(right, kind="interval")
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
            return end.shifted(error=self._slack(start, end) if right.magnitude >= DAY else 0)
        if sign > 0 or left.kind != right.kind or left.kind == "calendar":
            raise Unprovable
        if left.kind == "date":
            return left.plus(added).scaled(DAY).as_kind("days")
        # A difference of timestamps is one of local times.
        return left.plus(added).shifted(error=self._slack(left, right)).as_kind("interval")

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
        if form.kind in _DURATIONS and divisor.kind in _DURATIONS:
            form, divisor = replace(form, kind="number"), replace(divisor, kind="number")
        if divisor.terms or divisor.error or not divisor.constant or {form.kind, divisor.kind} != {"number"}:
            raise Unprovable
        quotient = form.scaled(1 / divisor.constant)
        return replace(quotient, whole_digits=form.whole_digits + divisor.scale).rounded(quotient)

    def _cast(self, form: Linear, to: exp.DataType) -> Linear:
        if to.is_type("date"):
            return self._date(form)
        if to.is_type("bigint") and form.kind == "timestamp":
            return self._since_epoch(form, SECOND)
        if to.is_type("bigint", "int") and form.kind == "interval" and form.terms:  # which ends in seconds
            form = _whole_units(form, SECOND)
        if to.is_type("bigint", "int") and form.kind == "number":
            whole = form if form.bits else self._nearly(form, 1)
            return replace(whole, bits=64 if to.is_type("bigint") else 32, scale=0, rounds=False).checked()
        if to.is_type("timestamp", "timestamptz") and form.kind in ("timestamp", "date"):
            # A setting can make it one without a zone.
            return (moment := self._timestamp(form)).shifted(error=self._offset(moment.kind, moment).slack)
        if to.is_type("double") and form.kind in ("number", "timestamp"):
            form = replace(form.scaled(Fraction(1, SECOND if form.kind == "timestamp" else 1)), kind="number")
            return replace(form, whole_digits=0).rounded(form)
        raise Unprovable

    def _since_epoch(self, form: Linear, unit: int) -> Linear:
        if form.kind == "timestamp_ntz":
            raise Unprovable
        return _whole_units(self._timestamp(form), unit)

    def _made_interval(self, node: exp.Expression) -> Linear:
        counts = zip(_CLOCK, node.expressions)
        if not _called(node):
            counts = zip(_CALENDAR.values(), map(node.args.get, _CALENDAR))
        parts = [_duration(self.of(count), unit) for unit, count in counts if count is not None]
        total = reduce(partial(self._sum, sign=1), parts, _duration(number("0"), "SECOND"))
        return replace(total, kind="interval" if _called(node) else "calendar")

    def _truncated(self, node: exp.Expression) -> Linear:
        unit = node.args["unit"].name.upper()
        if unit not in _LONGEST:
            raise Unprovable
        if type(node).__name__ == "DateTrunc":
            half = Fraction(_LONGEST[unit], 2 * DAY)
            return self._date(self.of(node.this)).shifted(-half, half).as_kind("date")
        moment, half = self._timestamp(self.of(node.this)), Fraction(_LONGEST[unit], 2)
        if moment.kind != "timestamp":  # Spark would take it for a time in the session's zone
            offset = self._offset("timestamp", moment)
            moment = moment.shifted(-offset.usual, offset.slack).as_kind("timestamp")
        return moment.shifted(
            -half, half + self._offset(moment.kind, moment, moment.shifted(-2 * half)).slack
        ).checked()

    def _of_time_function(self, node: exp.Expression) -> Linear:
        name, unit = type(node).__name__, _unit(node)
        if isinstance(node, exp.Interval) and isinstance(node.this, exp.Literal):
            return reduce(
                partial(self._sum, sign=1), (_duration(number(count), its_unit) for count, its_unit in _parts(node))
            )
        if name == "MakeInterval" or _called(node) == "make_dt_interval":
            return self._made_interval(node)
        if name in ("TimestampTrunc", "DateTrunc"):
            return self._truncated(node)
        if name == "UnixDate":
            return replace(self._date(self.of(node.this)), kind="number")
        if name in _EPOCH_UNITS:
            return self._since_epoch(self.of(node.this), _EPOCH_UNITS[name])
        if isinstance(node, exp.Anonymous) and len(node.expressions) == 1:
            called = node.name.title().replace("_", "")
            if _called(node) in _FROM_EPOCH:
                return self._integer(node.expressions[0]).scaled(_FROM_EPOCH[_called(node)]).as_kind("timestamp")
            if called == "Long":
                return self._cast(self.of(node.expressions[0]), exp.DataType.build("bigint"))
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
        raise Unprovable


def _whole_units(form: Linear, unit: int) -> Linear:
    return form.scaled(Fraction(1, unit)).shifted(error=int(unit > 1)).as_kind("number")
