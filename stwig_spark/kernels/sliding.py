"""A window that slides over each vertex's edges (after Paranjape, Benson and Leskovec, WSDM 2017)."""

from __future__ import annotations

from stwig_spark.kernels.compiler import Ints, IntTable, Longs, LongTable, kernel
from stwig_spark.kernels.walking import FAR_AND_ROW, TIME

NEAR, LOW, HIGH, NEIGHBOURS = range(4)  # what is found for an anchor; its window is a range of the other entries


@kernel
def slide_window(
    entries: LongTable, anchors: Longs, others: Longs, before: int, after: int, held: Ints, out: IntTable
) -> None:
    """For each anchor edge, find the other edges at its vertex that are within the window, and count their far ends.

    `anchors` and `others` are the offsets of lists in time order. `held` has a zero for each vertex, and is left so.

    >>> import numpy as np
    >>> entries, out = np.int64([[0, 1 << 32], [2, 1 << 32], [3, 2 << 32]]), np.zeros((4, 3), np.int32)
    >>> slide_window(entries, np.int64([0, 3]), np.int64([0, 3]), 0, 2, np.zeros(3, np.int32), out)
    >>> (out[HIGH] - out[LOW]).tolist(), out[NEIGHBOURS].tolist()
    ([2, 2, 1], [1, 2, 1])
    """
    for near in range(len(anchors) - 1):
        low = high = others[near]
        neighbours = 0
        for anchor in range(anchors[near], anchors[near + 1]):
            time = entries[anchor, TIME]
            while high < others[near + 1] and entries[high, TIME] <= time + after:
                far = entries[high, FAR_AND_ROW] >> 32
                neighbours += held[far] == 0
                held[far] += 1
                high += 1
            while low < high and entries[low, TIME] < time - before:
                far = entries[low, FAR_AND_ROW] >> 32
                held[far] -= 1
                neighbours -= held[far] == 0
                low += 1
            at = anchor - anchors[0]
            out[NEAR, at], out[NEIGHBOURS, at] = near, neighbours
            out[LOW, at], out[HIGH, at] = low - others[0], high - others[0]
        for entry in range(low, high):
            held[entries[entry, FAR_AND_ROW] >> 32] = 0
