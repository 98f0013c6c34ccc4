"""Pushed-down filters on blocks: Arrow, or else Spark, makes a bitmap of each before the search."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyspark.sql import functions as sql

from stwig_spark.planner.filters import PushedFilter
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.checks import filter_condition
from stwig_spark.storage.blocks.arrow_tests import Test
from stwig_spark.storage.blocks.bitmaps import PACKED_SCHEMA, ArrowFilter, bitmaps_in, pack_places, packed_places
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Bitmaps
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.blocks.summary import extremes_of
from stwig_spark.storage.tables.elements import POSITION_BITS, element_table

if TYPE_CHECKING:
    from stwig_spark.sources.built.state import BuiltState


class Filtered(NamedTuple):
    numbers: dict[PushedFilter | None, int]
    bitmaps: Bitmaps
    passing: dict[int, int]


def _passing(state: BuiltState, pushed: PushedFilter, segments: Sequence[int], missed: frozenset[int] | None) -> Any:
    """From mapped files; or for just the partitions that `missed` theirs, from what Spark keeps."""
    table = element_table(
        state.built_on_driver or state.built,
        state.schema,
        pushed.side,
        pushed.columns,
        pushed.labels,
        segments,
        missed is None,
        only=missed,
        spark=state.spark if state.built_on_driver else None,
    )
    values = [sql.col(column_name(at)).alias(name) for name, at in pushed.names]
    values = values if pushed.name is None else [sql.struct(*values).alias(pushed.name)]
    place = sql.col("_stwig_place")
    return (
        table.select(sql.col("place").alias("_stwig_place"), *values)
        .where((place < 0) | filter_condition(pushed))
        .select(place)
    )


def _unpruned(graph: BuiltGraph, side: Side, test: Test) -> list[int]:
    """The segments in which it may hold."""
    ranges = (segment.summary.ranges(side) for segment in graph.segments)
    return [at for at, known in enumerate(ranges) if test.may_hold(extremes_of(known, test.columns))]


def evaluate_filters(state: BuiltState, filters: Sequence[PushedFilter]) -> Filtered:
    """Arrow's in one job, and Spark's in another."""
    graph = state.built
    tests = [ArrowConditions(state.spark, state.schema, pushed.side).of(pushed) for pushed in filters]
    segments = [_unpruned(graph, pushed.side, test) for pushed, (test, _) in zip(filters, tests)]

    def packed(numbers: dict[int, frozenset[int] | None]) -> list[Any]:
        tables = {
            number: _passing(state, filters[number], segments[number], segments_to_test)
            for number, segments_to_test in numbers.items()
        }
        if state.built_on_driver:
            places = {number: as_arrow(table).to_batches() for number, table in tables.items()}
            return [row for number, place in places.items() for row in packed_places(number, POSITION_BITS, place)]
        rows = (
            table.mapInArrow(partial(pack_places, at, POSITION_BITS), PACKED_SCHEMA) for at, table in tables.items()
        )
        return union(rows).collect()

    def evaluated(numbers: dict[int, frozenset[int] | None]) -> list[Any]:
        return state.runtime.run("evaluate conditions", partial(packed, numbers)) if numbers else []

    by_arrow = [
        ArrowFilter(number, test, pushed.side, pushed.columns, pushed.labels, segments[number])
        for number, (pushed, (test, inexact)) in enumerate(zip(filters, tests))
        if segments[number] and not inexact
    ]
    rows = evaluated({number: None for number, (_, inexact) in enumerate(tests) if segments[number] and inexact})
    if by_arrow:
        held = state.driver_copy() or graph
        stage = held.stage(partial(bitmaps_in, held.layout, held.blocks, by_arrow))
        rows += [row for part in held.runtime.collect("evaluate conditions", stage) for row in part]
    misses = [row for row in rows if row.block < 0]
    failed = {row.number for row in misses}
    again = evaluated({number: frozenset(~row.block for row in misses if row.number == number) for number in failed})
    bitmaps: dict[Any, np.ndarray] = {}
    passing = dict.fromkeys(range(len(filters)), 0)
    for number, block, count, compressed in (*(row for row in rows if row.block >= 0), *again):
        key = (number, *divmod(block, graph.layout.partitions))
        bits = np.frombuffer(bytearray(zlib.decompress(compressed)), np.uint8)
        shorter, longer = sorted((bits, bitmaps.get(key, np.zeros(0, np.uint8))), key=len)
        longer[: len(shorter)] |= shorter
        bitmaps[key] = longer
        passing[number] += count
    return Filtered({pushed: number for number, pushed in enumerate(filters)}, bitmaps, passing)
