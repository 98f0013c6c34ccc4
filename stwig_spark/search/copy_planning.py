"""A search of a host's copy: compiled on the driver from the copy's outline, and given its arrays on each host."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.planner.physical.copy_layout import CopyLayout
from stwig_spark.planner.physical.join_graph import EdgeEstimate, join_graph
from stwig_spark.planner.physical.matching_order import choose_order
from stwig_spark.planner.physical.query import IDENTITY, Comparison, Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.search.compiling import Compiled, compile_joins
from stwig_spark.search.copy_parts import Copy, Outline
from stwig_spark.search.encoding import Encoded
from stwig_spark.search.joins import Join, edges_to_bind, in_order
from stwig_spark.search.operands import Operands, edge_identities
from stwig_spark.search.output import Decoder
from stwig_spark.search.printing import program_lines
from stwig_spark.search.running import Search
from stwig_spark.storage.blocks.arrays import NO_KEYS

_NO_RANKS = np.zeros(0, np.int32)


class _OutlineEncoder:
    """The adjacencies are built already. An operand stands as its place in `comparisons`, two for each."""

    def __init__(self, layout: CopyLayout, outline: Outline) -> None:
        self._layout, self._outline = layout, outline
        self.comparisons: list[Comparison] = []

    def adjacency(self, edge: QueryEdge, start: int, with_rows: bool = False) -> int:
        return self._layout.number(edge, start, with_rows)

    def leads_within(self, edge: QueryEdge, other: QueryEdge, start: int) -> bool:
        return self.adjacency(edge, start) == self.adjacency(other, start)

    def fixed(self, vertex: int, mask: np.ndarray | None = None) -> int:
        return self._layout.class_of[vertex]

    def operands_of(self, comparison: Comparison) -> tuple[int, int]:
        self.comparisons.append(comparison)
        return 2 * len(self.comparisons) - 2, 2 * len(self.comparisons) - 1

    def build(self) -> Encoded:
        arrays = (np.zeros((0, 1), np.int64), _NO_RANKS, _NO_RANKS, NO_KEYS, np.zeros(0, bool), _NO_RANKS)
        return Encoded(*arrays, self._outline.fixed, self._outline.longest)


class QueryArrays(NamedTuple):
    """What one query needs on a host beside the copy."""

    checks: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    starts: np.ndarray
    slices: np.ndarray | None


@dataclass(frozen=True)
class CopySearch:
    query: Query
    sink: Sink
    symmetry: SymmetryConstraints
    compiled: Compiled  # without data
    comparisons: list[Comparison]
    starts: range  # in the copy's `targets`

    def __str__(self) -> str:
        return "\n".join(program_lines(self.compiled, self.query.names))

    @property
    def order(self) -> tuple[int, ...]:
        return tuple(self.compiled.step_of)

    def _decoder(self, copy: Copy) -> Decoder:
        tables = (copy.vertex_table, copy.vertex_rows, copy.edge_table)
        return Decoder(len(self.query.vertices), len(self.query.names), copy.keys, *tables, copy.serials)

    def arrays_for(self, copy: Copy, shares: int) -> QueryArrays:
        flags = {IDENTITY: _edge_identities(copy)} if self.query.compares_identities else {}
        operands, checks = Operands(self._decoder(copy), flags), self.compiled.program.checks.copy()
        places = np.array([operands.of_comparison(comparison) for comparison in self.comparisons], np.int64).reshape(-1)
        checks[:, [p.LEFT_VALUES, p.RIGHT_VALUES]] = places[checks[:, [p.LEFT_VALUES, p.RIGHT_VALUES]]]
        starts = copy.targets[self.starts.start : self.starts.stop, None]
        arrays = QueryArrays(checks, operands.values, operands.missing, starts, None)
        split = self.search(copy, arrays).with_hubs_split(shares)
        return arrays._replace(starts=split.starts, slices=split.slices)

    def search(self, copy: Copy, arrays: QueryArrays) -> Search:
        program = self.compiled.program._replace(
            checks=arrays.checks,
            offsets=copy.offsets,
            targets=copy.targets,
            slots=copy.slots,
            values=arrays.values,
            reals=arrays.values.view(np.float64),
            missing=arrays.missing,
        )
        compiled = replace(self.compiled, program=program)
        search = Search(
            self.query, self.sink, self.symmetry, compiled, self._decoder(copy), arrays.starts, arrays.slices
        )
        return replace(search, sees_all=True)


def _edge_identities(copy: Copy) -> np.ndarray:
    """The adjacencies that have rows come first in `targets`."""
    ends, count = np.empty((2, len(copy.slots)), np.int32), len(copy.slots)
    for offsets in (offset for offset in copy.offsets if offset[0] < count):
        rows = copy.slots[offsets[0] : offsets[-1]]
        ends[:, rows] = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), copy.targets[offsets[0] : offsets[-1]]
    return edge_identities(ends[0], ends[1], copy.serials)


def _join(query: Query, sink: Sink, layout: CopyLayout, outline: Outline) -> Join:
    def oriented(edge: QueryEdge) -> QueryEdge:
        """Like edges go the same way round, which is how the planner knows them."""
        return query.leaving(min(edge.ends, key=lambda end: layout.number(edge, end)), edge)

    def estimate(edge: QueryEdge) -> EdgeEstimate:
        forward, backward = (layout.number(edge, end) for end in edge.ends)
        return EdgeEstimate(forward, outline.pairs[forward], outline.fan_outs[forward], outline.fan_outs[backward])

    def has_parallels(edge: QueryEdge) -> bool:
        return outline.pairs[layout.number(edge, edge.source, True)] > outline.pairs[layout.number(edge, edge.source)]

    classes, edges = layout.class_of, {edge: estimate(edge) for edge in map(oriented, query.edges)}
    all_different = [
        sum(1 << at for at, other in enumerate(classes) if at != vertex and outline.overlaps[kind][other])
        * query.injective
        for vertex, kind in enumerate(classes)
    ]
    sizes, named = [len(outline.fixed[kind]) for kind in classes], edges_to_bind(query, sink, has_parallels)
    return Join(query, sink, join_graph(query, sizes, edges, classes, all_different, named, sink), list(edges))


def plan_copy_search(query: Query, sink: Sink, layout: CopyLayout, outline: Outline) -> CopySearch | None:
    """None if there can be no match."""
    pairs = [outline.pairs[layout.number(edge, edge.source)] for edge in query.positive_edges]
    if not all(outline.fixed) or not all(pairs):
        return None
    join, encoder = _join(query, sink, layout, outline), _OutlineEncoder(layout, outline)
    ordered = in_order(join, choose_order(join.graph, sink.factorises, sink.group_key), None)
    (compiled,) = compile_joins([ordered], encoder)
    starts = outline.fixed[layout.class_of[ordered.tree.elements[0]]]
    return CopySearch(query, sink, ordered.symmetry, compiled, encoder.comparisons, starts)
