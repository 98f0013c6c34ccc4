"""Semi-joins among a pattern's timeless edges, on the driver. Every slice would get them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import inf

import numpy as np

from stwig_spark.kernels.program import EQUAL
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import IDENTITY, Query, QueryEdge
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.search.slices import Slice, all_edges, has_role, role
from stwig_spark.sources.request import NULL_KEY, ScanRequest
from stwig_spark.sources.source import MatchSource, NoRows
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.names import names_of_keys
from stwig_spark.storage.blocks.segments import KeyCollision

_ROUNDS = 3  # each carries a condition one edge further at least


def _plain_timeless(query: Query) -> list[QueryEdge]:
    assert query.window
    repeated = query.paths.inner if query.paths else {}
    edges = (query.edges[number] for number in sorted(query.window.timeless))
    return [edge for edge in edges if not edge.is_loop and edge.source not in repeated]


def _has_distinct_vertices(query: Query) -> bool:
    return query.paths.mode == "injective" if query.paths else query.injective


def _needs_another_row(query: Query, one: QueryEdge, other: QueryEdge) -> bool:
    if _has_distinct_vertices(query):
        return set(one.ends) != set(other.ends)
    kept_apart = (test for test in query.comparisons if test.left.column == IDENTITY and not test.accepts & EQUAL)
    is_trail = query.paths is not None and query.paths.mode == "trail"
    return is_trail or any(set(test.elements) == {one.element, other.element} for test in kept_apart)


class _SemiJoins:
    """`allowed[v]` has a flag for each of the data's vertices that the pattern vertex `v` may still be."""

    def __init__(self, query: Query, data: Slice, edges: Sequence[QueryEdge]) -> None:
        self._query, self._data, self._edges = query, data, edges
        self.allowed = {vertex: np.ones(len(data.keys), bool) for edge in edges for vertex in edge.ends}
        for vertex in [*self.allowed] * _ROUNDS:
            self._narrow(vertex)

    def rows(self, edge: QueryEdge, backward: bool) -> np.ndarray:
        """Flags for those that may be this edge, as they are or with their ends swapped."""
        data, (source, target) = self._data, edge.ends[:: -1 if backward else 1]
        has_ends = self.allowed[source][data.sources] & self.allowed[target][data.targets]
        return has_role(data.edges, role(edge.number, backward)) & has_ends

    def _degrees(self, vertex: int, edges: Sequence[QueryEdge]) -> np.ndarray:
        """Of each data vertex, in the rows that can be one of these edges at the pattern vertex."""
        data = self._data
        leaving, arriving = (
            np.any([self.rows(edge, backward=(edge.source == vertex) != leaves) for edge in edges], axis=0)
            for leaves in (True, False)
        )
        nears = joined([data.sources[leaving], data.targets[arriving]]).astype(np.int64)
        if edges[1:] and _has_distinct_vertices(self._query):
            nears = distinct(nears << 32 | joined([data.targets[leaving], data.sources[arriving]])) >> 32
        return np.bincount(nears, minlength=len(data.keys))

    def _narrow(self, vertex: int) -> None:
        apart: list[QueryEdge] = []
        for edge in (edge for edge in self._edges if vertex in edge.ends):
            self.allowed[vertex] &= self._degrees(vertex, [edge]) > 0
            apart += [edge] if all(_needs_another_row(self._query, edge, other) for other in apart) else []
        if apart[1:]:
            self.allowed[vertex] &= self._degrees(vertex, apart) >= len(apart)


def _gathered(source: MatchSource, request: ScanRequest) -> Slice:
    """Their hashed ids are checked here, since a search that marks edges takes two rows with one pair for one."""
    names = source.id_check.names[:2] if source.id_check else ()
    roles = [one for one in request.roles if one.bit & request.timeless_roles]
    (pieces,) = source.gather([replace(request, roles=roles, columns=names, serials=False, most_bytes=inf)])
    space = DriverRuntime(source.runtime.settings).workspace()
    if not pieces:
        raise NoRows
    data = Slice.of(all_edges(pieces, space), None, space)
    if data.edges.table and names_of_keys(len(data.keys), [data.sources, data.targets], data.edges.table.columns)[1]:
        raise KeyCollision
    return data


def reduce_timeless_edges(source: MatchSource, bindings: Bindings) -> Bindings:
    query, (request, *_), before = source.query, source.requests(bindings), source.profile(bindings)
    assert query.window
    data, edges = _gathered(source, request), _plain_timeless(query)
    joins, ways = _SemiJoins(query, data, edges), list(product(edges, (False, True)))
    if not all(flags.any() for flags in joins.allowed.values()):
        raise NoRows
    # A filter costs a look-up for each edge that it meets, and so the timed ones get only a narrow one.
    timed = {vertex for edge in query.edges if edge.number not in query.window.timeless for vertex in edge.ends}
    null_keys = np.array([NULL_KEY] if source.renames_null_ends else [], np.int64)
    found = {
        vertex: distinct(joined([data.keys[flags], null_keys]))
        for vertex, flags in joins.allowed.items()
        if vertex not in timed or np.count_nonzero(flags) * source.tuning.edges_per_bound_key <= before.edges
    }
    unjoined = request.timeless_roles - sum(role(edge.number, backward) for edge, backward in ways)
    is_kept = np.any([has_role(data.edges, unjoined), *(joins.rows(*way) for way in ways)], axis=0)
    kept, narrowed = int(np.count_nonzero(is_kept)) if found else len(is_kept), source.narrow(bindings, found)
    after = source.profile(replace(narrowed, profile=None)) if found.keys() & timed else before
    source.trace.note(timeless_edges=f"{kept:,} of {len(is_kept):,}")
    return replace(narrowed, profile=after._replace(edges=after.edges - after.timeless + kept, timeless=kept))
