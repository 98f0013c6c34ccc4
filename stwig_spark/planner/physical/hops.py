"""Which of a pattern's edges are worth reading first, since their ends then narrow the edges beside them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.tuning import Tuning


class Hop(NamedTuple):
    """Along one edge. If that repeats, it is taken from the vertex `start`, whose keys are known, to `end`."""

    edge: QueryEdge
    near: int | None = None  # the edge's own vertex on the side of `start`
    start: int | None = None
    end: int | None = None
    most_steps: int | None = 1


def _repeated(query: Query, rows: Sequence[float], bindings: Bindings, tuning: Tuning) -> list[Hop]:
    hops = []
    for leg in (leg for leg in (query.paths.pattern.groups if query.paths else ()) if len(leg.edges) == 1):
        sides = [(leg.vertices[0], leg.left, leg.right), (leg.vertices[-1], leg.right, leg.left)]
        near, start, end = min(sides, key=lambda side: bindings.size(side[1]))
        if bindings.size(start) * tuning.hop_gain**2 <= rows[leg.edges[0]]:
            hops.append(Hop(query.edges[leg.edges[0]], near, start, end, leg.repeats[1]))
    return hops


def next_hops(
    query: Query, rows: Sequence[float], bindings: Bindings, tuning: Tuning, taken: Collection[int]
) -> list[Hop]:
    """`rows` has an estimate for each of the pattern's edges and then its negations. `taken` has edges' numbers."""
    inner, edges = query.paths.inner if query.paths else {}, query.positive_edges
    beside = [(set(edge.ends), rows[edge.number]) for edge in edges]
    for leg in query.paths.pattern.groups if query.paths else ():
        beside.append(({leg.left, leg.right}, max(rows[edge] for edge in leg.edges)))
    beside += [(set(range(len(query.vertices))), count) for count in rows[len(edges) :]]

    def narrows(edge: QueryEdge) -> bool:
        wide = (ends for ends, count in beside if count >= max(rows[edge.number] * tuning.hop_gain, tuning.hop_rows))
        return any(bindings.size(end) > 2 * rows[edge.number] for ends in wide for end in ends & set(edge.ends))

    plain = (edge for edge in edges if edge.source not in inner and rows[edge.number] <= tuning.binding_keys / 4)
    hops = [*map(Hop, filter(narrows, plain)), *_repeated(query, rows, bindings, tuning)]
    return [
        hop
        for hop in hops
        if hop.edge.number not in taken and not query.keeps_unmatched and max(rows) >= tuning.hop_rows
    ]
