"""Building the indexes: SPath's signatures and SUMMA's label triples."""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels.compiler import ByteTable, Ints, Longs, helper, kernel

SATURATED = 255  # this many or more
MOST_LABELS = 64  # around one vertex; a hub with more is a centre of every triple
RANK_BITS = 21


@kernel
def count_neighbours(roots: Ints, buckets: Ints, signatures: ByteTable) -> None:
    """`signatures[vertex, bucket]` counts a vertex's neighbours with that bucket of labels, up to `SATURATED`.

    >>> signatures = np.zeros((2, 2), np.uint8)
    >>> count_neighbours(np.int32([0, 0, 1]), np.int32([1, 1, 0]), signatures)
    >>> signatures.tolist()
    [[0, 2], [1, 0]]
    """
    for i in range(len(roots)):
        signatures[roots[i], buckets[i]] += signatures[roots[i], buckets[i]] < SATURATED


@kernel
def add_signatures(roots: Ints, rows: Ints, theirs: ByteTable, root_buckets: Ints, signatures: ByteTable) -> None:
    """Add to each root's signature its neighbour's, `theirs[rows[i]]`, less the root itself.

    A count may become too high, never too low. The work is one row per edge, at a hub too.

    >>> signatures = np.uint8([[0, 1]])
    >>> add_signatures(np.int32([0]), np.int32([0]), np.uint8([[3, 2]]), np.int32([0]), signatures)
    >>> signatures.tolist()
    [[2, 3]]
    """
    for i in range(len(roots)):
        ours, added, root_bucket = signatures[roots[i]], theirs[rows[i]], root_buckets[roots[i]]
        before = ours[root_bucket]
        for bucket in range(len(ours)):
            ours[bucket] = min(np.uint16(ours[bucket]) + np.uint16(added[bucket]), np.uint16(SATURATED))
        if added[root_bucket] < SATURATED:
            ours[root_bucket] = min(np.int64(before) + np.int64(added[root_bucket]) - 1, SATURATED)


@helper
def _tally_labels(ranks: Ints, found: Longs, repeats: Longs) -> int:
    """The distinct ranks in order, with how often each comes; -1 if there are too many."""
    count = 0
    for rank in ranks:
        at = 0
        while at < count and found[at] < rank:
            at += 1
        if at == count or found[at] != rank:
            if count == MOST_LABELS:
                return -1
            for later in range(count, at, -1):
                found[later], repeats[later] = found[later - 1], repeats[later - 1]
            found[at], repeats[at] = rank, 0
            count += 1
        repeats[at] += 1
    return count


@kernel
def list_triples(
    offsets: Longs, ranks: Ints, rare: int, scratch: Longs, totals: Longs, codes: Longs, centres: Ints
) -> int:
    """Each vertex's triples of neighbour labels whose least rank is below `rare`; a hub has just the code -1.

    Vertex v's neighbours have the labels `ranks[offsets[v]:offsets[v + 1]]`. With no room in `codes`, only `totals` is
    filled: at most how many triples have each least rank. The labels 0, 1, 1 and 2 give (0, 1, 1) and (0, 1, 2):

    >>> scratch, codes, centres = np.zeros(2 * MOST_LABELS, np.int64), np.zeros(4, np.int64), np.zeros(4, np.int32)
    >>> filled = list_triples(np.int64([0, 4]), np.int32([0, 1, 1, 2]), 1, scratch, np.int64([]), codes, centres)
    >>> [divmod(code, 1 << RANK_BITS) for code in codes[:filled].tolist()]
    [(1, 1), (1, 2)]
    """
    found, repeats, filled = scratch[:MOST_LABELS], scratch[MOST_LABELS:], 0
    for vertex in range(len(offsets) - 1):
        count = _tally_labels(ranks[offsets[vertex] : offsets[vertex + 1]], found, repeats)
        if count < 0 and len(codes):
            codes[filled], centres[filled] = -1, vertex
            filled += 1
        for i in range(count):
            if not len(codes):
                totals[found[i]] += (count - i) * (count - i + 1) // 2
            elif found[i] < rare:
                for j in range(i if repeats[i] > 1 else i + 1, count):
                    for k in range(j if repeats[j] > 1 + (i == j) else j + 1, count):
                        codes[filled] = (found[i] << RANK_BITS | found[j]) << RANK_BITS | found[k]
                        centres[filled] = vertex
                        filled += 1
    return filled
