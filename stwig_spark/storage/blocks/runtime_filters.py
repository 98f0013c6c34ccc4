"""The runtime filter: the keys that a row may still have. It is exact, or a Bloom filter if they are too many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stwig_spark.kernels.keys import fill_filter, probe_filter
from stwig_spark.storage.blocks.arrays import KeyTable

# About one in a hundred of the other keys then passes.
BITS_PER_KEY = 12
_FEW_KEYS = 50_000  # their table can be so sparse that a miss takes one look, and still stay in the cache


def filter_piece(keys: np.ndarray, words: int, partition: int = 0, partitions: int = 1) -> np.ndarray:
    """Of keys that the partition owns. All the pieces, each of so many words, make one filter."""
    piece = np.zeros(words, np.int64)
    fill_filter(keys, words * partitions, words * partition, piece)
    return piece


@dataclass(frozen=True, eq=False)
class KeySet:
    keys: np.ndarray
    masks: np.ndarray | None = None  # per key, a word whose bits say more, such as which new edges it is near

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def table(self) -> KeyTable:
        table = KeyTable(self.size, slots_per_key=16 if self.size < _FEW_KEYS else 3)
        table.add(self.keys)
        return table

    def contains(self, keys: np.ndarray) -> np.ndarray:
        return self.table.find(keys) >= 0

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels without its table."""
        return KeySet, (self.keys, self.masks)


@dataclass(frozen=True, eq=False)
class BloomFilter:
    """Each partition's keys have words apart, so each owner can fill its piece."""

    words: np.ndarray
    size: int  # how many keys were put in

    @staticmethod
    def of(keys: np.ndarray) -> BloomFilter:
        return BloomFilter(filter_piece(keys, len(keys) * BITS_PER_KEY // 64 + 1), len(keys))

    def contains(self, keys: np.ndarray) -> np.ndarray:
        passes = np.empty(len(keys), bool)
        probe_filter(keys, self.words, passes)
        return passes


RuntimeFilter = KeySet | BloomFilter
