from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Fields, Match, Node, Project
from stwig_spark.planner.traversal import rewrite
from stwig_spark.sides import Side

_FEWEST_EDGES = 3  # with fewer, the pass that looks for parallel edges may cost more than it saves


def unname_edges(plan: Node) -> Node:
    """Without parallel edges, a query that reads none of its edges need only know that they exist.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import prove_apart
    >>> from stwig_spark.planner.rules import prune_variables
    >>> plan = queried("MATCH (a)-->(b)-->(c)-->(a) WHERE a <> b AND b <> c AND c <> a RETURN a", is_simple=True)
    >>> show(unname_edges(prune_variables(prove_apart(plan))).child.child)
    Match (a)-->(b)-->(c)-->(a)
    """
    return rewrite(plan, _unnamed)


def _unnamed(node: Node) -> Node:
    if not isinstance(node, Project) or not isinstance(match := node.child, Match) or not match.in_query:
        return node
    catalog, edges = match.catalog, match.pattern.edges
    if match.mode != "injective" or match.searches_paths or match.new_edges or not catalog.is_simple:
        return node
    fields = (*node.expressions, *(read for predicate in match.predicates for read in predicate.reads))
    vertices = tuple(name for name, variable in match.variables.items() if variable.side is Side.VERTEX)
    is_read = not all(isinstance(field, Fields) and field.name in vertices for field in fields)
    are_apart = len({frozenset((edge.source, edge.target)) for edge in edges}) == len(edges) >= _FEWEST_EDGES
    either_way = not (catalog.schema.directed and all(edge.directed for edge in edges))
    if is_read or not are_apart or match.pattern.array_names or not catalog.is_simple(either_way):
        return node
    pattern = replace(match.pattern, edges=tuple(replace(edge, name=None) for edge in edges), columns=vertices)
    return replace(node, child=replace(match, pattern=pattern))
