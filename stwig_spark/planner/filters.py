"""Pushed-down filters: the conditions of a `Match` on one vertex or edge, which Spark evaluates before the search."""

from __future__ import annotations

from collections.abc import Container, Hashable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.expr import Expr
from stwig_spark.language.pattern_text import value_text
from stwig_spark.planner.nodes import Filter, Match, Node
from stwig_spark.planner.traversal import matches, rewrite
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.selection import LabelCodes
from stwig_spark.storage.tables.properties import Columns, bare_columns, column_named, readable_columns
from stwig_spark.storage.tables.schema import GraphSchema


class Equality(NamedTuple):
    """An inline property."""

    column: int
    value: Any
    text: str


@dataclass(frozen=True)
class PushedFilter:
    """The same condition on several elements is one filter, which keeps the symmetry between them."""

    side: Side
    meaning: Hashable
    name: str | None = field(compare=False)  # what the conjuncts call the element; None if they use bare columns
    conjuncts: tuple[Expr, ...] = field(compare=False)
    names: tuple[tuple[str, int], ...] = field(compare=False)  # of the columns that it reads, each with that column
    equalities: tuple[Equality, ...] = field(default=(), compare=False)
    labels: LabelCodes = field(default=None, compare=False)  # no others need be tested

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({column for _, column in self.names}))

    @property
    def parts(self) -> list[PushedFilter]:
        """One for each conjunct and each equality, with just the columns that it reads."""
        parts = []
        for conjunct in self.conjuncts:
            mentioned = {dotted[1].casefold() for dotted in conjunct.mentions if dotted[1:]}
            names = tuple(pair for pair in self.names if pair[0].casefold() in mentioned)
            meaning = (conjunct.without_name(self.name or ""), names)
            parts.append(PushedFilter(self.side, meaning, self.name, (conjunct,), names))
        for equality in self.equalities:
            names = tuple(pair for pair in self.names if pair[1] == equality.column)
            parts.append(
                PushedFilter(self.side, (equality, type(equality.value).__name__), None, (), names, (equality,))
            )
        return parts

    def at_end(self, end: int, schema: GraphSchema) -> PushedFilter:
        """A vertex's filter, on the edges that have that vertex at this end."""
        return replace(
            self,
            side=Side.EDGE,
            meaning=(self.meaning, end),
            names=tuple((name, schema.at_end(end, column)) for name, column in self.names),
            equalities=tuple(one._replace(column=schema.at_end(end, one.column)) for one in self.equalities),
        )


def filter_of(match: Match, element: Vertex | Edge | Negation) -> PushedFilter | None:
    name, side = getattr(element, "name", None), Side.VERTEX if isinstance(element, Vertex) else Side.EDGE
    conditions = [found for found in match.predicates if not found.comparisons and found.reads[0].name == name]
    if not conditions and not element.properties:
        return None
    equalities = []
    for column, value in element.properties:
        text = f"{{{column}: {value_text(value)}}}"
        equalities.append(Equality(match.catalog.column(side, element.tables, column, text), value, text))
    words = frozenset(predicate.conjunct.without_name(name or "") for predicate in conditions)
    values = frozenset((column, type(value), value) for column, value, _ in equalities)
    columns = {equality.column for equality in equalities}.union(
        *(predicate.reads[0].columns for predicate in conditions)
    )
    known = match.properties_of(element) if conditions else readable_columns(match.catalog.schema, side, element.tables)
    return PushedFilter(
        side,
        (words, values, frozenset(columns)),
        name if conditions else None,
        tuple(predicate.conjunct for predicate in conditions),
        tuple((called, at) for called, at in known.items() if at in columns),
        tuple(equalities),
        match.catalog.codes(element),
    )


def filter_on_columns(side: Side, conjuncts: tuple[Expr, ...], columns: Columns) -> PushedFilter:
    """Its conditions name no element, but just the table's columns."""
    mentioned = {column_named(parts[0], columns) for conjunct in conjuncts for parts in conjunct.mentions}
    known = all(conjunct.tree for conjunct in conjuncts) and None not in mentioned
    names = tuple((name, at) for name, at in columns.items() if at in mentioned or not known)
    return PushedFilter(side, conjuncts, None, conjuncts, names)


def delta_filter(match: Match) -> PushedFilter | None:
    if not match.new_edges:
        return None
    return filter_on_columns(Side.EDGE, match.new_edges, bare_columns(match.catalog.schema, Side.EDGE))


def filters_of(match: Match) -> list[PushedFilter]:
    found = [filter_of(match, element) for element in (*match.pattern.vertices, *match.pattern.arrows)]
    return list(filter(None, [*found, delta_filter(match)]))


def distinct_filters(plan: Node) -> list[PushedFilter]:
    """Each once, for the labels of all the elements that have it."""
    merged: dict[PushedFilter, PushedFilter] = {}
    for pushed in chain.from_iterable(map(filters_of, matches(plan))):
        known = merged.setdefault(pushed, pushed)
        labels = (
            None if known.labels is None or pushed.labels is None else tuple(sorted({*known.labels, *pushed.labels}))
        )
        merged[pushed] = replace(known, labels=labels)
    return list(merged.values())


def with_failing(bound: Node, texts: Container[str]) -> Node:
    """The conditions with these texts stay in their `Filter`."""

    def marked(node: Node) -> Node:
        if not isinstance(node, Filter):
            return node
        return Filter(
            node.child,
            tuple(replace(predicate, can_fail=predicate.conjunct.written in texts) for predicate in node.predicates),
        )

    return rewrite(bound, marked)
