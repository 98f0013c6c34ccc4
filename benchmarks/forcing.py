"""`auto` beside each strategy that could be asked for by name."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from benchmarks.timing import Timing, within

_LEAST_SECONDS, _MOST_SECONDS = 4, 40


def forced(ask: Callable[[str], Any], auto: Timing, ways: Iterable[str], rest: Callable[[], Any]) -> dict[str, Timing]:
    """Each is stopped once it has clearly lost, or at 40 s. That ends the workers, so `rest` then starts new ones."""
    found = {}
    for way in ways:
        found[way] = within(min(max(1.25 * auto.seconds, _LEAST_SECONDS), _MOST_SECONDS), ask, way)
        if found[way].cut_off:
            rest()
    return found


def restart_workers(spark: Any) -> None:
    def load(_: object) -> None:
        import time

        from stwig_spark.kernels import compile_kernels

        compile_kernels()
        time.sleep(1)

    spark.sparkContext.parallelize(range(4), 4).foreach(load)


def over_the_best(auto: Timing, others: Iterable[Timing]) -> float:
    return auto.seconds / min(timing.seconds for timing in others)
