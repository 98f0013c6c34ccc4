"""Running a logical plan. A `Match` goes to its strategy; every other node is a DataFrame operation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import Window
from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.engine.filters import optimise_and_filter
from stwig_spark.engine.matching import Found, run_query
from stwig_spark.engine.results import Columns, true_count
from stwig_spark.engine.state import GraphState
from stwig_spark.errors import warn
from stwig_spark.logical.lowering import query_of, seeds_of, sink_of
from stwig_spark.logical.nodes import (
    Aggregate,
    Choose,
    Distinct,
    Fields,
    Filter,
    Limit,
    Match,
    Node,
    Project,
    Union,
    branches,
    matches,
    walk,
)
from stwig_spark.logical.predicates import spark_condition
from stwig_spark.pattern.elements import ALL_SHORTEST
from stwig_spark.physical.path_estimates import path_rows
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.strategies.context import Context
from stwig_spark.strategies.reader import Conditions
from stwig_spark.tables.local import local_table

SPARK_LIMIT = 2**31 - 1
_DRAINED_LIMIT = 1_000_000


class Executor(ABC):
    """It leaves open where a `Match` finds its rows."""

    def __init__(self, runtime: ClusterRuntime, bound: Node, plan: Node) -> None:
        self.runtime, self.bound, self.plan = runtime, bound, plan

    @abstractmethod
    def found(self, match: Match, schema: Any = None) -> Found: ...

    def result(self) -> Any:
        """A DataFrame, or for a plain count an `int`, which may pass 64 bits."""
        is_count = isinstance(self.bound, Aggregate) and self.bound.key is None
        return self.number(self.plan) if is_count else self.table(self.plan)

    def number(self, node: Node) -> int:
        if isinstance(node, Match):
            return self.found(node).total(node.limit)
        assert isinstance(node, Aggregate)
        if not node.sums:
            return self.runtime.run("count the rows", self.table(node.child).count)
        total = 0
        for part in branches(node.child):
            total += self.number(part)
            if node.at_most is not None and total >= node.at_most:
                return node.at_most
        return total

    def table(self, node: Node) -> Any:
        if isinstance(node, Match):
            return self._matched(node)
        if isinstance(node, Union):
            tables = [self.table(child) for child in node.children] or [self.runtime.spark.range(0).select()]
            return union_by_name(tables) if node.by_name else union(tables)
        table = self.table(node.child)
        if isinstance(node, Filter):
            return _filtered(table, node)
        if isinstance(node, Choose):
            return _chosen(table, node)
        if isinstance(node, Project):
            columns = Columns(node)
            return table.select(*map(columns.of, node.expressions))
        if isinstance(node, Distinct):
            return table.dropDuplicates(Columns(node).canonical) if node.by_occurrence else table.distinct()
        if isinstance(node, Limit):
            return _limited(table, node.rows)
        assert node.key is not None
        if node.sums:
            return table.toDF("key", "count").groupBy("key").sum("count").toDF(node.key.name, "count")
        return table.toDF("key").groupBy("key").count().toDF(node.key.name, "count")

    def _matched(self, match: Match) -> Any:
        columns = Columns(match)
        schema = columns.schema()
        found = self.found(match, schema)
        tables = found.tables if match.limit is None or match.limit > _DRAINED_LIMIT else map(_drained, found.tables)
        table = union(list(tables)) if found.tables else local_table(self.runtime.spark, found.results, schema)
        if match.key is None:
            return table
        totals = table.groupBy(columns.of(match.key).alias("key")).agg(sql.sum("found").alias("found"))
        return totals.select("key", true_count(sql.col("found"), found.symmetry)).toDF(match.key.name, "count")


class BuiltExecutor(Executor):
    def __init__(
        self,
        state: GraphState,
        bound: Node,
        strategy: str = "auto",
        analyze: bool = False,
        contexts: list[Context] | None = None,
    ) -> None:
        """`contexts` gets each `Match`'s. Only `explain` keeps them, since a trace holds what was gathered."""
        self._state, self._strategy, self._analyze, self._contexts = state, strategy, analyze, contexts
        plan, self._filtered = optimise_and_filter(state, bound)
        super().__init__(state.runtime, bound, plan)

    def context(self, match: Match) -> Context:
        """`auto` starts on the driver's copy of a small graph."""
        state, filtered = self._state, self._filtered
        conditions = Conditions(filtered.bitmaps, filtered.passing, seeds_of(match))
        query, sink = query_of(match, filtered.numbers), sink_of(match)
        context = Context(state.built, state.statistics, query, sink, conditions, analyze=self._analyze)
        copy = state.driver_copy() if self._strategy == "auto" else None
        context = replace(context, graph=copy, on_executors=context) if copy else context
        if self._contexts is not None:
            self._contexts.append(context)
        return context

    def found(self, match: Match, schema: Any = None) -> Found:
        context = self.context(match)
        gives_all_rows = not any(isinstance(node, Aggregate | Limit) for node in walk(self.bound))
        if gives_all_rows and not match.new_edges and not match.window:
            estimates = context.estimate(context.seeds)
            _warn_if_astronomical(path_rows(estimates) if match.searches_paths else estimates.rows)
        return run_query(context, self._strategy, schema)


def _warn_if_astronomical(rows: float) -> None:
    if rows > limits.ASTRONOMICAL_ROWS:
        warn(f"this pattern may have some {rows:.0e} rows; consider `count`, a `limit`, or `unique=True`")


def _drained(table: Any) -> Any:
    """Spark kills a Python worker that it stops reading from, and a new one takes a second. A sort reads to the end."""
    return table.sortWithinPartitions(sql.monotonically_increasing_id())


def _filtered(table: Any, node: Filter) -> Any:
    """The user's text runs as it was written, over a struct for each name."""
    read: dict[str, set[int]] = {}
    for fields in (fields for predicate in node.predicates for fields in predicate.reads):
        read.setdefault(fields.name, set()).update(fields.columns)
    columns = Columns(node)
    structs = [columns.of(Fields(name, tuple(sorted(own)))) for name, own in read.items()]
    conditions = (sql.expr(spark_condition(own)) for own in node.predicates)
    return table.select("*", *structs).where(reduce(and_, conditions)).drop(*read)


def _chosen(table: Any, node: Choose) -> Any:
    (match,), (start, end, length, route, is_new) = matches(node), Columns(node).for_choice
    assert match.pattern.selector
    order = [length] if match.pattern.selector.kind == ALL_SHORTEST else [length, route]
    ranked = table.withColumn("_stwig_rank", sql.rank().over(Window.partitionBy(start, end).orderBy(*order)))
    chosen = ranked.where(sql.col("_stwig_rank") == 1)
    return chosen.where(is_new == 1) if match.new_edges else chosen


def _limited(table: Any, rows: int) -> Any:
    """Spark's own limit takes 32 bits. It cuts in one partition, and past that so do we, where row ids count up."""
    if rows <= SPARK_LIMIT:
        return table.limit(rows)
    return table if rows >= 2**63 - 1 else table.repartition(1).where(sql.monotonically_increasing_id() < rows)
