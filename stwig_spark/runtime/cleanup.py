"""Worker clean-up: leaving a Python worker ready for its next task, which may be the user's own."""

from __future__ import annotations

import ctypes
import gc
import os
import select
import signal
import socket
import sys
import time
import traceback
import zipimport
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import count
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")
# After a shorter task, touching fresh pages again would cost more than the memory is worth.
_LONG_TASK_SECONDS = 1.0
_TASKS_PER_COLLECTION = 64
_cleanups = count(1)


def _thaw(phase: str, details: dict[str, int]) -> None:
    if phase == "stop" and details["generation"] == 2:
        gc.callbacks.remove(_thaw)
        gc.unfreeze()


def clean_up_worker(thoroughly: bool = False) -> None:
    """Spare the worker's next task two chores that together cost more than a selective query.

    Before each task PySpark has every zip importer read its archive again, Spark's own jar among them; after
    each it collects garbage across all of Numba's objects. Importers are only a cache, and come back on demand.
    Objects are frozen for that one collection only, and now and then not at all.
    """
    end_quietly()
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimport.zipimporter):
            del sys.path_importer_cache[path]
    if not thoroughly and next(_cleanups) % _TASKS_PER_COLLECTION:
        gc.collect(1)
        gc.freeze()
        if _thaw not in gc.callbacks:
            gc.callbacks.append(_thaw)


def return_free_memory() -> None:
    """The allocators would keep a build's hundreds of megabytes for as long as the worker lives."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def _exit_if_hung_up(connection: socket.socket, *signal_details: object) -> None:
    watch = select.poll()
    watch.register(connection, select.POLLHUP)
    if watch.poll(0):
        os._exit(1)


@cache
def end_quietly() -> None:
    """Spark hangs up on a worker that is idle, or that has given rows enough, as for `take`.

    PySpark's daemon prints a trace for that on a Unix socket. Any other broken pipe stays the error that it was.
    """
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "worker" and frame.f_code.co_filename.endswith("daemon.py"):
            with suppress(AttributeError, KeyError, ValueError):  # another daemon, system or thread
                signal.signal(signal.SIGPIPE, partial(_exit_if_hung_up, frame.f_locals["sock"]))


@contextmanager
def worker_cleanup() -> Iterator[None]:
    started = time.monotonic()
    end_quietly()
    yield
    was_long = time.monotonic() - started > _LONG_TASK_SECONDS
    clean_up_worker(thoroughly=was_long)
    if was_long:
        return_free_memory()


def passed_on(items: Iterable[T]) -> Iterator[T]:
    """For a step of PySpark's own, such as a cogroup's, which would otherwise leave its worker with both chores."""
    yield from items
    clean_up_worker()
