"""A query over filtered candidates as a join, before and after it has a matching order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.program import LAST_BIT, LESS
from stwig_spark.planner.physical.join_graph import JoinGraph, join_graph
from stwig_spark.planner.physical.matching_order import SearchNode, members, search_tree
from stwig_spark.planner.physical.query import SERIAL, Comparison, Operand, Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, constraints_for_order
from stwig_spark.search.candidates import Candidates


@dataclass(frozen=True)
class Join:
    query: Query
    sink: Sink
    graph: JoinGraph
    edges: Sequence[QueryEdge] = ()  # as scanned
    allowed: dict[int, np.ndarray] = field(default_factory=dict)  # narrower candidates, for a few vertices
    first: int | None = None  # the vertex that the search must begin with
    starts: np.ndarray | None = None  # which candidates of that one are worth beginning with
    tier_ends: tuple[int, ...] = ()  # as in `Program`; only for a clique whose vertices are bound in rising rank


class Step(NamedTuple):
    node: SearchNode
    bound: int  # the elements above it


@dataclass(frozen=True)
class OrderedJoin:
    join: Join
    tree: SearchNode
    symmetry: SymmetryConstraints
    given: int = 1  # how many of the first steps read the start rows

    @cached_property
    def graph(self) -> JoinGraph:
        return self.join.graph.with_dependencies(self.symmetry.pairs)

    @cached_property
    def steps(self) -> list[Step]:
        """The tree's nodes, each before those below it."""

        def below(node: SearchNode, bound: int) -> Iterator[Step]:
            yield Step(node, bound)
            for child in node.children:
                yield from below(child, bound | 1 << node.elements[0])

        return list(below(self.tree, 0))

    @cached_property
    def step_of(self) -> dict[int, int]:
        return {element: number for number, step in enumerate(self.steps) for element in step.node.elements}

    def step_bits(self, elements: int) -> int:
        """From a mask of elements to one of their steps."""
        return sum({1 << min(self.step_of[element], LAST_BIT) for element in members(elements)})

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """The query's, and those that break the symmetry between named edges."""
        query = self.join.query
        pairs = [(least, other) for least, other in self.symmetry.pairs if least in query.named_edges]
        return [*query.comparisons, *(Comparison(Operand(a, SERIAL), Operand(b, SERIAL), LESS) for a, b in pairs)]


def edges_to_bind(query: Query, sink: Sink, has_parallels: Callable[[QueryEdge], bool]) -> dict[int, QueryEdge]:
    """The named edges, each with all its rows. A count can skip one that nothing looks at and that has no parallel."""
    named = {element: replace(edge, delta_only=False) for element, edge in query.named_edges.items()}
    if not sink.factorises or query.delta_filter is not None:
        return named
    read = {element for check in query.comparisons for element in check.elements} | (sink.kept or set())
    return {
        element: edge
        for element, edge in named.items()
        if element in read or (not sink.needs_witness_only and has_parallels(edge))
    }


def scanned_edges_to_bind(query: Query, sink: Sink, candidates: Candidates) -> dict[int, QueryEdge]:
    named = edges_to_bind(query, sink, candidates.has_parallels)
    return {element: candidates.as_scanned(edge) for element, edge in named.items()}


def _allowed_by_loops(edges: Sequence[QueryEdge], candidates: Candidates) -> dict[int, np.ndarray]:
    """The candidates are filtered for all delta queries together, so one's own loops are applied here."""
    allowed: dict[int, np.ndarray] = {}
    for edge in edges:
        if edge.is_loop and edge.delta_only:
            has_loop = candidates.degrees(edge).out > 0
            allowed[edge.source] = allowed.get(edge.source, candidates.mask(edge.source)) & (has_loop != edge.negated)
    return allowed


def joins_of(query: Query, sink: Sink, candidates: Candidates) -> Iterator[Join]:
    """One for each delta query that can have a match."""
    named = scanned_edges_to_bind(query, sink, candidates)
    for part in query.delta_queries():
        edges = {edge: candidates.estimate(edge) for edge in map(candidates.as_scanned, part.edges)}
        allowed = _allowed_by_loops(list(edges), candidates)
        has_pairs = all(estimate.pairs for edge, estimate in edges.items() if not edge.negated)
        if has_pairs and all(mask.any() for mask in allowed.values()):
            classes = [(kind, vertex if vertex in allowed else None) for vertex, kind in enumerate(candidates.classes)]
            graph = join_graph(part, candidates.sizes, edges, classes, candidates.all_different, named, sink)
            yield _with_start(Join(part, sink, graph, list(edges), allowed, sink.group_key), candidates)


def _with_start(join: Join, candidates: Candidates) -> Join:
    """A delta query begins at its delta edge, unless the counts are by a vertex that is elsewhere."""
    edge = next((edge for edge in join.edges if edge.delta_only and not edge.negated), None)
    if edge is None or join.first not in (None, *edge.ends):
        return join
    first, degrees = edge.source if join.first is None else join.first, candidates.degrees(edge)
    return replace(join, first=first, starts=(degrees.out if first == edge.source else degrees.into) > 0)


def in_order(join: Join, order: Sequence[int], symmetry: SymmetryConstraints | None) -> OrderedJoin:
    """Without `symmetry`, the constraints are chosen to suit the order."""
    symmetry = symmetry or constraints_for_order(join.query, join.sink, join.graph, order)
    tree = search_tree(join.graph.with_dependencies(symmetry.pairs), order, join.sink.factorises)
    return OrderedJoin(join, tree, symmetry)
