from __future__ import annotations

from dataclasses import replace

from stwig_spark.language.elements import ANY, Selector
from stwig_spark.planner.lowering import query_of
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


def ends_of_chain(match: Match) -> tuple[int, int] | None:
    """If it is one path that could have been written with a selector, and no condition reads what lies between."""
    pattern, paths = match.pattern, query_of(match).paths if match.searches_paths else None
    if not (paths and pattern.groups) or pattern.selector or pattern.negations or match.probes:
        return None
    chain = [paths.legs[0].left, *(leg.right for leg in paths.legs)]
    ends, between = (chain[0], chain[-1]), chain[1:-1]
    is_chain = chain[:-1] == [leg.left for leg in paths.legs] and sorted([*{*ends}, *between]) == paths.outer_vertices
    predicates = (predicate for predicate in match.predicates if predicate.comparisons)
    read = {fields.name for predicate in (*predicates, *match.loosened) for fields in predicate.reads}
    names = {match.element_names[end] for end in ends}
    return ends if is_chain and not match.implied and names.issuperset(read.union(*match.apart)) else None


def _chosen(match: Match) -> Match:
    if not (match.grouping and match.grouping.needs_witness_only and (ends := ends_of_chain(match))):
        return match
    read = (*match.grouping.keys, *(total.argument for total in match.grouping.totals))
    if not all(match.variables[fields.name].elements[0] in ends for fields in read):
        return match
    return replace(match, pattern=replace(match.pattern, selector=Selector(ANY, ends)), chooses=True)
