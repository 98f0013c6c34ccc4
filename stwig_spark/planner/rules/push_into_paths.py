from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from math import inf

from sqlglot import exp

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.elements import FIRST, PatternGraph, Repeats
from stwig_spark.language.expr import split_condition
from stwig_spark.language.steps import QUOTED_SQL, step_name
from stwig_spark.planner.comparisons import inequalities
from stwig_spark.planner.linear import literal
from stwig_spark.planner.nodes import Choose, Filter, Match, Node, Predicate
from stwig_spark.planner.predicates import Condition, is_on_the_ends, predicate_of
from stwig_spark.planner.traversal import matches, rewrite
from stwig_spark.storage.tables.schema import find_name
from stwig_spark.text import backticked, unbackticked

_NAME = r"\w+|`(?:[^`]|``)+`"
_FORALL = re.compile(rf"forall\s*\(\s*(?:{_NAME})\s*,\s*\(?\s*(?:{_NAME})\s*\)?\s*->(.*)\)", re.S | re.I)
_MENTIONS = re.compile(rf"(?<![\w.])({_NAME})(\s*\[\s*0\s*\])?(?=\s*\.)|{QUOTED_SQL}|--[^\n]*|/\*.*?\*/", re.S)


def push_into_paths(plan: Node) -> Node:
    """What `where` says of a path's array becomes part of the path: its length, or a condition on its steps.

    With a selector that would change the choice, and so only the conditions on the two ends go below it.

    >>> from tests.support.plans import bound, show
    >>> from stwig_spark.planner.rules import push_predicates
    >>> from stwig_spark.planner.rules import search_paths
    >>> plan = bound("(a)-[p]->*(b)", where="forall(p, t -> t.w > 1) AND size(p) BETWEEN 2 AND 4 AND p[0].w < b.w")
    >>> show(push_predicates(search_paths(push_into_paths(plan))))
    Project a, p, b
      Match (a)-[p*2..4]->(b)
        filters: forall(p, t -> t.w > 1)
        comparisons: p[0].w < b.w
    """
    return rewrite(plan, _pushed)


def _pushed(node: Node) -> Node:
    if isinstance(node, Filter) and isinstance(node.child, Choose):
        return _below_the_choice(node, node.child)
    if not (isinstance(node, Filter) and isinstance(node.child, Match) and node.child.pattern.array_names):
        return node
    match, left = node.child, []
    for predicate in node.predicates:
        if narrowed := _with_length(match, predicate):
            match = replace(match, pattern=narrowed)
        else:
            left.append(predicate)
    predicates = tuple(step for predicate in left for step in _on_steps(match, predicate) or [predicate])
    return Filter(match, predicates) if predicates else match


def _below_the_choice(node: Filter, choice: Choose) -> Node:
    (match,), inside = matches(node), choice.child
    ends = tuple(
        predicate for predicate in node.predicates if is_on_the_ends(predicate, match) and not predicate.can_fail
    )
    if ends:
        choice = Choose(Filter(match, (*(inside.predicates if isinstance(inside, Filter) else ()), *ends)))
    left = tuple(predicate for predicate in node.predicates if predicate not in ends)
    return Filter(choice, left) if left else choice


def _array(match: Match, node: exp.Expression) -> str | None:
    names = list(match.variables)
    at = find_name(node.name, names) if isinstance(node, exp.Column) and len(node.parts) == 1 else None
    return names[at] if at is not None and match.variables[names[at]].is_path else None


def _step_of(pattern: PatternGraph, name: str) -> tuple[tuple[str, ...], Repeats]:
    """All the names that repeat with this one, and how often."""
    steps = [(pattern.names_in(group), group.repeats) for group in pattern.groups]
    steps += [((edge.name,), edge.hops) for edge in pattern.edges if edge.hops and edge.name]
    return next(step for step in steps if name in step[0])


def _with_length(match: Match, predicate: Predicate) -> PatternGraph | None:
    """For a comparison of an array's size with a number, if some length passes."""
    tree, pattern = predicate.conjunct.tree, match.pattern
    if (
        tree is None
        or predicate.repeated
        or len(predicate.reads) != 1
        or predicate.reads[0].name not in pattern.array_names
    ):
        return None
    name = predicate.reads[0].name
    least, given = _step_of(pattern, name)[1]
    most, found = inf if given is None else given, list(inequalities(tree))
    for inequality in found:
        size, accepts, other = inequality if isinstance(inequality.left, exp.ArraySize) else inequality.turned()
        is_size = isinstance(size, exp.ArraySize) and _array(match, size.this)
        if not is_size or not re.fullmatch(r"\d{1,9}", number := literal(other) or "") or accepts == LESS | GREATER:
            return None
        least = least if accepts & LESS else max(least, int(number) + (not accepts & EQUAL))
        most = most if accepts & GREATER else min(most, int(number) - (not accepts & EQUAL))
    if not found or least > most:
        return None
    repeats = (least, None if most == inf else int(most))
    edges = tuple(replace(edge, hops=repeats) if edge.hops and edge.name == name else edge for edge in pattern.edges)
    groups = tuple(
        replace(group, repeats=repeats) if name in pattern.names_in(group) else group for group in pattern.groups
    )
    return replace(pattern, edges=edges, groups=groups)


def _renamed(text: str, old: str, new: str, subscripted: bool) -> str:
    """Where `old`, or else `old[0]`, stands before a dot."""

    def renamed(found: re.Match[str]) -> str:
        name = unbackticked(found[1] or "")
        return backticked(new) if name.casefold() == old.casefold() and bool(found[2]) == subscripted else found[0]

    return _MENTIONS.sub(renamed, text)


def _step_texts(match: Match, predicate: Predicate) -> Iterator[tuple[str, str]]:
    """The array that a predicate is about, and the condition on each of its steps that says the same."""
    text, tree = predicate.conjunct.text, predicate.conjunct.tree
    assert tree
    arrays = [(name, node) for node in tree.find_all(exp.Column) if (name := _array(match, node))]
    functions = list(tree.find_all(exp.Lambda))
    if len(arrays) == len(functions) == 1 and (found := _FORALL.fullmatch(text)) and functions[0].parent is tree:
        (name, _), (variable, *others), body = arrays[0], functions[0].expressions, functions[0].this
        uses = [
            identifier
            for identifier in body.find_all(exp.Identifier)
            if identifier.name.casefold() == variable.name.casefold()
        ]
        if not others and all(isinstance(use.parent, exp.Dot | exp.Column) for use in uses):
            yield name, _renamed(found[1], variable.name, name, subscripted=False)
    elif len({name for name, _ in arrays}) == 1 and not functions and _step_of(match.pattern, arrays[0][0])[1][0]:
        yield arrays[0][0], _renamed(text, arrays[0][0], step_name(FIRST, arrays[0][0]), subscripted=True)


def _on_steps(match: Match, predicate: Predicate) -> list[Predicate] | None:
    if predicate.repeated or predicate.can_fail or predicate.conjunct.tree is None:
        return None
    for name, text in _step_texts(match, predicate):
        repeated, repeats = _step_of(match.pattern, name)
        parts = [
            replace(conjunct, rewritten_from=predicate.conjunct.text) for conjunct in split_condition("where", text)
        ]
        # Any mention of the whole array that is left would now be read as one of a single step.
        is_bare = any(len(dotted) == 1 for part in parts for dotted in part.mentions)
        dotted_before = (dotted[0] for dotted in predicate.conjunct.mentions if dotted[1:])
        was_dotted = any(find_name(first, repeated) is not None for first in dotted_before)
        if all(part.tree for part in parts) and not (is_bare or was_dotted):
            return [predicate_of(Condition(part, repeated, not repeats[0]), match) for part in parts]
    return None
