"""A graph's tables under the names that GraphFrames requires."""

from __future__ import annotations

from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, StwigError, optional_module
from stwig_spark.failures import is_from_spark
from stwig_spark.storage.tables.schema import GraphSchema, column


def _with(table: Any, replaced: dict[int, tuple[str, Column]]) -> Any:
    names = [replaced[at][0] if at in replaced else name for at, name in enumerate(table.columns)]
    if taken := [name for name in names if names.count(name) > 1]:
        raise GraphDataError(f"GraphFrames needs the column name {taken[0]!r} for ids; rename yours")
    values = (replaced[at][1] if at in replaced else column(name) for at, name in enumerate(table.columns))
    return table.select(*(value.alias(name) for value, name in zip(values, names)))


def to_graphframe(schema: GraphSchema, vertices: Any, edges: Any) -> Any:
    graphframes = optional_module("graphframes", "graphframes")
    at = 1 if schema.typed else schema.id
    id = column(vertices.columns[at])
    vertices = _with(vertices.where(id.isNotNull()), {at: ("id", sql.struct("label", id) if schema.typed else id)})
    source, target = column(edges.columns[schema.src]), column(edges.columns[schema.dst])
    forward = _with(edges, {schema.src: ("src", source), schema.dst: ("dst", target)})
    backward = _with(edges.where(source != target), {schema.src: ("src", target), schema.dst: ("dst", source)})
    try:
        return graphframes.GraphFrame(vertices, forward if schema.directed else forward.union(backward))
    except Exception as error:
        if not (is_from_spark(error) or isinstance(error, TypeError)):
            raise
        raise StwigError(
            "GraphFrames needs its jar; start Spark with --packages io.graphframes:graphframes-..."
        ) from error
