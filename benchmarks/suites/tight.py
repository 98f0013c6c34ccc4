"""Budgets of a quarter of the pattern's part, against budgets that hold it."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import numpy as np
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.forcing import forced, over_the_best, restart_workers
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once, settled
from stwig_spark import Graph
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.graphs import with_task_memory
from tests.support.local import LocalGraph

_CNR_TRIANGLES = 20_977_629
_SHORT_SECONDS = 10  # a shorter time is the median of three
_WARM_UP_ROUNDS = 10


def _pairs(work: workloads.Workload) -> np.ndarray:
    return np.stack([column.to_numpy() for column in pq.read_table(work.e, columns=["src", "dst"]).columns], axis=1)


def _quarter(graph: LocalGraph) -> int:
    """Every pattern here has the same part: each pair of neighbours once."""
    source = graph.source(workloads.TRIANGLE, counts=True)
    return int(source.estimate(source.seeds).all_bytes / 4)


def _count(graph: Graph, pattern: str, strategy: str) -> int:
    return graph.count(pattern, unique=True, strategy=strategy)


def _under_auto(graph: Graph, pattern: str, budget: int) -> dict[str, Timing]:
    """Roomy, every query makes its own copy, and the driver leaves the search to Spark."""

    def attempt() -> Timing:
        graph._state.runtime.forget_copies()
        return once(_count, graph, pattern, "auto")

    with with_task_memory(graph, Settings().task_memory, tuning=Tuning(driver_seconds=-1)):
        roomy = settled(attempt, _SHORT_SECONDS)
    with with_task_memory(graph, budget, host_memory=budget):
        return {"roomy": roomy, "tight": settled(attempt, _SHORT_SECONDS)}


def _timings(work: workloads.Workload, patterns: dict[str, str]) -> dict[str, dict[str, Timing]]:
    """The named strategies come last, since one that is stopped takes the warm workers with it."""
    budget = _quarter(LocalGraph.of_pairs(_pairs(work), settings=Settings(partitions=2)))
    with workloads.bench_spark() as spark, work.graph(spark, driver_memory=0) as graph:
        workloads.warm_up(spark)
        # The shortest times are mostly the JVM's, which is slow to warm up.
        for _ in range(_WARM_UP_ROUNDS):
            _under_auto(graph, workloads.TRIANGLE, budget)
        found = {name: _under_auto(graph, pattern, budget) for name, pattern in patterns.items()}
        with with_task_memory(graph, budget, host_memory=budget):
            for name, timings in found.items():
                ask = partial(_count, graph, patterns[name])
                timings |= forced(ask, timings["tight"], ("psgl", "stwig"), partial(restart_workers, spark))
        return found


def _times(sheet: Sheet, cases: dict[workloads.Workload, dict[str, tuple[str, int | None]]]) -> None:
    slower: list[float] = []
    against: dict[str, list[float]] = {"psgl": [], "stwig": []}
    for work, patterns in cases.items():
        for name, found in _timings(work, {name: text for name, (text, _) in patterns.items()}).items():
            agreed(name, found.values(), *filter(None, [patterns[name][1]]))
            slower.append(found["tight"].seconds / found["roomy"].seconds)
            for way, ratios in against.items():
                # One that was stopped before `auto` had finished says nothing.
                if not found[way].cut_off or found[way].seconds >= found["tight"].seconds:
                    ratios.append(over_the_best(found["tight"], [found[way]]))
            row = {"roomy": found["roomy"], "tight": found["tight"], "ratio": f"{slower[-1]:.1f}×"}
            others = {f"tight, `{way}`": found[way] for way in against}
            sheet.row("tight", {"graph": work.name, "pattern": name, **row, **others})
    sheet.at_most("Tight against roomy budgets: the geometric mean", geometric_mean(slower), 4)
    sheet.at_most("Tight against roomy budgets: the worst", max(slower), 8)
    sheet.at_most("Tight: `auto` against `psgl`, the worst", max(against["psgl"]), 1.5)
    sheet.at_most("Tight: `auto` against `stwig`, which sends each partition everything", max(against["stwig"]), 1.5)


def run(sheet: Sheet) -> None:
    wiki, cnr, patterns = workloads.wiki_vote(), workloads.cnr(), dict(list(workloads.wiki_vote_patterns().items())[:6])
    of_cnr = {
        name: (patterns[name][0], known)
        for name, known in (("triangle", _CNR_TRIANGLES), ("square", None), ("diamond", None))
    }
    _times(sheet, {wiki: patterns, cnr: of_cnr})
