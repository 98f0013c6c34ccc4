"""What the search can test of a condition with `NOT`, `AND` and `OR`, however they are spelled."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from sqlglot import exp

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.planner.comparisons import ACCEPTS, Inequality, Pushdown, inequalities, pushdown_of
from stwig_spark.planner.forms import Forms
from stwig_spark.planner.physical.differences import differences
from stwig_spark.planner.physical.query import TIMELESS, Comparison, Operand

_MOST_PARTS = 64  # a longer chain is of values, and not of windows
Gaps = dict[tuple[Operand, Operand], float]  # (x, y): the most by which y can exceed x


def _is(node: exp.Expression | None, truth: bool) -> bool:
    return node is not None and node.unnest() == exp.Boolean(this=truth)


def _tested_for_truth(node: exp.Expression) -> exp.Expression | None:
    """The condition that is true just when this is. They may differ in being false or null."""
    if isinstance(node, exp.Is | exp.EQ) and _is(node.expression, True) and not node.args.get("negate"):
        return node.this
    if isinstance(node, exp.Coalesce) and len(node.expressions) == 1 and _is(node.expressions[0], False):
        return node.this
    branch, otherwise = node, node.args.get("false")
    if isinstance(node, exp.Case) and not node.this and len(node.args["ifs"]) == 1:
        branch, otherwise = node.args["ifs"][0], node.args.get("default")
    is_plain = isinstance(branch, exp.If) and _is(branch.args.get("true"), True)
    return branch.this if is_plain and (otherwise is None or _is(otherwise, False)) else None


def _all(parts: Sequence[Pushdown]) -> Pushdown:
    comparisons = tuple(test for part in parts for test in part.comparisons)
    bounds = tuple(test for part in parts for test in part.bounds)
    return Pushdown(comparisons, bounds, all(part.exact for part in parts))


def _gaps(part: Pushdown) -> Gaps:
    """With all that follow from adding them up."""
    gaps: Gaps = {}
    for earlier, later, gap in (found for test in part.comparisons for found in differences(test)):
        pair = (replace(earlier, arithmetic=()), replace(later, arithmetic=()))
        gaps |= {pair: min(gap, gaps.get(pair, gap))} if earlier.kind == "exact" else {}
    for between in {earlier for earlier, _ in gaps}:
        into, out = ([pair for pair in gaps if pair[end] == between] for end in (1, 0))
        for first, second in (pairs for pairs in product(into, out) if pairs[0][0] != pairs[1][1]):
            total = gaps[first] + gaps[second]
            gaps[first[0], second[1]] = min(total, gaps.get((first[0], second[1]), total))
    return gaps


def _hull(parts: Sequence[Pushdown]) -> Iterator[Comparison]:
    """The differences that every alternative bounds, each by the widest of those bounds."""
    first, *others = map(_gaps, parts)
    for earlier, later in (pair for pair in first if all(pair in other for other in others)):
        if abs(gap := max(gaps[earlier, later] for gaps in (first, *others))) < TIMELESS:
            yield Comparison(later, replace(earlier, arithmetic=(("+", gap),) if gap else ()), LESS | EQUAL)


def _has_room_for_gaps(node: exp.Expression, forms: Forms) -> bool:
    fields = filter(None, map(forms.lookup, node.find_all(exp.Column)))
    return all(abs(end) < TIMELESS for field in fields for end in field.bounds or () if isinstance(end, int))


def pushdown_of_condition(node: exp.Expression, forms: Forms, negated: bool = False) -> Pushdown:
    """Of the rows for which it is true or, if `negated`, false."""
    node = node.unnest()
    if isinstance(node, exp.Not):
        return pushdown_of_condition(node.this, forms, not negated)
    if not negated and (inner := _tested_for_truth(node)) is not None:
        return pushdown_of_condition(inner, forms)
    if type(node) in ACCEPTS and negated:
        opposite = Inequality(node.left.unnest(), ACCEPTS[type(node)] ^ (LESS | EQUAL | GREATER), node.right.unnest())
        return pushdown_of(opposite.parts(), forms)
    if not isinstance(node, exp.And | exp.Or):
        return Pushdown() if negated else pushdown_of(inequalities(node), forms)
    if len(operands := list(node.flatten())) > _MOST_PARTS:
        return Pushdown()
    parts = [pushdown_of_condition(operand, forms, negated) for operand in operands]
    if isinstance(node, exp.And) != negated:
        return _all(parts)
    return Pushdown(tuple(_hull(parts)) if _has_room_for_gaps(node, forms) else ())
