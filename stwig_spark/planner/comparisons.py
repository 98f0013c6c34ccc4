"""What the search can test of a condition on several elements: all of it, exactly as Spark would, or a looser bound.

Integers, decimals and times become scaled 64-bit integers, once the columns' ranges prove that nothing overflows in
Spark or here. Doubles go through the same IEEE operations in the same order.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import product
from math import ceil, gcd, lcm
from typing import Any, NamedTuple

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.planner.forms import Forms
from stwig_spark.planner.linear import ROUNDING, Linear, Lookup, Term, Unprovable, literal, unless_nan
from stwig_spark.planner.physical.query import Bound, Comparison, Operand, mirrored

ACCEPTS = {
    exp.LT: LESS,
    exp.LTE: LESS | EQUAL,
    exp.EQ: EQUAL,
    exp.NEQ: LESS | GREATER,
    exp.GTE: GREATER | EQUAL,
    exp.GT: GREATER,
}
_ORDERED = (t.DateType, t.TimestampType, t.TimestampNTZType, t.BooleanType)
_MOST_ROUNDED_NODES = 200  # `Bound` allows for about a hundred roundings of a float


class Pushdown(NamedTuple):
    """Tests that every row of a condition passes. If they are `exact`, no other row does."""

    comparisons: tuple[Comparison, ...] = ()
    bounds: tuple[Bound, ...] = ()
    exact: bool = False


class Inequality(NamedTuple):
    left: exp.Expression
    accepts: int
    right: exp.Expression

    def turned(self) -> Inequality:
        return Inequality(self.right, mirrored(self.accepts), self.left)

    def parts(self) -> Iterator[Inequality]:
        """They all hold exactly if it does."""
        upper = self if self.accepts & LESS else self.turned()
        if upper.accepts in (LESS, LESS | EQUAL) and isinstance(upper.left, exp.Abs):
            yield from (upper._replace(left=side) for side in _both_signs(upper.left))
        else:
            yield self


def pushdown_of(given: Iterable[Inequality], forms: Forms) -> Pushdown:
    exact: list[Comparison | None] = []
    loose: list[Comparison | Bound] = []
    for inequality in (part for whole in given for part in _without_extremes(whole, forms)):
        exact.append(_exact(inequality, forms))
        if exact[-1] is None and sum(1 for side in inequality[::2] for _ in side.walk()) <= _MOST_ROUNDED_NODES:
            with suppress(Unprovable, OverflowError):
                loose += _loosened(inequality, forms)
    return Pushdown(
        tuple(test for test in (*exact, *loose) if isinstance(test, Comparison)),
        tuple(test for test in loose if isinstance(test, Bound)),
        bool(exact) and all(exact),
    )


def inequalities(tree: exp.Expression) -> Iterator[Inequality]:
    """They all hold exactly if `tree` does."""
    if isinstance(tree, exp.Between) and not tree.args.get("symmetric"):
        written = [(tree.this, GREATER | EQUAL, tree.args["low"]), (tree.this, LESS | EQUAL, tree.args["high"])]
    else:
        written = [(tree.left, ACCEPTS[type(tree)], tree.right)] if type(tree) in ACCEPTS else []
    for left, accepts, right in written:
        yield from Inequality(left.unnest(), accepts, right.unnest()).parts()


def _extremes(node: exp.Expression, kind: type[exp.Func], forms: Forms) -> list[exp.Expression]:
    """Values of which the node is the greatest, or the least. Spark's own skip nulls, so those must have none."""
    node, other = node.unnest(), exp.Least if kind is exp.Greatest else exp.Greatest
    if isinstance(node, kind) and all(map(forms.is_present, values := [node.this, *node.expressions])):
        return values
    if not (isinstance(node, exp.Add | exp.Sub) and node.find(exp.Greatest, exp.Least)):
        return [node]
    pairs = product(
        _extremes(node.left, kind, forms), _extremes(node.right, kind if isinstance(node, exp.Add) else other, forms)
    )
    return [type(node)(this=left.copy(), expression=right.copy()) for left, right in pairs]


def _without_extremes(inequality: Inequality, forms: Forms) -> list[Inequality]:
    """They all follow from it."""
    upper = inequality if inequality.accepts & LESS else inequality.turned()
    lefts, rights = _extremes(upper.left, exp.Greatest, forms), _extremes(upper.right, exp.Least, forms)
    if upper.accepts not in (LESS, LESS | EQUAL) or len(lefts) * len(rights) == 1:
        return [inequality]
    return [Inequality(left, upper.accepts, right) for left, right in product(lefts, rights)]


def _both_signs(absolute: exp.Abs) -> tuple[exp.Expression, exp.Expression]:
    inner = absolute.this.unnest()
    if isinstance(inner, exp.Sub):
        return inner, exp.Sub(this=inner.right.copy(), expression=inner.left.copy())
    return inner, exp.Neg(this=inner.copy())


def _exact(inequality: Inequality, forms: Forms) -> Comparison | None:
    for attempt in (_between_columns, _between_integers, _between_reals):
        with suppress(Unprovable):
            found = attempt(inequality, forms)
            return found if found.left.element != found.right.element else None
    return None


def _between_integers(inequality: Inequality, forms: Forms) -> Comparison:
    left, accepts, right = inequality if inequality.accepts & LESS else inequality.turned()
    most = int(text) - (accepts == LESS) if (text := literal(right) or "").isdecimal() else -1
    if accepts in (LESS, LESS | EQUAL) and most >= 0 and (quotient := forms.quotient(left)):
        # So many whole units or fewer are less than one more, whichever way a negative number is rounded.
        gap, accepts = quotient[0].shifted(-(most + 1) * quotient[1]), LESS
    else:
        gap = forms.gap(forms.of(left), forms.of(right))
    if gap.error or gap.rounds:
        raise Unprovable
    return _scaled_to_integers(gap, accepts)


def _scaled_to_integers(gap: Linear, accepts: int) -> Comparison:
    """a·x - b·y + c against zero is a·x + c against b·y."""
    merged: dict[Operand, Term] = {}
    for term in gap.terms:
        earlier = merged[term.operand].factor if term.operand in merged else 0
        merged[term.operand] = term._replace(factor=term.factor + earlier)
    if len({operand.element for operand in merged}) != 2 or len(merged) != 2 or not gap.is_bounded:
        raise Unprovable
    first, second = sorted(merged.values(), key=lambda term: term.factor < 0)
    a, b, c = first.factor, -second.factor, gap.constant
    # Between integers, x + c <= y is x + ceil(c) <= y.
    rounds_up = accepts == LESS | EQUAL
    unit = Fraction(lcm(a.denominator, b.denominator, 1 if rounds_up else c.denominator))
    unit /= gcd(int(a * unit), int(b * unit), 0 if rounds_up else int(c * unit)) or 1
    sides = []
    for term, factor, addend in ((first, int(a * unit), ceil(c * unit)), (second, int(b * unit), 0)):
        arithmetic = tuple(step for step in (("*", factor), ("+", addend)) if step not in (("*", 1), ("+", 0)))
        if arithmetic and max(1, *map(abs, term.bounds or ())) * abs(factor) + abs(addend) >= 2**63:
            raise Unprovable
        sides.append(replace(term.operand, arithmetic=arithmetic))
    return Comparison(sides[0], sides[1], accepts)


def _loosened(inequality: Inequality, forms: Forms) -> Iterator[Comparison | Bound]:
    for left, accepts, right in (inequality, inequality.turned()):
        if accepts & GREATER:
            continue
        for gap, divisor in _at_most_zero(left, right, forms):
            gap = replace(gap, constant=gap.constant - gap.error, error=Fraction(0))
            if divisor is None:
                with suppress(Unprovable):
                    yield _scaled_to_integers(gap, LESS | EQUAL)
                    continue
            if gap.terms:
                yield Bound(
                    tuple((float(term.factor), term.operand) for term in gap.terms), float(gap.constant), divisor
                )


def _at_most_zero(left: exp.Expression, right: exp.Expression, forms: Forms) -> Iterator[tuple[Linear, Operand | None]]:
    """Forms that `left <= right` keeps to zero at most, but for their error, if the column beside them is positive."""
    for ratio, other, sign in ((left, right, 1), (right, left, -1)):
        if type(ratio).__name__ not in ("Div", "SafeDivide") or not (divisor := forms.of(ratio.expression)).terms:
            continue
        limit, (term, *more) = forms.of(other), divisor.terms
        if more or divisor.constant or divisor.error or term.factor <= 0 or limit.terms or limit.whole_digits > 20:
            raise Unprovable
        eased = limit.constant + sign * (limit.error + ROUNDING * (1 + abs(limit.constant)))
        dividend = ratio.this.unnest()
        for side in _both_signs(dividend) if isinstance(dividend, exp.Abs) and sign > 0 else [dividend]:
            gap = forms.gap(forms.of(side), divisor.scaled(eased)).scaled(sign)
            yield gap, None if term.bounds and term.bounds[0] > 0 else term.operand
        return
    yield forms.gap(forms.of(left), forms.of(right)), None


def _double(node: exp.Expression) -> float | None:
    """Up to 15 digits, a decimal has one nearest double however it is converted."""
    text = literal(node)
    return float(text) if text and re.fullmatch(r"-?[\d.]{1,15}([eE][+-]?\d\d?)?", text) else None


def _real(node: exp.Expression, lookup: Lookup) -> Operand:
    node = node.unnest()
    if (field := lookup(node)) and isinstance(field.kind, t.DoubleType):
        return replace(field.operand, kind="real")
    if (inner := unless_nan(node)) is not None:
        return replace(_real(inner, lookup), skips_nan=True)
    if not isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Div):
        raise Unprovable
    left, right = _double(node.left), _double(node.right)
    constant = right if right is not None else left
    if constant is None or (isinstance(node, exp.Div) and not right):
        raise Unprovable
    operand = _real(node.left if right is not None else node.right, lookup)
    if operand.skips_nan:
        raise Unprovable
    if isinstance(node, exp.Sub):
        step = ("+", -constant) if right is not None else ("from", constant)
    else:
        step = ({exp.Add: "+", exp.Mul: "*", exp.Div: "/"}[type(node)], constant)
    return replace(operand, arithmetic=(*operand.arithmetic, step))


def _between_reals(inequality: Inequality, forms: Forms) -> Comparison:
    lookup = forms.lookup
    for gap, accepts, bound in (inequality, inequality.turned()):
        if isinstance(gap, exp.Sub) and (constant := _double(bound)) is not None:
            return Comparison(_real(gap.left, lookup), _real(gap.right, lookup), accepts, constant)
    # Beside a double, Spark takes an integer or a float as a double too.
    for left, accepts, right in (inequality, inequality.turned()):
        if (field := lookup(right)) and isinstance(field.kind, t.IntegralType | t.FloatType):
            return Comparison(_real(left, lookup), replace(field.operand, kind="real"), accepts)
    return Comparison(_real(inequality.left, lookup), _real(inequality.right, lookup), inequality.accepts)


def is_plain_text(kind: t.DataType) -> bool:
    return isinstance(kind, t.StringType) and getattr(kind, "collation", "UTF8_BINARY") == "UTF8_BINARY"


def _between_columns(inequality: Inequality, forms: Forms) -> Comparison:
    left, accepts, right = forms.lookup(inequality.left), inequality.accepts, forms.lookup(inequality.right)
    if not left or not right or left.kind != right.kind:
        raise Unprovable
    if isinstance(left.kind, (t.IntegralType, *_ORDERED)):
        return Comparison(left.operand, right.operand, accepts)
    if not (is_plain_text(left.kind) or isinstance(left.kind, t.FloatType)):
        raise Unprovable
    kind: Any = "real" if isinstance(left.kind, t.FloatType) else "text"
    return Comparison(replace(left.operand, kind=kind), replace(right.operand, kind=kind), accepts)
