from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Distinct, Limit, Match, Node, Project, Union
from stwig_spark.planner.traversal import rewrite, with_children


def push_limit(plan: Node) -> Node:
    """The search stops once it has enough rows, unless a node above it may turn them away.

    The `Limit` stays, since each task stops by itself.

    >>> from tests.support.plans import bound, show
    >>> show(push_limit(bound("(a)-->(b)", limit=5)))
    Limit 5
      Project a, b
        Match (a)-->(b)
          limit: 5
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if isinstance(node, Limit) and node.end is not None:
        return replace(node, child=_stopping_at(node.child, node.end))
    return node


def _stopping_at(node: Node, rows: int) -> Node:
    if isinstance(node, Match):
        return replace(node, limit=rows)
    if isinstance(node, Project | Union):
        return with_children(node, lambda child: _stopping_at(child, rows))
    if isinstance(node, Distinct) and node.most_repeats:
        # This many rows hold that many occurrences, if there are so many.
        return replace(node, child=_pushed(Limit(node.child, rows * node.most_repeats)))
    return node
