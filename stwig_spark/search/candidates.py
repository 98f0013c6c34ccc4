"""Candidate filtering: which data vertices can play each pattern vertex."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property, reduce
from math import sqrt
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.adjacency import EdgeList, count_degrees
from stwig_spark.planner.physical.join_graph import EdgeEstimate
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.scans import ScanList
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.fragment import Fragment, delta_pairs, has_parallel_edges

_MOST_ROUNDS = 12
# Over this many edges a further pass must be earned by the last one.
_CHEAP_EDGES = 150_000
_WORTHWHILE_CUT = 0.2
_DEGREES_KEPT = 4


class Degrees(NamedTuple):
    pairs: int
    out: np.ndarray
    into: np.ndarray


class PairsKey(NamedTuple):
    """Equal for pattern edges that have the same pairs of candidates."""

    relation: Hashable
    source_class: int
    target_class: int


def fan_out_of(degrees: np.ndarray, pairs: int) -> float:
    """Between the mean degree and the mean seen from an edge, since a search meets hubs more than its share."""
    present = degrees[degrees > 0].astype(np.float32)
    return sqrt(float(np.square(present).sum()) / len(present)) if pairs else 0.0


class Candidates:
    """Pattern vertices with the same candidates are of one *class*, and share all that is computed from them.

    Its methods take edges `as_scanned`.
    """

    def __init__(
        self,
        query: Query,
        scans: ScanList,
        fragment: Fragment,
        space: Workspace,
        among: Mapping[int, np.ndarray] = {},
        filters_by_degree: bool = True,
    ) -> None:
        """`among` has, for some pattern vertices, flags for the only vertices that may be their candidates."""
        self._query, self._scans, self._space, self.fragment = query, scans, space, fragment
        # The search follows no loop, so only that filter tests them.
        self._filters_by_degree = filters_by_degree or any(edge.is_loop for edge in query.edges)
        self._count = len(fragment.keys)
        self._masks: list[np.ndarray] = []
        self._by_size: dict[int, list[int]] = {}
        self._sizes: list[int] = []
        self._degrees: dict[PairsKey, Degrees] = {}  # the latest few
        self._deltas: dict[int, EdgeList] = {}
        self._parallels: dict[int, bool] = {}
        self._estimates: dict[PairsKey, EdgeEstimate] = {}
        self.classes = []
        for vertex in range(len(query.vertices)):
            mask = np.full(self._count, vertex not in scans.of_vertices)
            if vertex in scans.of_vertices:
                mask[fragment.records[scans.of_vertices[vertex]]] = True
            self.classes.append(self._class_of(mask & among[vertex] if vertex in among else mask))

    def _class_of(self, mask: np.ndarray) -> int:
        size = int(np.count_nonzero(mask))
        for known in self._by_size.setdefault(size, []):
            if np.array_equal(self._masks[known], mask):
                return known
        self._by_size[size].append(len(self._masks))
        self._masks.append(self._space.zeros(self._count, bool))
        self._masks[-1][:] = mask
        self._sizes.append(size)
        return len(self._masks) - 1

    def mask(self, vertex: int) -> np.ndarray:
        return self._masks[self.classes[vertex]]

    @property
    def sizes(self) -> list[int]:
        return [self._sizes[kind] for kind in self.classes]

    @property
    def alive(self) -> np.ndarray:
        """Which vertices are a candidate for anything."""
        return reduce(np.logical_or, (self._masks[kind] for kind in set(self.classes)))

    def as_scanned(self, edge: QueryEdge) -> QueryEdge:
        """The edge the same way round as its list of pairs."""
        return self._query.leaving(self._scans.roots[edge.number], edge)

    def scan_of(self, edge: QueryEdge) -> int:
        return self._scans.of_edges[edge.number]

    def pairs(self, edge: QueryEdge) -> EdgeList:
        scan = self.scan_of(edge)
        scanned = self.fragment.edges[scan]
        if edge.delta_only and scan not in self._deltas:
            self._deltas[scan] = delta_pairs(scanned, self.fragment.in_delta[scan], edge.element is not None)
        return self._deltas[scan] if edge.delta_only else scanned

    def has_parallels(self, edge: QueryEdge) -> bool:
        scan = self.scan_of(edge)
        if scan not in self._parallels:
            self._parallels[scan] = has_parallel_edges(self.fragment.edges[scan])
        return self._parallels[scan]

    def pairs_key(self, edge: QueryEdge) -> PairsKey:
        return PairsKey((self.scan_of(edge), edge.delta_only), self.classes[edge.source], self.classes[edge.target])

    def degrees(self, edge: QueryEdge) -> Degrees:
        """Good until the next call, which may reuse the arrays. Each takes a pass over the edges."""
        known, pairs_key = self._degrees, self.pairs_key(edge)
        reverse = PairsKey(pairs_key.relation, pairs_key.target_class, pairs_key.source_class)
        if pairs_key not in known and reverse in known and self.pairs(edge).mirrored:
            pairs, into, out = known[reverse]
            return Degrees(pairs, out, into)
        if pairs_key not in known:
            if len(known) < _DEGREES_KEPT:
                out, into = self._space.zeros((2, self._count), np.int32)
            else:
                _, out, into = known.pop(next(iter(known)))
                out[:], into[:] = 0, 0
            pairs = count_degrees(self.pairs(edge), self.mask(edge.source), self.mask(edge.target), out, into)
            known[pairs_key] = Degrees(pairs, out, into)
        return known[pairs_key]

    def estimate(self, edge: QueryEdge) -> EdgeEstimate:
        pairs_key = self.pairs_key(edge)
        if edge.negated:
            return EdgeEstimate(pairs_key.relation)
        if pairs_key not in self._estimates:
            pairs, out, into = self.degrees(edge)
            self._estimates[pairs_key] = EdgeEstimate(
                pairs_key.relation, pairs, fan_out_of(out, pairs), fan_out_of(into, pairs)
            )
        return self._estimates[pairs_key]

    def _alike(self, edges: Iterable[QueryEdge]) -> list[list[QueryEdge]]:
        groups: dict[PairsKey, list[QueryEdge]] = {}
        for edge in edges:
            groups.setdefault(self.pairs_key(edge), []).append(edge)
        return list(groups.values())

    def _filter_by_degree(self, groups: list[list[QueryEdge]]) -> None:
        narrowed: dict[int, np.ndarray] = {}
        for group in groups:
            first, degrees = group[0], self.degrees(group[0])
            # In an injective match, like edges to different pattern vertices need different data vertices.
            outward, inward = {edge.ends for edge in group}, {edge.ends[::-1] for edge in group}
            if self.pairs(first).mirrored and self.classes[first.source] == self.classes[first.target]:
                outward, inward = outward | inward, set()
            for arms, degree in ((outward, degrees.out), (inward, degrees.into)):
                for vertex, needed in Counter(vertex for vertex, _ in arms).items():
                    enough = degree >= (needed if self._query.injective else 1)
                    narrowed[vertex] = enough & narrowed.get(vertex, self.mask(vertex))
        for vertex, mask in narrowed.items():
            self.classes[vertex] = self._class_of(mask)

    def refine(self) -> bool:
        """Drop candidates that lack their pattern vertex's edges, until little changes. Are some left for each?"""
        positive = [self.as_scanned(edge) for edge in self._query.positive_edges]
        groups = self._alike(positive)
        for _ in range(_MOST_ROUNDS if self._filters_by_degree and all(self.sizes) else 0):
            before, is_uniform = sum(self.sizes), len(groups) <= 1
            self._filter_by_degree(groups)
            groups = self._alike(positive)
            work = sum(len(self.pairs(group[0]).sources) for group in groups)
            is_cheap, dropped = work < _CHEAP_EDGES or len(self.classes) > 6, before - sum(self.sizes)
            has_paid = dropped > 0 if is_cheap else dropped > before * _WORTHWHILE_CUT and not is_uniform
            if not has_paid or not all(self.sizes):
                break
        return all(self.sizes)

    @cached_property
    def all_different(self) -> list[int]:
        """Per pattern vertex, a mask of the others that it must be kept apart from, since their candidates overlap."""
        if not self._query.injective:
            return [0] * len(self.classes)
        packed = {kind: np.packbits(self._masks[kind]) for kind in set(self.classes)}
        overlap = {(a, b) for a in packed for b in packed if a == b or (a < b and (packed[a] & packed[b]).any())}
        return [
            sum(
                1 << other
                for other, b in enumerate(self.classes)
                if other != vertex and (min(a, b), max(a, b)) in overlap
            )
            for vertex, a in enumerate(self.classes)
        ]
