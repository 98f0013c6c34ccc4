"""Exploration: the half-edges of one block that match one edge of a pattern."""

from __future__ import annotations

from typing import NamedTuple

from stwig_spark.kernels.compiler import Bytes, Flags, Ints, Longs, kernel
from stwig_spark.kernels.keys import may_hold, slot_of


class HalfEdges(NamedTuple):
    """Vertex v's half-edges are `offsets[v]:offsets[v + 1]`, sorted by neighbour."""

    keys: Longs
    offsets: Longs
    neighbours: Longs
    tags: Ints


class LeafFilter(NamedTuple):
    """What a half-edge must pass. An empty array tests nothing."""

    allowed_tags: Flags
    bitmap: Bytes  # one bit per half-edge
    slots: Ints  # a hash table of the keys in `known`
    known: Longs
    leaf_marks: Longs  # per known key; it must share a bit with its root's mark
    root_marks: Longs
    words: Longs  # a Bloom filter of keys
    parallel: bool  # keep every one of parallel edges, not just the first
    upward: bool  # keep only leaves whose key is at least the root's


@kernel
def select_half_edges(block: HalfEdges, roots: Longs, test: LeafFilter, counts: Ints, chosen: Longs) -> int:
    """Write the positions of the passing half-edges to `chosen`, root by root, and each root's count. Returns the sum.

    `roots` are positions in the block. Each root's leaves stay sorted. Here tag 1 fails, and so does a repeat:

    >>> import numpy as np
    >>> block = HalfEdges(np.int64([10]), np.int64([0, 4]), np.int64([20, 20, 30, 40]), np.int32([0, 0, 1, 0]))
    >>> test = LeafFilter(np.array([True, False]), np.uint8([]), np.int32([]), *[np.int64([])] * 4, False, False)
    >>> counts, chosen = np.zeros(1, np.int32), np.zeros(4, np.int64)
    >>> total = select_half_edges(block, np.int64([0]), test, counts, chosen)
    >>> block.neighbours[chosen[:total]].tolist()
    [20, 40]
    """
    total = 0
    for i in range(len(roots)):
        root, first = roots[i], total
        for at in range(block.offsets[root], block.offsets[root + 1]):
            if not test.allowed_tags[block.tags[at]]:
                continue
            leaf = block.neighbours[at]
            if test.upward and leaf < block.keys[root]:
                continue
            if len(test.bitmap) and not (test.bitmap[at >> 3] >> (at & 7)) & 1:
                continue
            if not test.parallel and total > first and block.neighbours[chosen[total - 1]] == leaf:
                continue
            if len(test.words) and not may_hold(test.words, leaf):
                continue
            if len(test.slots):
                number = test.slots[slot_of(leaf, test.slots, test.known)] - 1
                if number < 0 or (len(test.leaf_marks) and not test.leaf_marks[number] & test.root_marks[i]):
                    continue
            chosen[total] = at
            total += 1
        counts[i] = total - first
    return total


@kernel
def rank_parallel_edges(block: HalfEdges, roots: Longs, chosen: Longs, ranks: Longs) -> None:
    """For each chosen half-edge, how many of its root's with the same neighbour and tag come before it.

    Both ends hold parallel edges in one order, so they give an edge the same rank.

    >>> import numpy as np
    >>> block = HalfEdges(np.int64([10]), np.int64([0, 3]), np.int64([20, 20, 30]), np.int32([0, 0, 0]))
    >>> ranks = np.zeros(3, np.int64)
    >>> rank_parallel_edges(block, np.int64([0, 0, 0]), np.int64([0, 1, 2]), ranks)
    >>> ranks.tolist()
    [0, 1, 0]
    """
    for i in range(len(chosen)):
        low, high = block.offsets[roots[i]], chosen[i]
        leaf, tag = block.neighbours[high], block.tags[high]
        while low < high:
            middle = (low + high) >> 1
            if block.neighbours[middle] == leaf and block.tags[middle] == tag:
                high = middle
            else:
                low = middle + 1
        ranks[i] = chosen[i] - low
