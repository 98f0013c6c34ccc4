"""The pattern's part of the graph goes to every host, and the tasks share out the start vertices.

A small part is gathered and compiled on the driver, here. `copying` has the way of a large one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from stwig_spark.errors import UsageError
from stwig_spark.execution.placements import host_copy
from stwig_spark.execution.reducers.exploration import explore
from stwig_spark.planner.choice import exploration_pays, should_copy, why_no_copy
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.costs import tasks_for_search
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, batch_bytes
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast, Hosts, Runtime, Stage, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.halving import sampled_work
from stwig_spark.search.planning import LocalPlan, plan_searches
from stwig_spark.search.running import Search
from stwig_spark.settings import format_bytes
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import Context, DistributedPlan, NoRows

_LEAST_ROOM = 256 << 10
_SHARES_PER_CORE = 16


def room(hosts: Hosts) -> int:
    """The most that may be gathered; encoded for the search it takes about as much again."""
    return max(min(hosts.task_memory // 2, hosts.memory), _LEAST_ROOM)


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    hosts = context.hosts
    if exploration_pays(context.estimate(bindings), room(hosts), context.settings):
        bindings = explore(context, bindings).bindings
    estimates = context.estimate(bindings)
    if should_copy(estimates, hosts, context.settings):
        return host_copy.plan(context, bindings)
    if local := gather(context, bindings, room(hosts)):
        return distribute(context.runtime, local, [0], 1)
    size = estimates.all_bytes
    needed = f"a task_memory of up to {format_bytes(2 * size)}"
    needed += f" and a host_memory of up to {format_bytes(size)}" * (hosts.memory < min(size, hosts.task_memory // 2))
    raise UsageError(
        f"strategy='replicated' needs {needed} for this pattern, and has {format_bytes(hosts.task_memory)}; nor can "
        f"each host hold a copy, since {why_no_copy(estimates, hosts) or 'the part seemed too small for one'}. Raise "
        "one of them, or use 'colours', 'stwig' or 'psgl'"
    )


def _scan_all(scans: ScanList, most_bytes: float, reader: PartitionReader) -> ScanBatch | None:
    batch: ScanBatch = []
    for number in range(len(scans.scans)):
        batch += reader.scan(scans, [number])
        if batch_bytes(batch) > most_bytes:
            return None
    return batch


def gather(context: Context, bindings: Bindings, most_bytes: int) -> LocalPlan | None:
    """Scan, collect and compile, unless there turn out to be more than `most_bytes`."""
    estimates, query, trace = context.estimate(bindings), context.query, context.trace
    scans = estimates.all_scans
    each = most_bytes if estimates.all_bytes <= most_bytes else most_bytes * min(1, 2 / context.partitions)
    batches = context.superstep("gather the pattern's part", partial(_scan_all, scans, each), bindings)
    if any(batch is None for batch in batches) or (size := sum(map(batch_bytes, batches))) > most_bytes:
        return None
    trace.amend(bytes_sent=size)
    with trace.timed("filter and encode"):
        space = DriverRuntime(context.settings).workspace()
        fragment = number_fragment(scans, batches, context.statistics.vertex_total, space)
        local = plan_searches(query, context.sink, Candidates(query, scans, fragment, space), space)
        shares = _SHARES_PER_CORE * context.runtime.parallelism
        searches = [search.with_hubs_split(shares) for search in local.searches]
        local = LocalPlan(searches, local.symmetry, partial(_moves, local.searches, estimates, space))
    trace.add_orders(search.order for search in local.searches)
    trace.searches = local.searches
    if not local.searches:
        raise NoRows
    return local


def _moves(searches: Sequence[Search], estimates: Estimates, space: Workspace) -> float:
    return sum(sampled_work(search, space) for search in searches) if estimates.sink.counts else estimates.moves


def distribute(runtime: Runtime, local: LocalPlan, shares: Sequence[int], share_count: int) -> DistributedPlan:
    """The given ones of `share_count` shares, each divided again among the tasks."""
    if not shares:
        return DistributedPlan([], local.symmetry)
    searches = runtime.broadcast(list(local.searches))
    # On Connect, a large broadcast is sent to each task.
    tasks = tasks_for_search(0 if searches.carrier is None else local.moves(), runtime.parallelism)
    stage = Stage(
        partial(_own_shares, searches, list(shares), share_count, tasks), runtime.width_for(tasks), (searches,)
    )
    return DistributedPlan([stage], local.symmetry)


def _own_shares(
    searches: Broadcast[list[Search]], shares: list[int], count: int, tasks: int, task: Task
) -> Iterator[Search]:
    for search in task.read(searches) if task.partition < tasks else ():
        yield search.share([share + count * task.partition for share in shares], count * tasks)
