"""How release 0.1 read a scan's files. It recorded neither that nor the time zone, but its store shows both."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import types as t

from stwig_spark.scan.context import RunContext
from stwig_spark.scan.sources.discovery import whole_of
from stwig_spark.scan.sources.files import FileSnapshot
from stwig_spark.scan.state import ScanState
from stwig_spark.sides import Side
from stwig_spark.storage.tables.local import broadcast_column
from stwig_spark.text import backticked

_MOST_TIMES = 2000


def _moments(table: Any, name: str) -> list[int]:
    """In microseconds: the earliest of each week."""
    value = f"unix_micros({backticked(name)})"
    weeks = table.selectExpr(f"{value} AS at").dropna().selectExpr("at", "at div 604800000000 AS week").groupBy("week")
    return [row[1] for row in weeks.min("at").orderBy("week").take(_MOST_TIMES)]


def _as_read_in(zone: str, moments: list[int]) -> Iterator[int]:
    """The local times of these moments, as if they were in UTC."""
    place = zoneinfo.ZoneInfo(zone)
    for moment in moments:
        offset = datetime.datetime.fromtimestamp(moment // 10**6, place).utcoffset() or datetime.timedelta()
        yield moment + int(offset.total_seconds()) * 10**6


def _read_anew(context: RunContext) -> None:
    context.snapshots.update(
        {side: replace(own, precedent=context.precedent(side)) for side, own in context.snapshots.items()}
    )


def _first_columns(table: Any, columns: Sequence[tuple[str, str]]) -> dict[str, str | None]:
    """A column of a text file is text until it has a value."""
    counts = table.selectExpr(*(f"count({backticked(name)})" for name, _ in columns)).first()
    return {name: kind if count else None for (name, kind), count in zip(columns, counts)}


def settle_first_reading(context: RunContext) -> None:
    state = context.state
    if state is None or state.text_zone:
        return
    for side, columns in state.columns.items():
        context.first_columns[side] = _first_columns(context.stored_graph.table(Side(side)), columns)
    _read_anew(context)
    _settle_text_zone(context, state)


def _settle_text_zone(context: RunContext, state: ScanState) -> None:
    """Choose the zone in which the files have most of a sample of the stored times; on a tie, the session's."""
    for side, snapshot in context.snapshots.items():
        names = [name for name, kind in state.columns.get(side, ()) if kind == "timestamp"]
        if not names or not isinstance(snapshot, FileSnapshot) or not snapshot.is_text:
            continue
        in_utc = whole_of(replace(snapshot, precedent=replace(snapshot.precedent, zone="UTC"))).rows
        if (names[0], "timestamp") not in in_utc.dtypes:
            continue
        moments = _moments(context.stored_graph.table(Side(side)), names[0])
        readings = {zone: set(_as_read_in(zone, moments)) for zone in sorted(zoneinfo.available_timezones() | {"UTC"})}
        sought = broadcast_column(context.spark, "at", sorted(set().union(*readings.values())), t.LongType())
        written = in_utc.selectExpr(f"unix_micros({backticked(names[0])}) AS at").join(sought, "at", "left_semi")
        found = {row[0] for row in written.distinct().collect()}
        best = max(readings, key=lambda zone: (len(readings[zone] & found), zone == context.text_zone, zone == "UTC"))
        if readings[best] & found:
            context.text_zone = best
            _read_anew(context)
        return
