"""All that exists only for what earlier releases stored. `tests/test_upgrades.py` opens a fixture of each."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from pyspark.sql import types as t

from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.files.tables import BY_WORDS
from stwig_spark.storage.builds import build
from stwig_spark.storage.manifest import Manifest, RowsManifest
from stwig_spark.storage.tables.local import broadcast_column
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.text import backticked

_MOST_TIMES = 2000

# Format 1 took a list of labels for one label, in a spelling that cannot be read back.


def needs_rebuilding(manifest: Manifest | RowsManifest) -> bool:
    return manifest.format == 1 and GraphSchema.from_json(manifest.tables).has_label_sets


def rebuilt(outdated: BuiltState) -> BuiltState:
    """In its place."""
    old, runtime, schema = outdated.built, outdated.runtime, outdated.schema
    try:
        vertices, edges = map(outdated.stored, Side)
        built, schema = build(runtime, schema, vertices, edges, partitions=old.layout.partitions)
    except BaseException:
        outdated.close()
        raise
    for persisted in old.persisted:
        runtime.lend(persisted)
    state = BuiltState.of_built(built, schema)
    for kind, index in old.indexes.items():
        with closing(state):
            state = state.indexed(kind, index.details["radius"] if kind == "spath" else None)
    return state


# Release 0.2 had Spark make a table of the vertices, where the ends of edges were neither integers nor text.
def with_implied_vertices(schema: GraphSchema) -> GraphSchema:
    return replace(schema, implied=True) if "stwig.from_ends" in schema.vertex[schema.id].metadata else schema


# Releases 0.1 and 0.2 took the first of two columns for the source, whatever their names.


def takes_ends_by_order(schema: GraphSchema) -> bool:
    return BY_WORDS not in schema.edge[schema.src].metadata


# Release 0.1 recorded neither how it read a scan's files nor in which time zone, but its store shows both.


def _first_options(columns: Mapping[str, str | None]) -> dict[str, Any]:
    """Fields of `PinnedOptions`: it keeps its names and direction, and its columns of text and of doubles."""
    types = {name: kind for name, kind in columns.items() if kind in ("string", "double")}
    return {"code_page": "cp1252", "held": columns, "types": types, "ends_by_order": True, "splits_plainly": True}


def options_of_stored(table: Any, columns: Sequence[tuple[str, str]]) -> dict[str, Any]:
    """A column of a text file is text until it has a value."""
    counts = table.selectExpr(*(f"count({backticked(name)})" for name, _ in columns)).first()
    return _first_options({name: kind if count else None for (name, kind), count in zip(columns, counts)})


def upgraded_scan_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """Release 0.2 saved those columns, and not the options that follow from them."""
    return {"pinned": {side: _first_options(first) for side, first in state.get("first_columns", {}).items()}, **state}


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


def zone_of_stored(stored: Any, in_utc: Any, column: str, usual: str) -> str:
    """In which the files, here read as UTC, have most of a sample of the stored times. On a tie, the usual one."""
    moments = _moments(stored, column)
    readings = {zone: set(_as_read_in(zone, moments)) for zone in sorted(zoneinfo.available_timezones() | {"UTC"})}
    sought = broadcast_column(stored.sparkSession, "at", sorted(set().union(*readings.values())), t.LongType())
    written = in_utc.selectExpr(f"unix_micros({backticked(column)}) AS at").join(sought, "at", "left_semi")
    found = {row[0] for row in written.distinct().collect()}
    best = max(readings, key=lambda zone: (len(readings[zone] & found), zone == usual, zone == "UTC"))
    return best if readings[best] & found else usual
