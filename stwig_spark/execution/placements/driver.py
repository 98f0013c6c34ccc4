"""The pattern's part of the graph is gathered and compiled on the driver, which searches it or broadcasts it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf

from stwig_spark.errors import UsageError
from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.execution.placements.slices import SliceSearch
from stwig_spark.planner.choice import why_no_copy
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.costs import tasks_for_search
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, batch_bytes
from stwig_spark.planner.route import Kernel, Route
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast, Runtime, Stage, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.halving import sampled_work
from stwig_spark.search.planning import LocalPlan, plan_searches
from stwig_spark.search.running import Search
from stwig_spark.search.walking import walk_symmetry
from stwig_spark.settings import format_bytes
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.source import MatchSource, NoRows

_SHARES_PER_CORE = 16


def plan(source: MatchSource, bindings: Bindings, route: Route) -> LocalPlan | None:
    """None if the part turns out not to fit."""
    from stwig_spark.sources.lazy import role_graph  # the workers import this module, and are spared that

    if isinstance(source, BlockSource) and not (source.query.paths or source.query.window):
        return _joined(source, bindings, source.budget.driver, source.runtime.parallelism)
    found = source.gather(source.requests(bindings))
    if any(pieces is None for pieces in found):
        return None
    search, space, trace = SliceSearch.of(source), DriverRuntime(source.runtime.settings).workspace(), source.trace
    with trace.timed("sort by time" if source.query.window else "make the lists"):
        pieces, found = [piece for pieces in found for piece in pieces or ()], []
        rows = search.rows(pieces, space)
        if source.id_check:
            source.id_check.require_none([rows.faults])
        blocks = role_graph.on_driver(source, rows, space) if route.kernel is Kernel.JOIN else None
        searches = () if blocks else search.searches(rows, space)
    if blocks:
        return _joined(blocks, Bindings(), inf, source.runtime.parallelism)
    if source.query.window:
        trace.note(slices=1)
    return _traced(trace, LocalPlan(searches, walk_symmetry(source.query, source.sink), is_walked=True))


def broadcast(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    budget, estimates = source.budget, source.estimate(bindings)
    if local := _joined(source, bindings, budget.broadcast, source.runtime.parallelism):
        return distribute(source.runtime, local, [0], 1)
    size = estimates.all_bytes
    needed = f"a task_memory of up to {format_bytes(2 * size)}"
    if budget.host < min(size, budget.task // 2):
        needed += f" and a host_memory of up to {format_bytes(size)}"
    raise UsageError(
        f"strategy='replicated' needs {needed} for this pattern, and has {format_bytes(budget.task)}; nor can "
        f"each host hold a copy, since {why_no_copy(estimates, budget) or 'the part seemed too small for one'}. Raise "
        "one of them, or use 'colours', 'stwig' or 'psgl'"
    )


def _traced(trace: Trace, local: LocalPlan) -> LocalPlan:
    trace.add_orders(search.order for search in local.searches)
    trace.searches = local.searches
    if not local.searches:
        raise NoRows
    return local


def _scan_all(scans: ScanList, most_bytes: float, reader: PartitionReader) -> ScanBatch | None:
    batch: ScanBatch = []
    for number in range(len(scans.scans)):
        batch += reader.scan(scans, [number])
        if batch_bytes(batch) > most_bytes:
            return None
    return batch


def _joined(source: BlockSource, bindings: Bindings, most_bytes: float, cores: int) -> LocalPlan | None:
    """Scan, collect and compile, unless there turn out to be more than `most_bytes`."""
    estimates, query, trace = source.estimate(bindings), source.query, source.trace
    scans = estimates.all_scans
    each = most_bytes if estimates.all_bytes <= most_bytes else most_bytes * min(1, 2 / source.partitions)
    batches = source.superstep("gather the pattern's part", partial(_scan_all, scans, each), bindings)
    if any(batch is None for batch in batches) or (size := sum(map(batch_bytes, batches))) > most_bytes:
        return None
    trace.amend(bytes_sent=size)
    with trace.timed("filter and encode"):
        space = DriverRuntime(source.runtime.settings).workspace()
        fragment = number_fragment(scans, batches, source.most_vertices, space)
        local = plan_searches(query, source.sink, Candidates(query, scans, fragment, space), space)
        shares = _SHARES_PER_CORE * cores
        searches = [search.with_hubs_split(shares) for search in local.searches]
    return _traced(trace, LocalPlan(searches, local.symmetry, partial(_moves, local.searches, estimates, space)))


def _moves(searches: Sequence[Search], estimates: Estimates, space: Workspace) -> float:
    return sum(sampled_work(search, space) for search in searches) if estimates.sink.counts else estimates.moves


def distribute(runtime: Runtime, local: LocalPlan, shares: Sequence[int], share_count: int) -> DistributedPlan:
    """The given ones of `share_count` shares, each divided again among the tasks."""
    if not shares:
        return DistributedPlan([], local.symmetry)
    searches = runtime.broadcast(list(local.searches))
    # On Connect, a large broadcast is sent to each task.
    tasks = tasks_for_search(0 if searches.carrier is None else local.moves(), runtime.parallelism)
    stage = Stage(partial(_shares, searches, list(shares), share_count, tasks), runtime.width_for(tasks), (searches,))
    return DistributedPlan([stage], local.symmetry)


def _shares(
    searches: Broadcast[list[Search]], shares: list[int], count: int, tasks: int, task: Task
) -> Iterator[Search]:
    for search in task.read(searches) if task.partition < tasks else ():
        yield search.share([share + count * task.partition for share in shares], count * tasks)
