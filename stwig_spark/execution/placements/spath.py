"""SPath (Zhao and Han, VLDB 2010): neighbourhood signatures narrow the candidates, and paths order the join."""

from __future__ import annotations

from stwig_spark.execution.placements import stwig
from stwig_spark.execution.reducers import signatures
from stwig_spark.execution.reducers.exploration import explore
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.spath_order import cover_with_paths, join_order, stwigs_in_order
from stwig_spark.sources.built.source import Context, DistributedPlan


def path_order(context: Context, bindings: Bindings) -> list[int]:
    query, sizes = context.query, context.estimate(bindings).candidates
    cover = cover_with_paths(query, sizes, context.graph.indexes["spath"].details["radius"])
    context.trace.note(paths=[[query.names[vertex] for vertex in path] for path in cover])
    return join_order(cover, sizes)


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    bindings = signatures.filter_candidates(context, bindings)
    order = path_order(context, bindings)
    return stwig.join(context, explore(context, bindings, stwigs_in_order(context.query, order)), order)
