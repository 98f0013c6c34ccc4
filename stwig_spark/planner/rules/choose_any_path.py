from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.elements import ANY, Selector
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.traversal import rewrite


def choose_any_path(plan: Node) -> Node:
    """Where only the ends of a path matter, and not how many paths join them, a breadth-first search finds them.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import push_groups
    >>> from stwig_spark.planner.rules import search_paths
    >>> plan = push_groups(search_paths(queried("MATCH (a)-[p*]->(b) RETURN DISTINCT b.w")))
    >>> show(choose_any_path(plan).child.child.child)
    Match (a)-[p*1..]->(b)
      mode: trail
      selector: inside the search
      sink: one witness, by b.w
    """
    return rewrite(plan, lambda node: _chosen(node) if isinstance(node, Match) else node)


def _chosen(match: Match) -> Match:
    pattern = match.pattern
    if not (match.grouping and match.grouping.needs_witness_only) or len(pattern.groups) != 1 or pattern.selector:
        return match
    (group,) = pattern.groups
    is_one_path = len(pattern.arrows) == 1 and len(pattern.vertices) == len({group.left, group.right, *group.vertices})
    # With conditions between elements, or a long least length, the search for one path may have to backtrack.
    if not is_one_path or match.comparisons or match.loosened or match.apart or group.repeats[0] > 1:
        return match
    return replace(match, pattern=replace(pattern, selector=Selector(ANY, (group.left, group.right))), chooses=True)
