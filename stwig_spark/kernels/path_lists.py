"""Making the lists of a path search."""

from __future__ import annotations

from stwig_spark.kernels.compiler import Ints, Longs, kernel
from stwig_spark.kernels.grouping import find_group_ends
from stwig_spark.kernels.path_program import NO_TIME


@kernel
def sort_by_vertex(vertices: Ints, order: Ints, offsets: Longs, result: Ints) -> None:
    """A stable counting sort of `order` by `vertices[order[i]]`. `offsets` starts as zeros.

    >>> import numpy as np
    >>> offsets, result = np.zeros(3, np.int64), np.zeros(3, np.int32)
    >>> sort_by_vertex(np.int32([1, 0, 1]), np.int32([2, 1, 0]), offsets, result)
    >>> offsets.tolist(), result.tolist()
    ([0, 1, 3], [1, 2, 0])
    """
    find_group_ends(vertices, offsets)
    for at in range(len(order) - 1, -1, -1):
        vertex = vertices[order[at]]
        offsets[vertex] -= 1
        result[offsets[vertex]] = order[at]


@kernel
def link_parallel(offsets: Longs, fars: Ints, times: Longs, last_seen: Longs, earlier: Longs) -> None:
    """For each entry of one list, the time of the one before it that joins the same vertices. `last_seen` is zeros.

    >>> import numpy as np
    >>> earlier = np.zeros(3, np.int64)
    >>> link_parallel(np.int64([0, 3, 3]), np.int32([1, 0, 1]), np.int64([5, 6, 7]), np.zeros(2, np.int64), earlier)
    >>> [time if time != NO_TIME else None for time in earlier.tolist()]
    [None, None, 5]
    """
    for near in range(len(offsets) - 1):
        for at in range(offsets[near], offsets[near + 1]):
            before = last_seen[fars[at]] - 1
            earlier[at] = times[before] if before >= offsets[near] else NO_TIME
            last_seen[fars[at]] = at + 1
