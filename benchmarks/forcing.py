"""`auto` beside each strategy that could be asked for by name."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any

from py4j.protocol import Py4JJavaError

from benchmarks.timing import Timing, within
from stwig_spark.kernels import compile_kernels

_LEAST_SECONDS, _MOST_SECONDS = 4, 40


def forced(ask: Callable[[str], Any], auto: Timing, ways: Iterable[str], rest: Callable[[], Any]) -> dict[str, Timing]:
    """Each is stopped once it has lost, or at 40 s. That ends the workers, so `rest` then starts new ones."""
    found = {}
    for way in ways:
        found[way] = within(min(max(auto.seconds, _LEAST_SECONDS), _MOST_SECONDS), ask, way)
        if found[way].cut_off:
            rest()
    return found


def restart_workers(spark: Any) -> None:
    """So that no timing holds their start. Spark may hand a task one that it has closed, which fails this job."""

    def load(_: object) -> None:
        compile_kernels()
        time.sleep(0.5)

    for attempts_left in reversed(range(6)):
        try:
            for _ in range(2):
                spark.sparkContext.parallelize(range(4), 4).foreach(load)
            return
        except Py4JJavaError:
            if not attempts_left:
                raise


def over_the_best(auto: Timing, others: Iterable[Timing]) -> float:
    return auto.seconds / min(timing.seconds for timing in others)
