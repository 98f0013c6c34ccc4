from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.lengths import expand
from stwig_spark.planner.nodes import Distinct, Filter, Match, Node, Project, Union
from stwig_spark.planner.traversal import is_query, rewrite


def expand_lengths(plan: Node) -> Node:
    """A pattern with variable lengths is the union of a fixed-length one for each choice of them.

    The nodes that read a match's columns go into each branch, since those columns differ between the branches.

    >>> from tests.support.plans import bound, show
    >>> show(expand_lengths(bound("(a)-[*1..2]->(b)", limit=5)))
    Limit 5
      Union
        Project a, b
          Match (a)-->(b)
        Project a, b
          Match (a)-->()-->(b)
    """
    return rewrite(plan, _expanded)


def _expanded(node: Node) -> Node:
    if isinstance(node, Match) and not node.searches_paths:
        fixed = tuple(replace(node, pattern=pattern) for pattern in expand(node.pattern))
        return fixed[0] if len(fixed) == 1 else Union(fixed)
    if isinstance(node, Filter | Distinct | Project) and isinstance(node.child, Union) and not node.child.by_name:
        return node if is_query(node) else Union(tuple(replace(node, child=part) for part in node.child.children))
    return node
