"""What a partition sends to a search that goes edge by edge: the rows of edges and of vertices, each with its roles."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stwig_spark.planner.physical.bindings import Marks
from stwig_spark.planner.physical.query import Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import Slices, walked_columns
from stwig_spark.search.slices import ANY_ROLE, DELTA_ROLE, EdgeRows, VertexRows, narrowed_roles, role
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.request import Piece, Role, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.partition import serials_of
from stwig_spark.storage.blocks.selection import EdgeTest

_ROWS_PER_MESSAGE = 1 << 19


def edge_roles(query: Query) -> Iterator[Role]:
    """Each way in which a half-edge can play one. A path search gets every edge just once, from its source."""
    for edge in query.edges:
        if not query.paths or not edge.goes_either_way:
            yield Role(role(edge.number), edge, edge.ends)
            continue
        for backward, end in enumerate(edge.ends):
            leaving = query.leaving(end, edge)
            outward = replace(leaving, test=replace(leaving.test, directions=OUT | LOOP))
            yield Role(role(edge.number, bool(backward)), outward, outward.ends)


def vertex_roles(query: Query, sink: Sink) -> Iterator[Role]:
    read, paths = walked_columns(query, sink), query.paths
    for vertex, test in enumerate(query.vertices):
        # No edge's role tells the label of a path's end, or that a vertex without edges exists.
        is_untold = paths and vertex in paths.outer_vertices and (test.labels is not None or not paths.is_held_by_edges)
        if vertex in read or test.needs_owner or is_untold:
            yield Role(1 << vertex, vertex, (vertex,))


def _roles(reader: PartitionReader, segment: int, asked: Iterable[Role]) -> np.ndarray:
    """Per half-edge of a block."""
    query, partition, block = reader.query, reader.partition, reader.partition.blocks[segment]
    alike: dict[Any, tuple[QueryEdge, int]] = {}
    for bit, edge, _ in asked:
        key = (edge.test, *((query.vertices[end], reader.bindings.filters.get(end)) for end in edge.ends))
        alike[key] = (edge, bit | (alike[key][1] if key in alike else 0))
    roles = np.zeros(len(block.tags), np.int64)
    for edge, bits in alike.values():
        roots = block.select(query.vertices[edge.source].labels, reader.roots(edge.source))
        roles[partition.half_edges(segment, roots, edge.test, reader.leaves(edge.target))[1]] |= bits
    if query.paths and query.paths.mode == "induced":
        roles[partition.half_edges(segment, block.select(None), EdgeTest(OUT | LOOP))[1]] |= ANY_ROLE
    if query.delta_filter is not None:
        _, new = partition.half_edges(segment, block.select(None), EdgeTest(OUT | LOOP, filter=query.delta_filter))
        roles[new[roles[new] != 0]] |= DELTA_ROLE
    return roles


def _edge_rows(reader: PartitionReader, request: ScanRequest, marks: Marks | None) -> Iterator[EdgeRows]:
    """The half-edges that leave this partition's vertices in one of its roles, each once."""
    query, partition, window = reader.query, reader.partition, request.window
    comes_twice = not query.paths and any(edge.test.directions & IN for edge in query.edges)
    for segment, block in enumerate(partition.blocks):
        roles = _roles(reader, segment, request.roles)
        every, roots = np.flatnonzero(roles), block.roots_of_half_edges()
        for chosen in np.split(every, range(_ROWS_PER_MESSAGE, len(every), _ROWS_PER_MESSAGE)) if len(every) else ():
            times = np.zeros(0, np.int64)
            if window:
                column = partition.edge_rows(block, roots[chosen], chosen, [window.column])[column_name(window.column)]
                times, kept = request.times(column, roles[chosen])
                if marks:
                    kept &= marks.fingerprints.contains(
                        fingerprints(block.keys[roots[chosen]], block.neighbours[chosen], times)
                    )
                chosen, times = chosen[kept], times[kept]
            table = partition.edge_rows(block, roots[chosen], chosen, request.columns) if request.columns else None
            needed = comes_twice or request.serials
            serials = serials_of(block, segment, roots[chosen].astype(np.int64), chosen) if needed else None
            ends = block.keys[roots[chosen]], block.neighbours[chosen]
            yield EdgeRows(*ends, times, narrowed_roles(roles[chosen]), table, serials)


def rows_to_slices(
    requests: Sequence[ScanRequest], slices: Slices | None, reader: PartitionReader
) -> Iterator[tuple[int, Piece]]:
    """Without `slices`, all the rows are for one search."""
    for request in requests:
        if request.side is Side.VERTEX:
            yield from _vertex_rows(request, slices, reader)
            continue
        for rows in _edge_rows(reader, request, reader.bindings.marks):
            yield from rows.by_slice(slices) if slices else [(0, rows)]


def requested_rows(requests: Sequence[ScanRequest], reader: PartitionReader) -> list[list[Piece]]:
    return [[piece for _, piece in rows_to_slices([request], None, reader)] for request in requests]


def sample_times(request: ScanRequest, stride: int, reader: PartitionReader) -> tuple[int, np.ndarray]:
    """With the number of all the edges."""
    pieces = [rows.times for rows in _edge_rows(reader, request, None)]
    return sum(map(len, pieces)), joined(times[::stride].copy() for times in pieces)


def _vertex_rows(request: ScanRequest, slices: Slices | None, reader: PartitionReader) -> Iterator[tuple[int, Piece]]:
    alike: dict[Any, list[int]] = {}
    for _, vertex, _ in request.roles:
        alike.setdefault((reader.query.vertices[vertex], reader.bindings.filters.get(vertex)), []).append(vertex)
    for vertices in alike.values():
        roles = np.array([sum(1 << vertex for vertex in vertices)])
        users = _users(vertices, slices, reader) if slices else [(0, reader.candidates(vertices[0]))]
        for number, keys in users:
            if len(keys):
                records = reader.partition.records(None, keys, request.columns)
                yield number, VertexRows(records.keys, roles, records.table)


def _edge_at(query: Query, vertex: int) -> QueryEdge:
    """One that leaves the vertex in every match."""
    for group in query.paths.pattern.groups if query.paths else ():
        for end, at in ((group.left, 0), (group.right, -1)):
            if end == vertex:
                return replace(query.leaving(group.vertices[at], query.edges[group.edges[at]]), source=vertex)
    return query.leaving(vertex, next(edge for edge in query.edges if vertex in edge.ends))


def _users(vertices: Sequence[int], slices: Slices, reader: PartitionReader) -> Iterator[tuple[int, np.ndarray]]:
    """Each slice with the candidates that it can use. Their owner has all their edges, and so knows."""
    # One edge is enough for each vertex. Marks are of edges as they were drawn, so they cannot narrow these.
    users: dict[int, list[np.ndarray]] = {}
    edges = [_edge_at(reader.query, vertex) for vertex in vertices]
    roles = [Role(role(edge.number), edge) for edge in edges]
    for rows in _edge_rows(reader, ScanRequest(Side.EDGE, roles, window=reader.query.window), None):
        for number, chosen in slices.holders(rows.times):
            users.setdefault(number, []).append(rows.sources[chosen])
    yield from ((number, distinct(joined(keys))) for number, keys in users.items())
