"""A leg of which only the far end matters needs one trail to each vertex, and so visits each vertex once.

Its first steps, all but the last that the least length needs, are listed as ever. Each frame that they lead to is the
*root* of a depth-first traversal. Under a greatest length, a vertex is visited again if more edges are then left.
"""

from __future__ import annotations

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.compiler import helper
from stwig_spark.kernels.path_program import PathProgram, PathState


@helper
def _edges_left(state: PathState, depth: int) -> int:
    left = state.frames[depth, p.LEFT]
    return left if left < p.UNBOUNDED else 1


@helper
def begin_traversal(program: PathProgram, state: PathState, depth: int, leg: int) -> None:
    """At a root, before each of its edges.

    A plain edge that follows the leg may need the edge by which it left the root. So once the traversal has returned
    to the root, the remaining edges get another, which can return too.
    """
    kept = state.legs[leg]
    has_returned = state.visits[leg, state.frames[depth, p.VERTEX]] > kept[p.VISITS_FROM]
    if kept[p.TRAVERSALS] < program.legs[leg, p.TRAVERSES] and (has_returned or not kept[p.TRAVERSALS]):
        kept[p.VISITS_FROM], kept[p.TRAVERSALS] = kept[p.VISITS_UP_TO], kept[p.TRAVERSALS] + 1
        kept[p.VISITS_UP_TO] += _edges_left(state, depth)


@helper
def visit_number(state: PathState, depth: int, leg: int) -> int:
    """An edge from this frame is worth taking if its far end has a lower one."""
    return state.legs[leg, p.VISITS_FROM] + _edges_left(state, depth)
