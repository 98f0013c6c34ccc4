from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.physical.query import Delta
from stwig_spark.planner.traversal import rewrite


def split_new_edges(plan: Node) -> Node:
    """The rows that need a new edge are split by the first pattern edge that takes one: a delta query for each.

    These sets are disjoint and miss no row. They stay in one `Match`, so that they share their scans.

    >>> from tests.support.plans import bound
    >>> split_new_edges(bound("(a)-->(b)-->(c)-->(a)", new_edges="day = 1")).child.deltas
    (Delta(new=0, old=()), Delta(new=1, old=(0,)), Delta(new=2, old=(0, 1)))
    """
    return rewrite(plan, _split)


def _split(node: Node) -> Node:
    if not (isinstance(node, Match) and node.new_edges) or node.searches_paths:
        return node
    return replace(node, deltas=tuple(Delta(new, tuple(range(new))) for new in range(len(node.pattern.edges))))
