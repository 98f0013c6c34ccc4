"""A fixed-length `Match` as a coloured graph, whose symmetries are the pattern's."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace

from stwig_spark.language.symmetry import Arc, Shape, drawn
from stwig_spark.planner.filters import filter_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.physical.query import mirrored


def _drawn(match: Match) -> tuple[list[Hashable], list[Arc]]:
    return drawn(match.pattern.vertices, match.pattern.arrows, match.fixed)


def _compared(match: Match) -> Iterator[Arc]:
    for check in (check for predicate in match.predicates for check in predicate.comparisons):
        left, right = replace(check.left, element=0), replace(check.right, element=0)
        yield Arc(check.left.element, check.right.element, (left, right, check.accepts, check.difference))
        if check.difference is None:
            yield Arc(check.right.element, check.left.element, (right, left, mirrored(check.accepts), None))


def drawn_shape(match: Match) -> Shape:
    """The pattern as written: directions, labels, negations and which edges are named. It defines an occurrence."""
    return Shape.of(*_drawn(match))


def conditioned_shape(match: Match) -> Shape:
    """With just the symmetries that the conditions keep, which are those that the search may break."""
    (colours, arcs), seeds = _drawn(match), dict(match.seeds)
    conditioned = [
        (colour, filter_of(match, element), seeds.get(at), at if at in match.watched else None)
        for at, (colour, element) in enumerate(zip(colours, match.pattern.elements))
    ]
    return Shape.of(conditioned, [*arcs, *_compared(match)])
