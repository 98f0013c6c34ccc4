"""How many rows a chain of joins would have at its widest, from a sample of the edges' ends. Hubs show in it."""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import QueryEdge
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.search.slices import Slice, all_edges, has_role, role
from stwig_spark.sides import Side
from stwig_spark.sources.request import ScanRequest
from stwig_spark.sources.source import MatchSource
from stwig_spark.storage.blocks.arrays import joined

_SAMPLED_EDGES = 200_000


def _pairs(data: Slice, share: float, vertex: int, one: QueryEdge, other: QueryEdge) -> float:
    """Of rows that meet at the pattern vertex. A sampled row stands for more pairs with others than with itself."""
    degrees, both = [], np.ones(len(data.sources), bool)
    for edge in (one, other):
        ends = (data.sources, data.targets)[:: 1 if edge.source == vertex else -1]
        ways = [has_role(data.edges, role(edge.number, backward)) for backward in (False, True)]
        degrees.append(np.bincount(joined(end[rows] for end, rows in zip(ends, ways)), minlength=len(data.keys)))
        both &= (ways[0] & ((one.source == vertex) == (other.source == vertex))) | ways[1]
    itself = np.count_nonzero(both)
    return max(float(np.dot(*degrees)) - itself, 0) / share**2 + itself / share


def estimate_joined_rows(source: MatchSource, bindings: Bindings) -> Bindings:
    known, edges = source.statistics(bindings), list(source.query.positive_edges)
    roles = [one for one in source.roles(Side.EDGE) if one.bit < role(len(edges))]
    share = min(1, _SAMPLED_EDGES / max(known.edges, 1))
    (pieces,) = source.gather([ScanRequest(Side.EDGE, roles, (), bindings, share=share)])
    space = DriverRuntime(source.runtime.settings).workspace()
    if not pieces:
        return replace(bindings, joined_rows=0)
    data, sizes = Slice.of(all_edges(pieces, space), None, space), known.edge_rows
    chain = [min(edges, key=lambda edge: sizes[edge.number])]
    rows = widest = sizes[chain[0].number]
    while left := [edge for edge in edges if edge not in chain]:
        bound = {end: edge for edge in chain for end in edge.ends}

        def growth(edge: QueryEdge, bound: dict[int, QueryEdge] = bound) -> float:
            if bound.keys() >= set(edge.ends):
                return 1
            meeting = ((end, bound[end]) for end in edge.ends if end in bound)
            each = (_pairs(data, share, end, other, edge) / max(sizes[other.number], 1) for end, other in meeting)
            return min(each, default=inf)

        chain.append(chosen := min(left, key=growth))
        widest = max(widest, rows := rows * min(growth(chosen), sizes[chosen.number]))
    source.trace.note(joined_rows=f"about {widest:.1g}")
    return replace(bindings, joined_rows=widest)
