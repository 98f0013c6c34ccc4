"""Cardinalities and sizes of one query under some bindings, from a graph's summary. The driver's choices use them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, log, sqrt

import numpy as np

from stwig_spark.language.elements import Group
from stwig_spark.language.symmetry import symmetry_count
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.differences import StepGaps
from stwig_spark.planner.physical.join_graph import EdgeEstimate, JoinGraph, join_graph
from stwig_spark.planner.physical.matching_order import choose_order, order_cost
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.scans import ScanList, list_scans
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import columns_of_side
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, constraints_for_order
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import spans
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes
from stwig_spark.storage.blocks.summary import EDGE_FOLD, VERTEX_FOLD, Summary

_MOST_STEPS = 1_000  # by then the number has died out, or is past all that matters
_MOST_LOG = 700
_BYTES_PER_EDGE = 32  # its two keys, and its entries in two lists


class GraphStatistics:
    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        self.vertex_total = int(summary.label_counts.sum())
        self._between: dict[tuple[LabelCodes, LabelCodes, LabelCodes], int] = {}

    @property
    def skew(self) -> float:
        """The root of the mean square of the degrees, over their mean."""
        return max(1, sqrt(self.summary.degree_squares * self.vertex_total) / max(2 * self.summary.edges, 1))

    def vertices(self, labels: LabelCodes) -> int:
        counts = self.summary.label_counts
        return self.vertex_total if labels is None else sum(int(counts[code]) for code in labels if code < len(counts))

    def _edges(self, sources: LabelCodes, targets: LabelCodes, labels: LabelCodes) -> int:
        if (sources, targets, labels) not in self._between:
            codes, counts = self.summary.triples, self.summary.triple_counts
            if sources is not None:
                firsts = np.array(sorted({code % VERTEX_FOLD for code in sources}), np.int64) * VERTEX_FOLD * EDGE_FOLD
                starts = np.searchsorted(codes, firsts)
                rows = spans(starts, np.searchsorted(codes, firsts + VERTEX_FOLD * EDGE_FOLD) - starts)
                codes, counts = codes[rows], counts[rows]
            for wanted, place, fold in ((targets, EDGE_FOLD, VERTEX_FOLD), (labels, 1, EDGE_FOLD)):
                if wanted is not None:
                    allowed = np.zeros(fold, bool)
                    allowed[[code % fold for code in wanted]] = True
                    counts = counts * allowed[codes // place % fold]
            self._between[sources, targets, labels] = int(counts.sum())
        return self._between[sources, targets, labels]

    def half_edges(self, near: LabelCodes, test: EdgeTest) -> int:
        """At most this many half-edges pass."""
        outward = self._edges(near, test.far_labels, test.labels)
        if test.directions == LOOP:
            return min(outward, self.summary.loops)
        inward = self._edges(test.far_labels, near, test.labels) if test.directions & IN else 0
        return inward + (outward if test.directions & OUT else 0)

    def row_bytes(self, side: Side, columns: tuple[int, ...]) -> float:
        """The mean size of an element with these columns."""
        if side is Side.VERTEX:
            widths, rows = self.summary.vertex_widths, self.vertex_total
        else:
            widths, rows = self.summary.edge_widths, 2 * self.summary.edges
        stored = (widths.get(column_name(column)) for column in columns)
        return 8 + sum(8 if width is None else width / max(rows, 1) for width in stored)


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


@dataclass(frozen=True, eq=False)
class Estimates:
    statistics: GraphStatistics
    query: Query
    sink: Sink
    passing: Mapping[int, int]  # per pushed-down filter
    bindings: Bindings

    @cached_property
    def labelled(self) -> list[int]:
        """Per pattern vertex, the data vertices that have its label."""
        return [self.statistics.vertices(test.labels) for test in self.query.vertices]

    @cached_property
    def candidates(self) -> list[float]:
        """At most this many, per pattern vertex."""
        return [
            min(labelled, self.bindings.size(vertex), inf if test.filter is None else self.passing[test.filter])
            for vertex, (labelled, test) in enumerate(zip(self.labelled, self.query.vertices))
        ]

    @cached_property
    def classes(self) -> list[Hashable]:
        """Equal for pattern vertices that have the same candidates."""
        return [(test, self.bindings.filters.get(vertex)) for vertex, test in enumerate(self.query.vertices)]

    def edges(self, edge: QueryEdge) -> int:
        """At most this many half-edges have a pattern edge's labels."""
        return self.statistics.half_edges(self.query.vertices[edge.source].labels, edge.test)

    def pairs(self, edge: QueryEdge) -> float:
        """At most this many join its candidates and pass its filter."""
        return min(
            self.edges(edge),
            min(self.candidates[end] for end in edge.ends) * self.statistics.summary.greatest_degree,
            inf if edge.test.filter is None else self.passing[edge.test.filter],
            self.bindings.edges_seen.get(edge.number, inf),
        )

    @property
    def rows(self) -> float:
        """With edges independent of each other, but no fewer than an unlabelled star has at the greatest hub."""
        query, statistics, sizes = self.query, self.statistics, self.candidates
        counts = {frozenset(edge.ends): self.edges(edge) for edge in query.positive_edges}
        if not all(sizes) or not all(counts.values()):
            return 0.0
        total = sum(map(log, sizes))
        for ends, count in counts.items():
            total += min(0, log(count) - sum(log(self.labelled[end]) for end in ends))
        summary, unlabelled = statistics.summary, set(sizes) == {statistics.vertex_total}
        if unlabelled and not query.is_cyclic and min(counts.values(), default=0) >= summary.edges:
            arms = max(map(len, query.neighbours))
            total = max(total, arms * log(max(summary.greatest_degree / 2 - arms, 1)))
        return exp(min(total, 700))

    @property
    def is_impossible(self) -> bool:
        """Whether the counts alone show that there is no row to find."""
        query = self.query
        if query.delta_filter is not None and not (self.passing[query.delta_filter] and (query.paths or query.deltas)):
            return True
        # A path may be empty, and then needs neither an edge nor its inner vertices.
        return not query.paths and not (all(self.candidates) and all(map(self.pairs, query.positive_edges)))

    @cached_property
    def all_scans(self) -> ScanList:
        """The pattern's whole part of the graph. An edge is read from the end with fewer candidates, or else the
        same way round as its like."""
        rank = {kind: number for number, kind in enumerate(dict.fromkeys(self.classes))}
        weights = [(size, rank[kind]) for size, kind in zip(self.candidates, self.classes)]

        def root(edge: QueryEdge) -> int:
            if weights[edge.source] == weights[edge.target]:
                return edge.source if edge.test.directions & OUT else edge.target
            return min(edge.ends, key=weights.__getitem__)

        return list_scans(self.query, self.sink, {edge.number: root(edge) for edge in self.query.edges}, self.classes)

    def scan_bytes(self, scans: ScanList) -> float:
        return sum(self.bytes_by_scan(scans).values())

    def bytes_by_scan(self, scans: ScanList) -> dict[int, float]:
        """What each comes to, at most, but for attributes, whose mean size is taken."""
        statistics, sizes = self.statistics, self.candidates
        found = {
            number: sizes[vertex] * statistics.row_bytes(Side.VERTEX, scans.scans[number].options.columns or ())
            for vertex, number in scans.of_vertices.items()
        }
        for edge_number, number in scans.of_edges.items():
            edge, scan = self.query.edges[edge_number], scans.scans[number]
            count = self.pairs(edge) / (2 if scan.options.upward else 1)
            width = 8 + (0 if scan.options.columns is None else statistics.row_bytes(Side.EDGE, scan.options.columns))
            found[number] = count * width + 12 * min(count, sizes[scan.root])
        return found

    @cached_property
    def all_bytes(self) -> float:
        return self.scan_bytes(self.all_scans)

    @cached_property
    def join_graph(self) -> JoinGraph:
        return self._join_graph(1)

    @cached_property
    def moves(self) -> float:
        """Of one search of the whole part. A search meets hubs more than their share, so fan-outs are raised."""
        sink, moves = self.sink, order_cost(self._join_graph(self.statistics.skew), self.order(), self.sink.counts)
        if sink.limit is not None:
            return moves * min(1, min(sink.limit, 2**64) / max(self.rows, 1))
        # Breaking symmetry saves most at the last steps, which are the cheapest.
        return moves / exp(log(symmetry_count(self.query.shape)) / 2) if self.query.unique or sink.counts else moves

    def _join_graph(self, skew: float) -> JoinGraph:
        query, sizes, edges = self.query, self.candidates, {}
        shares = [size / max(labelled, 1) for size, labelled in zip(sizes, self.labelled)]
        for edge in query.edges:
            pairs = self.edges(edge) * shares[edge.source] * shares[edge.target]
            edges[edge] = EdgeEstimate(edge.test, pairs, *(skew * pairs / max(sizes[end], 1) for end in edge.ends))
        labels = [set(test.labels or ()) for test in query.vertices]
        all_different = [
            sum(
                1 << other
                for other, theirs in enumerate(labels)
                if query.injective and other != vertex and (not label or not theirs or label & theirs)
            )
            for vertex, label in enumerate(labels)
        ]
        return join_graph(query, sizes, edges, query.vertices, all_different, query.named_edges)

    def order(self, first: int | None = None) -> list[int]:
        """The matching order that the estimates suggest. A search chooses again, from the data that it receives."""
        key = self.sink.group_key
        return choose_order(self.join_graph, self.sink.counts, first if key is None else key)

    def symmetry(self) -> SymmetryConstraints:
        """Constraints that all partitions keep to, whichever order each then searches in.

        In an order that they do not suit, a start with no row can take very long, so a limit does without them.
        """
        if not (self.query.unique or (self.sink.counts and self.sink.limit is None)):
            return SymmetryConstraints()
        return constraints_for_order(self.query, self.sink, self.join_graph, self.order(), by_degree=False)
