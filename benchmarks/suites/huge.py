"""R-MAT with 400M edges beside those with 8M and 80M. It needs 50 GB of disk, so it runs only when it is named."""

from statistics import fmean
from typing import Any

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.timing import Timing, disk_used, timed
from stwig_spark import Pattern


def _measured(spark: Any, work: workloads.Workload, queries: list[Pattern]) -> tuple[Timing, int, list[Timing]]:
    with work.graph(spark) as graph:
        with disk_used(workloads.FILES) as scratch:
            build = workloads.built(graph)
        workloads.listed(graph, queries[0], "stwig")
        found = [timed(workloads.listed, graph, query, "stwig") for query in queries]
        for query, timing in zip(queries, found):
            agreed(str(query), [timing], workloads.listed(graph, query))
    return build, scratch.size, found


def run(sheet: Sheet) -> None:
    queries = list(workloads.rmat().queries().values())[::2]
    works = {"8M": workloads.rmat(), "80M": workloads.rmat(10**7), "400M": workloads.rmat(5 * 10**7)}
    with workloads.bench_spark({"spark.local.dir": str(workloads.FILES / "spill")}) as spark:
        workloads.warm_up(spark)
        found = {}
        for name, work in works.items():
            build, scratch, timings = found[name] = _measured(spark, work, queries)
            mean = fmean(timing.seconds for timing in timings)
            sheet.row(
                "huge", {"edges": name, "build": build, "scratch": f"{scratch / 1e9:.1f} GB", "`stwig` query": mean}
            )
    (_, _, least), (small_build, _, small), (build, scratch, large) = found.values()
    sheet.at_most("Ten times the graph: queries, `stwig`", ratio(small, least), 3)
    sheet.target("400M edges: scratch for the build", f"{scratch / 1e9:.1f} GB", "at most 40 GB", scratch <= 40e9)
    sheet.at_most("400M edges against 80M: the build", build.seconds / small_build.seconds, 6)
    sheet.at_most("400M edges against 80M: queries, `stwig`", ratio(large, small), 6)
