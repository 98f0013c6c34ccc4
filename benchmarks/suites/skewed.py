"""SPath and SUMMA on what they were made for: labels of skewed frequency, and queries that have rare ones."""

import random
from statistics import fmean

import numpy as np

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.suites.indexes import indexed
from benchmarks.timing import Timing, timed
from stwig_spark import Pattern

_VERTICES, _LABELS = 10**6, 1000


def _workload() -> workloads.Workload:
    """The usual R-MAT edges. The label of rank r is drawn in proportion to 1 / r (Zipf's law)."""
    shares = 1 / np.arange(1, _LABELS + 1)
    labels = np.random.default_rng(0).choice(_LABELS, _VERTICES, p=shares / shares.sum()).astype(np.int32)
    vertices = workloads.parquet("rmat-zipf-v", workloads.columns(id=np.arange(_VERTICES), label=labels))
    return workloads.Workload("rmat-zipf", vertices, workloads.rmat(_VERTICES).e, labelled=True)


def _stars(rare: int) -> list[Pattern]:
    """A common centre among a rare label and two common ones, with a tail: a triple that SUMMA's index has."""
    rng = random.Random(0)
    text = "(c:0)--(a:{}), (c)--(b:{}), (c)--(d:{})--(e:0)"
    return [
        Pattern.parse(text.format(_LABELS - 1 - rng.randrange(rare), *rng.sample(range(1, 9), 2))) for _ in range(3)
    ]


def run(sheet: Sheet) -> None:
    work = _workload()
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        with work.graph(spark) as plain, indexed(plain, "spath")[0] as signed, indexed(signed, "summa")[0] as both:
            rare = both._state.built.indexes["summa"].details["rare_labels"]
            sheet.target("Skewed labels: those in SUMMA's local index", f"{rare} of {_LABELS:,}", "some", rare > 0)
            walks = [query for name, query in work.queries().items() if name.startswith("depth-first")]
            ways = {"`auto`": (plain, "auto"), "`auto`, with indexes": (both, "auto"), "`stwig`": (plain, "stwig")}
            ways |= {f"`{way}`": (both, way) for way in ("spath", "summa")}
            for kind, queries in {"depth-first": walks, "a rare triple": _stars(max(rare // 2, 1))}.items():
                found: dict[str, list[Timing]] = {name: [] for name in ways}
                for query in queries:
                    for name, (graph, way) in ways.items():
                        found[name].append(timed(workloads.listed, graph, query, way))
                    agreed(str(query), (own[-1] for own in found.values()))
                means = {name: fmean(timing.seconds for timing in own) for name, own in found.items()}
                sheet.row("skewed", {"mean seconds": kind, **means})
                best = min((found[name] for name in list(ways)[2:]), key=lambda own: ratio(own, found["`auto`"]))
                work_done = (
                    f"Skewed labels, {kind}: `auto` with indexes against the best of `stwig`, `spath` and `summa`"
                )
                sheet.at_most(work_done, ratio(found["`auto`, with indexes"], best), 1.5)
