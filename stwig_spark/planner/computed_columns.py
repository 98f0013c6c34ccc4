"""Expressions of one edge that become columns of the scan, where that gives the search a window or an aggregate.

The question is bound as if those columns were not there, so no result has them. Its plan then reads them instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import types as t

from stwig_spark.language.expr import Expr
from stwig_spark.language.formulas import Formula, Part, parts_on_one_variable
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.drafts import bound_to_tables
from stwig_spark.planner.nodes import Aggregate, Fields, Filter, Form, Match, Measure, Node, Predicate
from stwig_spark.planner.predicates import step_names
from stwig_spark.planner.question import Question
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.traversal import matches, rewrite, walk
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.properties import column_named
from stwig_spark.storage.tables.schema import HIDDEN, NUMBERS_AND_TIMES, ComputedField, GraphSchema, find_name
from stwig_spark.text import backticked

_REDUCED = ("sum", "try_sum", "avg", "min", "max", "count")


def _parts(expr: Expr, found: Sequence[Match], repeated: Sequence[str] = ()) -> list[Part]:
    """On the edges of these patterns, the longest first."""
    edges = {
        name: (match, name)
        for match in found
        for name, (_, side, is_path) in match.variables.items()
        if side is Side.EDGE and is_path == (name in repeated)
    }
    edges |= {alias: edges[name] for alias, (_, name) in step_names(repeated).items() if name in edges}

    def column_of(variable: str, column: str) -> tuple[str, str] | None:
        if (at := find_name(variable, names := list(edges))) is None:
            return None
        match, name = edges[names[at]]
        number = column_named(column, match.properties(name))
        return None if number is None else (names[at], match.catalog.schema.edge[number].name)

    return sorted(parts_on_one_variable(expr, column_of), key=lambda part: part.start - part.end)


def _outermost(parts: Sequence[Part]) -> list[Part]:
    kept: list[Part] = []
    for part in parts:
        kept += [] if any(other.start <= part.start < other.end for other in kept) else [part]
    return kept


def _compared(plan: Node) -> Iterator[Formula]:
    """Those that a condition has for two edges."""
    for node in walk(plan):
        for predicate in node.predicates if isinstance(node, Filter) and isinstance(node.child, Match) else ():
            if len(predicate.reads) > 1 or predicate.repeated:
                parts = _parts(predicate.conjunct, matches(node), predicate.repeated)
                shared = [a for a in parts if any(a.formula == b.formula and a.variable != b.variable for b in parts)]
                yield from (part.formula for part in _outermost(shared))


def _argument(measure: Measure, group: Aggregate) -> Part | None:
    is_reduced = measure.function in _REDUCED and not measure.distinct
    parts = _parts(Expr(measure.argument), matches(group)) if is_reduced else []
    return parts[0] if parts and parts[0].end - parts[0].start == len(measure.argument) else None


def _aggregated(plan: Node) -> Iterator[Formula]:
    for group in (node for node in walk(plan) if isinstance(node, Aggregate)):
        yield from (part.formula for measure in group.measures if (part := _argument(measure, group)))


def _reading(predicate: Predicate, match: Match, columns: Mapping[Formula, int]) -> Predicate:
    conjunct, reads = predicate.conjunct, {fields.name: fields for fields in predicate.reads}
    parts = _outermost([part for part in _parts(conjunct, [match], predicate.repeated) if part.formula in columns])
    text = conjunct.text
    for start, end, variable, formula in sorted(parts, reverse=True):
        at, name = columns[formula], step_names(predicate.repeated).get(variable, ("", variable))[1]
        text = f"{text[:start]} {backticked(variable)}.{backticked(match.catalog.schema.edge[at].name)} {text[end:]}"
        fields = reads.get(name, Fields(name, (), form=Form.READABLE))
        reads[name] = fields._replace(columns=tuple(sorted({*fields.columns, at})))
    conjunct = replace(conjunct, text=text, rewritten_from=conjunct.written)
    return replace(predicate, conjunct=conjunct, reads=tuple(reads.values())) if parts else predicate


def _with_columns(catalog: Catalog, columns: Mapping[Formula, int], node: Node) -> Node:
    if isinstance(node, Match):
        return replace(node, catalog=catalog)
    if isinstance(node, Filter) and isinstance(match := node.child, Match):
        return replace(node, predicates=tuple(_reading(predicate, match, columns) for predicate in node.predicates))
    if not isinstance(node, Aggregate):
        return node

    def reading(measure: Measure) -> Measure:
        if not ((part := _argument(measure, node)) and part.formula in columns):
            return measure
        field: Any = catalog.schema.edge[columns[part.formula]]
        argument = f"{backticked(part.variable)}.{backticked(field.name)}"
        return replace(measure, argument=argument) if field.is_aggregated else measure

    return replace(node, measures=tuple(map(reading, node.measures)))


def _computing(question: Question, fields: Sequence[ComputedField]) -> Question:
    def bound(catalog: Catalog, seeds: Mapping[int, Seeds]) -> Node:
        edge = catalog.schema.edge
        columns = {field.formula: at for at, field in enumerate(edge) if isinstance(field, ComputedField)}
        kept = {Side.VERTEX: range(len(catalog.schema.vertex)), Side.EDGE: range(len(edge) - len(columns))}
        plan = question.bind(replace(catalog, schema=catalog.schema.with_columns(kept)), seeds)
        return rewrite(plan, partial(_with_columns, catalog, columns))

    return replace(question, bind=bound, computed=tuple(fields))


def with_computed_columns(
    question: Question, schema: GraphSchema, type_of: Callable[[Formula], t.DataType | None]
) -> Question | None:
    """None if no such column would help."""

    def planned(asked: Question) -> list[Match]:
        return matches(optimise(bound_to_tables(replace(asked, seeds={}), schema.with_computed(asked.computed))))

    def with_more(asked: Question, formulas: Iterator[Formula], is_aggregated: bool = False) -> Question:
        known = {field.formula for field in asked.computed}
        typed = ((formula, type_of(formula)) for formula in dict.fromkeys(formulas) if formula not in known)
        useful = [(formula, kind) for formula, kind in typed if isinstance(kind, NUMBERS_AND_TIMES)]
        fields = [
            ComputedField(f"{HIDDEN}computed_{at}", kind, formula, is_aggregated)
            for at, (formula, kind) in enumerate(useful, len(asked.computed))
        ]
        return _computing(question, [*asked.computed, *fields])

    def windows(asked: Question) -> tuple[int, int]:
        found = planned(asked)
        return -sum(not (match.window or match.core) for match in found), -sum(not match.window for match in found)

    bound, best = question.bind(Catalog.of_schema(schema), {}), question
    if next(_compared(bound), None) and windows(timed := with_more(best, _compared(bound))) > windows(best):
        best = timed
    if next(_aggregated(bound), None) and any(match.window for match in planned(best)):
        summed = with_more(best, _aggregated(bound), is_aggregated=True)
        first = len(schema.edge) + len(best.computed)
        totals = (total for match in planned(summed) if match.grouping for total in match.grouping.totals)
        in_search = {total.argument.columns[0] for total in totals}
        best = summed if in_search.issuperset(range(first, len(schema.edge) + len(summed.computed))) else best
    return best if best.computed else None
