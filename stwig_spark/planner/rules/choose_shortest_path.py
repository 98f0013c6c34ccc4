from __future__ import annotations

import re
from dataclasses import replace

from stwig_spark.language.elements import ANY_SHORTEST, Selector
from stwig_spark.language.expr import Expr
from stwig_spark.planner.nodes import Aggregate, Filter, Limit, Match, Node, Project, Sort
from stwig_spark.planner.rules.choose_any_path import ends_of_chain
from stwig_spark.planner.rules.push_groups import ignores_repeats
from stwig_spark.planner.traversal import exprs_of, is_query, match_below, rewrite, walk

_SIZE = re.compile(r"array_size\(`(?:[^`]|``)+`\)")


def choose_shortest_path(plan: Node) -> Node:
    """Where only the least length of the paths matters, the shortest between each pair of ends will do.

    >>> from tests.support.plans import queried, show
    >>> from stwig_spark.planner.rules import search_paths
    >>> plan = search_paths(queried("MATCH (a)-[p*]->(b) RETURN b.w, min(size(p))"))
    >>> show(choose_shortest_path(plan).child.child.child)
    Match (a)-[p*1..]->(b)
      mode: trail
      selector: inside the search
    """
    return rewrite(plan, lambda node: _chosen(node) if isinstance(node, Aggregate | Limit) and is_query(node) else node)


def _is_length(text: str, match: Match) -> bool:
    """Whether it is the number of the path's edges, plus a constant."""
    pattern, inner = match.pattern, match.pattern.repeated_elements
    if not re.fullmatch(r"[()\d+ ]*", _SIZE.sub("", text)):
        return False
    variables = (match.variables.get(read.column) for read in Expr(text).reads)
    counted = [inner.get(variable.elements[0]) if variable else None for variable in variables]
    is_each_once = len(counted) == len(pattern.groups) and set(counted) == set(pattern.groups)
    return is_each_once and len({len(group.edges) for group in pattern.groups}) == 1


def _others(node: Aggregate | Limit, match: Match) -> list[Expr] | None:
    """What else than the least length decides its rows. None if it does not ask for that, or counts the paths."""
    if isinstance(node, Limit):
        (first, descends), *later = node.child.keys if isinstance(node.child, Sort) else [(Expr(""), True)]
        return [key for key, _ in later] if node.end == 1 and not descends and _is_length(first.text, match) else None
    others = [one for one in node.measures if not (one.function == "min" and _is_length(one.argument, match))]
    is_asked = len(others) < len(node.measures) and all(map(ignores_repeats, others))
    return exprs_of(replace(node, measures=tuple(others))) if is_asked else None


def _chosen(node: Aggregate | Limit) -> Node:
    rows = node.child.child if isinstance(node.child, Sort) else node.child
    match = match_below(rows) if isinstance(rows, Project) else None
    if not (match and (ends := ends_of_chain(match)) and (others := _others(node, match)) is not None):
        return node
    others += [expr for below in walk(rows) if isinstance(below, Filter) for expr in exprs_of(below)]
    names = {match.element_names[end] for end in ends}
    if match.new_edges or any(expr.is_volatile or not expr.columns <= names for expr in others):
        return node
    chosen = replace(match, pattern=replace(match.pattern, selector=Selector(ANY_SHORTEST, ends)), chooses=True)
    return rewrite(node, lambda below: chosen if isinstance(below, Match) else below)
