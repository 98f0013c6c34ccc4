from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.symmetry import symmetry_count
from stwig_spark.planner.lowering import conditioned_shape, drawn_shape
from stwig_spark.planner.nodes import Distinct, Filter, Match, Node
from stwig_spark.planner.physical.differences import StepGaps
from stwig_spark.planner.traversal import matches, rewrite, walk


def break_symmetry(plan: Node) -> Node:
    """The search finds one row for each occurrence, instead of one for each symmetry and then a `Distinct`.

    It may use only the symmetries that the conditions keep. If they keep fewer than all, the `Distinct` stays.

    >>> from tests.support.plans import bound, show
    >>> show(break_symmetry(bound("(a)--(b)--(c)--(a)", unique=True)))
    Project a, b, c
      Match (a)--(b)--(c)--(a)
        symmetry: broken
    """
    return rewrite(plan, _broken)


def _broken(node: Node) -> Node:
    if not (isinstance(node, Distinct) and node.by_occurrence) or node.ignores_edges:
        return node
    (match,) = matches(node)
    predicates = [predicate for above in walk(node) if isinstance(above, Filter) for predicate in above.predicates]
    if match.searches_paths:
        return _for_paths(node, match, bool(predicates))
    read = [match.variables[fields.name] for predicate in predicates for fields in predicate.reads]
    match = replace(
        match, unique=True, watched=frozenset(element for variable in read for element in variable.elements)
    )
    repeats = symmetry_count(drawn_shape(match)) // symmetry_count(conditioned_shape(match))
    match = replace(match, canonical=repeats > 1)
    child = _with_match(node.child, match)
    return replace(node, child=child, most_repeats=repeats) if repeats > 1 else child


def _with_match(node: Node, match: Match) -> Node:
    return rewrite(node, lambda below: match if isinstance(below, Match) else below)


def _for_paths(node: Distinct, match: Match, is_filtered: bool) -> Node:
    """One repeated arrow has no symmetry but the rotations of a ring. Any other shape is left to the `Distinct`."""
    pattern = match.pattern
    if len(pattern.arrows) - len(match.probes) != 1 or not pattern.groups or not pattern.edges[0].directed:
        return node
    (group,), edge = pattern.groups, pattern.edges[0]
    if len(pattern.vertices) != len({group.left, group.right, *group.vertices}):
        return node
    moves = (gaps.least_move for gaps in StepGaps.of(match.comparisons, pattern.edge_element(0)) if gaps.trend)
    if group.left != group.right or match.fixed is not None or any(moves):
        return _with_match(node.child, replace(match, canonical=False))
    start = pattern.vertices[group.left]
    on_start = (fields.name for predicate in match.predicates for fields in predicate.reads)
    inner = {pattern.vertices[at].name for at in group.vertices} | {edge.name}
    is_like_the_rest = not (start.labels or start.properties or match.seeds) and inner.issuperset(on_start)
    if is_like_the_rest and not (is_filtered or match.comparisons):
        return _with_match(node.child, replace(match, canonical=False, unique=True))
    return node
