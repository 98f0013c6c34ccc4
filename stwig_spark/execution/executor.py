"""Running a logical plan. A `Match` goes to its strategy; every other node is a DataFrame operation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyspark.sql import Window
from pyspark.sql import functions as sql

from stwig_spark.execution.columns import Columns, true_count
from stwig_spark.execution.drain import Found
from stwig_spark.execution.relational import limited
from stwig_spark.language.elements import ALL_SHORTEST
from stwig_spark.language.expr import all_of
from stwig_spark.language.motif import DOUBLED_ENDS
from stwig_spark.planner.nodes import (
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
    children,
    matches,
)
from stwig_spark.planner.predicates import spark_condition
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.unions import union, union_by_name
from stwig_spark.storage.tables.hashing import comparable_sql
from stwig_spark.storage.tables.local import local_table
from stwig_spark.text import backticked

_DRAINED_LIMIT = 1_000_000


class Executor:
    def __init__(self, runtime: ClusterRuntime, bound: Node, plan: Node, search: Callable[[Match, Any], Found]) -> None:
        """`search` runs a `Match`, given the schema of its batches if it has any."""
        self.runtime, self.bound, self.plan, self._search = runtime, bound, plan, search

    def result(self) -> Any:
        """A DataFrame, or for a plain count an `int`, which may pass 64 bits."""
        is_count = isinstance(self.bound, Aggregate) and self.bound.key is None
        return self.number(self.plan) if is_count else self.table(self.plan)

    def rows(self) -> int:
        """Of a count, or in a query's result."""
        found = self.result()
        return found if isinstance(found, int) else self.runtime.run("count the rows", found.count)

    def number(self, node: Node) -> int:
        if isinstance(node, Match):
            return self._search(node, None).total(node.limit)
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
            return self.matched(node)
        if isinstance(node, Union):
            tables = [self.table(child) for child in node.children] or [self.runtime.spark.range(0).select()]
            return union_by_name(tables) if node.by_name else union(tables)
        (table,) = map(self.table, children(node))
        if isinstance(node, Filter):
            return _filtered(table, node)
        if isinstance(node, Choose):
            return _chosen(table, node)
        if isinstance(node, Project):
            columns = Columns(node)
            table = table.select(*map(columns.of, node.expressions))
            return (
                _doubled(table, matches(node)[0].catalog.schema.directed) if DOUBLED_ENDS in node.expressions else table
            )
        if isinstance(node, Distinct):
            return _distinct(table, node)
        if isinstance(node, Limit):
            return limited(table, node.rows)
        assert isinstance(node, Aggregate) and node.key is not None
        if node.sums:
            return table.toDF("key", "count").groupBy("key").sum("count").toDF(node.key.name, "count")
        return table.toDF("key").groupBy("key").count().toDF(node.key.name, "count")

    def of_found(self, match: Match, found: Found, schema: Any) -> Any:
        tables = found.tables if match.limit is None or match.limit > _DRAINED_LIMIT else map(_drained, found.tables)
        local = [local_table(self.runtime.spark, found.results, schema)] if found.results or not found.tables else []
        return union([*tables, *local])

    def matched(self, match: Match) -> Any:
        columns = Columns(match)
        schema = columns.schema()
        found = self._search(match, schema)
        table = self.of_found(match, found, schema)
        if match.key is None:
            return table
        totals = table.groupBy(columns.of(match.key).alias("key")).agg(sql.sum("found").alias("found"))
        return totals.select("key", true_count(sql.col("found"), found.symmetry)).toDF(match.key.name, "count")


def _drained(table: Any) -> Any:
    """Spark kills a Python worker that it stops reading from, and a new one takes a second. A sort reads to the end."""
    return table.sortWithinPartitions(sql.monotonically_increasing_id())


def _distinct(table: Any, node: Distinct) -> Any:
    if node.by_occurrence:
        vertices = len(matches(node)[0].pattern.vertices) if node.ignores_edges else None
        return table.dropDuplicates(Columns(node).canonical[:vertices])
    names, plain = table.columns, table.toDF(*(f"c{at}" for at in range(len(table.columns))))
    keys = [comparable_sql(own.name, own.dataType) for own in plain.schema]
    if keys == plain.columns:
        return plain.distinct().toDF(*names)
    keyed = plain.selectExpr("*", f"struct({', '.join(keys)}) AS key").dropDuplicates(["key"])
    return keyed.drop("key").toDF(*names)


def _doubled(table: Any, is_directed: bool) -> Any:
    """Twice for each of a motif's undirected edges that fits both ways: a loop, or any in an undirected graph."""
    keys = f"{backticked(DOUBLED_ENDS)}.col2"
    both_ways = f"{keys}[2 * _stwig_edge] = {keys}[2 * _stwig_edge + 1]" if is_directed else "true"
    count = f"size(filter(sequence(0, CAST(size({keys}) div 2 AS INT) - 1), _stwig_edge -> {both_ways}))"
    copies = sql.explode(sql.expr(f"sequence(1, shiftleft(1, {count}))")).alias("#copy")
    return table.select("*", copies).drop("#copy", DOUBLED_ENDS)


def _filtered(table: Any, node: Filter) -> Any:
    """The user's text runs as it was written, over a struct for each name."""
    read: dict[str, set[int]] = {}
    for fields in (fields for predicate in node.predicates for fields in predicate.reads):
        read.setdefault(fields.name, set()).update(fields.columns)
    columns = Columns(node)
    structs = [columns.of(Fields(name, tuple(sorted(own)))) for name, own in read.items()]
    condition = all_of(map(spark_condition, node.predicates))
    return table.select("*", *structs).where(condition).drop(*read)


def _chosen(table: Any, node: Choose) -> Any:
    (match,), (start, end, length, route, is_new) = matches(node), Columns(node).for_choice
    assert match.pattern.selector
    order = [length] if match.pattern.selector.kind == ALL_SHORTEST else [length, route]
    ranked = table.withColumn("_stwig_rank", sql.rank().over(Window.partitionBy(start, end).orderBy(*order)))
    chosen = ranked.where(sql.col("_stwig_rank") == 1)
    return chosen.where(is_new == 1) if match.new_edges else chosen
