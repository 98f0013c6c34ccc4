"""`sliced`: where all of a match's edges lie within a window, the edges are cut into slices of that column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.blocks.arrays import KeyTable, distinct, joined, writable
from stwig_spark.blocks.layout import IN, column_name
from stwig_spark.blocks.partition import serials_of
from stwig_spark.physical.bindings import Bindings
from stwig_spark.physical.bounds import times_of
from stwig_spark.physical.choice import exploration_pays, gather_room
from stwig_spark.physical.query import Query, QueryEdge
from stwig_spark.physical.sinks import Sink
from stwig_spark.physical.slicing import ONE_SLICE, Profile, Slices, slices_that_fit, walked_columns
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast, Stage, Task
from stwig_spark.search.planning import LocalPlan
from stwig_spark.search.slices import EdgeRows, Slice, VertexRows, all_edges, all_vertices, narrowed_roles, role
from stwig_spark.search.walking import NEVER, EdgeWalk, walk_symmetry
from stwig_spark.strategies import marking
from stwig_spark.strategies.context import Context, DistributedPlan, NoRows
from stwig_spark.strategies.exploration import explore
from stwig_spark.strategies.marking import KEY_BYTES, SAMPLED_EDGES, Marks
from stwig_spark.strategies.reader import PartitionReader

_ROWS_PER_MESSAGE = 1 << 19


@dataclass(frozen=True)
class _Load:
    """What goes to the slices."""

    edge_columns: tuple[int, ...] = ()
    vertex_columns: tuple[int, ...] = ()
    recorded: int = 0  # a bit for each pattern vertex whose rows travel
    fingerprints: Broadcast[np.ndarray] | None = None  # of the only edges that do

    @staticmethod
    def of(query: Query, sink: Sink) -> _Load:
        columns, vertices = walked_columns(query, sink), len(query.vertices)
        sides = ([own for at, own in columns.items() if (at < vertices) == side] for side in (False, True))
        edge_columns, vertex_columns = (tuple(sorted(set().union(*side))) for side in sides)
        recorded = [at for at, test in enumerate(query.vertices) if at in columns or test.needs_owner]
        return _Load(edge_columns, vertex_columns, sum(1 << at for at in recorded))


def plan(context: Context, bindings: Bindings, may_gather: bool) -> DistributedPlan | LocalPlan:
    """The query must have no obstacle to slicing. If it `may_gather`, a small part of the graph is one slice."""
    settings = context.settings
    room = min(gather_room(settings), settings.tuning.gather_bytes)
    if exploration_pays(context.estimate(bindings), room, settings) and _has_rare_vertex(context, bindings):
        bindings = explore(context, bindings).bindings
    load = _Load.of(context.query, context.sink)
    if may_gather and context.estimate(bindings).all_bytes <= (
        room if context.graph_is_remote else gather_room(settings)
    ):
        return _gathered(context, bindings, load)
    context = context.on_executors or context
    profile, row_bytes = _profile(context, bindings), _row_bytes(context, load)
    if marks := _marks(context, bindings, profile, row_bytes):
        bindings = context.narrow(bindings, dict.fromkeys(range(len(context.query.vertices)), marks.keys))
        load = replace(load, fingerprints=context.runtime.broadcast(distinct(marks.fingerprints)))
        profile = marking.profile_of(marks)
    slices = _cut(context, profile, row_bytes)
    context.trace.note(slices=len(slices), largest_slice=slices.largest)
    step = partial(_search_slice, context.query, context.sink, load.recorded, slices)
    stage = Stage(step, len(slices), senders=(_sender(context, bindings, load, slices),))
    return DistributedPlan([stage], walk_symmetry(context.query, context.sink))


def _has_rare_vertex(context: Context, bindings: Bindings) -> bool:
    """A filter on edges narrows the slices by itself."""
    return min(context.estimate(bindings).candidates) * 4 < context.statistics.vertex_total


def _row_bytes(context: Context, load: _Load) -> float:
    statistics = context.statistics
    vertex = 8 + statistics.row_bytes(True, load.vertex_columns) if load.recorded else 0
    return KEY_BYTES + statistics.row_bytes(False, load.edge_columns) + vertex


def _cut(context: Context, profile: Profile, row_bytes: float) -> Slices:
    return slices_that_fit(context.query, profile, row_bytes, context.settings.task_memory, context.runtime.parallelism)


def _sender(context: Context, bindings: Bindings, load: _Load, slices: Slices) -> Stage:
    return context.stage(partial(_send, load, slices), bindings, *filter(None, [load.fingerprints]))


def _gathered(context: Context, bindings: Bindings, load: _Load) -> LocalPlan:
    query, sink, trace = context.query, context.sink, context.trace
    sent = context.superstep("gather the pattern's part", lambda own: list(_send(load, ONE_SLICE, own)), bindings)
    with trace.timed("sort by time"):
        pieces = [piece for messages in sent for _, piece in messages]
        walks = list(_walks(query, sink, load.recorded, pieces, DriverRuntime(context.settings).workspace(), 0, NEVER))
    trace.add_orders(walk.order for walk in walks)
    trace.searches = walks
    trace.note(slices=1)
    if not walks:
        raise NoRows
    return LocalPlan(walks, walk_symmetry(query, sink))


def _profile(context: Context, bindings: Bindings) -> Profile:
    most = max(map(context.estimate(bindings).edges, context.query.edges))
    filters = [edge.test.filter for edge in context.query.edges]
    if None not in filters:
        most = min(most, sum(context.conditions.passing[number] for number in set(filters) if number is not None))
    samples = context.superstep("sample the times", partial(_sample, max(1, most // SAMPLED_EDGES)), bindings)
    if not (edges := sum(count for count, _ in samples)):
        raise NoRows
    return Profile(edges, np.sort(joined(times for _, times in samples)))


def _marks(context: Context, bindings: Bindings, profile: Profile, row_bytes: float) -> Marks | None:
    keys_only = replace(_Load.of(marking.relaxed(context.query), marking.MARKING), recorded=0)
    key_bytes = _row_bytes(context, keys_only)
    if not marking.marking_pays(context.sink, profile.edges, key_bytes, row_bytes, context.tuning):
        return None
    slices = _cut(context, profile, key_bytes)
    keys = _sender(context, bindings, keys_only, slices)
    return marking.find_marks(context.runtime, context.trace, context.query, slices, keys)


def _sample(stride: int, reader: PartitionReader) -> tuple[int, np.ndarray]:
    pieces = [rows.times for rows in _edge_rows(reader, reader.query.edges, _Load())]
    return sum(map(len, pieces)), joined(times[::stride].copy() for times in pieces)


def _edge_rows(reader: PartitionReader, edges: tuple[QueryEdge, ...], load: _Load) -> Iterator[EdgeRows]:
    """The half-edges that leave this partition's vertices as one of these pattern edges, each once."""
    query, partition, window = reader.query, reader.partition, reader.query.window
    assert window
    alike: dict[Any, list[QueryEdge]] = {}
    for edge in edges:
        tests = tuple((query.vertices[end], reader.bindings.identity(end)) for end in edge.ends)
        alike.setdefault((edge.test, tests), []).append(edge)
    wanted = reader.task.read(load.fingerprints) if load.fingerprints else None
    marked = None if wanted is None else reader.memoised("marks", wanted, partial(KeyTable.of, wanted))
    for segment, block in enumerate(partition.blocks):
        roles = np.zeros(len(block.tags), np.int64)
        for edge, *others in alike.values():
            roots = block.select(query.vertices[edge.source].labels, reader.roots(edge.source))
            _, chosen = partition.half_edges(segment, roots, edge.test, reader.leaves(edge.target))
            roles[chosen] |= sum(role(own.number) for own in (edge, *others))
        every, roots = np.flatnonzero(roles), block.roots_of_half_edges()
        for chosen in np.split(every, range(_ROWS_PER_MESSAGE, len(every), _ROWS_PER_MESSAGE)) if len(every) else ():
            column = partition.edge_rows(block, roots[chosen], chosen, [window.column])[column_name(window.column)]
            times, kept = times_of(column, window), writable(column.is_valid(), bool)
            if marked:
                kept &= (
                    marked.find(marking.fingerprints(block.keys[roots[chosen]], block.neighbours[chosen], times)) >= 0
                )
            chosen, times = chosen[kept], times[kept]
            table: pa.Table | None = None
            if load.edge_columns:
                table = partition.edge_rows(block, roots[chosen], chosen, load.edge_columns)
            comes_twice = any(edge.test.directions & IN for edge in query.edges)
            serials = serials_of(block, segment, roots[chosen].astype(np.int64), chosen) if comes_twice else None
            ends = block.keys[roots[chosen]], block.neighbours[chosen]
            yield EdgeRows(*ends, times, narrowed_roles(roles[chosen]), table, serials)


def _send(load: _Load, slices: Slices, reader: PartitionReader) -> Iterator[tuple[int, EdgeRows | VertexRows]]:
    for rows in _edge_rows(reader, reader.query.edges, load):
        yield from ((number, rows.take(chosen)) for number, chosen in slices.holders(rows.times))
    yield from _vertex_rows(load, slices, reader)


def _vertex_rows(load: _Load, slices: Slices, reader: PartitionReader) -> Iterator[tuple[int, VertexRows]]:
    """A vertex's owner has all its edges, and so knows which slices can use it."""
    query = reader.query
    alike: dict[Any, list[int]] = {}
    for vertex, test in enumerate(query.vertices):
        if load.recorded >> vertex & 1:
            alike.setdefault((test, reader.bindings.identity(vertex)), []).append(vertex)
    for vertices in alike.values():
        # One edge is enough for each vertex. Marks are of edges as they were drawn, so they cannot narrow these.
        edges = tuple(query.leaving(own, next(edge for edge in query.edges if own in edge.ends)) for own in vertices)
        users: dict[int, list[np.ndarray]] = {}
        for rows in _edge_rows(reader, edges, _Load()):
            for number, chosen in slices.holders(rows.times):
                users.setdefault(number, []).append(rows.sources[chosen])
        for number, keys in users.items():
            records = reader.partition.records(None, distinct(joined(keys)), load.vertex_columns)
            yield number, VertexRows(records.keys, np.array([sum(1 << own for own in vertices)]), records.table)


def _walks(
    query: Query, sink: Sink, recorded: int, pieces: list[Any], space: Workspace, number: int, end: int
) -> Iterator[EdgeWalk]:
    edges = all_edges([piece for piece in pieces if isinstance(piece, EdgeRows)], space)
    vertices = all_vertices([piece for piece in pieces if isinstance(piece, VertexRows)], space)
    pieces.clear()
    if len(edges.times) and (len(vertices.keys) or not recorded):
        yield EdgeWalk.of(
            Slice.of(edges, vertices if recorded else None, space), query, sink, recorded, space, number, end
        )


def _search_slice(query: Query, sink: Sink, recorded: int, slices: Slices, task: Task) -> Iterator[EdgeWalk]:
    number = task.partition
    return _walks(query, sink, recorded, task.shuffle_input, task.workspace(), number, slices.owned_before(number))
