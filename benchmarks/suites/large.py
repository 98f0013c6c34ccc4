"""Ten times the R-MAT graph: 10 million vertices and 80 million edges."""

from statistics import fmean

from benchmarks import workloads
from benchmarks.sheet import Sheet, agreed, mebibytes, ratio
from benchmarks.suites.indexes import indexed
from benchmarks.timing import WORKER_CONSTANT, Timing, driver_memory, timed, worker_memory
from stwig_spark import Graph, Pattern
from tests.support.graphs import with_task_memory

_BUDGET = 128 << 20


def _within(sheet: Sheet, work: str, peak: int, budget: int) -> None:
    most = budget + WORKER_CONSTANT
    sheet.target(f"80M edges: a worker's peak, {work}", mebibytes(peak), f"at most {mebibytes(most)}", peak <= most)


def _queried(graph: Graph, queries: list[Pattern]) -> tuple[dict[str, list[Timing]], int, int]:
    found = {"the build": [workloads.built(graph)]}
    for strategy in ("auto", "stwig"):
        workloads.listed(graph, queries[0], strategy)
    found["queries, `auto`"] = [timed(workloads.listed, graph, query) for query in queries]
    with driver_memory() as driver, worker_memory() as peak:
        found["queries, `stwig`"] = [timed(workloads.listed, graph, query, "stwig") for query in queries]
    for pair in zip(found["queries, `auto`"], found["queries, `stwig`"]):
        agreed("R-MAT", pair)
    return found, peak.size, driver.size


def _growth(sheet: Sheet, work: str, before: list[Timing], after: list[Timing], most: float) -> None:
    means = [fmean(timing.seconds for timing in timings) for timings in (before, after)]
    sheet.row("large", {"mean seconds": work, "8M edges": means[0], "80M edges": means[1]})
    sheet.at_most(f"Ten times the graph: {work}", ratio(after, before), most)


def _summa(sheet: Sheet, graph: Graph, queries: list[Pattern], known: list[Timing]) -> None:
    with with_task_memory(graph, _BUDGET), worker_memory() as peak:
        for query, answer in zip(queries, known):
            agreed("SUMMA", [answer], workloads.listed(graph, query, "summa"))
    _within(sheet, "`summa` at `128m`, agreeing with `stwig`", peak.size, _BUDGET)


def run(sheet: Sheet) -> None:
    small, large = workloads.rmat(), workloads.rmat(10**7)
    queries, index_times = list(small.queries().values())[::2], {}
    with workloads.bench_spark() as spark:
        workloads.warm_up(spark)
        with small.graph(spark) as graph:
            before, *_ = _queried(graph, queries)
            for kind in ("summa", "spath"):
                with_index, index_times[kind], _ = indexed(graph, kind)
                with_index.close()
        with large.graph(spark) as graph:
            after, peak, driver = _queried(graph, queries)
            for work, most in (("the build", 13), ("queries, `auto`", 3)):
                _growth(sheet, work, before[work], after[work], most)
            _within(sheet, "`stwig`", peak, 512 << 20)
            sheet.target("80M edges: the driver's peak, `stwig`", mebibytes(driver), "at most 2 GB", driver <= 2e9)
            for kind, small_time in index_times.items():
                with_index, timing, _ = indexed(graph, kind)
                _growth(sheet, f"the `{kind}` index", [small_time], [timing], 15)
                with with_index:
                    if kind == "summa":
                        _summa(sheet, with_index, queries, after["queries, `stwig`"])
