"""Spark's own joins of a pattern's relations. They need no Python worker, and a native engine can run them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.execution.relational import applied, limited
from stwig_spark.planner.nodes import Filter, Match
from stwig_spark.planner.outputs import named, outputs_read
from stwig_spark.planner.physical.aggregates import Aggregates
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import IDENTITY, SERIAL, Query
from stwig_spark.planner.physical.sinks import Groups, Output
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.watching import WatchedRuntime
from stwig_spark.search.walking import walk_symmetry
from stwig_spark.sources.relations import Relation, name_column, value_column
from stwig_spark.sources.source import MatchSource, NoRows


@dataclass(frozen=True)
class JoinedPlan:
    """`table` has a row for each match, with a `value_column` for each of the sink's outputs."""

    source: MatchSource
    table: Any
    symmetry: SymmetryConstraints

    def count(self) -> int:
        wanted = self.symmetry.needed_for(self.source.sink.limit)
        table = self.table if self.source.sink.limit is None else limited(self.table, int(wanted))
        runtime = self.source.runtime
        assert isinstance(runtime, WatchedRuntime)
        return runtime.run("count the joined rows", table.count)

    def rows(self, schema: t.StructType) -> Any:
        """As the sink would give them."""
        sink = self.source.sink
        keys = [_value(key, schema) for key in (sink.keys if isinstance(sink, Aggregates) else sink.outputs)]
        if isinstance(sink, Aggregates):
            return self._grouped(sink, keys, schema)
        if isinstance(sink, Groups):
            return self.table.select(*keys, sql.lit(1).alias("found"))
        return self.table.select(*keys)

    def _grouped(self, sink: Aggregates, keys: list[Column], schema: t.StructType) -> Any:
        """Each match is a group, unless the groups have other joins before them. A distinct vertex is a further key."""
        grouping, totals = self.source.match.grouping, {sink.weight: ("sum", sql.lit(1).cast("long"))}
        for function, argument in sink.reductions:
            value = sql.col(value_column(argument.element, argument.column))
            if function == "distinct":
                keys.append(value.alias(argument.name))
                totals[f"{argument.name}_settled"] = ("min", sql.lit(0).cast("long"))
            elif function == "count":
                totals[argument.name] = ("sum", value.isNotNull().cast("long"))
            else:
                # Spark sums a decimal that is no wider than it was far more quickly, and widens it by itself.
                is_wide_enough = isinstance(self.table.select(value).schema[0].dataType, t.DecimalType)
                totals[argument.name] = (
                    function,
                    value if is_wide_enough else value.cast(schema[argument.name].dataType),
                )
        table = self.table.select(*keys, *(value.alias(name) for name, (_, value) in totals.items()))
        if grouping and not grouping.is_direct:
            merged = (sql.call_function(function, sql.col(name)).alias(name) for name, (function, _) in totals.items())
            table = table.groupBy(*table.columns[: len(keys)]).agg(*merged).where(sql.col(sink.weight) > 0)
        return table.select(*schema.names)


def _value(output: Output, schema: t.StructType) -> Column:
    value = sql.col(value_column(output.element, output.column))
    return (value.cast(schema[output.name].dataType) if output.column < 0 else value).alias(output.name)


def _chained(relations: Sequence[Relation]) -> Any:
    """The smallest first, and then each time one that is tied most closely to what has been joined."""
    waiting = sorted(relations, key=lambda relation: (relation.is_negated, relation.rows))
    table, bound = waiting[0].table, set(waiting.pop(0).vertices)

    def looseness(relation: Relation) -> tuple[bool, bool, int]:
        new = set(relation.vertices) - bound
        return relation.is_negated and bool(new), bound.isdisjoint(relation.vertices), len(new) + relation.is_negated

    while waiting:
        relation = waiting.pop(min(range(len(waiting)), key=lambda at: looseness(waiting[at])))
        shared = [name_column(vertex) for vertex in relation.vertices if vertex in bound]
        table = table.join(relation.table, shared or sql.lit(True), "left_anti" if relation.is_negated else "inner")
        bound.update(relation.vertices)
    return table


def _are_apart(query: Query, one: int, other: int) -> Column:
    if one < len(query.vertices):
        return sql.col(name_column(one)) != sql.col(name_column(other))

    def identity(element: int) -> Column:
        ends = list(map(name_column, query.named_edges[element].ends))
        parts = [sql.least(*ends), sql.greatest(*ends), sql.col(value_column(element, SERIAL))]
        return sql.struct(*(part.alias(f"part{at}") for at, part in enumerate(parts)))

    return identity(one) != identity(other)


def _kept_apart(match: Match, query: Query) -> Iterator[tuple[int, int]]:
    yield from combinations(range(len(query.vertices)), 2) if query.injective else ()
    yield from ((match.element_names.index(one), match.element_names.index(other)) for one, other in match.apart)
    yield from (test.elements for test in query.comparisons if test.left.column in (SERIAL, IDENTITY))


def plan(source: MatchSource, bindings: Bindings) -> JoinedPlan:
    """Comparisons run as the user wrote them. Only what cannot fail lies below the barrier."""
    match, query, sink = source.match, source.query, source.sink
    compared = tuple(predicate for predicate in match.predicates if predicate.comparisons)
    symmetry, apart = (
        walk_symmetry(query, sink) if query.unique else SymmetryConstraints(),
        {*_kept_apart(match, query)},
    )
    read = named(outputs_read(match, [fields for predicate in compared for fields in predicate.reads]))
    numbered = (Output(at, SERIAL) for pair in (*apart, *symmetry.pairs) for at in pair if not match.is_vertex(at))
    needs: dict[int, set[int]] = {}
    for output in (*sink.outputs, *read, *numbered):
        needs.setdefault(output.element, set()).add(output.column)
    relations = source.relations(bindings, needs)
    if any(relation is None for relation in relations):
        raise NoRows
    table = _chained([relation for relation in relations if relation])

    def identity(element: int) -> Column:
        return sql.col(name_column(element) if match.is_vertex(element) else value_column(element, SERIAL))

    tests = [
        *(_are_apart(query, *pair) for pair in sorted(apart)),
        *(identity(a) < identity(b) for a, b in symmetry.pairs),
    ]
    table = table.where(reduce(lambda left, right: left & right, tests)) if tests else table
    if compared:
        table = table.withColumns(
            {output.name: sql.col(value_column(output.element, output.column)) for output in read}
        )
        flat = replace(match, outputs=read, counts=False, key=None, grouping=None)
        table = applied(table, Filter(flat, compared))
    # Spark would move a condition from above down to rows that are in no match, on which it may fail.
    return JoinedPlan(source, table.where(sql.monotonically_increasing_id() >= 0), symmetry)
