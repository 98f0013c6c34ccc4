"""Clocks and memory gauges."""

from __future__ import annotations

import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing import get_context
from statistics import median
from typing import Any

import psutil

_REPEATED_BELOW_SECONDS = 2
# What docs/limits.md allows a worker beyond task_memory: Python, PySpark, Arrow, Numba and buffers.
WORKER_CONSTANT = 300 << 20


@dataclass(frozen=True)
class Timing:
    seconds: float
    answer: Any = None
    cut_off: bool = False
    out_of_memory: bool = False  # it is then cut off too


def once(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Timing:
    started = time.perf_counter()
    answer = work(*arguments, **keywords)
    return Timing(time.perf_counter() - started, answer)


def settled(attempt: Callable[[], Timing], short_seconds: float = _REPEATED_BELOW_SECONDS) -> Timing:
    """The median of three attempts, if one is short."""
    first = attempt()
    if first.seconds > short_seconds:
        return first
    return replace(first, seconds=median([first.seconds, attempt().seconds, attempt().seconds]))


def timed(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Timing:
    return settled(lambda: once(work, *arguments, **keywords))


def within(limit: float, work: Callable[..., Any], *arguments: Any) -> Timing:
    """One attempt, interrupted as a notebook would interrupt it."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    started = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return once(work, *arguments)
    except KeyboardInterrupt:
        if time.perf_counter() - started < limit:
            raise
        return Timing(limit, cut_off=True)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """PySpark serves one Spark per process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _workers() -> list[psutil.Process]:
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.name().startswith("python") and any("pyspark" in word for word in process.cmdline()):
                found.append(process)
    return found


@dataclass
class Peak:
    size: int = 0


def worker_memory() -> AbstractContextManager[Peak]:
    return _memory(_workers)


def driver_memory() -> AbstractContextManager[Peak]:
    return _memory(lambda: [psutil.Process()])


@contextmanager
def watched(watch: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `watch` in a thread meanwhile. Its event is set when it is to end."""
    done = threading.Event()
    watcher = threading.Thread(target=watch, args=(done,))
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextmanager
def _memory(find: Callable[[], list[psutil.Process]]) -> Iterator[Peak]:
    """The most that any of the processes holds meanwhile, mapped files aside."""
    peak = Peak()

    def watch(done: threading.Event) -> None:
        while not done.is_set():
            processes = find()
            for _ in range(10):
                for process in processes:
                    with suppress(psutil.Error):
                        memory = process.memory_info()
                        peak.size = max(peak.size, memory.rss - getattr(memory, "shared", 0))
                done.wait(0.03)

    with watched(watch):
        yield peak


@contextmanager
def disk_used(folder: Any) -> Iterator[Peak]:
    """Of the whole disk, since mapped files may have no name."""
    peak, before = Peak(), shutil.disk_usage(folder).used

    def watch(done: threading.Event) -> None:
        while not done.wait(0.5):
            peak.size = max(peak.size, shutil.disk_usage(folder).used - before)

    with watched(watch):
        yield peak
