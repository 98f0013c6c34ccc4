"""The executors make one copy of the pattern's part on each host, and the tasks share out the start vertices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.execution.placements.slices import SliceSearch
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.copy_layout import Adjacency, CopyLayout, copy_bytes, loops_at
from stwig_spark.planner.physical.costs import tasks_for_search
from stwig_spark.runtime import host_copies
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast, HostCopy, Persisted, Stage, Task, new_token
from stwig_spark.search.copy_parts import CopyPart, ListPart, Ranks, VertexPart, assemble_copy, assemble_ranks
from stwig_spark.search.copy_planning import CopySearch, plan_copy_search
from stwig_spark.search.running import Search
from stwig_spark.search.slice_searches import SliceTask
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import NoRows
from stwig_spark.storage.blocks.arrays import KeyTable, bucketed, joined, joined_tables
from stwig_spark.storage.blocks.degrees import CLASS_DEGREES, degree_classes, owned_degrees
from stwig_spark.storage.blocks.partition import ScanOptions

_HUB_PIECES_PER_SHARE = 2
_TITLE = "copy the pattern's part to each host"


class _Ordered(NamedTuple):
    part: VertexPart
    table: KeyTable  # of all the partition's vertices
    places: np.ndarray  # per vertex of that table, where it is in the part


def _members(reader: PartitionReader, vertex: int, table: KeyTable) -> np.ndarray:
    flags, keys = np.zeros(table.count, bool), reader.candidates(vertex)
    flags[table.find(keys)] = True
    for test, negated in loops_at(reader.query, vertex):
        has_loop = np.zeros(table.count, bool)
        has_loop[table.find(joined(edge.roots for edge in reader.partition.edges(None, keys, test)))] = True
        flags &= has_loop != negated
    return flags


def _ordered(layout: CopyLayout, reader: PartitionReader) -> _Ordered:
    table, degrees = owned_degrees(reader.partition.blocks)
    members = np.stack([_members(reader, vertex, table) for vertex in layout.members])
    chosen = np.flatnonzero(members.any(axis=0) & (layout.has_isolated | (degrees > 0)))
    bounds, order = bucketed(degree_classes(degrees[chosen]), len(CLASS_DEGREES))
    chosen, places = chosen[order], np.full(table.count, -1)
    places[chosen] = np.arange(len(chosen))
    return _Ordered(VertexPart(table.keys[chosen], np.diff(bounds), members.take(chosen, axis=1)), table, places)


def number_vertices(layout: CopyLayout, reader: PartitionReader) -> VertexPart:
    return _ordered(layout, reader).part


def _lists(
    layout: CopyLayout, adjacency: Adjacency, ordered: _Ordered, ranks: Ranks, reader: PartitionReader
) -> ListPart:
    vertex, options = layout.members[adjacency.root], ScanOptions(adjacency.columns)
    labels, roots = reader.query.vertices[vertex].labels, reader.roots(vertex)
    if loops_at(reader.query, vertex):
        roots = ordered.part.keys[ordered.part.members[adjacency.root]]
    relations = list(reader.partition.edges(labels, roots, adjacency.test, None, options))
    leaves = joined((ranks.table.find(piece.leaves) for piece in relations), np.int32)
    codes = joined(
        np.repeat(ordered.places[ordered.table.find(piece.roots)] << 32, piece.counts) for piece in relations
    )
    # A leaf that is no candidate has the rank -1, so its code is negative and sorts first.
    if len(ranks.members) > 1 and ranks.table.count:
        leaves[~ranks.members[adjacency.leaf][leaves]] = -1
    codes |= leaves
    serials = table = None
    if adjacency.columns is None:
        codes.sort()
        codes = codes[np.searchsorted(codes, 0) :]
        # Parallel edges in different segments come more than once.
        codes = codes[np.diff(codes, prepend=-1) > 0] if len(relations) > 1 else codes
    else:
        rows = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        codes, table = codes[rows], joined_tables(piece.table for piece in relations)
        table = None if table is None else table.take(rows)
        if layout.has_serials:
            serials = joined(piece.serials for piece in relations if piece.serials is not None)[rows]
    degrees = np.diff(np.searchsorted(codes, np.arange(len(ordered.part.keys) + 1) << 32))
    return ListPart(degrees.astype(np.int32), codes.astype(np.int32), serials, table)


def write_lists(layout: CopyLayout, ranks_name: str, reader: PartitionReader) -> CopyPart:
    ordered, ranks = _ordered(layout, reader), reader.task.per_host(ranks_name)
    vertices = ordered.part
    if layout.vertex_columns and len(vertices.keys):
        records = reader.partition.records(None, vertices.keys, layout.vertex_columns)
        assert records.table is not None
        vertices = vertices._replace(
            table=records.table.take(np.argsort(ordered.places[ordered.table.find(records.keys)]))
        )
    return CopyPart(vertices, [_lists(layout, adjacency, ordered, ranks, reader) for adjacency in layout.adjacencies])


def _new_copy(source: BlockSource, bindings: Bindings, layout: CopyLayout) -> HostCopy:
    numbering = source.stage(partial(number_vertices, layout), bindings)
    # By its name, it gives way to the first query's own arrays.
    ranks = HostCopy("number the vertices", "lists-ranks", numbering, assemble_ranks, Persisted(1))
    writing = source.stage(partial(write_lists, layout, ranks.name), bindings, ranks)
    assemble = partial(assemble_copy, sum(adjacency.columns is not None for adjacency in layout.adjacencies))
    return HostCopy(_TITLE, "lists", writing, assemble, ranks.files)


def _install(source: BlockSource, copy: HostCopy) -> int:
    """Gives the number of hosts."""
    with source.trace.timed(copy.title):
        hosts = host_copies.count_hosts(source.runtime)
        host_copies.install(source.runtime, copy, hosts)
    return hosts


def _kept_copy(source: BlockSource, bindings: Bindings, layout: CopyLayout) -> HostCopy:
    """The graph keeps it for later queries."""
    runtime, trace, key = source.runtime, source.trace, source.copy_key(bindings, layout)
    copy = runtime.copies.get(key) or _new_copy(source, bindings, layout)
    runtime.keep(key, copy, source.budget.host - copy_bytes(source.estimate(bindings)))
    if source.sink.gives_batches:
        host_copies.persist_parts(runtime, copy)
    trace.note(host_copy="made" if copy.outline is None else "kept from an earlier query")
    if copy.outline is None:
        trace.amend(bytes_sent=_install(source, copy) * copy.size)
    return copy


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    if source.query.paths:
        return _for_paths(source, bindings)
    runtime, layout = source.runtime, CopyLayout.of(source.estimate(bindings))
    copy = _kept_copy(source, bindings, layout)
    search = plan_copy_search(source.query, source.sink, layout, copy.outline)
    if search is None:
        raise NoRows
    source.trace.add_orders([search.order])
    source.trace.searches = [search]
    # Each task of a lazy DataFrame is sent the parts, since it may run on a host that has no copy.
    is_lazy = source.sink.gives_batches
    tasks = runtime.parallelism if is_lazy else tasks_for_search(source.estimate(bindings).moves, runtime.parallelism)
    sent = runtime.broadcast(search)
    step = partial(_share, copy.name, f"{copy.name}-{new_token()}", sent, tasks)
    return DistributedPlan([Stage(step, runtime.width_for(tasks), (sent, copy))], search.symmetry)


def _share(name: str, query_name: str, sent: Broadcast[CopySearch], shares: int, task: Task) -> Iterator[Search]:
    if task.partition < shares:
        copy, search = task.per_host(name), task.read(sent)
        arrays = task.per_host(query_name, partial(search.arrays_for, copy, _HUB_PIECES_PER_SHARE * shares))
        yield search.search(copy, arrays).share([task.partition], shares)


class _Outline(NamedTuple):
    searches: list[str]


class _PathCopy(NamedTuple):
    searches: Sequence[SliceTask]
    outline: _Outline


def _compiled(search: SliceSearch, parts: list[Any], space: Workspace) -> _PathCopy:
    pieces = [piece for part in parts for requested in part for piece in requested]
    searches = search.searches(search.rows(pieces, space), space)
    return _PathCopy(searches, _Outline(list(map(str, searches))))


def _share_of_paths(name: str, shares: int, task: Task) -> Iterator[SliceTask]:
    for search in task.per_host(name).searches if task.partition < shares else ():
        yield search.share([task.partition], shares)


def _for_paths(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    """This copy is compiled for the one query, and so is not kept."""
    runtime, parts = source.runtime, source.rows_stage(source.requests(bindings))
    copy = HostCopy(_TITLE, "paths", parts, partial(_compiled, SliceSearch.of(source)), Persisted(1))
    if not source.sink.gives_batches:
        try:
            _install(source, copy)
        except BaseException:
            runtime.release([copy.files])
            raise
        source.trace.searches = copy.outline.searches
    tasks = runtime.parallelism
    stage = Stage(partial(_share_of_paths, copy.name, tasks), runtime.width_for(tasks), (copy,))
    return DistributedPlan([stage], temporary=[copy.files])
