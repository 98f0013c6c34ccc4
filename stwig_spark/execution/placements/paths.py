"""Where a path search runs: on the driver, in slices, on a copy on each host, or as supersteps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from stwig_spark.execution.placements import frontiers, slices
from stwig_spark.execution.placements.near_ends import near_the_rare_end
from stwig_spark.execution.reducers.expansion import require_absent_edges
from stwig_spark.planner.choice import Choice
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.path_estimates import part_bytes
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import obstacle_to_slicing
from stwig_spark.runtime import host_copies
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import HostCopy, Persisted, Stage, Task
from stwig_spark.search.planning import LocalPlan
from stwig_spark.search.slice_searches import SliceTask
from stwig_spark.settings import format_bytes
from stwig_spark.sources.built.rows import Load, searches_of, whole_load
from stwig_spark.sources.built.source import Context, DistributedPlan, NoRows

SUPERSTEPS = "supersteps"


def _choose(context: Context, bindings: Bindings, strategy: str) -> Choice:
    if strategy != "replicated" and obstacle_to_slicing(context.query) is None:
        return Choice("sliced", "all of a path's edges lie within a window")
    size, hosts = part_bytes(context.estimate(bindings)), context.hosts
    part = f"the pattern's part of the graph is at most {format_bytes(size)}"
    if strategy == "auto" and size <= slices.gathered_room(context):
        return Choice("replicated", f"{part}, which the driver gathers")
    if size <= hosts.memory:
        return Choice("replicated", f"{part}, and each host gets a copy", copies=True)
    if strategy == "auto" and frontiers.can_run(context.estimate(bindings)):
        return Choice(SUPERSTEPS, f"{part}, which is over host_memory; the frontier goes from partition to partition")
    return Choice("replicated", f"{part}, which is over host_memory; each host maps a copy from its disk", copies=True)


def outline(context: Context, strategy: str) -> None:
    """Trace as much of the plan as can be known without reading much of the graph."""
    context.trace.choice = choice = _choose(context, context.seeds, strategy)
    if (
        strategy == "auto"
        and not choice.copies
        and part_bytes(context.estimate(context.seeds)) <= context.tuning.gather_bytes
    ):
        with suppress(NoRows):
            plan(context, strategy)


def plan(context: Context, strategy: str) -> DistributedPlan | LocalPlan:
    query, bindings, trace = context.query, context.seeds, context.trace
    if query.window and obstacle_to_slicing(query):
        # The whole part goes to one search, which needs no times to cut by.
        on_executors = context.on_executors and replace(context.on_executors, query=replace(query, window=None))
        return plan(replace(context, query=replace(query, window=None), on_executors=on_executors), strategy)
    trace.choice = _choose(context, bindings, strategy)
    if context.sink.limit == 0 or (
        query.delta_filter is not None and not context.conditions.passing[query.delta_filter]
    ):
        raise NoRows
    require_absent_edges(context)
    if part_bytes(context.estimate(bindings)) > slices.gathered_room(context):
        bindings = near_the_rare_end(context, bindings)
        trace.choice = _choose(context, bindings, strategy)
    if trace.choice.strategy == "sliced":
        return slices.plan(context, bindings, may_gather=strategy == "auto")
    if trace.choice.strategy == "replicated" and not trace.choice.copies:
        return slices.gathered(context, bindings, Load.of(query, context.sink))
    context = context.on_executors or context
    if trace.choice.strategy == SUPERSTEPS:
        if found := frontiers.plan(context, bindings):
            return found
        trace.choice = Choice("replicated", "the graph is too deep for supersteps; each host maps a copy", copies=True)
    return _on_each_host(context, bindings)


class _Outline(NamedTuple):
    searches: list[str]


class _Copy(NamedTuple):
    searches: Sequence[SliceTask]
    outline: _Outline


def _assembled(query: Query, sink: Sink, recorded: int, vertices: int, parts: list[Any], space: Workspace) -> _Copy:
    pieces = [piece for part in parts for piece in part]
    searches = searches_of(query, sink, recorded, pieces, space, most_vertices=vertices)
    return _Copy(searches, _Outline(list(map(str, searches))))


def _own_share(name: str, shares: int, task: Task) -> Iterator[SliceTask]:
    for search in task.per_host(name).searches if task.partition < shares else ():
        yield search.share([task.partition], shares)


def _on_each_host(context: Context, bindings: Bindings) -> DistributedPlan:
    """The copy is compiled for this one query, and so is not kept."""
    runtime, load = context.runtime, Load.of(context.query, context.sink)
    assemble = partial(_assembled, context.query, context.sink, load.recorded, context.statistics.vertex_total)
    parts = context.stage(partial(whole_load, load), bindings)
    copy = HostCopy("copy the pattern's part to each host", "paths", parts, assemble, Persisted(1))
    if not context.sink.gives_batches:
        try:
            with context.trace.timed(copy.title):
                host_copies.install(runtime, copy, host_copies.count_hosts(runtime))
        except BaseException:
            runtime.release([copy.files])
            raise
        context.trace.searches = copy.outline.searches
    tasks = runtime.parallelism
    stage = Stage(partial(_own_share, copy.name, tasks), runtime.width_for(tasks), (copy,))
    return DistributedPlan([stage], temporary=[copy.files])
