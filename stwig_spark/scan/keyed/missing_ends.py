"""Counting the edges that a scan with a key leaves out, since it was told to drop those that lack an end."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.storage.blocks.stand_ins import KEEP, Dangling, report_left_out, shown_id
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.schema import GraphSchema, column
from stwig_spark.storage.tables.vertex_names import name_prefix


def edges_left_out(logs: Mapping[str, RowLog], schema: GraphSchema, missing_ends: str) -> int:
    """Of the whole graph. Under "error" there must be none."""
    if missing_ends == KEEP:
        return 0
    edges, vertices = logs["edges"], logs.get("vertices")
    ends = edges.table().select(*map(column, edges.stored.ends)).toDF("source", "target").dropna(how="all")
    rowless = [name_prefix(table.tag) for table in schema.vertex_tables if not table.has_rows]
    missing = [sql.lit(None)]
    ids: Any = vertices and vertices.table().select(column(vertices.stored.key[0]))
    for end in ("source", "target") if vertices else ():
        ends = ends.join(ids.toDF(f"known_{end}"), sql.col(end) == sql.col(f"known_{end}"), "left")
        is_lost = reduce(
            and_, (~sql.col(end).startswith(prefix) for prefix in rowless), sql.col(f"known_{end}").isNull()
        )
        missing.append(sql.when(is_lost, sql.col(end)))
    has_null, lost = sql.expr("source IS NULL OR target IS NULL"), sql.coalesce(*missing).cast("string")
    nulls, dangling, example = ends.agg(
        sql.count_if(has_null), sql.count_if(~has_null & lost.isNotNull()), sql.min(lost)
    ).first()
    report_left_out(missing_ends, Dangling(dangling, shown_id(example, schema.typed)), nulls)
    return nulls + dangling
