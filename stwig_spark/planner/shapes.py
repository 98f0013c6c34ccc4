"""A fixed-length `Match` as a coloured graph, whose symmetries are the pattern's."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

from stwig_spark.language.elements import Edge, Negation, Vertex
from stwig_spark.language.symmetry import Arc, Shape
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


def drawn(
    vertices: Sequence[Vertex], arrows: Iterable[Edge | Negation], fixed: int | None
) -> tuple[list[Hashable], list[Arc]]:
    """The colours and the arcs of a `Shape`. No symmetry moves the vertex `fixed`."""
    free: list[set[Hashable]] = [set() for _ in vertices]
    edge_colours: list[Hashable] = []
    arcs: list[Arc] = []
    for edge in arrows:
        ends = (edge.source, edge.target)
        roles = ("source", "target") if edge.directed and edge.source != edge.target else ("end", "end")
        if isinstance(edge, Edge) and edge.name:
            element = len(vertices) + len(edge_colours)
            arcs += [Arc(element, end, role) for end, role in zip((edge.source, edge.target), roles)]
            edge_colours.append(("edge", edge.labels))
            continue
        kind = (isinstance(edge, Edge), edge.labels, frozenset(edge.properties))
        for near, far, role in zip(ends, ends[::-1], roles):
            if isinstance(near, int) and isinstance(far, int):
                arcs.append(Arc(near, far, (kind, role)))
            elif isinstance(near, int) and isinstance(far, Vertex):
                free[near].add((kind, role, far.labels))
    colours = [(vertex.labels, frozenset(free[at]), at == fixed) for at, vertex in enumerate(vertices)]
    return [*colours, *edge_colours], arcs
