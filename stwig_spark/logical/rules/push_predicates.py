from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from sqlglot import exp

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.logical.comparisons import Pushdown, pushdown_of
from stwig_spark.logical.linear import Field, Forms
from stwig_spark.logical.nodes import Filter, Match, Node, Predicate, rewrite
from stwig_spark.physical.query import KEY, Comparison
from stwig_spark.tables.schema import find_name


def push_predicates(plan: Node) -> Node:
    """A condition on one element is evaluated before the search, and a comparison between two inside it.

    Only what is sure to give Spark's own answer leaves the `Filter`. Of the rest, the search gets a looser bound.

    >>> from tests.support.plans import bound, show
    >>> where = "a.w > 1 AND s.w < t.w AND a.w * b.w = c.w AND s.w + t.w > c.w"
    >>> show(push_predicates(bound("(a)-[s]->(b)-[t]->(c)", where=where)))
    Project a, s, b, t, c
      Filter a.w * b.w = c.w, s.w + t.w > c.w
        Match (a)-[s]->(b)-[t]->(c)
          filters: a.w > 1
          comparisons: s.w < t.w
          prunes by: s.w + t.w > c.w
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if not (isinstance(node, Filter) and isinstance(node.child, Match)):
        return node
    match, pushed, loosened, left = node.child, [], [], []
    for predicate in node.predicates:
        if _is_on_one_element(predicate, match):
            pushed.append(predicate)
            continue
        comparisons, bounds, exact = _pushdown(predicate, match)
        if exact:
            pushed.append(replace(predicate, comparisons=comparisons))
            continue
        left.append(predicate)
        if comparisons or bounds:
            loosened.append(replace(predicate, comparisons=comparisons, bounds=bounds))
    match = replace(match, predicates=(*match.predicates, *pushed), loosened=tuple(loosened))
    return Filter(match, tuple(left)) if left else match


def _is_on_one_element(predicate: Predicate, match: Match) -> bool:
    conjunct, names = predicate.conjunct, list(match.variables)
    if predicate.can_fail or not conjunct.tree or len(predicate.reads) != 1:
        return False
    only_columns = all(len(parts) > 1 and find_name(parts[0], names) is not None for parts in conjunct.mentions)
    return only_columns and not match.variables[predicate.reads[0].name].is_path


def _field(match: Match, node: exp.Expression) -> Field | None:
    names = list(match.variables)
    if not isinstance(node, exp.Column) or len(node.parts) != 2 or (at := find_name(node.table, names)) is None:
        return None
    variable = match.variables[names[at]]
    return None if variable.is_path else match.catalog.field(variable.of_vertex, variable.elements[0], node.name)


def _pushdown(predicate: Predicate, match: Match) -> Pushdown:
    tree = predicate.conjunct.tree
    if tree is None or predicate.can_fail:
        return Pushdown()
    found = pushdown_of(tree, Forms(partial(_field, match), match.catalog.time_zone))
    return found._replace(comparisons=tuple(_on_keys(own, match) for own in found.comparisons))


def _on_keys(found: Comparison, match: Match) -> Comparison:
    schema = match.catalog.schema
    if schema.typed:
        return found
    # An integer id is its key, and equal text ids have equal keys, so neither has to travel.
    sides = (found.left, found.right)
    is_id = [match.is_vertex(side.element) and side.column == schema.id for side in sides]
    if schema.hashed and not (all(is_id) and found.accepts in (EQUAL, LESS | GREATER)):
        return found
    kind: Any = "exact" if schema.hashed else None
    left, right = (
        replace(side, column=KEY, kind=kind or side.kind) if yes else side for side, yes in zip(sides, is_id)
    )
    return replace(found, left=left, right=right)
