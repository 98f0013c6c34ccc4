"""Symmetry breaking: which constraints to impose, and how to get the true count back from the one under them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

from stwig_spark.language.symmetry import chain_order, full_chain, stabiliser_chain, symmetry_count
from stwig_spark.planner.physical.join_graph import JoinGraph
from stwig_spark.planner.physical.matching_order import counting_tree, is_plain_square
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink


@dataclass(frozen=True)
class SymmetryConstraints:
    """Each `(a, b)` of `pairs` asks that a's data vertex or edge come before b's."""

    pairs: tuple[tuple[int, int], ...] = ()
    multiplier: int = 1
    divisor: int = 1

    def true_count(self, found: int) -> int:
        return found * self.multiplier // self.divisor

    def needed_for(self, limit: int | None) -> float:
        """How many must be found for the true count to reach the limit."""
        return inf if limit is None else -(-limit * self.divisor // self.multiplier)


def symmetry_constraints(query: Query, sink: Sink, enumerated: Sequence[int]) -> SymmetryConstraints:
    """Order the vertices that the search binds one by one, in that order.

    A count always gains by it. Symmetries among the vertices that are only counted stay, and are divided out:
    no two symmetries take an injective row to the same row.
    """
    if not query.injective or not (sink.counts or query.unique):
        return SymmetryConstraints()
    base = [vertex for vertex in enumerated if vertex < len(query.vertices)]
    if not sink.counts:
        base += [element for element in range(len(query.names)) if element not in base]
    levels = stabiliser_chain(query.shape, tuple(base))
    later: dict[int, set[int]] = {}
    for level in reversed(levels):
        later[level.base] = set(level.orbit[1:]).union(*(later.get(other, ()) for other in level.orbit[1:]))
    pairs = tuple((least, other) for least, others in later.items() for other in sorted(others))
    if query.unique:
        return SymmetryConstraints(pairs, divisor=symmetry_count(query.shape) // chain_order(levels))
    return SymmetryConstraints(pairs, multiplier=chain_order(levels))


def _from_the_greatest(constraints: SymmetryConstraints, first: int) -> SymmetryConstraints:
    """The first vertex may as well be the greatest of its orbit as the least, since later levels leave it in place."""
    return replace(constraints, pairs=tuple(pair[::-1] if pair[0] == first else pair for pair in constraints.pairs))


def constraints_for_order(
    query: Query, sink: Sink, graph: JoinGraph, order: Sequence[int], by_degree: bool = True
) -> SymmetryConstraints:
    """Where vertices are ranked `by_degree`, a search starts at the least vertex, which has the fewest choices.

    A square that is counted by wedges starts at the greatest instead. It reads the whole list of each of the first
    vertex's neighbours, so none of them may be a greater hub (Chiba and Nishizeki, 1985).
    """
    if not (sink.counts and query.injective and full_chain(query.shape)):
        return symmetry_constraints(query, sink, order)
    counted = {vertex for node in counting_tree(graph, order).walk() if node.is_tail for vertex in node.elements}
    constraints = symmetry_constraints(query, sink, [element for element in order if element not in counted])
    first, near = order[0], set(query.neighbours[order[0]])
    is_by_wedges = is_plain_square(graph) and len(query.edges) == 4 and near == set(order[1:3])
    if by_degree and is_by_wedges and all((first, other) in constraints.pairs for other in near):
        return _from_the_greatest(constraints, first)
    return constraints
