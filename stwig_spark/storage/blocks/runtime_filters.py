"""Bloom filters of vertex keys. Each partition's keys have words of their own, so each owner can fill its piece."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.keys import fill_filter, probe_filter

# About one in a hundred of the other keys then passes.
BITS_PER_KEY = 12


def filter_piece(keys: np.ndarray, words: int, partition: int = 0, partitions: int = 1) -> np.ndarray:
    """Of keys that the partition owns. All the pieces, each of so many words, make one filter."""
    piece = np.zeros(words, np.int64)
    fill_filter(keys, words * partitions, words * partition, piece)
    return piece


class KeyFilter(NamedTuple):
    words: np.ndarray
    keys: int  # how many were put in

    @staticmethod
    def of(keys: np.ndarray) -> KeyFilter:
        return KeyFilter(filter_piece(keys, len(keys) * BITS_PER_KEY // 64 + 1), len(keys))

    def passing(self, keys: np.ndarray) -> np.ndarray:
        passes = np.empty(len(keys), bool)
        probe_filter(keys, self.words, passes)
        return keys[passes]
