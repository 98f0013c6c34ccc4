"""The nodes that need only their child's rows, as DataFrame operations."""

from __future__ import annotations

from typing import Any

from pyspark.sql import Window
from pyspark.sql import functions as sql

from stwig_spark.execution.columns import Columns
from stwig_spark.language.elements import ALL_SHORTEST
from stwig_spark.language.expr import all_of
from stwig_spark.language.motif import DOUBLED_ENDS
from stwig_spark.planner.nodes import (
    Aggregate,
    Choose,
    Computed,
    Distinct,
    Fields,
    Filter,
    Form,
    Node,
    Project,
    Sort,
    Unwind,
)
from stwig_spark.planner.predicates import spark_condition
from stwig_spark.planner.traversal import matches
from stwig_spark.storage.tables.hashing import comparable_sql
from stwig_spark.text import backticked

SPARK_LIMIT = 2**31 - 1


def limited(table: Any, rows: int) -> Any:
    """Spark's own limit takes 32 bits. It cuts in one partition, and past that so do we, where row ids count up."""
    if rows <= SPARK_LIMIT:
        return table.limit(rows)
    return table if rows >= 2**63 - 1 else table.repartition(1).where(sql.monotonically_increasing_id() < rows)


def skipped(table: Any, rows: int) -> Any:
    if rows > SPARK_LIMIT:
        return table.coalesce(1).where(sql.monotonically_increasing_id() >= rows)
    return table.offset(rows) if rows else table


def applied(table: Any, node: Node) -> Any:
    if isinstance(node, Filter):
        return _filtered(table, node)
    if isinstance(node, Project):
        table = Columns(node).selected(table, node.expressions, node.extends)
        is_doubled = Computed.of(DOUBLED_ENDS) in node.expressions
        return _doubled(table, matches(node)[0].catalog.schema.directed) if is_doubled else table
    if isinstance(node, Aggregate):
        return _grouped(table, node)
    if isinstance(node, Unwind):
        return table.selectExpr("*", f"explode({node.source}) AS {backticked(node.name)}")
    if isinstance(node, Sort):
        keys = ((sql.expr(key.text), descends) for key, descends in node.keys)
        return table.sort(*(key.desc_nulls_first() if descends else key.asc_nulls_last() for key, descends in keys))
    assert isinstance(node, Distinct | Choose)
    return _distinct(table, node) if isinstance(node, Distinct) else _chosen(table, node)


def _grouped(table: Any, node: Aggregate) -> Any:
    measures = [f"{measure.sql} AS {backticked(measure.name)}" for measure in node.measures]
    names, columns = [key.name for key in node.keys], Columns(node)
    if not node.keys:
        return table.selectExpr(*measures)
    if isinstance(node.keys[0], Fields):  # of `count_by`; the child has it first, and it may be named `count`
        groups = table.toDF("key", *table.columns[1:]).groupBy("key")
        return groups.agg(*map(sql.expr, measures)).toDF(*names, "count")
    if not measures:
        return columns.selected(table, node.keys).distinct()
    computed = [key for key in node.keys if isinstance(key, Computed) and not key.is_passed_on]
    table = columns.selected(table, computed, extends=True) if computed else table
    return table.groupBy(*map(backticked, names)).agg(*map(sql.expr, measures))


def _filtered(table: Any, node: Filter) -> Any:
    """The user's text runs as it was written, over a struct for each name."""
    read: dict[str, set[int]] = {}
    for fields in (fields for predicate in node.predicates for fields in predicate.reads):
        read.setdefault(fields.name, set()).update(fields.columns)
    structs = [Fields(name, tuple(sorted(columns)), form=Form.READABLE) for name, columns in read.items()]
    condition = all_of(map(spark_condition, node.predicates))
    if not structs:
        return table.where(condition)
    return Columns(node).selected(table, structs, extends=True).where(condition).drop(*read)


def _distinct(table: Any, node: Distinct) -> Any:
    if node.by_occurrence:
        vertices = len(matches(node)[0].pattern.vertices) if node.ignores_edges else None
        return table.dropDuplicates(Columns(node).canonical[:vertices])
    names, plain = table.columns, table.toDF(*(f"c{at}" for at in range(len(table.columns))))
    keys = [comparable_sql(field.name, field.dataType) for field in plain.schema]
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


def _chosen(table: Any, node: Choose) -> Any:
    (match,), (start, end, length, route, is_new) = matches(node), Columns(node).for_choice
    assert match.pattern.selector
    order = [length] if match.pattern.selector.kind == ALL_SHORTEST else [length, route]
    ranked = table.withColumn("_stwig_rank", sql.rank().over(Window.partitionBy(start, end).orderBy(*order)))
    chosen = ranked.where(sql.col("_stwig_rank") == 1)
    return chosen.where(is_new == 1) if match.new_edges else chosen
