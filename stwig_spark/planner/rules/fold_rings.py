from __future__ import annotations

from collections import Counter
from dataclasses import replace
from math import inf

from stwig_spark.language.elements import PREV, Edge, Group, PatternGraph, Vertex
from stwig_spark.planner.filters import filter_of
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.physical.differences import StepGaps
from stwig_spark.planner.physical.query import Comparison
from stwig_spark.planner.traversal import rewrite
from stwig_spark.tuning import TUNING


def fold_rings(plan: Node) -> Node:
    """A ring whose edges are alike and in order is counted as one repeated edge, which is pruned by reachability.

    With a window the walk of a slice prunes well enough, and so that is left alone.

    >>> from tests.support.plans import bound, show
    >>> from stwig_spark.planner.rules import push_aggregates
    >>> from stwig_spark.planner.rules import push_predicates
    >>> plan = bound("(a)-[s]->(b)-[t]->(c)-[u]->(a)", "count", where="s.w < t.w AND t.w < u.w")
    >>> show(fold_rings(push_aggregates(push_predicates(plan))))
    Match (a)-[s]->(b)-[t]->(c)-[u]->(a)
      comparisons: s.w < t.w, t.w < u.w
      searched as: (a) (()-[s]->(b)){3} (a)
      sink: count
    """
    return rewrite(plan, lambda node: _folded(node) or node if isinstance(node, Match) else node)


def _is_plain_count(match: Match) -> bool:
    is_small = (
        getattr(match.catalog.summary, "edges", inf) <= TUNING.folded_ring_edges
    )  # a lazy graph's is not known yet
    is_narrowed = match.seeds or match.new_edges or match.window or match.pattern.negations or match.loosened
    is_simple = match.counts and not (match.key or match.unique or match.searches_paths or is_narrowed)
    return is_small and is_simple and (match.mode, match.strategy) == ("injective", "auto")


def _in_turn(match: Match) -> list[int] | None:
    """Its edges in the order of their arrows, from the one that is not compared with the edge before it."""
    pattern = match.pattern
    edges, size = pattern.edges, len(pattern.vertices)
    leaving = {
        edge.source: number for number, edge in enumerate(edges) if edge.directed and edge.name and not edge.hops
    }
    if not (2 < size == len(edges) == len(leaving) == len({edge.target for edge in edges})):
        return None
    compared = {frozenset(test.elements) for predicate in match.predicates for test in predicate.comparisons}
    pairs = ((number, leaving[edge.target]) for number, edge in enumerate(edges))
    order = [later for earlier, later in pairs if {size + earlier, size + later} not in compared][:1]
    while 0 < len(order) < size:
        order.append(leaving[edges[order[-1]].target])
    return order if len(set(order)) == size else None


def _as_step(test: Comparison, places: dict[int, int], element: int) -> Comparison | None:
    """If it is between an edge and the next."""
    left, right = (places.get(element, -2) for element in test.elements)
    if abs(left - right) != 1:
        return None
    return replace(
        test,
        left=replace(test.left, element=element, step=PREV if left < right else None),
        right=replace(test.right, element=element, step=None if left < right else PREV),
    )


def _folded(match: Match) -> Match | None:
    pattern = match.pattern
    if not _is_plain_count(match) or not (order := _in_turn(match)):
        return None
    kinds: list[tuple[Vertex | Edge, ...]] = [pattern.vertices, pattern.edges]
    if any(
        len({(element.labels, element.tables, filter_of(match, element)) for element in kind}) > 1 for kind in kinds
    ):
        return None
    first, size = pattern.edges[order[0]], len(order)
    start, inner = pattern.vertices[first.source], pattern.vertices[first.target]
    edge = replace(first, source=1, target=2, written_backwards=False)
    vertices, names = (start, Vertex(), inner), tuple(filter(None, (start.name, edge.name, inner.name)))
    ring = PatternGraph(vertices, (edge,), columns=names, groups=(Group(0, 0, (1, 2), (0,), (size, size)),))
    places = {size + number: at for at, number in enumerate(order)}
    tests = {test for predicate in match.predicates for test in predicate.comparisons}
    counted = Counter(_as_step(test, places, ring.edge_element(0)) for test in tests)
    steps = tuple(sorted(filter(None, counted), key=repr))
    if None in counted or set(counted.values()) != {size - 1}:
        return None
    if pattern.zero_is_unlabelled or not any(gaps.trend for gaps in StepGaps.of(steps, ring.edge_element(0))):
        return None
    return replace(match, pattern=ring, written=pattern, implied=steps, folded=True)
