"""Leaving a Python worker ready for its next task."""

from __future__ import annotations

import ctypes
import gc
import sys
import time
import zipimport
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa

# After a shorter task, touching fresh pages again would cost more than the memory is worth.
_LONG_TASK_SECONDS = 1.0
_frozen_at_modules = 0


def shorten_turnaround() -> None:
    """Spare the worker's next task two chores that together cost more than a selective query.

    Before each task PySpark has every zip importer read its archive again, Spark's own jar among them; after
    each it collects garbage across all of Numba's objects. Importers are only a cache, and come back on demand.
    """
    global _frozen_at_modules
    for path, finder in list(sys.path_importer_cache.items()):
        if isinstance(finder, zipimport.zipimporter):
            del sys.path_importer_cache[path]
    if len(sys.modules) != _frozen_at_modules:
        _frozen_at_modules = len(sys.modules)
        gc.collect()
        gc.freeze()


def _return_free_memory() -> None:
    """The allocators would keep a build's hundreds of megabytes for as long as the worker lives."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def tidy_turnaround() -> Iterator[None]:
    started = time.monotonic()
    yield
    shorten_turnaround()
    if time.monotonic() - started > _LONG_TASK_SECONDS:
        _return_free_memory()
