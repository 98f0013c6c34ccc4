"""Draining a placement's search tasks into the sink: on the driver while that is quicker, and then on Spark."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

from stwig_spark.execution.placements import driver
from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.planner.physical.sinks import Allowance, OutOfTime, SearchTask, Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime import host_copies
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Task
from stwig_spark.search.planning import LocalPlan
from stwig_spark.sources.source import MatchSource

if TYPE_CHECKING:  # the workers import this module, and are spared PySpark
    from stwig_spark.execution.placements.joins import JoinedPlan

_SHARES_PER_THREAD = 4


class Found(NamedTuple):
    """A sink's results: those that the driver holds, and lazy tables of the runtime for the rest."""

    results: list[Any]
    tables: list[Any]
    symmetry: SymmetryConstraints
    is_walked: bool = False
    is_joined: bool = False  # no Python worker of ours makes the tables' rows

    def total(self, limit: int | None) -> int:
        """Of a count."""
        found = self.symmetry.true_count(sum(self.results))
        return found if limit is None else min(found, limit)


def drain(source: MatchSource, plan: DistributedPlan | LocalPlan | JoinedPlan, schema: Any) -> Found:
    """A count is made now. Batches, which need a `schema`, are lazy but for those that the driver finds itself."""
    source, results = source.on_executors, list[Any]()
    if not isinstance(plan, DistributedPlan | LocalPlan):
        if source.sink.gives_batches:
            return Found([], [plan.rows(schema)], plan.symmetry, is_joined=True)
        return Found([plan.count()], [], plan.symmetry, is_joined=True)
    is_walked = plan.is_walked
    with source.trace.timed("search"):
        if isinstance(plan, LocalPlan):
            results, plan = _search_on_driver(source, plan)
        wanted = (
            inf if plan.is_signed else source.sink.still_wanted(plan.symmetry.needed_for(source.sink.limit), results)
        )
        try:
            if source.sink.gives_batches:
                return Found(results, _lazy_tables(source, plan, wanted, schema), plan.symmetry, is_walked)
            return Found(results + _run_rounds(source, plan, wanted), [], plan.symmetry)
        finally:
            for persisted in plan.temporary:
                if source.sink.gives_batches:
                    source.runtime.lend(persisted)
                else:
                    source.runtime.release([persisted])


def _search_on_driver(source: MatchSource, plan: LocalPlan) -> tuple[list[Any], DistributedPlan]:
    """The results of the shares that finish in time, and a plan for the others. A tiny query needs no Spark job."""
    sink, tuning, local = source.sink, source.tuning, DriverRuntime(source.runtime.settings)
    threads, wanted = min(source.runtime.parallelism, os.cpu_count() or 1), plan.symmetry.needed_for(sink.limit)
    # Rows are one share, so that they all come either from the driver or from the executors.
    shares = 1 if sink.gives_batches and sink.kept is None else threads * _SHARES_PER_THREAD
    deadline = time.monotonic() + tuning.driver_seconds * (1 if sink.kept is None else tuning.patience_for_groups)
    results: list[Any] = []

    def finishes(number: int) -> bool:
        allowance = Allowance(local.workspace, tuning.batch_rows, sink.still_wanted(wanted, results), deadline)
        of_share, rows = [], 0
        try:
            for search in plan.searches:
                for result in sink.drain(search.share([number], shares), allowance):
                    of_share.append(result)
                    if sink.gives_batches and (rows := rows + len(result)) > tuning.driver_rows:
                        return False
        except OutOfTime:
            return False
        results.extend(of_share)
        return True

    with ThreadPoolExecutor(threads) as pool:
        finished = list((pool.map if shares > 1 else map)(finishes, range(shares)))
    local.release(())
    left = [number for number in range(shares) if not finished[number] and sink.still_wanted(wanted, results) > 0]
    source.trace.note(searched_on="the executors" if left else "the driver")
    return results, driver.distribute(source.runtime, plan, left, shares)


@dataclass
class _Summary:
    size: int = 0
    orders: dict[tuple[int, ...], None] = field(default_factory=dict)  # each once
    metrics: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class _Drain:
    """The end of a strategy's last stage, in a task: its search tasks go into the sink."""

    sink: Sink
    wanted: float
    batch_rows: int
    step: Callable[[Task], Any]

    def results(self, task: Task, summary: _Summary | None = None, drains: bool = True) -> Iterator[Any]:
        # All the partitions of one Spark task count towards one limit.
        allowance = Allowance(task.workspace, self.batch_rows, task.memo.get("wanted", self.wanted))
        summary = summary or _Summary()
        for item in self.step(task) if allowance.wanted > 0 else ():
            if not isinstance(item, SearchTask):
                summary.metrics.append(item)
                continue
            summary.orders[item.order] = None
            yield from self.sink.drain(item, allowance) if drains else ()
            if allowance.wanted <= 0:
                break
        task.memo["wanted"] = allowance.wanted

    def summary(self, drains: bool, task: Task) -> _Summary:
        summary = _Summary()
        summary.size = sum(map(self.sink.size, self.results(task, summary, drains)))
        return summary


def _run_rounds(source: MatchSource, plan: DistributedPlan, wanted: float, drains: bool = True) -> list[int]:
    """How much each round finds, until that is enough."""
    rounds, sizes, metrics = plan.rounds, [], []
    for number, stage in enumerate(rounds, 1):
        name = "search" + (f" {number}/{len(rounds)}" if len(rounds) > 1 else "")
        drain = _Drain(source.sink, wanted, source.tuning.batch_rows, stage.step)
        summaries = host_copies.collect(source.runtime, name, replace(stage, step=partial(drain.summary, drains)))
        sizes.append(sum(summary.size for summary in summaries))
        metrics.append([summary.metrics for summary in summaries])
        source.trace.add_orders(order for summary in summaries for order in summary.orders)
        if sum(sizes) >= wanted:
            break
    if plan.record_metrics:
        plan.record_metrics([list(chain.from_iterable(parts)) for parts in zip(*metrics)])
    return sizes


def _lazy_tables(source: MatchSource, plan: DistributedPlan, wanted: float, schema: Any) -> list[Any]:
    """Under a limit, the rounds are first run to see how many of them it takes."""
    rounds = plan.rounds
    if source.sink.limit is not None and len(rounds) > 1:
        rounds = rounds[: len(_run_rounds(source, plan, wanted))]
    else:
        source.trace.measure(partial(_run_rounds, source, plan, wanted, drains=False))
    drains = [_Drain(source.sink, wanted, source.tuning.batch_rows, stage.step) for stage in rounds]
    stages = (replace(stage, step=drain.results) for stage, drain in zip(rounds, drains))
    return [source.runtime.rows(host_copies.self_contained(source.runtime, stage), schema) for stage in stages]
