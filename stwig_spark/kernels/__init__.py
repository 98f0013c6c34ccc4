"""Numba loops over flat arrays. They allocate nothing, and know neither Spark nor patterns."""

from __future__ import annotations

import sys
from contextlib import nullcontext
from importlib import import_module

_MODULES = (
    "keys",
    "grouping",
    "explore",
    "adjacency",
    "listing",
    "counting",
    "expansion",
    "neighbourhoods",
    "walking",
    "sliding",
    "path_lists",
    "paths",
    "breadth_first",
    "xxhash",
)


def compile_kernels() -> None:
    """Fill this host's cache, from the driver's if that suits, while the host's other processes wait for it."""
    from stwig_spark.kernels import cache
    from stwig_spark.kernels.compiler import KERNELS

    if cache.is_complete():
        return
    for module in _MODULES:
        import_module(f"{__name__}.{module}")
    folder = cache.cache_folder()
    with cache.filling(folder) if folder else nullcontext():
        if cache.is_complete() or (folder and cache.unpacked_drivers_archive(folder)):
            return
        if not all(kernel.loaded for kernel in KERNELS):
            print("stwig: compiling the kernels; this happens once a host and takes under a minute", file=sys.stderr)
        for kernel in KERNELS:
            kernel.load()
