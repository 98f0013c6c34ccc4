"""`replicated` without the driver: the executors make one copy a host, and the graph keeps it for later queries."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterator
from functools import partial

from stwig_spark.execution.placements import copy_lists
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.copy_layout import CopyLayout, copy_bytes
from stwig_spark.planner.physical.costs import tasks_for_search
from stwig_spark.runtime import host_copies, wire
from stwig_spark.runtime.stages import Broadcast, HostCopy, Persisted, Stage, Task, new_token
from stwig_spark.search.copy_parts import assemble_copy, assemble_ranks
from stwig_spark.search.copy_planning import CopySearch, plan_copy_search
from stwig_spark.search.running import Search
from stwig_spark.sources.built.source import Context, DistributedPlan, NoRows

_HUB_PIECES_PER_SHARE = 2


def _key(context: Context, bindings: Bindings, layout: CopyLayout) -> Hashable:
    """Filters and seeds are numbered anew by each query, so what they let through must be compared."""
    conditions, digest = context.conditions, hashlib.blake2b()
    narrowing = [(bindings.keys[vertex], bindings.filters.get(vertex)) for vertex in layout.members]
    for piece in wire.dump((narrowing, sorted(conditions.bitmaps.items()), conditions.seeds)):
        digest.update(piece)
    return context.graph.blocks, layout.contents, digest.digest()


def is_kept(context: Context, bindings: Bindings) -> bool:
    copies = context.runtime.copies
    return bool(copies) and _key(context, bindings, CopyLayout.of(context.estimate(bindings))) in copies


def _new_copy(context: Context, bindings: Bindings, layout: CopyLayout) -> HostCopy:
    numbering = context.stage(partial(copy_lists.number_vertices, layout), bindings)
    # By its name, it gives way to the first query's own arrays.
    ranks = HostCopy("number the vertices", "lists-ranks", numbering, assemble_ranks, Persisted(1))
    writing = context.stage(partial(copy_lists.write_lists, layout, ranks.name), bindings, ranks)
    assemble = partial(assemble_copy, sum(adjacency.columns is not None for adjacency in layout.adjacencies))
    return HostCopy("copy the pattern's part to each host", "lists", writing, assemble, ranks.files)


def _copy(context: Context, bindings: Bindings, layout: CopyLayout) -> HostCopy:
    runtime, trace, key = context.runtime, context.trace, _key(context, bindings, layout)
    copy = runtime.copies.get(key) or _new_copy(context, bindings, layout)
    runtime.keep(key, copy, context.hosts.memory - copy_bytes(context.estimate(bindings)))
    if context.sink.gives_batches:
        host_copies.persist_parts(runtime, copy)
    trace.note(host_copy="made" if copy.outline is None else "kept from an earlier query")
    if copy.outline is None:
        with trace.timed(copy.title):
            hosts = host_copies.count_hosts(runtime)
            host_copies.install(runtime, copy, hosts)
        trace.amend(bytes_sent=copy.size * hosts)
    return copy


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    runtime, layout = context.runtime, CopyLayout.of(context.estimate(bindings))
    copy = _copy(context, bindings, layout)
    search = plan_copy_search(context.query, context.sink, layout, copy.outline)
    if search is None:
        raise NoRows
    context.trace.add_orders([search.order])
    context.trace.searches = [search]
    # Each task of a lazy DataFrame is sent the parts, since it may run on a host that has no copy.
    is_lazy = context.sink.gives_batches
    tasks = runtime.parallelism if is_lazy else tasks_for_search(context.estimate(bindings).moves, runtime.parallelism)
    sent = runtime.broadcast(search)
    step = partial(_own_share, copy.name, f"{copy.name}-{new_token()}", sent, tasks)
    return DistributedPlan([Stage(step, runtime.width_for(tasks), (sent, copy))], search.symmetry)


def _own_share(name: str, query_name: str, sent: Broadcast[CopySearch], shares: int, task: Task) -> Iterator[Search]:
    if task.partition < shares:
        copy, search = task.per_host(name), task.read(sent)
        arrays = task.per_host(query_name, partial(search.arrays_for, copy, _HUB_PIECES_PER_SHARE * shares))
        yield search.search(copy, arrays).share([task.partition], shares)
