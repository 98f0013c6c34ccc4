"""Dates, times and durations. A time without a zone is in the Spark session's, and the finest unit is a microsecond.

A duration is a struct of months, days and microseconds, since Cypher adds the first two by the calendar.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

from stwig_spark.errors import listing
from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.cypher import zones
from stwig_spark.planner.cypher.types import (
    DATE,
    DATETIME,
    DURATION,
    INTEGER,
    LOCAL_DATETIME,
    MOMENTS,
    NUMBERS,
    OTHER,
    SMALL_INTEGER,
    STRING,
    VARYING_ZONE,
    Refusal,
    Type,
)
from stwig_spark.planner.cypher.values import Value, null, once, require, scalar, struct, unless_null
from stwig_spark.planner.zones import DAY, HOUR, SECOND
from stwig_spark.text import sql_text

KINDS = {"date": DATE, "datetime": DATETIME, "localdatetime": LOCAL_DATETIME}
_SPARK = {"date": "DATE", "datetime": "TIMESTAMP", "localdatetime": "TIMESTAMP_NTZ"}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)
_FIRST_LOCAL, _LAST_LOCAL = datetime.datetime(1, 1, 4), datetime.datetime(9999, 12, 28)
_MICROSECOND = datetime.timedelta(microseconds=1)
_DAYS_PER_MONTH = Fraction(146_097, 4_800)
_PARTS = ("months", "days", "microseconds")
_UNITS = {"years": ("months", 12), "quarters": ("months", 3), "months": ("months", 1)}
_UNITS |= {"weeks": ("days", 7), "days": ("days", 1), "hours": ("microseconds", HOUR)}
_UNITS |= {"minutes": ("microseconds", 60 * SECOND), "seconds": ("microseconds", SECOND)}
_UNITS |= {"milliseconds": ("microseconds", 1000), "microseconds": ("microseconds", 1)}
_REMAINDERS = {"quartersOfYear": 4, "monthsOfYear": 12, "monthsOfQuarter": 3, "daysOfWeek": 7, "minutesOfHour": 60}
_REMAINDERS |= {"secondsOfMinute": 60, "millisecondsOfSecond": 1000, "microsecondsOfSecond": SECOND}
_ISO_DURATION = "P{years}Y)?{months}M)?{weeks}W)?{days}D)?(?:T{hours}H)?{minutes}M)?{seconds}S)?)?".format_map(
    {unit: rf"(?:(?P<{unit}>-?\d{{1,15}}(?:\.\d{{1,9}})?)" for unit in _UNITS}
)
_ISO_MOMENT = r"(\d{4}(?:-\d\d){0,2})(?:[T ](\d\d(?::\d\d(?::\d\d(?:\.\d{1,6})?)?)?)(Z|[+-]\d\d(?::?\d\d)?)?)?"
# From ISO 8601's basic forms to its extended ones, in a syntax that Python and Java share.
_EXTENDED = (
    ("^([0-9]{4})([0-9]{2})([0-9]{2})(?![0-9])", "$1-$2-$3"),
    ("^([0-9]{4})([0-9]{2})$", "$1-$2"),
    ("T([0-9]{2}):?([0-9]{2})(?=[-+Z]|$)", "T$1:$2:00"),
    ("T([0-9]{2})([0-9]{2})([0-9]{2})", "T$1:$2:$3"),
)
_CASTABLE = "^ *[0-9]{4}(-[0-9]{1,2}){0,2}([T ].*)?$"  # Spark would take more digits for a year
_OF_DATES = {"year": "year({})", "quarter": "quarter({})", "month": "month({})", "day": "day({})"}
_OF_DATES |= {"week": "weekofyear({})", "weekYear": "extract(YEAROFWEEK FROM {})", "ordinalDay": "dayofyear({})"}
_OF_DATES |= {"dayOfWeek": "(weekday({}) + 1)", "weekDay": "(weekday({}) + 1)"}
_OF_TIMES = {"hour": "hour({})", "minute": "minute({})", "second": "second({})"}
_OF_TIMES |= {
    "millisecond": "CAST(date_format({}, 'SSS') AS INT)",
    "microsecond": "CAST(date_format({}, 'SSSSSS') AS INT)",
}
_OF_INSTANTS = {"epochSeconds": "unix_seconds({})", "epochMillis": "unix_millis({})"}
_ISO_LENGTHS = {"day": 10, "hour": 13, "minute": 16, "second": 19, "millisecond": 23}  # of the text up to each
_CLOCK = {"year": None, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "millisecond": 0, "microsecond": 0}


def _in_utc(local: datetime.datetime) -> datetime.datetime:
    return local.astimezone(datetime.timezone.utc).replace(tzinfo=None)


def of_python(value: datetime.date | datetime.timedelta) -> Value:
    """As in PySpark, a datetime without a zone is in this process's."""
    if isinstance(value, datetime.timedelta):
        days = int(value / datetime.timedelta(days=1))
        return _duration(scalar(0), scalar(days), scalar((value - datetime.timedelta(days)) // _MICROSECOND))
    if not isinstance(value, datetime.datetime):
        return Value(f"DATE '{value.isoformat()}'", DATE, value)
    value = datetime.datetime.combine(value.date(), value.timetz())  # a pandas Timestamp has rules of its own
    # Python cannot look up the zone at the very ends of its calendar, as for `datetime.min`.
    nearest = min(max(value.replace(tzinfo=None), _FIRST_LOCAL), _LAST_LOCAL)
    instant = value if value.tzinfo else value.replace(tzinfo=datetime.timezone(nearest - _in_utc(nearest)))
    return Value(f"timestamp_micros({(instant - _EPOCH) // _MICROSECOND})", DATETIME, value)


def beside(value: Value, other: Value) -> Value:
    """A datetime that was given without a zone meets a local one as it reads."""
    is_naive = isinstance(value.constant, datetime.datetime) and not value.constant.tzinfo
    return (
        _cast(scalar(value.constant.isoformat()), LOCAL_DATETIME)
        if is_naive and other.type == LOCAL_DATETIME
        else value
    )


def _cast(value: Value, kind: Type) -> Value:
    return value if value.type == kind else Value(f"CAST({zones.wall_clock(value)} AS {_SPARK[kind.kind]})", kind)


def _in_zone(zone: str | None, value: Value) -> Value:
    """As a datetime. An instant stays the same one, and a local time is read on the zone's clocks."""
    if zone and value.kind != "datetime":
        return zones.placed_in(zone, _cast(value, LOCAL_DATETIME))
    return zones.seen_in(zone, _cast(value, DATETIME))


def _zone_named(given: Value) -> str:
    named = require(given, "timezone", "string").constant
    return named if isinstance(named, str) and named else VARYING_ZONE


def _parsed(kind: Type, written: str) -> Value:
    extended = written
    for pattern, replacement in _EXTENDED:
        extended = re.sub(pattern, replacement.replace("$", "\\"), extended)
    found = re.fullmatch(_ISO_MOMENT, extended, re.ASCII)
    try:
        if not found or (found[2] and kind == DATE) or (found[3] and kind != DATETIME):
            raise ValueError
        numbers = [int(part) for part in f"{found[1]}-1-1".split("-")[:3]]
        clock, _, fraction = (found[2] or "0").partition(".")
        numbers += [*map(int, f"{clock}:0:0".split(":")[:3]), int(fraction.ljust(6, "0"))]
        moment = datetime.datetime(*numbers)  # type: ignore[arg-type]
        if found[3]:
            offset = zones.suffix(found[3])
            instant = of_python(moment.replace(tzinfo=datetime.datetime.strptime(offset, "%z").tzinfo))
            return zones.seen_in(offset, instant)
    except ValueError:
        example = {"date": "", "datetime": "T09:30:00Z", "localdatetime": "T09:30:00"}[kind.kind]
        raise Refusal(f"{written!r} is not {kind} in the supported form, such as '2026-01-31{example}'") from None
    return of_python(moment.date()) if kind == DATE else _cast(scalar(moment.isoformat()), kind)


def _of_text(kind: Type, source: Value) -> Value:
    def parsed(text: Value) -> Value:
        extended = text.sql
        for pattern, replacement in _EXTENDED:
            extended = f"regexp_replace({extended}, '{pattern}', '{replacement}')"
        cast = f"try_cast(regexp_extract({extended}, '{_CASTABLE}', 0) AS {_SPARK[kind.kind]})"
        refusal = f"raise_error(concat({text}, ' is not {kind} in a supported form, such as 2026-01-31'))"
        return unless_null(Value(f"coalesce({cast}, {refusal})", kind), text)

    found = once(parsed, source)
    if kind != DATETIME:
        return found
    return zones.seen_in(VARYING_ZONE if is_volatile(source.sql) else zones.of_text(source), found)


def _spelled(name: str, known: Iterable[str]) -> str:
    """The names of components, units and the keys of their maps ignore letter case."""
    return next((spelling for spelling in known if spelling.lower() == name.lower()), name)


def moment(kind: Type, source: Value) -> Value:
    """`date(...)`, `datetime(...)` and `localdatetime(...)`."""
    if source.kind == "null":
        return null()
    if isinstance(source.constant, str):
        return _parsed(kind, source.constant)
    if require(source, f"{kind.kind}()", "string", "map", *MOMENTS).kind != "map":
        return _of_text(kind, source) if source.kind == "string" else _cast(source, kind)
    given = {_spelled(name.lower(), _OF_INSTANTS): source.part(name) for name, _ in source.type.fields}
    for name, function in (("epochSeconds", "timestamp_seconds"), ("epochMillis", "timestamp_millis")):
        if given.keys() == {name}:
            return _cast(Value(f"{function}({require(given[name], name, 'integer')})", DATETIME), kind)
    if kind == DATETIME and given.keys() == {"datetime", "timezone"}:
        return _in_zone(_zone_named(given["timezone"]), require(given["datetime"], "datetime", *MOMENTS))
    if len(given) == 1 and given.keys() <= {"date", "datetime"}:
        ((name, given_time),) = given.items()
        return _cast(moment(KINDS[name], given_time), kind)
    known = list(_CLOCK)[: 3 if kind == DATE else None] + (["timezone"] if kind == DATETIME else [])
    if "year" not in given or given.keys() - set(known):
        raise Refusal(f"{kind.kind}() supports a map with 'year' and any of {listing(known[1:])}")
    *whole, second, milli, micro = (
        require(given.get(name) or scalar(default or 0), name, "integer") for name, default in _CLOCK.items()
    )
    if kind == DATE:
        return Value("make_date({}, {}, {})".format(*whole), DATE)
    arguments = [*whole, f"{second} + {milli} * 0.001 + {micro} * 0.000001", *filter(None, [given.get("timezone")])]
    made = Value(f"make_timestamp_{'ltz' if kind == DATETIME else 'ntz'}({', '.join(map(format, arguments))})", kind)
    return zones.seen_in(_zone_named(given["timezone"]), made) if "timezone" in given else made


def truncated(kind: Type, unit: Value, source: Value) -> Value:
    units = ("year", "quarter", "month", "week", *_ISO_LENGTHS)
    unit = scalar(unit.constant.lower()) if isinstance(unit.constant, str) else unit
    if unit.constant not in units:
        raise Refusal(f"truncate() supports the units {listing(units)}, written as a constant")
    require(source, "truncate()", *MOMENTS)
    if source.kind in ("datetime", "null") and not source.type.zone:
        return _cast(Value(f"date_trunc({unit}, {source})", DATETIME), kind)
    # `date_trunc` would move a local time that the session's zone skips.
    if length := _ISO_LENGTHS.get(unit.constant):
        cut = _cast(Value(f"left(CAST({_cast(source, LOCAL_DATETIME)} AS STRING), {length})", STRING), LOCAL_DATETIME)
    else:
        cut = Value(f"trunc({_cast(source, DATE)}, {unit})", DATE)
    return _in_zone(source.type.zone, cut) if kind == DATETIME else _cast(cut, kind)


def _duration(months: Value, days: Value, microseconds: Value) -> Value:
    made = struct(dict(zip(_PARTS, (months, days, microseconds))))
    return replace(made, type=replace(DURATION, narrow=months.constant == 0))


def _parts(duration: Value) -> list[Value]:
    months, *others = (duration.part(name, INTEGER) for name in _PARTS)
    return [scalar(0) if duration.type.narrow else months, *others]


def _of_constants(months: Fraction, days: Fraction, microseconds: Fraction) -> Value:
    """A fraction of a month is carried into the days, and one of a day into the microseconds."""
    days += (months - int(months)) * _DAYS_PER_MONTH
    return _duration(scalar(int(months)), scalar(int(days)), scalar(int(microseconds + (days - int(days)) * DAY)))


def _sum(terms: list[tuple[Value, int]]) -> Value:
    if all(type(amount.constant) is int for amount, _ in terms):
        return scalar(sum(amount.constant * factor for amount, factor in terms))
    return Value("(" + " + ".join(f"CAST({amount} AS BIGINT) * {factor}" for amount, factor in terms) + ")", INTEGER)


def _of_sums(sums: Mapping[str, list[tuple[Value, int]]], *sources: Value) -> Value:
    return unless_null(_duration(*(_sum(sums[name]) for name in _PARTS)), *sources)


def duration(source: Value) -> Value:
    if source.kind == "null":
        return null()
    if isinstance(source.constant, str):
        found = re.fullmatch(_ISO_DURATION, source.constant, re.ASCII)
        if not found or not any(found.groups()):
            raise Refusal(f"{source.constant!r} is not a duration in the supported form, such as 'P1DT12H'")
        source = struct(
            {
                unit: scalar(float(digits) if "." in digits else int(digits))
                for unit, digits in found.groupdict().items()
                if digits
            }
        )
    if source.kind != "map" or {unit.lower() for unit, _ in source.type.fields} - _UNITS.keys():
        raise Refusal(f"duration() supports a constant string, or a map with any of {listing(_UNITS)}")
    counts = {unit.lower(): require(source.part(unit), unit, *NUMBERS) for unit, _ in source.type.fields}
    sums = {
        name: [(count, _UNITS[unit][1]) for unit, count in counts.items() if _UNITS[unit][0] == name] for name in _PARTS
    }
    if all(
        count.is_constant and count.constant is not None and abs(count.constant) < 1e18 for count in counts.values()
    ):
        exact = (
            sum((Fraction(str(amount.constant)) * factor for amount, factor in sums[name]), Fraction())
            for name in _PARTS
        )
        return _of_constants(*exact)
    if any(count.kind != "integer" for count in counts.values()):
        raise Refusal("duration() supports a fraction only in a constant; use toInteger()")
    return _of_sums(sums, *counts.values())


def of_interval(interval: Value) -> Value:
    seconds = f"CAST(CAST({interval} AS INTERVAL SECOND) AS DECIMAL(20, 6))"
    return unless_null(
        _duration(scalar(0), scalar(0), Value(f"CAST({seconds} * {SECOND} AS BIGINT)", INTEGER)), interval
    )


def as_interval(value: Value) -> Value:
    if not value.type.narrow:
        raise Refusal("a duration that may have months cannot be returned; return its .months, .days and .seconds")
    _, days, microseconds = _parts(value)
    return Value(f"(INTERVAL 1 DAY * {days} + INTERVAL 1 MICROSECOND * {microseconds})", OTHER)


def average_length(value: Value) -> Value:
    """In microseconds, by which durations are sorted."""
    return _sum(list(zip(_parts(value), (int(_DAYS_PER_MONTH * DAY), DAY, 1))))


def total(value: Value, summed: Callable[[Value], Value]) -> Value:
    return _duration(*(part if part.constant == 0 else summed(part) for part in _parts(value)))


def _interval(count: Value, unit: str) -> str:
    return f"INTERVAL {count.constant} {unit}" if count.is_constant else f"INTERVAL 1 {unit} * {count}"


def _shifted(start: Value, by: Value, sign: str) -> Value:
    (months, days, microseconds), sql = _parts(by), start.sql
    if start.kind == "date":
        whole = scalar(int(Fraction(microseconds.constant, DAY))) if microseconds.is_constant else None
        days = _sum([(days, 1), (whole or Value(f"({microseconds} DIV {DAY})", INTEGER), 1)])
        microseconds = scalar(0)
    if start.type.zone and not months.constant == days.constant == 0:
        local = _shifted(zones.wall_clock(start), _duration(months, days, scalar(0)), sign)
        sql, months, days = zones.placed_in(start.type.zone, local).sql, scalar(0), scalar(0)
    for count, unit in ((months, "MONTH"), (days, "DAY")):
        sql = sql if count.constant == 0 else f"({sql} {sign} {_interval(count, unit)})"
    # Spark would add the whole days among the microseconds by the calendar too.
    is_under_a_day = microseconds.is_constant and abs(microseconds.constant) < DAY
    if start.kind == "datetime" and not is_under_a_day:
        sql = f"timestamp_micros(unix_micros({sql}) {sign} {microseconds})"
    elif microseconds.constant != 0:
        sql = f"({sql} {sign} {_interval(microseconds, 'MICROSECOND')})"
    is_cast = start.kind == "date" and not days.is_constant
    return Value(f"CAST({sql} AS DATE)" if is_cast else sql, start.type)


def calculated(operator: str, left: Value, right: Value) -> Value | None:
    """None if the operator takes no such values."""
    if operator in "+*" and left.kind == "duration" != right.kind:
        left, right = right, left
    if operator in "+-" and right.kind == "duration" and left.kind in MOMENTS:
        return once(lambda start, by: _shifted(start, by, operator), left, right)
    if operator in "+-" and right.kind == left.kind == "duration":
        sign, pairs = 1 if operator == "+" else -1, zip(_PARTS, _parts(left), _parts(right))
        return _of_sums({name: [(one, 1), (other, sign)] for name, one, other in pairs}, left, right)
    factor, scaled = (right, left) if operator == "/" else (left, right)
    if operator not in "*/" or scaled.kind != "duration" or factor.kind not in NUMBERS:
        return None
    if scaled.is_constant and factor.is_constant and 0 < abs(factor.constant or 0) < 1e18:
        by = Fraction(str(factor.constant)) ** (1 if operator == "*" else -1)
        return _of_constants(*(part.constant * by for part in _parts(scaled)))
    if operator == "/" or factor.kind != "integer":
        raise Refusal("only a constant duration can be divided, or multiplied by a fraction")
    products = (
        part if part.constant == 0 else Value(f"(CAST({part} AS BIGINT) * {factor})", INTEGER)
        for part in _parts(scaled)
    )
    return unless_null(_duration(*products), scaled, factor)


def between(parts: tuple[str, ...], start: Value, end: Value) -> Value:
    """As many whole units of each of these parts as fit. A date is its midnight."""
    kinds = {require(time, "a duration between two times", *MOMENTS).kind for time in (start, end)}
    if "null" in kinds:
        return null()

    def measured(start: Value, end: Value) -> Value:
        found = dict.fromkeys(_PARTS, scalar(0))
        for name in parts:
            reached = _shifted(start, _duration(*found.values()), "+")
            if name == "microseconds" and start.kind == "datetime":
                found[name] = Value(f"(unix_micros({end}) - unix_micros({reached}))", INTEGER)
            else:
                clocks = f"{zones.wall_clock(reached)}, {zones.wall_clock(end)}"
                found[name] = Value(f"timestampdiff({name[:-1].upper()}, {clocks})", INTEGER)
        return replace(
            unless_null(_duration(*found.values()), start, end), null_parts={name: found[name] for name in parts}
        )

    if "datetime" not in kinds:
        return once(measured, _cast(start, LOCAL_DATETIME), _cast(end, LOCAL_DATETIME))
    zone = (start if start.kind == "datetime" else end).type.zone
    return once(measured, _in_zone(zone, start), _in_zone(zone, end))


def component(value: Value, name: str) -> Value:
    name = _spelled(name, (*_OF_DATES, *_OF_TIMES, *_OF_INSTANTS, *_UNITS, *_REMAINDERS))
    if value.kind != "duration":
        known = (
            _OF_DATES | (_OF_TIMES if value.kind != "date" else {}) | (_OF_INSTANTS if value.kind == "datetime" else {})
        )
        if name not in known:
            raise Refusal(f"{value.type} has no component {name!r} here; it has {listing(known)}")
        if name in _OF_INSTANTS:
            return Value(known[name].format(value), INTEGER)
        return Value(known[name].format(zones.wall_clock(value)), SMALL_INTEGER)
    if name not in (*_UNITS, *_REMAINDERS):
        raise Refusal(f"a duration has no component {name!r} here; it has {listing([*_UNITS, *_REMAINDERS])}")
    part, size = _UNITS[name.split("Of")[0]]
    count = value.part(part, INTEGER).sql
    if size == SECOND or name.endswith("OfSecond"):
        # Cypher keeps whole seconds, rounded down, and a fraction that is never negative.
        count = f"({count} - pmod({count}, {SECOND}))" if size == SECOND else f"pmod({count}, {SECOND})"
    return Value(f"({count} DIV {size}{f' % {_REMAINDERS[name]}' if name in _REMAINDERS else ''})", INTEGER)


def iso_text(value: Value) -> Value:
    if value.kind == "date":
        return Value(f"CAST({value} AS STRING)", STRING)
    if value.type.zone:
        return Value(f"concat({iso_text(zones.wall_clock(value))}, {zones.suffix_sql(value)})", STRING)
    if value.kind == "datetime":
        written = "date_format({}, {})".format(value, sql_text("yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX"))
    else:  # `date_format` would move a local time that the session's zone skips
        dotted = "regexp_replace(CAST({} AS STRING), {}, '.')".format(value, sql_text(r"(?<=:\d\d)$"))
        written = f"rpad(replace({dotted}, ' ', 'T'), 26, '0')"
    zeros = sql_text(r"(:00)?\.000000|(?<=\.\d{3})000")
    return Value(f"regexp_replace({written}, {zeros}, '')", STRING)
