"""Putting a condition as low in the plan as it can stand: with the pattern that has all its variables, if one does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from stwig_spark.errors import PatternError
from stwig_spark.language.expr import Expr, columns_read, split_condition
from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.nodes import (
    HIDDEN_FIELDS,
    Fields,
    Filter,
    Join,
    Node,
    Predicate,
    Project,
    Unwind,
    field_number,
    where,
)
from stwig_spark.planner.predicates import step_names
from stwig_spark.planner.traversal import exprs_of, match_below
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema


def predicates_of(
    sql: str, written: str, schema: GraphSchema, sides: Mapping[str, Side], repeated: tuple[str, ...] = ()
) -> Iterator[Predicate]:
    """A struct that is read whole has no columns yet. With `repeated` names, it holds at every step."""
    aliases = {alias: name for alias, (_, name) in step_names(repeated).items()}
    try:
        parts = split_condition("WHERE", sql)
    except PatternError:
        parts = [Expr(sql, is_opaque=True)]
    # The first step is skipped for all of a condition that mentions the step before.
    if columns_read(sql) & aliases.keys() and any(not part.columns & aliases.keys() for part in parts):
        parts = [Expr(sql, is_opaque=True)]
    for part in parts:
        fields: dict[str, set[str | None]] = {}
        for name, field in part.reads:
            fields.setdefault(aliases.get(name, name), set()).add(field)
        if not fields or (repeated and not fields.keys() & set(repeated)):
            fields[(*repeated, *sides)[0]] = {None}
        found = tuple(
            Fields(
                name,
                ()
                if None in field
                else tuple(sorted(field_number(schema.fields(sides[name]).names, it or "") for it in field)),
            )
            for name, field in fields.items()
        )
        is_hidden = any(hidden in part.text for hidden in HIDDEN_FIELDS.values()) or not part.columns
        yield Predicate(
            replace(part, rewritten_from=written, is_opaque=is_hidden or part.is_opaque), found, repeated=repeated
        )


def _within(node: Node, sql: str, written: str) -> Node | None:
    names = columns_read(sql)
    if isinstance(node, Project) and (match := match_below(node)):
        if not names <= match.variables.keys():
            return None
        sides = {name: variable.side for name, variable in match.variables.items()}
        child = node.child if isinstance(node.child, Filter) else Filter(node.child, ())
        added = predicates_of(sql, written, match.catalog.schema, sides)
        return replace(node, child=replace(child, predicates=(*child.predicates, *added)))
    if isinstance(node, Filter | Unwind) or (isinstance(node, Project) and node.extends):
        is_order_bound = isinstance(node, Project) and any(expr.is_volatile for expr in exprs_of(node))
        below = None if is_order_bound else _within(node.child, sql, written)
        return below and replace(node, child=below)
    if isinstance(node, Join):
        left, right = node.children
        if below := _within(left, sql, written):
            return replace(node, children=(below, right))
        below = None if node.is_optional else _within(right, sql, written)
        return below and replace(node, children=(left, below))
    return None


def filtered(node: Node, sql: str, written: str) -> Node:
    may_move = columns_read(sql) and not is_volatile(sql)
    return (may_move and _within(node, sql, written)) or where(node, sql, written)
