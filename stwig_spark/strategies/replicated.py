"""The pattern's part of the graph goes to every executor, and the tasks share out the start vertices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from stwig_spark.errors import UsageError
from stwig_spark.physical.bindings import Bindings
from stwig_spark.physical.choice import exploration_pays, should_copy
from stwig_spark.physical.copy_layout import copy_bytes, obstacle_to_copying
from stwig_spark.physical.scans import ScanBatch, ScanList, batch_bytes
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Broadcast, Hosts, Runtime, Stage, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.planning import LocalPlan, plan_searches
from stwig_spark.search.running import Search
from stwig_spark.settings import format_bytes
from stwig_spark.strategies import copying
from stwig_spark.strategies.context import Context, DistributedPlan, NoRows
from stwig_spark.strategies.exploration import explore
from stwig_spark.strategies.reader import PartitionReader

_LEAST_ROOM = 256 << 10
_SHARES_PER_CORE = 8


def room(hosts: Hosts) -> int:
    """The most that may be gathered; encoded for the search it takes about as much again."""
    return max(min(hosts.task_memory // 2, hosts.memory), _LEAST_ROOM)


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    hosts = context.hosts
    if exploration_pays(context.estimate(bindings), room(hosts), context.settings):
        bindings = explore(context, bindings).bindings
    estimates = context.estimate(bindings)
    if should_copy(estimates, hosts, context.settings):
        return copying.plan(context, bindings)
    if local := gather(context, bindings, room(hosts)):
        return distribute(context.runtime, local, [0], 1)
    needed = f"a host_memory of up to {format_bytes(copy_bytes(estimates))}"
    has = hosts.memory
    if obstacle := obstacle_to_copying(estimates, hosts):
        needed = f"a task_memory of up to {format_bytes(2 * estimates.all_bytes)}, and half that of host_memory,"
        needed, has = f"{needed} since {obstacle},", hosts.task_memory
    raise UsageError(
        f"strategy='replicated' needs {needed} for this pattern, and has {format_bytes(has)}; raise it, or use "
        "'colours', 'stwig' or 'psgl'"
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
        local = replace(local, searches=[search.with_hubs_split(shares) for search in local.searches])
    trace.add_orders(search.order for search in local.searches)
    trace.searches = local.searches
    if not local.searches:
        raise NoRows
    return local


def distribute(runtime: Runtime, local: LocalPlan, shares: Sequence[int], share_count: int) -> DistributedPlan:
    """The given ones of `share_count` shares, each divided again among the tasks."""
    if not shares:
        return DistributedPlan([], local.symmetry)
    searches, width = runtime.broadcast(list(local.searches)), runtime.parallelism
    stage = Stage(partial(_own_shares, searches, list(shares), share_count, width), width, (searches,))
    return DistributedPlan([stage], local.symmetry)


def _own_shares(
    searches: Broadcast[list[Search]], shares: list[int], count: int, width: int, task: Task
) -> Iterator[Search]:
    for search in task.read(searches):
        yield search.share([share + count * task.partition for share in shares], count * width)
