"""The part of the graph that a path search sees, and the lists that its legs ask for."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.path_lists import link_parallel, sort_by_vertex
from stwig_spark.kernels.path_program import NONE, Lists
from stwig_spark.planner.physical.query import Query
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.paths.ordering import Ordering
from stwig_spark.search.slices import DELTA_ROLE, EdgeRows, Slice, Taken, VertexRows, relation_key, relation_of, role
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyTable


def numbered(
    edges: EdgeRows, vertices: VertexRows | None, most_vertices: float, by_key: bool, space: Workspace
) -> Slice:
    """A vertex with no edge is there too. In the order of the keys, ties are broken alike on any partitions."""
    recorded = NO_KEYS if vertices is None else vertices.keys
    table = KeyTable(int(min(2 * len(edges) + len(recorded), most_vertices)), space.zeros)
    for keys in (recorded, edges.sources, edges.targets) if by_key else (recorded,):
        table.add(keys, space.zeros(len(keys), np.int32))
    return Slice.of(edges, vertices, space, KeyTable.of(np.sort(table.keys)) if by_key else table)


def _repeats(offsets: np.ndarray, fars: np.ndarray) -> np.ndarray:
    """In a list by far end, the entries that are parallel to the one before."""
    repeats = np.append(False, fars[1:] == fars[:-1])
    repeats[offsets[offsets < len(repeats)]] = False
    return repeats


class _Entries(NamedTuple):
    offsets: np.ndarray
    fars: np.ndarray
    rows: np.ndarray
    times: np.ndarray | None = None  # per row


@dataclass
class ListMaker:
    """Each list is made once, however many steps read it. `finished` lays them end to end."""

    data: Slice
    query: Query
    recorded: int
    space: Workspace

    def __post_init__(self) -> None:
        self.vertices, self.rows = len(self.data.keys), len(self.data.sources)
        self._is_bundled = False
        self._made: dict[Hashable, _Entries] = {}
        self._relation_keys: dict[int, Hashable] = {}
        self._in_time_order: dict[Hashable, np.ndarray] = {}

    @cached_property
    def vertex_roles(self) -> np.ndarray:
        return self.data.vertex_roles if len(self.data.vertex_roles) else np.zeros(self.vertices, np.int64)

    def admitted(self, roles: int) -> np.ndarray:
        return np.flatnonzero(self.vertex_roles & roles == roles).astype(np.int32)

    def rows_with(self, roles: int) -> np.ndarray:
        return np.broadcast_to(self.data.edges.roles & roles != 0, self.rows)

    def goes_both_ways(self, edge: int) -> bool:
        return bool((self.data.edges.roles & role(edge, backward=True)).any())

    def of_vertices(self, roles: int) -> int:
        """All that have these roles, as the list of vertex 0."""
        if roles not in self._made:
            fars = self.admitted(roles)
            offsets = np.append(0, np.full(self.vertices, len(fars)))
            self._made[roles] = _Entries(offsets, fars, np.full(len(fars), NONE, np.int32))
        return self._number(roles)

    def of_all_edges(self, both_ways: bool) -> int:
        key = ("all", both_ways)
        if key not in self._made:
            ends = [(self.data.sources, self.data.targets), (self.data.targets, self.data.sources)][: 1 + both_ways]
            rows = np.tile(np.arange(self.rows, dtype=np.int32), len(ends))
            self._made[key] = self._sorted(Taken(rows, *map(np.concatenate, zip(*ends))), by_far=True, once=True)
        return self._number(key)

    def of_edge(self, edge: int, forward: bool, ordering: Ordering | None = None, by_far: bool = False) -> int:
        """From the edge's source, or else from its target. Without an ordering, it goes by far end."""
        assert self.query.paths
        once = edge >= len(self.query.paths.pattern.edges) or not self.query.paths.binds_row(edge)
        if edge not in self._relation_keys:
            self._relation_keys[edge] = relation_key(self.data, self.query, edge, self.recorded)
        key = (self._relation_keys[edge], forward, ordering and ordering.key, by_far or not ordering)
        if key not in self._made:
            rows, sources, targets = relation_of(self.data, self.query, edge, self.recorded, self._row_order(ordering))
            taken = Taken(rows, sources, targets) if forward else Taken(rows, targets, sources)
            entries = self._sorted(taken, by_far or not ordering, once)
            self._made[key] = entries._replace(times=ordering.times if ordering else None)
        return self._number(key)

    def _number(self, key: Hashable) -> int:
        return list(self._made).index(key)

    def _row_order(self, ordering: Ordering | None) -> np.ndarray:
        """Without times the old rows come first, since a pair of vertices is new only if all its edges are."""
        key = ordering and ordering.key
        if key not in self._in_time_order:
            values = ordering.times if ordering else self.rows_with(DELTA_ROLE)
            self._in_time_order[key] = np.argsort(values, kind="stable").astype(np.int32)
        return self._in_time_order[key]

    def _sorted(self, taken: Taken, by_far: bool, once: bool) -> _Entries:
        """With `once`, the first row of each pair stands for all."""
        order = np.arange(len(taken.rows), dtype=np.int32)
        for vertices in (taken.targets, taken.sources)[not by_far :]:
            offsets, result = np.zeros(self.vertices + 1, np.int64), np.empty_like(order)
            sort_by_vertex(vertices, order, offsets, result)
            order = result
        fars, rows = taken.targets.take(order), taken.rows.take(order)
        if once and (repeats := _repeats(offsets, fars)).any():
            offsets -= np.searchsorted(np.flatnonzero(repeats), offsets)
            fars, rows = fars[~repeats], rows[~repeats]
        return _Entries(offsets, fars, rows)

    def bundle(self, pairs: int) -> bool:
        """Whether a list by far end has parallel edges. If so, all lists will link theirs."""
        offsets, fars, _, _ = list(self._made.values())[pairs]
        has_parallel_edges = bool(_repeats(offsets, fars).any())
        self._is_bundled |= has_parallel_edges
        return has_parallel_edges

    def finished(self) -> Lists:
        made, zeros, bundled = list(self._made.values()), self.space.zeros, self._is_bundled
        timed = sum(len(adjacency.fars) for adjacency in made if adjacency.times is not None)
        offsets = zeros((len(made), self.vertices + 1), np.int64)
        fars, rows = zeros((2, sum(len(adjacency.fars) for adjacency in made)), np.int32)
        lists = Lists(offsets, fars, rows, zeros(timed, np.int64), zeros(timed * bundled, np.int64))
        start = 0
        for number, listed in sorted(enumerate(made), key=lambda item: item[1].times is None):
            place = slice(start, start + len(listed.fars))
            lists.offsets[number], lists.fars[place], lists.rows[place] = (
                listed.offsets + start,
                listed.fars,
                listed.rows,
            )
            if listed.times is not None:
                lists.times[place] = listed.times.take(listed.rows)
                if bundled:
                    last_seen = np.zeros(self.vertices, np.int64)
                    link_parallel(lists.offsets[number], lists.fars, lists.times, last_seen, lists.earlier)
            start = place.stop
        return lists
