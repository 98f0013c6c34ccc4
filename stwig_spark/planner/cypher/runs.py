"""Runs of `MATCH` clauses that are one search, also across a `WITH` that only passes values on."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from stwig_spark.language import tree
from stwig_spark.language.tree import HIDDEN, Clause, Item, MatchClause, Projection, Syntax, names_in
from stwig_spark.language.volatility import reads_chance_or_clock
from stwig_spark.planner.cypher.declarations import can_merge, variables_of
from stwig_spark.planner.cypher.expressions import aggregate_calls

_SCOPES = (tree.Comprehension, tree.Reduce, tree.Subquery, tree.MapOf)


def _substituted(part: Any, values: Mapping[str, Syntax]) -> Any:
    if isinstance(part, tuple):
        return tuple(_substituted(item, values) for item in part)
    if isinstance(part, tree.Variable):
        return values.get(part.name, part)
    if not isinstance(part, Syntax):
        return part
    return replace(part, **{held.name: _substituted(getattr(part, held.name), values) for held in fields(part)[1:]})


def _only_passes_on(clause: Projection) -> bool:
    parts = [part for item in clause.items for part in tree.walk(item.expression)]
    is_volatile = any(
        isinstance(part, tree.Call) and reads_chance_or_clock(part.name, has_arguments=True)
        for part in (*parts, *tree.walk(clause.where))
    )
    has_aggregates = any(any(aggregate_calls(item.expression)) for item in clause.items)
    return not (
        clause.returns
        or clause.distinct
        or clause.order
        or clause.skip
        or clause.limit
        or has_aggregates
        or is_volatile
    )


def _swapped(known: Collection[str], before: Projection, clause: MatchClause) -> tuple[MatchClause, Projection] | None:
    """The `MATCH` and then the `WITH`, if that means the same. `known` has the variables before both."""
    values = {
        item.name: item.expression for item in before.items if item.expression != tree.Variable(item.span, item.name)
    }
    kept = {*(known if before.takes_all else ()), *(item.name for item in before.items)}
    bound, mentioned = variables_of(clause.paths), names_in(clause)
    if not _only_passes_on(before) or mentioned & set(known) - kept or bound & values.keys():
        return None
    if names_in(before) & bound - set(known):
        return None
    has_scopes = any(isinstance(part, _SCOPES) and names_in(part) & values.keys() for part in tree.walk(clause))
    if has_scopes:
        return None
    new = (
        Item(clause.span, tree.Variable(clause.span, name), name) for name in sorted(bound - kept) if name[0] != HIDDEN
    )
    return _substituted(clause, values), replace(before, items=(*before.items, *new))


def take_run(first: MatchClause, waiting: list[Clause], scope: Collection[str]) -> Sequence[MatchClause]:
    """It takes them from the end of `waiting`, which has the later clauses in reverse."""
    run = [first]

    def extends(clause: Clause) -> bool:
        return isinstance(clause, MatchClause) and not clause.optional and can_merge(run, clause)

    while waiting:
        known = {*scope, *variables_of([path for clause in run for path in clause.paths])}
        if waiting[1:] and isinstance(before := waiting[-1], Projection) and extends(after := waiting[-2]):
            assert isinstance(after, MatchClause)
            waiting[-2:] = reversed(_swapped(known, before, after) or (before, after))
        if not (isinstance(clause := waiting[-1], MatchClause) and extends(clause)):
            break
        run.append(clause)
        waiting.pop()
    return run
