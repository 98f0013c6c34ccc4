"""Running a logical plan. A `Match` goes to its strategy; every other node is a DataFrame operation."""

from __future__ import annotations

import re
import zlib
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

import pyarrow.compute as pc
from pyspark.sql import Window
from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.engine.filters import optimise_and_filter
from stwig_spark.engine.matching import Found, run_query
from stwig_spark.engine.relational import applied, limited, with_nulls_allowed
from stwig_spark.engine.results import Columns, true_count
from stwig_spark.engine.starts import Starts
from stwig_spark.engine.state import GraphState
from stwig_spark.errors import PatternError, warn
from stwig_spark.failures import explanation, is_from_spark
from stwig_spark.logical.lowering import query_of, seeds_of, sink_of
from stwig_spark.logical.nodes import (
    Aggregate,
    Argument,
    Choose,
    Distinct,
    Fields,
    Filter,
    Join,
    Limit,
    Match,
    Node,
    Page,
    Project,
    Select,
    Single,
    Start,
    Union,
    branches,
    matches,
    sql_of,
    walk,
)
from stwig_spark.logical.predicates import spark_condition
from stwig_spark.logical.sql import is_volatile
from stwig_spark.pattern.elements import ALL_SHORTEST
from stwig_spark.physical.path_estimates import path_rows
from stwig_spark.physical.reductions import too_many
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.strategies.context import Context
from stwig_spark.strategies.reader import Conditions
from stwig_spark.tables.local import local_table
from stwig_spark.tables.snapshots import snapshot
from stwig_spark.text import backticked

_DRAINED_LIMIT = 1_000_000


class Executor:
    """It leaves open where a `Match` finds its rows."""

    def __init__(self, runtime: ClusterRuntime, bound: Node, plan: Node) -> None:
        self.runtime, self.bound, self.plan = runtime, bound, plan
        self._starts = Starts()
        self._arguments: list[Any] = []  # the left sides of the joins that feed the node at hand

    def found(self, match: Match, schema: Any = None) -> Found:
        raise NotImplementedError

    def result(self) -> Any:
        """A DataFrame, or for a plain count an `int`, which may pass 64 bits."""
        is_count = isinstance(self.bound, Aggregate) and self.bound.key is None
        if not isinstance(self.bound, Select):
            return self.number(self.plan) if is_count else self.table(self.plan)
        try:
            table = self.table(self.plan)
            _ = table.schema  # Spark Connect would not analyse it until it is used
            return table
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise PatternError(f"Spark does not support what this query asks: {explanation(error)}") from None

    def rows(self) -> int:
        """Of a count, or in a query's result."""
        found = self.result()
        return found if isinstance(found, int) else self.runtime.run("count the rows", found.count)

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
        if isinstance(node, Single):
            return self.runtime.spark.sql("SELECT 1 AS _stwig_row")
        if isinstance(node, Argument):
            return self._arguments[-1].select(*map(backticked, node.columns)).distinct()
        if isinstance(node, Join):
            return self._joined(node)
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
            if matches(node)[0].in_query:
                return table.selectExpr(*map(columns.as_sql, node.expressions))
            return table.select(*map(columns.of, node.expressions))
        if isinstance(node, Distinct):
            return table.dropDuplicates(Columns(node).canonical) if node.by_occurrence else table.distinct()
        if isinstance(node, Limit):
            return limited(table, node.rows)
        if not isinstance(node, Aggregate):
            return applied(table, node, self._evaluated)
        assert node.key is not None
        if node.sums:
            return table.toDF("key", "count").groupBy("key").sum("count").toDF(node.key.name, "count")
        return table.toDF("key").groupBy("key").count().toDF(node.key.name, "count")

    def _evaluated(self, text: str) -> int:
        return self.runtime.run("work out SKIP or LIMIT", self.table(Single()).selectExpr(text).first)[0]

    def _joined(self, join: Join) -> Any:
        left = self.table(join.children[0])
        known = {start: self._starts.known(start, join.children[0]) for start in join.starts}
        if join.feeds or any(keys is None for keys in known.values()):
            left, rows = self._settled(left, join)
            for start in (own for own, keys in known.items() if keys is None):
                known[start] = self._values(start, left, rows)
        for start, values in known.items():
            if values is not None:
                self._starts.give(start, values)
        self._arguments += [left] * bool(join.feeds)
        right = self.table(join.children[1])
        del self._arguments[len(self._arguments) - bool(join.feeds) :]
        return left.join(right, sql.expr(join.condition), "left" if join.is_optional else "inner")

    def _settled(self, table: Any, join: Join) -> tuple[Any, Any]:
        """For rows that are read more than once. If they are few, the driver takes them, with their starts."""
        most, runtime = self.runtime.settings.tuning.driver_rows, self.runtime
        given, table = table, with_nulls_allowed(table)
        if _can_be_arrow(table.schema):
            starts = [f"{own.values} AS {_start_name(own)}" for own in join.starts]
            rows = runtime.run(
                "collect a clause's rows",
                lambda: as_arrow(table.selectExpr("*", *dict.fromkeys(starts)).limit(most + 1)),
            )
            if len(rows) <= most:
                return local_table(
                    runtime.spark, rows.select(table.columns).to_batches() if len(rows) else [], table.schema
                ), rows
        if not any(_may_differ(node) for node in walk(join.children[0])):
            return given, None
        copy, persisted = snapshot(runtime, table, runtime.parallelism)
        runtime.lend(persisted)
        return copy.toDF(*table.columns), None

    def _values(self, start: Start, left: Any, rows: Any) -> Any:
        """None if they are too many to narrow a search by."""
        if rows is not None:
            values = rows[_start_name(start)]
            return (pc.list_flatten(values) if start.is_array else values).drop_null()
        most = self.runtime.settings.tuning.binding_keys
        values = left.selectExpr(f"explode({start.values})" if start.is_array else start.values).distinct()
        found = self.runtime.run("collect a clause's vertices", lambda: as_arrow(values.limit(most + 1)))
        return found.column(0).drop_null() if len(found) <= most else None

    def _matched(self, match: Match) -> Any:
        match = self._starts.seeded(match) if match.in_query else match
        if match.counts and match.key is None:
            if (total := self.number(match)) >= 2**63:
                raise too_many()
            return self.runtime.spark.sql(f"SELECT * FROM VALUES ({total}L) AS counted(`count`)")
        columns = Columns(match)
        schema = columns.schema()
        found = self.found(match, schema)
        tables = found.tables if match.limit is None or match.limit > _DRAINED_LIMIT else map(_drained, found.tables)
        local = [local_table(self.runtime.spark, found.results, schema)] if found.results or not found.tables else []
        table = union([*tables, *local])
        if match.in_query and not found.tables:
            self._starts.record(match, found.results)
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

    def strategy_of(self, match: Match) -> str:
        """A query leaves its paths to `auto` if the strategy that it was given has no path search."""
        return match.strategy if match.in_query else self._strategy

    def context(self, match: Match) -> Context:
        """`auto` starts on the driver's copy of a small graph."""
        state, filtered = self._state, self._filtered
        conditions = Conditions(filtered.bitmaps, filtered.passing, seeds_of(match))
        query, sink = query_of(match, filtered.numbers), sink_of(match)
        context = Context(state.built, state.statistics, query, sink, conditions, analyze=self._analyze)
        copy = state.driver_copy() if self.strategy_of(match) == "auto" else None
        context = replace(context, graph=copy, on_executors=context) if copy else context
        if self._contexts is not None:
            self._contexts.append(context)
        return context

    def found(self, match: Match, schema: Any = None) -> Found:
        context = self.context(match)
        gives_all_rows = not any(isinstance(node, Aggregate | Limit) for node in walk(self.bound))
        if gives_all_rows and not match.in_query and not match.new_edges and not match.window:
            estimates = context.estimate(context.seeds)
            _warn_if_astronomical(path_rows(estimates) if match.searches_paths else estimates.rows)
        return run_query(context, self.strategy_of(match), schema)


def _start_name(start: Start) -> str:
    return f"_stwig_start_{zlib.crc32(start.values.encode()):x}"


def _can_be_arrow(schema: Any) -> bool:
    return not re.search(r"\bvoid\b|struct<>", schema.simpleString())


def _may_differ(node: Node) -> bool:
    """Whether it may give other rows when it is run again."""
    return isinstance(node, Limit | Page) or any(map(is_volatile, sql_of(node)))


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
