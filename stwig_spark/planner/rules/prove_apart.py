from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations, product

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.elements import Edge
from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.physical.query import Comparison
from stwig_spark.planner.traversal import rewrite
from stwig_spark.storage.blocks.selection import share_no_label

Pairs = set[frozenset[int]]  # of elements


def prove_apart(plan: Node) -> Node:
    """Cypher's edges must differ, and the search need not test those that it can be shown cannot coincide.

    Labels, conditions and a graph without loops or parallel edges all show that. If every vertex then differs from
    every other, the match is injective, and is counted by arithmetic as any other.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import push_predicates
    >>> plan = queried("MATCH (a)-[s]->(b)-[t]->(c)-[u]->(d) WHERE s.w < t.w AND a <> b RETURN 1 AS one")
    >>> show(prove_apart(push_predicates(plan)).child.child)
    Match (a)-[s]->(b)-[t]->(c)-[u]->(d)
      mode: homomorphic
      comparisons: s.w < t.w
      apart: a and b, s and u, t and u
    """
    return rewrite(plan, lambda node: _proved(node) if isinstance(node, Match) and node.in_query else node)


def unequal_elements(comparisons: Iterable[Comparison]) -> Pairs:
    """The elements that differ in some column, also by a chain of `<` and `<=`."""
    found: Pairs = set()
    below: dict[tuple[int, int, int], bool] = {}  # (column, lesser, greater): whether strictly
    for test in comparisons:
        if replace(test.left, element=0, skips_nan=False) != replace(test.right, element=0, skips_nan=False):
            continue
        if test.left.arithmetic or test.difference is not None:
            continue
        found |= set() if test.accepts & EQUAL else {frozenset(test.elements)}
        if test.accepts & (LESS | GREATER) in (LESS, GREATER):
            lesser, greater = test.elements[:: 1 if test.accepts & LESS else -1]
            key = (test.left.column, lesser, greater)
            below[key] = below.get(key, False) or not test.accepts & EQUAL
    for between in {lesser for _, lesser, _ in below}:
        into, out = ([key for key in below if key[end] == between] for end in (2, 1))
        for first, second in ((one, other) for one, other in product(into, out) if one[0] == other[0]):
            key = (first[0], first[1], second[2])
            below[key] = below.get(key, False) or below[first] or below[second]
    return found | {frozenset(key[1:]) for key, is_strict in below.items() if is_strict and key[1] != key[2]}


def _ways_to_coincide(one: Edge, other: Edge, is_directed: bool) -> Iterator[Pairs]:
    """For each way round, the vertices that would have to be the same."""
    ends = (other.source, other.target)
    for theirs in [ends] if is_directed and one.directed and other.directed else [ends, ends[::-1]]:
        yield {frozenset(pair) for pair in zip((one.source, one.target), theirs) if pair[0] != pair[1]}


def _proved(match: Match) -> Match:
    if match.mode != "homomorphic":
        return match
    catalog, pattern, names = match.catalog, match.pattern, match.element_names
    asked = {frozenset(match.variables[name].elements[0] for name in pair) for pair in match.apart}
    edges = {at: element for at, element in enumerate(pattern.elements) if isinstance(element, Edge)}
    vertex_pairs = {frozenset(pair) for pair in combinations(range(len(pattern.vertices)), 2)}
    labels = list(map(catalog.codes, pattern.elements))
    sure = unequal_elements(match.comparisons)
    if catalog.is_built or not catalog.schema.has_label_sets:
        sure |= {pair for pair in vertex_pairs | asked if share_no_label(*(labels[at] for at in pair))}
    if getattr(catalog.summary, "loops", None) == 0:
        sure |= {frozenset((edge.source, edge.target)) for edge in pattern.edges}
    # It takes a pass over the whole graph, which a search near new edges is meant to avoid.
    needed, is_simple = asked - sure, None if match.new_edges else catalog.is_simple

    def ways(pair: frozenset[int]) -> list[Pairs]:
        every = _ways_to_coincide(edges[min(pair)], edges[max(pair)], catalog.schema.directed)
        return [way for way in every if not way & (sure | needed)]

    for pair in sorted(needed - vertex_pairs, key=sorted):
        found, either_way = ways(pair), not (catalog.schema.directed and all(edges[at].directed for at in pair))
        # Without parallel edges, two that meet differ exactly if their far ends do.
        if len(found) == 1 == len(found[0]) and is_simple and is_simple(either_way):
            needed |= found[0]
    needed = {pair for pair in needed if pair in vertex_pairs or ways(pair)}
    parallel = {frozenset(pair) for pair in combinations(edges, 2) if _have_same_ends(*(edges[at] for at in pair))}
    # An anchor that has no match need not keep what is asked of the matches.
    if (
        vertex_pairs <= sure | needed
        and parallel <= asked | sure
        and not (match.window and match.window.keeps_unmatched)
    ):
        return replace(match, mode="injective", apart=())
    return replace(match, apart=tuple((names[one], names[other]) for one, other in sorted(map(sorted, needed))))


def _have_same_ends(one: Edge, other: Edge) -> bool:
    return {one.source, one.target} == {other.source, other.target}
