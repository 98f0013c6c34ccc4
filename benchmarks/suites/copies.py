"""Triangles and 4-cliques of R-MAT with 80M edges, in a copy on each host."""

import tempfile
from functools import partial
from typing import Any

from benchmarks import workloads
from benchmarks.forcing import forced, over_the_best, restart_workers
from benchmarks.sheet import Sheet, agreed, mebibytes
from benchmarks.timing import Timing, disk_used, driver_memory, once
from stwig_spark import Graph

_PATTERNS = {"triangles": workloads.TRIANGLE, "4-cliques": workloads.CLIQUE}
_MOST_DRIVER_BYTES = 500 * 10**6


def _counts(spark: Any, graph: Graph) -> tuple[dict[str, dict[str, Timing]], int]:
    """And the driver's memory. A later query uses the copy that the other pattern has left."""
    found: dict[str, dict[str, Timing]] = {name: {} for name in _PATTERNS}

    def count(name: str, strategy: str = "auto") -> int:
        return graph.count(_PATTERNS[name], unique=True, strategy=strategy)

    with driver_memory() as driver:
        for first, later in (tuple(_PATTERNS), tuple(_PATTERNS)[::-1]):
            found[first]["first"], found[later]["later"] = once(count, first), once(count, later)
            graph._state.runtime.forget_copies()
    for name, timings in found.items():
        ways = ("colours", "psgl", "stwig")
        timings |= forced(partial(count, name), timings["first"], ways, partial(restart_workers, spark))
    return found, driver.size


def run(sheet: Sheet) -> None:
    work = workloads.rmat(10**7)
    with workloads.bench_spark() as spark, work.graph(spark) as graph:
        workloads.warm_up(spark)
        with disk_used(tempfile.gettempdir()) as scratch:
            build = workloads.built(graph)
        blocks = mebibytes(graph._state.built.summary.size)
        sheet.row("large-build", {"edges": "80M", "build": build, "blocks": blocks, "disk": mebibytes(scratch.size)})
        found, driver = _counts(spark, graph)
    for name, timings in found.items():
        first, later = timings.pop("first"), timings.pop("later")
        row = {"`auto`, first query": first, "`auto`, later": later} | {f"`{way}`": timings[way] for way in timings}
        sheet.row("copies", {"query": name, "rows": agreed(name, row.values()), **row})
        sheet.at_most(f"80M edges: {name}, `auto` against the best other", over_the_best(first, timings.values()), 1.5)
    is_met = driver < _MOST_DRIVER_BYTES
    sheet.target("80M edges: the driver's Python, cliques", f"{driver / 10**6:.0f} MB", "under 500 MB", is_met)
