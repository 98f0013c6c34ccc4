from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

from sqlglot import exp

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.planner.comparisons import Pushdown, inequalities
from stwig_spark.planner.connectives import pushdown_of_condition
from stwig_spark.planner.forms import Forms, Steadiness
from stwig_spark.planner.linear import Field
from stwig_spark.planner.nodes import Filter, Match, Node, Predicate, Probe, Steady
from stwig_spark.planner.physical.query import KEY, Bound, Comparison, Operand
from stwig_spark.planner.physical.slices import MOST_EDGES
from stwig_spark.planner.predicates import is_on_the_ends, skips_first_step, step_names
from stwig_spark.planner.traversal import rewrite
from stwig_spark.sides import Side
from stwig_spark.storage.tables.properties import column_named
from stwig_spark.storage.tables.schema import find_name

_STEPS, _BEYOND = (None, PREV, FIRST), 1 << 16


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
    present = _compared_as_they_are(node.predicates)
    for predicate in node.predicates:
        if _is_on_one_element(predicate, match):
            pushed.append(predicate)
            continue
        if probed := _probed(predicate, match):
            match, predicate = probed
            pushed.append(predicate)
            continue
        forms = Forms(partial(_field, match, predicate.repeated), match.catalog.time_zone, present.__contains__)
        comparisons, bounds, exact = _pushdown(predicate, match, forms)
        if exact:
            pushed.append(replace(predicate, comparisons=comparisons))
            continue
        left.append(predicate)
        if comparisons or bounds:
            loosened.append(
                replace(predicate, comparisons=comparisons, bounds=bounds, steady=_steady(predicate, match, forms))
            )
    match = replace(match, predicates=(*match.predicates, *pushed), loosened=tuple(loosened))
    return Filter(match, tuple(left)) if left else match


def _compared_as_they_are(predicates: Sequence[Predicate]) -> set[exp.Expression]:
    """No row has a null in these columns."""
    trees = (predicate.conjunct.tree for predicate in predicates if not predicate.repeated)
    sides = (side for tree in trees if tree for inequality in inequalities(tree.unnest()) for side in inequality[::2])
    return {side for side in sides if isinstance(side, exp.Column)}


def _steady(predicate: Predicate, match: Match, forms: Forms) -> Steady | None:
    taken = Steadiness()
    comparisons = () if match.searches_paths else _pushdown(predicate, match, replace(forms, steady=taken)).comparisons
    return Steady(comparisons, frozenset(taken.changes), ceil(taken.reach)) if taken.changes else None


def _only_name(predicate: Predicate, match: Match) -> str | None:
    """The one name, perhaps of another step, whose columns are all that it reads."""
    conjunct, names = predicate.conjunct, [*match.variables, *step_names(predicate.repeated)]
    if predicate.can_fail or not conjunct.tree or len(predicate.reads) != 1:
        return None
    places = [find_name(parts[0], names) if len(parts) > 1 else None for parts in conjunct.mentions]
    return names[places[0]] if len(set(places)) == 1 and places[0] is not None else None


def _is_on_one_element(predicate: Predicate, match: Match) -> bool:
    name = _only_name(predicate, match)
    return name in match.variables and (name in predicate.repeated or not match.variables[name].is_path)


def _probed(predicate: Predicate, match: Match) -> tuple[Match, Predicate] | None:
    """A condition on `prev(t)` or `first(t)` alone is the filter of a further edge with that name."""
    alias, aliases, pattern = _only_name(predicate, match), step_names(predicate.repeated), match.pattern
    if alias is None or alias not in aliases or not match.searches_paths or len(pattern.arrows) >= MOST_EDGES:
        return None
    step, name = aliases[alias]
    (element,), side, _ = match.variables[name]
    if side is Side.VERTEX:
        return None
    if all(edge.name != alias for edge in pattern.edges):
        edge = replace(next(edge for edge in pattern.edges if edge.name == name), name=alias)
        probes = (*match.probes, Probe(len(pattern.edges), element, step))
        match = replace(match, pattern=replace(pattern, edges=(*pattern.edges, edge)), probes=probes)
    return match, replace(predicate, reads=(predicate.reads[0]._replace(name=alias),))


def _field(match: Match, repeated: Sequence[str], node: exp.Expression) -> Field | None:
    """An element at another step has a number of its own, beyond all the others, until `_at_its_step` undoes that."""
    meanings: dict[str, tuple[str | None, str]] = {name: (None, name) for name in match.variables}
    meanings |= step_names(repeated)
    names = list(meanings)
    if not isinstance(node, exp.Column) or len(node.parts) != 2 or (at := find_name(node.table, names)) is None:
        return None
    step, name = meanings[names[at]]
    variable = match.variables[name]
    if variable.is_path and not (name in repeated and match.searches_paths):
        return None
    element = variable.elements[0] + _STEPS.index(step) * _BEYOND
    column = column_named(node.name, match.properties(name))
    return None if column is None else match.catalog.field(variable.side, element, column)


def _at_its_step(operand: Operand) -> Operand:
    step, element = divmod(operand.element, _BEYOND)
    return replace(operand, element=element, step=_STEPS[step])


def _pushdown(predicate: Predicate, match: Match, forms: Forms) -> Pushdown:
    tree = predicate.conjunct.tree
    # A search that chooses would try in vain to find a path between two ends that fail.
    if tree is None or predicate.can_fail or (match.pattern.selector and is_on_the_ends(predicate, match)):
        return Pushdown()
    found = pushdown_of_condition(tree, forms)
    comparisons = [
        replace(comparison, left=_at_its_step(comparison.left), right=_at_its_step(comparison.right))
        for comparison in found.comparisons
    ]
    bounds = [
        Bound(
            tuple((factor, _at_its_step(operand)) for factor, operand in bound.terms),
            bound.constant,
            bound.divisor and _at_its_step(bound.divisor),
        )
        for bound in found.bounds
    ]
    is_due = partial(_is_due_at_the_same_steps, predicate, match)
    return Pushdown(
        tuple(_on_keys(comparison, match) for comparison in comparisons if is_due(comparison)),
        tuple(filter(is_due, bounds)),
        found.exact and all(map(is_due, comparisons)),
    )


def _is_due_at_the_same_steps(predicate: Predicate, match: Match, test: Comparison | Bound) -> bool:
    """The search tells from a test's own operands at which steps to make it."""
    if not predicate.repeated:
        return True
    if skips_first_step(predicate):
        return any(operand.step == PREV for operand in test.operands)
    repeated = {match.variables[name].elements[0] for name in predicate.repeated}
    return any(operand.element in repeated for operand in test.operands)


def _on_keys(found: Comparison, match: Match) -> Comparison:
    schema = match.catalog.schema
    is_plain = found.difference is None and not any(side.arithmetic or side.kind == "real" for side in found.operands)
    if schema.has_made_names and not (
        is_plain and len({match.pattern.elements[at].tables for at in found.elements}) == 1
    ):
        return found
    # An integer id is its key, and equal ids of one table have equal keys, so neither has to travel.
    sides = (found.left, found.right)
    is_id = [match.is_vertex(side.element) and match.is_id(side.element, side.column) for side in sides]
    if schema.hashed and not (all(is_id) and found.accepts in (EQUAL, LESS | GREATER)):
        return found
    kind: Any = "exact" if schema.hashed else None
    left, right = (
        replace(side, column=KEY, kind=kind or side.kind) if yes else side for side, yes in zip(sides, is_id)
    )
    return replace(found, left=left, right=right)
