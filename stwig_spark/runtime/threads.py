"""Short chains of Spark jobs spend most of their time on the driver, or waiting for storage, and so overlap well."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from threading import Thread
from typing import Any, TypeVar

from stwig_spark.runtime import pyspark_insides as insides

T = TypeVar("T")
_THREADS = 4


def _inheriting(spark: Any, call: Callable[[], T]) -> Callable[[], T]:
    """With the caller's job tags, by which an interrupt cancels its jobs, and with the caller's session."""
    inherit = insides.thread_inheritance(spark)

    def inherited() -> T:
        inherit()
        return call()

    return partial(copy_context().run, inherited)


def in_background(call: Callable[[], None]) -> Thread:
    """For cleaning up, of which a failure has nobody to tell."""

    def attempt() -> None:
        with suppress(Exception):
            call()

    thread = Thread(target=attempt, daemon=True)
    thread.start()
    return thread


def side_by_side(spark: Any, calls: Mapping[str, Callable[[], T]]) -> dict[str, T]:
    """A failure is raised once all have ended, so that none goes on writing. An interrupt does not wait."""
    if len(calls) < 2:
        return {name: call() for name, call in calls.items()}
    pool = ThreadPoolExecutor(_THREADS)
    try:
        futures = {name: pool.submit(_inheriting(spark, call)) for name, call in calls.items()}
        wait(futures.values())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return {name: future.result() for name, future in futures.items()}
