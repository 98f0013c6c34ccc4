"""How many rows a path query may have, and how large its part of the graph is."""

from __future__ import annotations

from math import exp, log

from stwig_spark.language.elements import Group
from stwig_spark.planner.physical.differences import StepGaps
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.slices import columns_of_side
from stwig_spark.sides import Side

_MOST_STEPS = 1_000  # by then the number has died out, or is past all that matters
_MOST_LOG = 700
_BYTES_PER_EDGE = 32  # its two keys, and its entries in two lists


def part_bytes(estimates: Estimates) -> float:
    query, statistics = estimates.query, estimates.statistics
    vertex_columns, edge_columns = (columns_of_side(query, estimates.sink, side) for side in Side)
    edges = min(sum(map(estimates.pairs, query.edges)), statistics.summary.edges)
    edges = statistics.summary.edges if query.paths and query.paths.mode == "induced" else edges
    vertices = min(sum(estimates.candidates), statistics.vertex_total)
    edge_bytes = _BYTES_PER_EDGE + statistics.row_bytes(Side.EDGE, edge_columns) - 8
    return edges * edge_bytes + vertices * statistics.row_bytes(Side.VERTEX, vertex_columns)


def _ways(estimates: Estimates, leg: Group) -> float:
    """From one vertex, in a random graph. A path that may not return has ever fewer ways to go on."""
    query, vertices = estimates.query, estimates.statistics.vertex_total
    assert query.paths
    pattern, (least, most) = query.paths.pattern, leg.repeats
    room = {"homomorphic": 2**63, "trail": estimates.statistics.summary.edges}.get(query.paths.mode, vertices)
    elements = (pattern.edge_element(edge) for edge in leg.edges if pattern.edges[edge].name)
    is_ordered = any(gaps.trend for element in elements for gaps in StepGaps.of(query.comparisons, element))
    ways, total, steps = 1.0, float(least == 0), 0
    for repetition in range(1, min(_MOST_STEPS, _MOST_STEPS if most is None else most) + 1):
        for edge in leg.edges:
            ways *= estimates.pairs(query.edges[edge]) / vertices * max(1 - steps / max(room, 1), 0)
            steps += 1
        ways = min(ways / repetition if is_ordered else ways, exp(_MOST_LOG))
        total += ways if repetition >= least else 0
    return total


def estimated_rows(estimates: Estimates) -> float:
    """That the search gives. With a selector inside it, no more than the pairs of ends are assumed."""
    paths, vertices = estimates.query.paths, estimates.statistics.vertex_total
    if not paths:
        return estimates.rows
    sizes = [estimates.candidates[vertex] for vertex in paths.outer_vertices]
    if not all(sizes):
        return 0.0
    shares = [_ways(estimates, leg) / vertices for leg in paths.legs]
    if paths.chooses:
        shares = [min(share, 1) for share in shares]
    return exp(min(sum(map(log, [*sizes, *shares])), _MOST_LOG)) if all(shares) else 0.0
