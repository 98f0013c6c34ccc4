from __future__ import annotations

from dataclasses import replace

from stwig_spark.planner.nodes import Match, Node
from stwig_spark.planner.traversal import rewrite


def anchor_groups(plan: Node) -> Node:
    """Groups by an edge are searched from that edge, in the one slice that owns it, so each is seen whole.

    Of just two edges, one that has all the keys is the anchor too, since a window can then slide past it.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import infer_bounds, push_groups, push_predicates
    >>> text = "MATCH (a)-[s]->(b)-[t]->(c) WHERE s.w < t.w <= s.w + 2 RETURN t, count(DISTINCT a)"
    >>> anchor_groups(push_groups(infer_bounds(push_predicates(queried(text))))).child.child.child.window.anchor
    1
    """
    return rewrite(plan, lambda node: _anchored(node) if isinstance(node, Match) else node)


def _anchored(match: Match) -> Match:
    window, grouping, edges = match.window, match.grouping, match.pattern.edges
    if not (window and grouping) or window.anchor is not None or match.searches_paths:
        return match
    keys = {match.variables[fields.name].elements[0] for fields in grouping.keys}
    timed = {at: match.pattern.edge_element(at) for at in range(len(edges)) if at not in window.timeless}
    anchors = [at for at, element in timed.items() if element in keys and grouping.settles]
    if len(edges) == 2 and not any(total.function == "distinct" for total in grouping.totals):
        anchors += [at for at, element in timed.items() if keys <= {element, edges[at].source, edges[at].target}]
    return replace(match, window=replace(window, anchor=anchors[0])) if anchors else match
