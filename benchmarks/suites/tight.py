"""Budgets of a quarter of the pattern's part, against budgets that hold it: time on Spark, and traffic."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import numpy as np
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.forcing import forced, over_the_best, restart_workers
from benchmarks.sheet import Sheet, agreed, mebibytes
from benchmarks.timing import Timing, once, settled
from stwig_spark import Graph
from stwig_spark.settings import Settings
from stwig_spark.storage.blocks.arrays import distinct, spans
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
    context = graph.context(workloads.TRIANGLE, counts=True)
    return int(context.estimate(context.seeds).all_bytes / 4)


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
            for name, own in found.items():
                ask = partial(_count, graph, patterns[name])
                own |= forced(ask, own["tight"], ("psgl", "stwig"), partial(restart_workers, spark))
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


def _pulled_bytes(pairs: np.ndarray, budget: int) -> int:
    """A model of fetching lists: each batch of starts, in order of id, fetches its neighbours' lists once.

    A batch grows until those fill the budget, at 4 bytes an entry. That is all that a triangle or a square needs.
    """
    _, numbered = np.unique(pairs, return_inverse=True)
    sources, targets = numbered.reshape(-1, 2).T
    codes = distinct(np.concatenate([sources << 32 | targets, targets << 32 | sources]))
    degrees = np.bincount(codes >> 32)
    firsts, neighbours = np.cumsum(degrees) - degrees, codes & 0xFFFFFFFF
    held, size, total = np.zeros(len(degrees), bool), 0, 0
    for start in range(len(degrees)):
        needed = np.append(neighbours[spans(firsts[start : start + 1], degrees[start : start + 1])], start)
        if size + 4 * degrees[needed[~held[needed]]].sum() > budget:
            held[:], size = False, 0
        fetched = 4 * int(degrees[needed[~held[needed]]].sum())
        held[needed], size, total = True, size + fetched, total + fetched
    return total


def _traffic(sheet: Sheet, work: workloads.Workload, patterns: dict[str, str]) -> float:
    """On the `driver` runtime, as one host with a core for each partition. Gives the worst growth."""
    pairs, sent, counts = _pairs(work), {name: [] for name in patterns}, {name: [] for name in patterns}
    for partitions in (8, 64):
        graph = LocalGraph.of_pairs(pairs, settings=Settings(partitions=partitions))
        budget, runtime = _quarter(graph), graph.built.runtime
        runtime.settings = Settings(partitions, task_memory=budget, host_memory=budget)
        runtime._parallelism = partitions
        for name, pattern in patterns.items():
            context = graph.context(pattern, counts=True, unique=True)
            counts[name].append(run_query(context, "auto").total(None))
            sent[name].append(context.trace.details["bytes_to_cells"])
    pulled = _pulled_bytes(pairs, budget)
    for name, (few, many) in sent.items():
        agreed(name, [], *counts[name])
        sizes = {"the part": 4 * budget, "8 partitions": few, "64 partitions": many, "fetching (modelled)": pulled}
        sheet.row(
            "traffic", {"graph": work.name, "pattern": name, **{key: mebibytes(own) for key, own in sizes.items()}}
        )
    return max(many / few for few, many in sent.values())


def run(sheet: Sheet) -> None:
    wiki, cnr, patterns = workloads.wiki_vote(), workloads.cnr(), dict(list(workloads.wiki_vote_patterns().items())[:6])
    of_cnr = {
        name: (patterns[name][0], known)
        for name, known in (("triangle", _CNR_TRIANGLES), ("square", None), ("diamond", None))
    }
    growth = [
        _traffic(sheet, wiki, {name: patterns[name][0] for name in ("triangle", "square", "diamond")}),
        _traffic(sheet, cnr, {"triangle": workloads.TRIANGLE}),
    ]
    sheet.at_most("Tight: bytes sent by 64 partitions against 8, the worst", max(growth), 4)
    _times(sheet, {wiki: patterns, cnr: of_cnr})
