"""What a partition sends to a search that goes edge by edge: the rows of edges and of vertices, each with its roles."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.reducers.late_materialisation import fingerprints
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import SERIAL, Query, QueryEdge
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import ONE_SLICE, Slices, columns_of_side, walked_columns
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast
from stwig_spark.search.slice_searches import SliceTask, slice_searches
from stwig_spark.search.slices import (
    ANY_ROLE,
    DELTA_ROLE,
    EdgeRows,
    VertexRows,
    all_edges,
    all_vertices,
    narrowed_roles,
    role,
)
from stwig_spark.search.walking import NEVER
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, joined, writable
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.partition import serials_of
from stwig_spark.storage.blocks.selection import EdgeTest

_ROWS_PER_MESSAGE = 1 << 19


@dataclass(frozen=True)
class Load:
    """What goes to the slices."""

    edge_columns: tuple[int, ...] = ()
    vertex_columns: tuple[int, ...] = ()
    recorded: int = 0  # a bit for each pattern vertex whose rows travel
    fingerprints: Broadcast[np.ndarray] | None = None  # of the only edges that do
    serials: bool = False  # the result has them, so they must be the same in every slice and search

    @staticmethod
    def of(query: Query, sink: Sink) -> Load:
        columns = walked_columns(query, sink)
        edge_columns, vertex_columns = (columns_of_side(query, columns, side) for side in (False, True))
        recorded = [at for at, test in enumerate(query.vertices) if at in columns or test.needs_owner]
        if query.paths:
            # No edge's role tells the label of a path's end, or that a vertex without edges exists.
            held = query.paths.is_held_by_edges
            recorded += [at for at in query.paths.outer_vertices if query.vertices[at].labels is not None or not held]
        serials = any(output.column == SERIAL for output in sink.outputs)
        return Load(edge_columns, vertex_columns, sum(1 << at for at in set(recorded)), serials=serials)


def _uses(query: Query) -> Iterator[tuple[QueryEdge, int]]:
    """Each way in which a half-edge can play a role. A path search gets every edge just once, from its source."""
    for edge in query.edges:
        if not query.paths or not edge.goes_either_way:
            yield edge, role(edge.number)
            continue
        for end, backward in zip(edge.ends, (False, True)):
            leaving = query.leaving(end, edge)
            yield replace(leaving, test=replace(leaving.test, directions=OUT | LOOP)), role(edge.number, backward)


def _roles(reader: PartitionReader, segment: int, uses: Iterable[tuple[QueryEdge, int]]) -> np.ndarray:
    """Per half-edge of a block."""
    query, partition, block = reader.query, reader.partition, reader.partition.blocks[segment]
    alike: dict[Any, tuple[QueryEdge, int]] = {}
    for edge, bit in uses:
        key = (edge.test, *((query.vertices[end], reader.bindings.identity(end)) for end in edge.ends))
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


def edge_rows(
    reader: PartitionReader, load: Load, uses: Sequence[tuple[QueryEdge, int]] | None = None
) -> Iterator[EdgeRows]:
    """The half-edges that leave this partition's vertices in one of these uses, or in any, each once."""
    query, partition, window = reader.query, reader.partition, reader.query.window
    wanted = reader.task.read(load.fingerprints) if load.fingerprints else None
    marked = None if wanted is None else reader.memoised("marks", wanted, partial(KeyTable.of, wanted))
    comes_twice = not query.paths and any(edge.test.directions & IN for edge in query.edges)
    for segment, block in enumerate(partition.blocks):
        roles = _roles(reader, segment, uses or _uses(query))
        every, roots = np.flatnonzero(roles), block.roots_of_half_edges()
        for chosen in np.split(every, range(_ROWS_PER_MESSAGE, len(every), _ROWS_PER_MESSAGE)) if len(every) else ():
            times = np.zeros(0, np.int64)
            if window:
                column = partition.edge_rows(block, roots[chosen], chosen, [window.column])[column_name(window.column)]
                times, kept = times_of(column, window), writable(column.is_valid(), bool)
                if marked:
                    kept &= marked.find(fingerprints(block.keys[roots[chosen]], block.neighbours[chosen], times)) >= 0
                chosen, times = chosen[kept], times[kept]
            table: pa.Table | None = None
            if load.edge_columns:
                table = partition.edge_rows(block, roots[chosen], chosen, load.edge_columns)
            needed = comes_twice or load.serials
            serials = serials_of(block, segment, roots[chosen].astype(np.int64), chosen) if needed else None
            ends = block.keys[roots[chosen]], block.neighbours[chosen]
            yield EdgeRows(*ends, times, narrowed_roles(roles[chosen]), table, serials)


def send(load: Load, slices: Slices, reader: PartitionReader) -> Iterator[tuple[int, EdgeRows | VertexRows]]:
    for rows in edge_rows(reader, load):
        if reader.query.window:
            yield from ((number, rows.take(chosen)) for number, chosen in slices.holders(rows.times))
        else:
            yield 0, rows
    yield from _vertex_rows(load, slices if reader.query.window else None, reader)


def every_vertex_row(load: Load, reader: PartitionReader) -> list[VertexRows]:
    """Of all this partition's candidates, whichever slices can use them."""
    return [rows for _, rows in _vertex_rows(load, None, reader)]


def _vertex_rows(load: Load, slices: Slices | None, reader: PartitionReader) -> Iterator[tuple[int, VertexRows]]:
    query = reader.query
    alike: dict[Any, list[int]] = {}
    for vertex, test in enumerate(query.vertices):
        if load.recorded >> vertex & 1:
            alike.setdefault((test, reader.bindings.identity(vertex)), []).append(vertex)
    for vertices in alike.values():
        for number, keys in _users(vertices, slices, reader):
            records = reader.partition.records(None, keys, load.vertex_columns)
            yield number, VertexRows(records.keys, np.array([sum(1 << own for own in vertices)]), records.table)


def whole_load(load: Load, reader: PartitionReader) -> list[EdgeRows | VertexRows]:
    return [piece for _, piece in send(load, ONE_SLICE, reader)]


def _edge_at(query: Query, vertex: int) -> QueryEdge:
    """One that leaves the vertex in every match."""
    for group in query.paths.pattern.groups if query.paths else ():
        for end, at in ((group.left, 0), (group.right, -1)):
            if end == vertex:
                return replace(query.leaving(group.vertices[at], query.edges[group.edges[at]]), source=vertex)
    return query.leaving(vertex, next(edge for edge in query.edges if vertex in edge.ends))


def _users(vertices: Sequence[int], slices: Slices | None, reader: PartitionReader) -> Iterator[tuple[int, np.ndarray]]:
    """Each slice with the candidates that it can use. Their owner has all their edges, and so knows."""
    if slices is None:
        if len(keys := reader.candidates(vertices[0])):
            yield 0, keys
        return
    # One edge is enough for each vertex. Marks are of edges as they were drawn, so they cannot narrow these.
    users: dict[int, list[np.ndarray]] = {}
    for rows in edge_rows(reader, Load(), [(_edge_at(reader.query, vertex), 1) for vertex in vertices]):
        for number, chosen in slices.holders(rows.times):
            users.setdefault(number, []).append(rows.sources[chosen])
    yield from ((number, distinct(joined(keys))) for number, keys in users.items())


def searches_of(
    query: Query,
    sink: Sink,
    recorded: int,
    pieces: list[Any],
    space: Workspace,
    number: int = 0,
    end: int = NEVER,
    most_vertices: float = inf,
) -> Sequence[SliceTask]:
    edges = all_edges([piece for piece in pieces if isinstance(piece, EdgeRows)], space)
    vertices = all_vertices([piece for piece in pieces if isinstance(piece, VertexRows)], space)
    pieces.clear()
    return slice_searches(query, sink, edges, vertices, recorded, space, number, end, most_vertices)
