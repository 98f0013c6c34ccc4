"""The search of the rows that a slice has received: a walk of a fixed pattern's edges, or a path search."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import Owned
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.paths.planning import plan_path_searches
from stwig_spark.search.paths.running import PathSearch
from stwig_spark.search.slices import EdgeRows, Slice, VertexRows
from stwig_spark.search.walking import EdgeWalk

SliceTask = EdgeWalk | PathSearch


def slice_searches(
    query: Query,
    sink: Sink,
    edges: EdgeRows,
    vertices: VertexRows | None,
    recorded: int,
    space: Workspace,
    owned: Owned,
    most_vertices: float = inf,
) -> Sequence[SliceTask]:
    vertices = vertices if recorded else None
    if vertices is not None and not len(vertices) and not query.keeps_unmatched:
        return []
    if query.paths:
        return plan_path_searches(query, sink, edges, vertices, recorded, space, owned.number, owned.end, most_vertices)
    if not len(edges):
        return []
    return EdgeWalk.of(Slice.of(edges, vertices, space), query, sink, recorded, space, owned)
