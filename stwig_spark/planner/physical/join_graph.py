"""A query's join graph with its cardinalities, measured or estimated: all that a matching order depends on.

Sets of elements are bit masks.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod, sqrt
from typing import NamedTuple

from stwig_spark.kernels.program import GREATER, LESS
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink

_COMPARISON_SELECTIVITY = 0.3


class EdgeEstimate(NamedTuple):
    relation: Hashable  # equal for pattern edges that read the same list of data edges
    pairs: float = 0
    fan_out: float = 0  # targets for each source
    fan_in: float = 0


class FanOut(NamedTuple):
    """From a bound neighbour: the candidates for each of its data vertices, and the share of all pairs that are."""

    size: float
    density: float


@dataclass(frozen=True)
class JoinGraph:
    sizes: Sequence[float]  # per vertex, its candidates
    fan_outs: Sequence[dict[int, FanOut]]  # per vertex, from each neighbour
    set_keys: Sequence[Hashable]  # per vertex; equal for those that will have the same candidate set
    dependencies: Sequence[int]  # per element, those that it shares an edge, a comparison or a constraint with
    all_different: Sequence[int]  # per element, the vertices that may want the same data vertex
    named_edges: Mapping[int, QueryEdge]  # those to bind
    compared: int  # the elements that are in a comparison
    selective: Sequence[int]  # for each comparison that turns many rows away, the vertices that it waits for
    kept: int | None = None  # if a count is wanted for each binding of some elements, those
    leaders: int = 0  # the vertices that had best come first

    def with_dependencies(self, pairs: Iterable[tuple[int, int]]) -> JoinGraph:
        dependencies = list(self.dependencies)
        for left, right in pairs:
            dependencies[left] |= 1 << right
            dependencies[right] |= 1 << left
        return replace(self, dependencies=dependencies)

    def fan_out(self, vertex: int, bound: int) -> float:
        """Expected candidates. Real edges cluster, so each further one cuts less than its density says."""
        known = sorted(value for neighbour, value in self.fan_outs[vertex].items() if bound >> neighbour & 1)
        size = known[0].size * prod(sqrt(other.density) for other in known[1:]) if known else self.sizes[vertex]
        if self.selective:
            size *= _COMPARISON_SELECTIVITY ** sum(waiting & ~bound == 1 << vertex for waiting in self.selective)
        return size


def join_graph(
    query: Query,
    sizes: Sequence[float],
    edges: Mapping[QueryEdge, EdgeEstimate],
    classes: Sequence[Hashable],
    all_different: Sequence[int],
    named_edges: Mapping[int, QueryEdge],
    sink: Sink | None = None,
) -> JoinGraph:
    """`classes` are equal for vertices with the same candidates."""
    fan_outs: list[dict[int, FanOut]] = [{} for _ in sizes]
    arrivals: list[set[Hashable]] = [set() for _ in sizes]
    pairs = []
    for edge, estimate in edges.items():
        if edge.is_loop:
            continue
        pairs.append(edge.ends)
        density = min(1.0, estimate.pairs / max(sizes[edge.source] * sizes[edge.target], 1))
        for start, size in ((edge.source, estimate.fan_out), (edge.target, estimate.fan_in)):
            end, fan_out = edge.other(start), FanOut(size, density)
            arrivals[end].add((start, estimate.relation, start == edge.source, edge.negated))
            if not edge.negated:
                fan_outs[end][start] = min(fan_outs[end].get(start, fan_out), fan_out)
    pairs += [(element, end) for element, edge in named_edges.items() for end in edge.ends]

    def vertices_of(elements: Iterable[int]) -> int:
        ends = (named_edges[element].ends if element in named_edges else (element,) for element in elements)
        return sum({1 << vertex for group in ends for vertex in group})

    comparisons = [check for check in query.comparisons if check.left.element != check.right.element]
    graph = JoinGraph(
        sizes,
        fan_outs,
        set_keys=[(kind, frozenset(around)) for kind, around in zip(classes, arrivals)],
        dependencies=[0] * len(query.names),
        all_different=[*all_different, *[0] * len(query.named_edges)],
        named_edges=named_edges,
        compared=sum({1 << element for check in comparisons for element in check.elements}),
        selective=[vertices_of(check.elements) for check in comparisons if check.accepts != LESS | GREATER],
        kept=None if sink is None or sink.kept is None else sum(1 << element for element in sink.kept),
        leaders=sum(1 << element for element in (sink.runs_by if sink else ()) if element < len(sizes)),
    )
    return graph.with_dependencies(pairs + [check.elements for check in comparisons])
