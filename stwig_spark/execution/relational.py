"""A query's nodes as DataFrame operations."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.planner.nodes import GroupBy, Named, Page, Select, Sort, Unwind, Where
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import backticked

SPARK_LIMIT = 2**31 - 1


def limited(table: Any, rows: int) -> Any:
    """Spark's own limit takes 32 bits. It cuts in one partition, and past that so do we, where row ids count up."""
    if rows <= SPARK_LIMIT:
        return table.limit(rows)
    return table if rows >= 2**63 - 1 else table.repartition(1).where(sql.monotonically_increasing_id() < rows)


def _aliased(columns: Named) -> list[str]:
    return [text if text == backticked(name) else f"{text} AS {backticked(name)}" for name, text in columns]


def _selected(table: Any, node: Select) -> Any:
    # Spark would put a setting in the place of `${...}`.
    if any("${" in name for name, _ in node.columns):
        return table.selectExpr(*(text for _, text in node.columns)).toDF(*(name for name, _ in node.columns))
    return table.selectExpr(*["*"] * node.extends, *_aliased(node.columns))


def _grouped(table: Any, node: GroupBy) -> Any:
    measures = _aliased(tuple((own.name, own.sql) for own in node.measures))
    if not measures:
        return table.selectExpr(*_aliased(node.keys)).distinct()
    if not node.keys:
        return table.selectExpr(*measures)
    computed = tuple((name, text) for name, text in node.keys if text != backticked(name))
    table = table.selectExpr("*", *_aliased(computed)) if computed else table
    return table.groupBy(*(backticked(name) for name, _ in node.keys)).agg(*map(sql.expr, measures))


def applied(table: Any, node: Select | Where | Unwind | GroupBy | Sort | Page, number: Callable[[str], int]) -> Any:
    """`number` works out SQL that reads no column."""
    if isinstance(node, Select):
        return _selected(table, node)
    if isinstance(node, Where):
        return table.where(node.condition)
    if isinstance(node, Unwind):
        return table.selectExpr("*", f"explode({node.source}) AS {backticked(node.name)}")
    if isinstance(node, GroupBy):
        return _grouped(table, node)
    if isinstance(node, Sort):
        keys = ((sql.expr(text), descends) for text, descends in node.keys)
        return table.sort(*(key.desc_nulls_first() if descends else key.asc_nulls_last() for key, descends in keys))
    skip = node.skip if isinstance(node.skip, int) else number(node.skip)
    if skip > SPARK_LIMIT:
        table = table.coalesce(1).where(sql.monotonically_increasing_id() >= skip)
    elif skip:
        table = table.offset(skip)
    return table if node.limit is None else limited(table, number(node.limit))


def with_nulls_allowed(table: Any) -> Any:
    """Arrow refuses a null struct that has a field which cannot be null."""
    relaxed = t.StructType.fromJson(
        json.loads(re.sub(r'"(nullable|containsNull)":false', r'"\1":true', table.schema.json()))
    )
    is_nested = any(own.nullable and own.dataType != new.dataType for own, new in zip(table.schema, relaxed))
    return table.select(*(column(own.name).cast(own.dataType) for own in relaxed)) if is_nested else table
