"""Sorting and reducing rows by a small integer."""

from __future__ import annotations

from stwig_spark.kernels.compiler import Ints, IntTable, Longs, LongTable, helper, kernel


@helper
def find_group_ends(groups: Ints, offsets: Longs) -> None:
    """The first half of a counting sort. `offsets` starts as zeros."""
    for group in groups:
        offsets[group] += 1
    for group in range(1, len(offsets)):
        offsets[group] += offsets[group - 1]


@kernel
def bucket_rows(groups: Ints, offsets: Longs, order: Longs) -> None:
    """A stable counting sort: group g is `order[offsets[g]:offsets[g + 1]]`. `offsets` starts as zeros.

    >>> import numpy as np
    >>> offsets, order = np.zeros(3, np.int64), np.zeros(3, np.int64)
    >>> bucket_rows(np.int32([1, 0, 1]), offsets, order)
    >>> offsets.tolist(), order.tolist()
    ([0, 1, 3], [1, 0, 2])
    """
    find_group_ends(groups, offsets)
    for row in range(len(groups) - 1, -1, -1):
        offsets[groups[row]] -= 1
        order[offsets[groups[row]]] = row


@kernel
def deal_rows(firsts: Longs, lasts: Longs, offsets: Longs, order: Longs) -> None:
    """As `bucket_rows`, where a row is in each group from its first to its last.

    >>> import numpy as np
    >>> offsets, order = np.zeros(3, np.int64), np.zeros(3, np.int64)
    >>> deal_rows(np.int64([1, 0]), np.int64([1, 1]), offsets, order)
    >>> offsets.tolist(), order.tolist()
    ([0, 1, 3], [1, 0, 1])
    """
    for row in range(len(firsts)):
        for group in range(firsts[row], lasts[row] + 1):
            offsets[group] += 1
    for group in range(1, len(offsets)):
        offsets[group] += offsets[group - 1]
    for row in range(len(firsts) - 1, -1, -1):
        for group in range(firsts[row], lasts[row] + 1):
            offsets[group] -= 1
            order[offsets[group]] = row


@helper
def _precedes(rows: LongTable, left: int, right: int) -> bool:
    for column in range(rows.shape[1]):
        if rows[left, column] != rows[right, column]:
            return rows[left, column] < rows[right, column]
    return False


@kernel
def sort_groups(offsets: Longs, rows: LongTable) -> None:
    """Shell-sort each group `rows[offsets[g]:offsets[g + 1]]` by its columns, left to right. No row leaves its group.

    >>> import numpy as np
    >>> rows = np.int64([[9], [4], [1]])
    >>> sort_groups(np.int64([0, 2, 3]), rows)
    >>> rows.tolist()
    [[4], [9], [1]]
    """
    for group in range(len(offsets) - 1):
        start, end = offsets[group], offsets[group + 1]
        gap = 1
        while gap * 4 < end - start:
            gap = gap * 9 // 4 + 2
        while gap > 0:
            for row in range(start + gap, end):
                at = row
                while at - gap >= start and _precedes(rows, at, at - gap):
                    for column in range(rows.shape[1]):
                        rows[at, column], rows[at - gap, column] = rows[at - gap, column], rows[at, column]
                    at -= gap
            gap = 0 if gap == 1 else max(1, gap * 4 // 9)


@kernel
def merge_masks(groups: Ints, masks: LongTable, merged: LongTable) -> None:
    """OR each row of `masks` into its group's row of `merged`.

    >>> import numpy as np
    >>> merged = np.zeros((2, 1), np.int64)
    >>> merge_masks(np.int32([0, 1, 0]), np.int64([[1], [2], [4]]), merged)
    >>> merged.tolist()
    [[5], [2]]
    """
    for row in range(len(groups)):
        for word in range(masks.shape[1]):
            merged[groups[row], word] |= masks[row, word]


@kernel
def number_rows(codes: IntTable, slots: Ints, groups: Ints, firsts: Ints) -> int:
    """Number the distinct columns of `codes` as they first appear, and say how many there are.

    `slots` starts as zeros, and its length is a power of two above that of `groups`.

    >>> import numpy as np
    >>> groups, firsts = np.zeros((2, 4), np.int32)
    >>> count = number_rows(np.int32([[7, 7, 8, 7], [1, 2, 1, 1]]), np.zeros(8, np.int32), groups, firsts)
    >>> groups.tolist(), firsts[:count].tolist()
    ([0, 1, 2, 0], [0, 1, 2])
    """
    count, mask = 0, len(slots) - 1
    for row in range(len(groups)):
        # The last code only moves along the table, so that the rows of one run stay near each other.
        slot = 0
        for line in range(len(codes)):
            slot = (slot * 0x5851F42D4C957F2D >> 24) + codes[line, row] * 3
        while True:
            slot &= mask
            group = slots[slot] - 1
            if group < 0:
                group, slots[slot], firsts[count] = count, count + 1, row
                count += 1
                break
            line = 0
            while line < len(codes) and codes[line, row] == codes[line, firsts[group]]:
                line += 1
            if line == len(codes):
                break
            slot += 2 * (codes[len(codes) - 1, row] * 0x2545F491 >> 11) + 1
        groups[row] = group
    return count
