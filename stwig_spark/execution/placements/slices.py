"""`sliced`: where all of a match's edges lie within a window, the edges are cut into slices of that column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stwig_spark.execution.reducers import late_materialisation
from stwig_spark.execution.reducers.exploration import explore
from stwig_spark.execution.reducers.late_materialisation import KEY_BYTES, SAMPLED_EDGES, Marks
from stwig_spark.planner.choice import exploration_pays, gather_room
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import MARKING, Sink
from stwig_spark.planner.physical.slices import Profile, Slices, slices_that_fit
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Broadcast, Stage, Task
from stwig_spark.search.planning import LocalPlan
from stwig_spark.search.slice_searches import SliceTask
from stwig_spark.search.slices import VertexRows, all_vertices
from stwig_spark.search.walking import walk_symmetry
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.rows import Load, edge_rows, every_vertex_row, searches_of, send, whole_load
from stwig_spark.sources.built.source import Context, DistributedPlan, NoRows
from stwig_spark.storage.blocks.arrays import distinct, joined

_ROWS_PER_EDGE = 4  # looking up a row that a slice does not use costs about a quarter of sending one


def plan(context: Context, bindings: Bindings, may_gather: bool) -> DistributedPlan | LocalPlan:
    """The query must have no obstacle to slicing. If it `may_gather`, a small part of the graph is one slice."""
    settings = context.settings
    room = min(gather_room(settings), settings.tuning.gather_bytes)
    may_explore = not context.query.paths and exploration_pays(context.estimate(bindings), room, settings)
    if may_explore and _has_rare_vertex(context, bindings):
        bindings = explore(context, bindings).bindings
    load = Load.of(context.query, context.sink)
    if may_gather and context.estimate(bindings).all_bytes <= gathered_room(context):
        return gathered(context, bindings, load)
    context = context.on_executors or context
    profile, row_bytes = _profile(context, bindings), _row_bytes(context, load)
    if marks := _marks(context, bindings, profile, row_bytes):
        bindings = context.narrow(bindings, dict.fromkeys(range(len(context.query.vertices)), marks.keys))
        load = replace(load, fingerprints=context.runtime.broadcast(distinct(marks.fingerprints)))
        profile = late_materialisation.profile_of(marks)
    slices = _cut(context, profile, row_bytes)
    context.trace.note(slices=len(slices), largest_slice=slices.largest)
    shared = _shared_vertices(context, bindings, load, profile.edges // len(slices))
    step = partial(_search_slice, context.query, context.sink, load.recorded, slices, shared)
    sender = _sender(context, bindings, replace(load, recorded=0) if shared else load, slices)
    stage = Stage(step, len(slices), (shared,) if shared else (), (sender,))
    return DistributedPlan([stage], walk_symmetry(context.query, context.sink))


def gathered_room(context: Context) -> int:
    room = gather_room(context.settings)
    return min(room, context.tuning.gather_bytes) if context.graph_is_remote else room


def _has_rare_vertex(context: Context, bindings: Bindings) -> bool:
    """A filter on edges narrows the slices by itself."""
    return min(context.estimate(bindings).candidates) * 4 < context.statistics.vertex_total


def _row_bytes(context: Context, load: Load) -> float:
    statistics = context.statistics
    vertex = 8 + statistics.row_bytes(True, load.vertex_columns) if load.recorded else 0
    return KEY_BYTES + statistics.row_bytes(False, load.edge_columns) + vertex


def _cut(context: Context, profile: Profile, row_bytes: float) -> Slices:
    return slices_that_fit(context.query, profile, row_bytes, context.settings.task_memory, context.runtime.parallelism)


def _sender(context: Context, bindings: Bindings, load: Load, slices: Slices) -> Stage:
    return context.stage(partial(send, load, slices), bindings, *filter(None, [load.fingerprints]))


def _shared_vertices(context: Context, bindings: Bindings, load: Load, edges: int) -> Broadcast[VertexRows] | None:
    """If a slice of so many edges would get much of the vertices' rows, they are broadcast once instead."""
    if not load.recorded or edges < context.tuning.shared_vertex_edges:
        return None
    candidates = context.estimate(bindings).candidates
    rows = sum(own for vertex, own in enumerate(candidates) if load.recorded >> vertex & 1)
    size = rows * (16 + context.statistics.row_bytes(True, load.vertex_columns))
    if not 0 < rows <= _ROWS_PER_EDGE * edges or size > context.settings.task_memory // 4:
        return None
    sent = context.superstep("gather the vertices", partial(every_vertex_row, load), bindings)
    if not any(sent):
        raise NoRows
    space = DriverRuntime(context.settings).workspace()
    context.trace.note(vertex_rows="broadcast")
    return context.runtime.broadcast(all_vertices([piece for own in sent for piece in own], space))


def gathered(context: Context, bindings: Bindings, load: Load) -> LocalPlan:
    query, sink, trace = context.query, context.sink, context.trace
    sent = context.superstep("gather the pattern's part", partial(whole_load, load), bindings)
    with trace.timed("sort by time" if query.window else "make the lists"):
        pieces, space = [piece for own in sent for piece in own], DriverRuntime(context.settings).workspace()
        walks = searches_of(query, sink, load.recorded, pieces, space, most_vertices=context.statistics.vertex_total)
    trace.add_orders(walk.order for walk in walks)
    trace.searches = walks
    if query.window or not query.paths:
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
    keys_only = replace(Load.of(late_materialisation.relaxed(context.query), MARKING), recorded=0)
    key_bytes = _row_bytes(context, keys_only)
    if not late_materialisation.marking_pays(
        context.query, context.sink, profile.edges, key_bytes, row_bytes, context.tuning
    ):
        return None
    slices = _cut(context, profile, key_bytes)
    keys = _sender(context, bindings, keys_only, slices)
    return late_materialisation.find_marks(context.runtime, context.trace, context.query, slices, keys)


def _sample(stride: int, reader: PartitionReader) -> tuple[int, np.ndarray]:
    pieces = [rows.times for rows in edge_rows(reader, Load())]
    return sum(map(len, pieces)), joined(times[::stride].copy() for times in pieces)


def _search_slice(
    query: Query, sink: Sink, recorded: int, slices: Slices, shared: Broadcast[VertexRows] | None, task: Task
) -> Sequence[SliceTask]:
    number = task.partition
    task.shuffle_input += [task.read(shared)] if shared else []
    return searches_of(query, sink, recorded, task.shuffle_input, task.workspace(), number, slices.owned_before(number))
