"""From a list of edges between numbered vertices to the sorted adjacency that the search reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.compiler import Flags, Ints, Longs, kernel


class EdgeList(NamedTuple):
    sources: Ints
    targets: Ints
    mirrored: bool  # each edge also stands for its reverse


@kernel
def count_degrees(edges: EdgeList, from_ok: Flags, to_ok: Flags, out_degrees: Ints, in_degrees: Ints) -> int:
    """Add to each vertex's degrees the edges whose two ends are allowed. Returns how many those are.

    >>> edges = EdgeList(np.int32([0, 0, 1]), np.int32([1, 2, 2]), False)
    >>> out, into = np.zeros((2, 3), np.int32)
    >>> count_degrees(edges, np.array([True, False, True]), np.ones(3, bool), out, into), out.tolist(), into.tolist()
    (2, [2, 0, 0], [0, 1, 1])
    """
    total = 0
    for i in range(len(edges.sources)):
        source, target = np.uint32(edges.sources[i]), np.uint32(edges.targets[i])
        forward = from_ok[source] & to_ok[target]
        out_degrees[source] += forward
        in_degrees[target] += forward
        total += forward
        if edges.mirrored:
            backward = from_ok[target] & to_ok[source] & (source != target)
            out_degrees[target] += backward
            in_degrees[source] += backward
            total += backward
    return total


@kernel
def keep_by_colour(edges: EdgeList, colours: Ints, partners: Longs, kept: EdgeList) -> int:
    """Copy the edges whose target's colour has its bit in the `partners` of their source's. Returns how many.

    >>> edges, kept = EdgeList(np.int32([0, 0, 1]), np.int32([1, 2, 2]), False), EdgeList(*np.zeros((2, 3), "i"), False)
    >>> keep_by_colour(edges, np.int32([0, 0, 1]), np.int64([0b10, 0b01]), kept), kept.sources[:2].tolist()
    (2, [0, 1])
    """
    size = 0
    for i in range(len(edges.sources)):
        source, target = edges.sources[i], edges.targets[i]
        kept.sources[np.uint64(size)], kept.targets[np.uint64(size)] = source, target
        size += partners[np.uint32(colours[np.uint32(source)])] >> colours[np.uint32(target)] & 1
    return size


@kernel
def group_by_target(
    edges: EdgeList, from_ok: Flags, to_ok: Flags, ranks: Ints, cursors: Longs, sources: Ints, rows: Ints
) -> None:
    """The first half of a radix sort: `sources` gets the allowed edges' sources, grouped by target, all in ranks.

    Each target's cursor moves from its group's start to its end. `rows`, unless it is empty, gets each edge's place
    in the list.

    >>> edges, allowed = EdgeList(np.int32([0, 1, 0]), np.int32([2, 2, 1]), False), np.ones(3, bool)
    >>> cursors, sources, rows = np.int64([0, 0, 1]), np.zeros(3, np.int32), np.zeros(3, np.int32)
    >>> group_by_target(edges, allowed, allowed, np.int32([0, 1, 2]), cursors, sources, rows)
    >>> cursors.tolist(), sources.tolist(), rows.tolist()
    ([0, 1, 3], [0, 0, 1], [2, 0, 1])
    """
    for i in range(len(edges.sources)):
        source, target = np.uint32(edges.sources[i]), np.uint32(edges.targets[i])
        for _ in range(2 if edges.mirrored and source != target else 1):
            if from_ok[source] & to_ok[target]:
                rank = np.uint32(ranks[target])
                at = cursors[rank]
                cursors[rank] = at + 1
                sources[np.uint64(at)] = ranks[source]
                if len(rows):
                    rows[at] = i
            source, target = target, source


@kernel
def group_by_source(ends: Longs, sources: Ints, rows: Ints, cursors: Longs, targets: Ints, slots: Ints) -> None:
    """The second half: each source's `targets` come out sorted, from its cursor on. `slots` follows them with `rows`.

    >>> targets, slots = np.zeros((2, 3), np.int32)
    >>> ends, sources, rows = np.int64([0, 1, 3]), np.int32([0, 0, 1]), np.int32([2, 0, 1])
    >>> group_by_source(ends, sources, rows, np.int64([0, 2, 3]), targets, slots)
    >>> targets.tolist(), slots.tolist()
    ([1, 2, 2], [2, 0, 1])
    """
    start = 0
    for target in range(len(ends)):
        for i in range(start, ends[target]):
            source = np.uint32(sources[np.uint64(i)])
            at = cursors[source]
            cursors[source] = at + 1
            targets[np.uint64(at)] = target
            if len(rows):
                slots[at] = rows[i]
        start = ends[target]


@kernel
def drop_repeats(offsets: Longs, targets: Ints) -> None:
    """Keep each target once per source, closing the gaps. Source s has the sorted `targets[offsets[s]:offsets[s + 1]]`.

    >>> offsets, targets = np.int64([0, 3, 4]), np.int32([5, 5, 7, 7])
    >>> drop_repeats(offsets, targets)
    >>> offsets.tolist(), targets[:3].tolist()
    ([0, 2, 3], [5, 7, 7])
    """
    kept = start = offsets[0]
    for source in range(len(offsets) - 1):
        end, previous = offsets[source + 1], -1
        for at in range(start, end):
            target = targets[at]
            targets[kept] = target
            kept += target != previous
            previous = target
        start = end
        offsets[source + 1] = kept
