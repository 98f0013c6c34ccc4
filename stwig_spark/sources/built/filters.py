"""A plan's conditions before the search: Spark checks them, and it or Arrow makes a bitmap of each filter."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import and_
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import PatternError, listing
from stwig_spark.failures import SparkFailure, explanation, is_from_spark, without_logged_errors
from stwig_spark.language.expr import all_of
from stwig_spark.language.steps import step_references
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.comparisons import rules_out
from stwig_spark.planner.filters import PushedFilter, filters_of
from stwig_spark.planner.linear import Field
from stwig_spark.planner.nodes import Filter, Match, Node, Predicate, matches, rewrite, walk
from stwig_spark.planner.predicates import steps_read
from stwig_spark.planner.rules import optimise
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.checks import require_all, tests_of_constants
from stwig_spark.storage.blocks.arrow_tests import NotForArrow
from stwig_spark.storage.blocks.bitmaps import ArrowFilter, bitmaps_in
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Bitmaps
from stwig_spark.storage.blocks.summary import Summary
from stwig_spark.storage.tables.elements import POSITION_BITS, element_table
from stwig_spark.storage.tables.places import PACKED_SCHEMA, pack_places, packed_places
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name


class Filtered(NamedTuple):
    numbers: dict[PushedFilter | None, int]
    bitmaps: Bitmaps
    passing: dict[int, int]


def optimise_and_filter(state: GraphState, bound: Node) -> tuple[Node, Filtered]:
    plan = optimise(bound)
    check_conditions(state.spark, state.schema, plan)
    try:
        return plan, evaluate_filters(state, _distinct_filters(plan))
    except SparkFailure:
        # An ANSI error may come from an element that is in no row; only filtering afterwards can tell.
        plan = optimise(with_failing(bound, _failing_texts(state, plan)))
        return plan, evaluate_filters(state, _distinct_filters(plan))


def _distinct_filters(plan: Node) -> list[PushedFilter]:
    """Each once, for the labels of all the elements that have it."""
    merged: dict[PushedFilter, PushedFilter] = {}
    for own in (own for match in matches(plan) for own in filters_of(match)):
        known = merged.setdefault(own, own)
        labels = None if known.labels is None or own.labels is None else tuple(sorted({*known.labels, *own.labels}))
        merged[own] = replace(known, labels=labels)
    return list(merged.values())


def _failing_texts(state: GraphState, plan: Node) -> set[str]:
    failing = set()
    for pushed in _distinct_filters(plan):
        try:
            evaluate_filters(state, [pushed])
        except SparkFailure as error:
            if pushed.name is None:
                raise PatternError(f"a property or new_edges cannot be evaluated: {error}") from None
            failing.add(pushed)
    every = (own for match in matches(plan) for own in filters_of(match))
    return {conjunct.written for own in every if own in failing for conjunct in own.conjuncts}


def with_failing(bound: Node, texts: Container[str]) -> Node:
    """The conditions with these texts stay in their `Filter`."""

    def marked(node: Node) -> Node:
        if not isinstance(node, Filter):
            return node
        return Filter(
            node.child, tuple(replace(own, can_fail=own.conjunct.written in texts) for own in node.predicates)
        )

    return rewrite(bound, marked)


def _is_plain(predicate: Predicate) -> bool:
    """A comparison inside the search that has only arithmetic is proved sound already."""
    tree = predicate.conjunct.tree
    return bool(predicate.comparisons) and tree is not None and not tree.find(exp.Func, exp.Interval)


def _in_scope(predicate: Predicate, match: Match) -> list[t.StructField]:
    rows = {name: match.catalog.schema.fields(own.of_vertex) for name, own in match.variables.items()}
    arrays = match.pattern.array_names.difference(predicate.repeated)
    rows |= {alias: rows[name] for alias, (_, name) in steps_read(predicate).items()}
    return [t.StructField(name, t.ArrayType(row) if name in arrays else row) for name, row in rows.items()]


def check_condition(spark: Any, what: str, fields: Sequence[t.StructField], condition: Callable[[], Column]) -> None:
    try:
        with without_logged_errors():
            # Not by casts of null: Spark 4.3 compares times of day, but refuses a cast to one.
            nulls = t.StructType([t.StructField(field.name, field.dataType) for field in fields])
            _ = spark.range(0).drop("id").to(nulls).where(condition()).schema
    except Exception as error:
        if not is_from_spark(error):
            raise
        if re.search("TOO_COMPLEX|StackOverflowError", str(error)):
            raise PatternError(f"{what} has too long a chain of operators for Spark; bracket it in parts") from None
        raise PatternError(f"{what} is not a valid condition: {explanation(error)}") from None


def _check_predicates(spark: Any, predicates: Sequence[Predicate], match: Match) -> None:
    """They have the same names in scope. All are tried at once, and then halves, to find the one that fails."""
    conjunct, scope = predicates[0].conjunct, {own.name: own for one in predicates for own in _in_scope(one, match)}
    text = all_of(own.conjunct.text for own in predicates) if predicates[1:] else conjunct.text
    try:
        check_condition(spark, f"where {conjunct.written[:200]!r}", list(scope.values()), partial(sql.expr, text))
    except PatternError:
        if predicates[1:]:
            for half in (predicates[: len(predicates) // 2], predicates[len(predicates) // 2 :]):
                _check_predicates(spark, half, match)
        elif reference := next(step_references(conjunct.text), None):
            raise reference.misplaced(conjunct.text) from None
        raise


def _type_of_column(match: Match, mention: exp.Column) -> t.DataType | None:
    names = list(match.variables)
    if len(mention.parts) != 2 or (at := find_name(mention.table, names)) is None:
        return None
    found = match.catalog.field(match.variables[names[at]].of_vertex, 0, mention.name)
    return found.kind if found else None


def check_conditions(spark: Any, schema: GraphSchema, plan: Node) -> None:
    """Have Spark analyse each against an empty table. A query's were checked as they were bound."""
    if any(match.in_query for match in matches(plan)):
        return
    check, by_scope = partial(check_condition, spark), dict[tuple[str, ...], dict[str, Predicate]]()
    for predicate in (own for node in walk(plan) for own in getattr(node, "predicates", ()) if not _is_plain(own)):
        by_scope.setdefault(predicate.repeated, {})[predicate.conjunct.text] = predicate
    for predicates in by_scope.values():
        _check_predicates(spark, list(predicates.values()), matches(plan)[0])
        type_of = partial(_type_of_column, matches(plan)[0])
        tests = (tests_of_constants(predicate.conjunct, type_of) for predicate in predicates.values())
        require_all(spark, dict(chain.from_iterable(tests)))
    for pushed in _distinct_filters(plan):
        fields = schema.fields(pushed.of_vertex).fields
        if pushed.equalities:
            properties = replace(pushed, name=None, conjuncts=())
            check(" ".join(own.text for own in pushed.equalities), fields, partial(_condition, properties, schema))
        elif pushed.name is None:
            what = f"new_edges, over the columns {listing(schema.edge.names)},"
            check(what, fields, partial(_condition, pushed, schema))


def _could_pass(pushed: PushedFilter, catalog: Catalog, summary: Summary) -> bool:
    """By the ranges of one segment's columns."""

    def lookup(node: exp.Expression) -> Field | None:
        if not isinstance(node, exp.Column) or len(node.parts) != (1 if pushed.name is None else 2):
            return None
        return replace(catalog, summary=summary).field(pushed.of_vertex, 0, node.name)

    return not any(rules_out(conjunct.tree, lookup) for conjunct in pushed.conjuncts)


def _condition(pushed: PushedFilter, schema: GraphSchema) -> Column:
    """Over a struct with the element's name, or else over its columns."""
    names = schema.fields(pushed.of_vertex).names
    held = column if pushed.name is None else column(pushed.name).getField
    equalities = [held(names[equality.column]) == sql.lit(equality.value) for equality in pushed.equalities]
    return reduce(and_, equalities, sql.expr(all_of(conjunct.text for conjunct in pushed.conjuncts)))


def _passing(state: GraphState, pushed: PushedFilter, segments: Sequence[int], missed: frozenset[int] | None) -> Any:
    """From mapped files; or for just the partitions that `missed` theirs, from what Spark keeps."""
    table = element_table(
        state.built_on_driver or state.built,
        state.schema,
        pushed.of_vertex,
        pushed.columns,
        pushed.labels,
        segments,
        missed is None,
        only=missed,
        spark=state.spark if state.built_on_driver else None,
    )
    names = state.schema.fields(pushed.of_vertex).names
    values = [sql.col(column_name(at)).alias(names[at]) for at in pushed.columns]
    values = values if pushed.name is None else [sql.struct(*values).alias(pushed.name)]
    place = sql.col("_stwig_place")
    return (
        table.select(sql.col("place").alias("_stwig_place"), *values)
        .where((place < 0) | _condition(pushed, state.schema))
        .select(place)
    )


def _for_arrow(state: GraphState, filters: Sequence[PushedFilter], segments: list[list[int]]) -> Iterator[ArrowFilter]:
    for number, (pushed, own) in enumerate(zip(filters, segments)):
        with suppress(NotForArrow):
            conditions = ArrowConditions(state.spark, state.schema.fields(pushed.of_vertex))
            if own:
                yield ArrowFilter(number, conditions.of(pushed), pushed.of_vertex, pushed.columns, pushed.labels, own)


def evaluate_filters(state: GraphState, filters: Sequence[PushedFilter]) -> Filtered:
    """Arrow's in one job, and Spark's in another."""
    graph = state.built
    segments = [
        [at for at, segment in enumerate(graph.segments) if _could_pass(pushed, state.catalog, segment.summary)]
        for pushed in filters
    ]

    def packed(numbers: dict[int, frozenset[int] | None]) -> list[Any]:
        tables = {number: _passing(state, filters[number], segments[number], own) for number, own in numbers.items()}
        if state.built_on_driver:
            places = {number: as_arrow(table).to_batches() for number, table in tables.items()}
            return [row for number, own in places.items() for row in packed_places(number, POSITION_BITS, own)]
        rows = (own.mapInArrow(partial(pack_places, at, POSITION_BITS), PACKED_SCHEMA) for at, own in tables.items())
        return union(rows).collect()

    def evaluated(numbers: dict[int, frozenset[int] | None]) -> list[Any]:
        return state.runtime.run("evaluate conditions", partial(packed, numbers)) if numbers else []

    by_arrow = list(_for_arrow(state, filters, segments))
    rows = evaluated(
        {number: None for number, own in enumerate(segments) if own and all(it.number != number for it in by_arrow)}
    )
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
