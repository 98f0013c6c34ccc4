"""Counts past 64 bits: the kernels count again modulo several primes, and the remainders give the number."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf, isqrt

import numpy as np

from stwig_spark.kernels.distinct import TOO_MANY
from stwig_spark.storage.blocks.arrays import exact_sum


def _primes() -> Iterator[int]:
    """Downward from 2³¹, so that a product of two remainders fits 64 bits."""
    divisors = np.arange(3, isqrt(1 << 31) + 2, 2)
    return (number for number in range((1 << 31) - 1, 1 << 30, -2) if (number % divisors).all())


def exact_counts(count: Callable[[np.ndarray | None, int], np.ndarray], bits: float, wanted: float = inf) -> np.ndarray:
    """`count(rows, modulus)` counts those rows, or all. No count is over `2 ** bits`.

    The result holds Python integers if it has to. Counts that add up to `wanted` may be left too low.
    """
    counts = count(None, 0)
    rows = np.flatnonzero(counts >= TOO_MANY)
    if not len(rows) or exact_sum(counts) >= wanted:
        return counts
    exact, known = np.zeros(len(rows), object), 1
    primes = _primes()
    while known.bit_length() <= bits + 1:
        prime = next(primes)
        exact += (count(rows, prime).astype(object) - exact) * pow(known, -1, prime) % prime * known
        known *= prime
    counts = counts.astype(object)
    counts[rows] = exact
    return counts
