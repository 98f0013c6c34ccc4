"""The flat arrays that a program reads: adjacency in the directions that it needs, and its operands."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from stwig_spark.kernels.adjacency import EdgeList, drop_repeats, group_by_source, group_by_target
from stwig_spark.planner.physical.query import IDENTITY, IN_DELTA, Comparison, Query, QueryEdge
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import Fragment
from stwig_spark.search.joins import OrderedJoin
from stwig_spark.search.operands import Operands, edge_identities
from stwig_spark.search.output import Decoder
from stwig_spark.storage.blocks.arrays import joined

_NO_ROWS = np.zeros(0, np.int32)


class Encoded(NamedTuple):
    """The first six are fields of `Program`."""

    offsets: np.ndarray
    targets: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    missing: np.ndarray
    class_ends: np.ndarray
    fixed: list[range]  # per fixed set, its members in `targets`
    longest: list[int]  # per adjacency, its longest list


class Encoding(Protocol):
    """What the compiler asks for, by number. Once it has asked for all, `build` says where each is."""

    def adjacency(self, edge: QueryEdge, start: int, with_rows: bool = False) -> int: ...

    def leads_within(self, edge: QueryEdge, other: QueryEdge, start: int) -> bool: ...

    def fixed(self, vertex: int, mask: np.ndarray | None = None) -> int: ...

    def operands_of(self, comparison: Comparison) -> tuple[int, int]: ...

    def build(self) -> Encoded: ...


class _Request(NamedTuple):
    number: int
    edge: QueryEdge
    backward: bool
    with_rows: bool


def _degrees(fragment: Fragment) -> np.ndarray:
    degrees = np.zeros(len(fragment.keys), np.int64)
    for edges in fragment.edges.values():
        degrees += np.bincount(edges.sources, minlength=len(degrees))
        degrees += np.bincount(edges.targets, minlength=len(degrees))
    return degrees


def _edge_identities(fragment: Fragment) -> np.ndarray:
    lists = [fragment.edges[number] for number in fragment.first_edge_rows]
    return edge_identities(
        joined(piece.sources for piece in lists), joined(piece.targets for piece in lists), fragment.serials
    )


def _ranked(candidates: Candidates, by_degree: bool, classes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The candidates' numbers in order of rank, and `Program.class_ends`.

    Symmetry is broken by rank. Ranking by degree keeps the lists of later vertices short, but only a search
    that sees the whole graph may use it; searches that share a query must agree, and rank by key. Equivalent
    vertices get consecutive ranks.
    """
    fragment, numbers = candidates.fragment, np.flatnonzero(candidates.alive)
    if not by_degree:
        return numbers[np.argsort(fragment.keys[numbers])], _NO_ROWS
    degrees = _degrees(fragment)[numbers]
    if classes is None:
        # NumPy sorts 16-bit integers by radix.
        return numbers[np.argsort(np.minimum(degrees, 65535).astype(np.uint16), kind="stable")], _NO_ROWS
    greatest = np.zeros(classes.max() + 1, np.int64)
    greatest[classes[numbers]] = degrees
    places = greatest[classes[numbers]] << 32 | classes[numbers]
    order = np.argsort(places, kind="stable")
    return numbers[order], np.searchsorted(places[order], places[order], "right").astype(np.int32)


class Encoder:
    """Ranks the vertices, takes a program's requests for adjacency and operands, and then builds them all at once."""

    def __init__(
        self,
        query: Query,
        candidates: Candidates,
        space: Workspace,
        by_degree: bool,
        classes: np.ndarray | None = None,
        tiers: np.ndarray | None = None,
    ) -> None:
        """With `tiers`, a vertex of a lower one has a lower rank."""
        fragment = candidates.fragment
        self._fragment, self._candidates, self._space = fragment, candidates, space
        self._numbers, self._class_ends = _ranked(candidates, by_degree, classes)
        if tiers is not None:
            self._numbers = self._numbers[np.argsort(tiers[self._numbers], kind="stable")]
        self.ranks = space.zeros(len(fragment.keys), np.int32)
        self.ranks[self._numbers] = np.arange(len(self._numbers))
        self._requests: dict[Hashable, _Request] = {}
        self._fixed: dict[int, np.ndarray] = {}
        self.decoder = Decoder(
            len(query.vertices),
            len(query.names),
            fragment.keys[self._numbers],
            fragment.vertex_table,
            fragment.vertex_rows[self._numbers] if len(fragment.vertex_rows) else fragment.vertex_rows,
            fragment.edge_table,
            fragment.serials,
        )
        flags = {IDENTITY: _edge_identities(fragment)} if query.compares_identities else {}
        self._operands = Operands(self.decoder, {IN_DELTA: fragment.delta_rows, **flags})

    def _ranks_of(self, mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(mask[self._numbers]).astype(np.int32)

    def starts(self, ordered: OrderedJoin) -> np.ndarray:
        """Start rows: one for each candidate of the first vertex, or for the first of each equivalence class."""
        join, first = ordered.join, ordered.tree.elements[0]
        mask = join.allowed.get(first, self._candidates.mask(first))
        ranks = self._ranks_of(mask if join.starts is None else mask & join.starts)
        return (ranks[np.diff(self._class_ends[ranks], prepend=-1) > 0] if len(self._class_ends) else ranks)[:, None]

    def adjacency(self, edge: QueryEdge, start: int, with_rows: bool = False) -> int:
        """The number of the adjacency that leads along an edge from its end `start`."""
        relation, near, far = self._candidates.pairs_key(edge)
        backward = start != edge.source
        ends = (far, near) if backward else (near, far)
        key = (relation, ends, with_rows, backward and not self._candidates.pairs(edge).mirrored)
        return self._requests.setdefault(key, _Request(len(self._requests), edge, backward, with_rows)).number

    def leads_within(self, edge: QueryEdge, other: QueryEdge, start: int) -> bool:
        """Whether all that `edge` leads to from their common end is sure to be among what `other` leads to."""
        candidates = self._candidates
        same_way = candidates.pairs(edge).mirrored or (edge.source == start) == (other.source == start)
        ours, theirs = (candidates.mask(one.other(start)) for one in (edge, other))
        return candidates.pairs(edge) is candidates.pairs(other) and same_way and not (ours & ~theirs).any()

    def fixed(self, vertex: int, mask: np.ndarray | None = None) -> int:
        """Ask for a vertex's candidates, or some of them, as a set. Returns its place in `Encoded.fixed`."""
        mask = self._candidates.mask(vertex) if mask is None else mask
        self._fixed[id(mask)] = mask
        return list(self._fixed).index(id(mask))

    def operands_of(self, comparison: Comparison) -> tuple[int, int]:
        return self._operands.of_comparison(comparison)

    def _fill(self, offsets: np.ndarray, in_degrees: np.ndarray, targets: np.ndarray, slots: np.ndarray) -> int:
        """Sort each adjacency into `targets`, and move its offsets there. Returns where the last one ends."""
        candidates, start = self._candidates, 0
        sources = self._space.zeros(int(offsets[:, -1].max(initial=0)), np.int32)
        rows = self._space.zeros(len(slots), np.int32)
        # Those with rows come first, so that `slots` need not run on beside the rest.
        for number, edge, backward, with_rows in sorted(
            self._requests.values(), key=lambda wanted: not wanted.with_rows
        ):
            pairs, masks = candidates.pairs(edge), (candidates.mask(edge.source), candidates.mask(edge.target))
            if backward:
                pairs, masks = EdgeList(pairs.targets, pairs.sources, pairs.mirrored), masks[::-1]
            offsets[number] += start
            cursors = np.cumsum(in_degrees[number], dtype=np.int64) - in_degrees[number]
            kept_rows = rows if with_rows else _NO_ROWS
            group_by_target(pairs, *masks, self.ranks, cursors, sources, kept_rows)
            group_by_source(cursors, sources, kept_rows, offsets[number].copy(), targets, slots)
            if with_rows:
                slots[start : offsets[number, -1]] += self._fragment.first_edge_rows[candidates.scan_of(edge)]
            else:
                drop_repeats(offsets[number], targets)
            start = int(offsets[number, -1])
        return start

    def build(self) -> Encoded:
        space, requests = self._space, self._requests.values()
        offsets = space.zeros((len(requests), len(self._numbers) + 1), np.int64)
        in_degrees = space.zeros((len(requests), len(self._numbers)), np.int32)
        for request in requests:
            degrees = self._candidates.degrees(request.edge)
            out, into = (degrees.into, degrees.out) if request.backward else (degrees.out, degrees.into)
            np.cumsum(out[self._numbers], out=offsets[request.number, 1:])
            in_degrees[request.number] = into[self._numbers]
        sizes, fixed = offsets[:, -1].tolist(), [self._ranks_of(mask) for mask in self._fixed.values()]
        targets = space.zeros(sum(sizes) + sum(map(len, fixed)), np.int32)
        slots = space.zeros(sum(sizes[request.number] for request in requests if request.with_rows), np.int32)
        bounds = list(accumulate(map(len, fixed), initial=self._fill(offsets, in_degrees, targets, slots)))
        targets[bounds[0] : bounds[-1]] = joined(fixed, np.int32)
        return Encoded(
            offsets,
            targets[: bounds[-1]],
            slots,
            self._operands.values,
            self._operands.missing,
            self._class_ends,
            [range(start, end) for start, end in pairwise(bounds)],
            [int(np.diff(offset).max(initial=0)) for offset in offsets],
        )
