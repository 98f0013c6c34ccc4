"""Triangles and 4-cliques of R-MAT with 80M edges, in a copy on each host, beside the released commit.

That commit runs `_counts` too, so it may use only what both have.
"""

from functools import partial
from typing import Any

from benchmarks import workloads
from benchmarks.forcing import forced, over_the_best, restart_workers
from benchmarks.releases import RELEASED, version
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, driver_memory, once

_PATTERNS = {"triangles": workloads.TRIANGLE, "4-cliques": workloads.CLIQUE}
_MOST_DRIVER_BYTES = 500 * 10**6


def _counts(spark: Any, keeps_copies: bool) -> tuple[dict[str, dict[str, Timing]], int]:
    """A commit that keeps nothing takes as long for a later query as for the first."""
    workloads.warm_up(spark)
    found: dict[str, dict[str, Timing]] = {name: {} for name in _PATTERNS}
    with workloads.rmat(10**7).graph(spark) as graph:
        workloads.built(graph)

        def count(name: str, strategy: str = "auto") -> int:
            return graph.count(_PATTERNS[name], unique=True, strategy=strategy)

        with driver_memory() as driver:
            for first, later in (tuple(_PATTERNS), tuple(_PATTERNS)[::-1]):
                found[first]["first"] = once(count, first)
                if keeps_copies:
                    found[later]["later"] = once(count, later)
                    graph._state.runtime.forget_copies()
        for name, own in found.items() if keeps_copies else ():
            ways = ("colours", "psgl", "stwig")
            own |= forced(partial(count, name), own["first"], ways, partial(restart_workers, spark))
    return found, driver.size


def run(sheet: Sheet) -> None:
    workloads.rmat(10**7)
    with version(RELEASED) as call:
        released, _ = call(_counts, False)
    with version(None) as call:
        ours, driver = call(_counts, True)
    for name, own in ours.items():
        before, (first, later) = released[name]["first"], (own.pop(key) for key in ("first", "later"))
        others = {f"`{way}`": timing for way, timing in own.items()}
        row = {RELEASED: before, "`auto`, first query": first, "`auto`, later": later, **others}
        sheet.row("copies", {"query": name, "rows": agreed(name, row.values()), **row})
        sheet.faster(f"80M edges: {name} as the first query, against {RELEASED}", [before], [first], 2)
        sheet.faster(f"80M edges: {name} as a later query, against {RELEASED}", [before], [later], 5)
        sheet.at_most(f"80M edges: {name}, `auto` against the best other", over_the_best(first, own.values()), 1.5)
    is_met = driver < _MOST_DRIVER_BYTES
    sheet.target("80M edges: the driver's Python, cliques", f"{driver / 10**6:.0f} MB", "under 500 MB", is_met)
