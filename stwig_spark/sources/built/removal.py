"""`Graph.without`: its conditions are evaluated as pushed-down filters, and what passes gets a tombstone."""

from __future__ import annotations

from functools import partial

from pyspark.sql import functions as sql

from stwig_spark.errors import PatternError, listing
from stwig_spark.failures import SparkFailure
from stwig_spark.language.expr import all_of, split_condition
from stwig_spark.planner.filters import PushedFilter, filter_on_columns
from stwig_spark.planner.predicates import check_doubtful_columns
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sides import Side
from stwig_spark.sources.built.filters import evaluate_filters
from stwig_spark.sources.built.state import BuiltState, merging
from stwig_spark.sources.checks import check_condition
from stwig_spark.storage.blocks.removal import EDGES, VERTICES, without
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.tables.properties import bare_columns, struct_of


def _checked(state: BuiltState, side: Side, text: str) -> PushedFilter:
    what, columns = side.value, bare_columns(state.schema, side)
    fields = struct_of(state.schema, side, columns)
    conjuncts = tuple(split_condition(what, text))
    # Each end of an edge tests its own copy of the row.
    if any(conjunct.is_volatile for conjunct in conjuncts):
        raise PatternError(f"{what}={text!r} may differ from one evaluation to the next; use a hash of a column")
    described = f"{what}, over the columns {listing(fields.names)},"
    check_condition(state.spark, described, fields.fields, partial(sql.expr, all_of(part.text for part in conjuncts)))
    for conjunct in conjuncts:
        check_doubtful_columns(conjunct, lambda _: [fields])
    return filter_on_columns(side, conjuncts, columns)


def state_without(state: BuiltState, edges: str | None, vertices: str | None) -> BuiltState:
    given = {number: text for number, text in ((EDGES, edges), (VERTICES, vertices)) if text is not None}
    filters = [
        _checked(state, Side.VERTEX if number == VERTICES else Side.EDGE, text) for number, text in given.items()
    ]
    numbers = list(given)
    try:
        found = evaluate_filters(state, filters).bitmaps
    except SparkFailure as error:
        raise PatternError(f"a condition of `without` cannot be evaluated: {error}") from None
    bitmaps = {(numbers[at], segment, partition): bits for (at, segment, partition), bits in found.items()}
    if not bitmaps:
        return state.derived(lambda built, _: built)
    state.warn_of_stale_indexes()

    def remove(built: BuiltGraph, made: list[Persisted]) -> BuiltGraph:
        return merging(without(built, bitmaps, state.schema.implied, made), made, completely=False)

    return state.derived(remove)
