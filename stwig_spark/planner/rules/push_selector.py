from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Choose, Filter, Node
from stwig_spark.planner.predicates import is_on_the_ends
from stwig_spark.planner.traversal import matches, rewrite


def push_selector(plan: Node) -> Node:
    """The search chooses among the paths itself, breadth first, unless Spark must first test some of them.

    >>> from tests.support.plans import bound, show
    >>> from stwig_spark.planner.rules import search_paths
    >>> show(push_selector(search_paths(bound("ANY SHORTEST (a)-->+(b)"))))
    Project a, b
      Match ANY SHORTEST (a)-[*1..]->(b)
        selector: inside the search
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if not isinstance(node, Choose):
        return node
    (match,), predicates = matches(node), node.child.predicates if isinstance(node.child, Filter) else ()
    if not all(is_on_the_ends(predicate, match) for predicate in predicates):
        return node
    # Each choice of which paths are empty is searched by itself, and Spark then picks the best of the best.
    is_split = len(match.pattern.edges) - len(match.probes) > 1 and any(
        not group.repeats[0] for group in match.pattern.groups
    )
    match = replace(match, chooses=True, awaits_choice=is_split)
    child = Filter(match, predicates) if predicates else match
    return Choose(child) if is_split else child
