"""What the two indexes cost, and the five strategies side by side."""

from typing import Any

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, mebibytes, ratio
from benchmarks.timing import Timing, once, timed
from stwig_spark import Graph


def indexed(graph: Graph, kind: str) -> tuple[Graph, Timing, int]:
    """The graph with the index, its build time, and its size."""
    timing = once(lambda: graph.with_index(kind))
    return timing.answer, timing, timing.answer._state.built.indexes[kind].details["bytes"]


def _strategies(sheet: Sheet, plain: Graph, both: Graph, queries: list[Any], costs: dict[str, Timing]) -> None:
    ways = {"auto": (plain, "auto"), "auto, with indexes": (both, "auto")}
    ways |= {way: (both if way in costs else plain, way) for way in ("replicated", "stwig", "spath", "summa", "psgl")}
    timings: dict[str, list[Timing]] = {name: [] for name in ways}
    for query in queries:
        for name, (graph, way) in ways.items():
            timings[name].append(timed(workloads.listed, graph, query, way))
        agreed(str(query), (found[-1] for found in timings.values()))
    means = {name: sum(timing.seconds for timing in found) / len(found) for name, found in timings.items()}
    for name, mean in means.items():
        saved = means["stwig"] - mean
        pays = "" if name not in costs else f"{costs[name].seconds / saved:.0f} queries" if saved > 0 else "never"
        sheet.row("strategies", {"strategy": name, "mean seconds": mean, "pays for its index, against `stwig`": pays})
    sheet.at_most("`auto` with indexes against without", ratio(timings["auto, with indexes"], timings["auto"]), 1.2)


def run(sheet: Sheet) -> None:
    work = workloads.rmat()
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        with work.graph(spark) as plain:
            build, size, both, costs = workloads.built(plain), plain._state.built.summary.size, plain, {}
            sheet.row("indexes", {"what": "the graph", "seconds": build, "size": mebibytes(size)})
            for kind in ("spath", "summa"):
                both, costs[kind], extra = indexed(both, kind)
                sheet.row("indexes", {"what": f"`{kind}`", "seconds": costs[kind], "size": mebibytes(extra)})
                sheet.at_most(f"Building `{kind}` against the graph, time", costs[kind].seconds / build.seconds, 3)
                sheet.at_most(f"Building `{kind}` against the graph, size", extra / size, 2)
            _strategies(sheet, plain, both, list(work.queries().values())[::2], costs)
