"""A datetime whose zone the query or its text names. Spark holds only the instant, so the zone is in its type."""

from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.cypher.types import DATETIME, LOCAL_DATETIME, VARYING_ZONE, Refusal, RowZone
from stwig_spark.planner.cypher.values import Value
from stwig_spark.text import sql_text


def seen_in(zone: str | None, instant: Value) -> Value:
    return replace(instant, type=replace(DATETIME, zone=zone))


def _known(zone: str) -> str:
    if zone == VARYING_ZONE:
        raise Refusal(
            "the calendar of datetimes whose time zones may differ is not supported; "
            "name one, as in datetime({datetime: x, timezone: 'UTC'})"
        )
    return zone


def _as_sql(zone: str) -> str:
    return zone if isinstance(zone, RowZone) else sql_text(_known(zone))


def of_text(text: Value) -> RowZone:
    """The zone that follows its time, or else the session's."""
    written = f"regexp_extract({text}, '[0-9][T ][0-9:.]+ ?([-+A-Z][^ ]*)')"
    return RowZone(f"coalesce(nullif({written}, ''), current_timezone())")


def wall_clock(value: Value) -> Value:
    """The local datetime in its own zone. Any other value stays as it is, for Spark to read in the session's."""
    if not value.type.zone:
        return value
    in_utc = f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL 1 MICROSECOND * unix_micros({value})"
    return Value(f"convert_timezone('UTC', {_as_sql(value.type.zone)}, {in_utc})", LOCAL_DATETIME)


def placed_in(zone: str, local: Value) -> Value:
    """The instant at which the zone's clocks show this local datetime."""
    written = f"concat(CAST({local} AS STRING), ' ', {_as_sql(zone)})"
    return seen_in(zone, Value(f"CAST({written} AS TIMESTAMP)", DATETIME))


def suffix(zone: str) -> str:
    """Of a datetime's ISO text."""
    if _known(zone)[0] not in "Z+-":
        raise Refusal(f"the text of a datetime in the zone {zone!r} is not supported; convert it with localdatetime()")
    digits = zone.replace(":", "").ljust(5, "0")
    pairs = (digits[at : at + 2] for at in range(1, len(digits), 2))
    return digits[0] + ":".join(pairs) if digits[1:].strip("0") else "Z"


def suffix_sql(value: Value) -> str:
    if not isinstance(zone := value.type.zone, RowZone):
        return sql_text(suffix(zone or ""))
    seconds = f"timestampdiff(SECOND, {wall_clock(seen_in('UTC', value))}, {wall_clock(value)})"
    offset = "format_string('%s%02d:%02d', IF(_at < 0, '-', '+'), abs(_at) DIV 3600, abs(_at) DIV 60 % 60)"
    return f"get(transform(array({seconds}), _at -> IF(_at = 0, 'Z', {offset})), 0)"
