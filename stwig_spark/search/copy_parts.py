"""A host's copy, and how it is put together from the parts that the partitions write.

Vertices are ranked by their class of degree, then by partition, and then as their partition lists them. So a
partition's vertices of one class of degree have consecutive ranks, and their lists are copied as one *run*.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.candidates import fan_out_of
from stwig_spark.search.slices import one_table
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyTable, spans


class VertexPart(NamedTuple):
    """One partition's candidates, in order of degree."""

    keys: np.ndarray
    runs: np.ndarray  # how many are in each class of degree
    members: np.ndarray  # per class of pattern vertices, a flag for each
    table: pa.Table | None = None


class ListPart(NamedTuple):
    """One partition's lists of one adjacency, in ranks, each sorted."""

    degrees: np.ndarray  # per vertex of the partition's `VertexPart`
    targets: np.ndarray
    serials: np.ndarray | None = None
    table: pa.Table | None = None


class CopyPart(NamedTuple):
    vertices: VertexPart
    lists: list[ListPart]  # per adjacency


class Ranks(NamedTuple):
    """What a partition needs to write its lists."""

    table: KeyTable  # numbers each key by its rank
    members: np.ndarray
    outline: None = None


class Outline(NamedTuple):
    """All that the driver needs to compile a search."""

    vertices: int
    size: int  # in bytes
    fixed: list[range]  # per class, its members in `targets`
    overlaps: list[list[bool]]  # per pair of classes
    pairs: list[int]  # per adjacency, as are the next two
    fan_outs: list[float]
    longest: list[int]


class Copy(NamedTuple):
    """The arrays are those of a `Program` and of a `Decoder`."""

    offsets: np.ndarray
    targets: np.ndarray
    slots: np.ndarray
    keys: np.ndarray
    vertex_table: pa.Table | None
    vertex_rows: np.ndarray
    edge_table: pa.Table | None
    serials: np.ndarray
    outline: Outline


def _rows_by_rank(parts: Sequence[VertexPart]) -> np.ndarray:
    """Each rank's place among all the parts' vertices."""
    runs = np.stack([part.runs for part in parts])
    starts = (np.cumsum(runs) - runs.reshape(-1)).reshape(runs.shape)
    return spans(starts.T.reshape(-1), runs.T.reshape(-1))


def _ranked(arrays: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis=-1).take(rows, axis=-1)


def assemble_ranks(parts: list[VertexPart], space: Workspace) -> Ranks:
    rows = _rows_by_rank(parts)
    # It is probed for every edge, and with half as many slots that takes nearly twice as long.
    table = KeyTable(len(rows), space.zeros, slots_per_key=3)
    table.add(_ranked([part.keys for part in parts], rows))
    return Ranks(table, _ranked([part.members for part in parts], rows))


def _copy_runs(parts: Sequence[CopyPart], number: int, start: int, targets: np.ndarray, slots: np.ndarray) -> None:
    """Put an adjacency's lists in order of rank, from `start` on. Their rows stay in the order of the parts."""
    lists = [part.lists[number] for part in parts]
    ends = [np.append(0, np.cumsum(piece.degrees, dtype=np.int64)) for piece in lists]
    bounds = np.stack([end[np.append(0, np.cumsum(part.vertices.runs))] for end, part in zip(ends, parts)])
    first_rows = list(accumulate((len(piece.targets) for piece in lists), initial=start))
    for degree, partition in np.argwhere(np.diff(bounds).T).tolist():
        first, last = bounds[partition, degree : degree + 2].tolist()
        targets[start : start + last - first] = lists[partition].targets[first:last]
        if start < len(slots):
            slots[start : start + last - first] = np.arange(first, last, dtype=np.int32) + first_rows[partition]
        start += last - first


def assemble_copy(with_rows: int, parts: list[CopyPart], space: Workspace) -> Copy:
    """The first `with_rows` adjacencies have a row for each edge."""
    vertices, numbers = [part.vertices for part in parts], range(len(parts[0].lists))
    rows = _rows_by_rank(vertices)
    members = _ranked([vertex.members for vertex in vertices], rows)
    pairs = [sum(len(part.lists[number].targets) for part in parts) for number in numbers]
    starts = list(accumulate([*pairs, *np.count_nonzero(members, axis=1).tolist()], initial=0))
    offsets = space.zeros((len(pairs), len(rows) + 1), np.int64)
    targets, slots = space.zeros(starts[-1], np.int32), space.zeros(starts[with_rows], np.int32)
    fan_outs, longest = [], []
    for number in numbers:
        degrees = _ranked([part.lists[number].degrees for part in parts], rows)
        np.cumsum(degrees, out=offsets[number, 1:])
        offsets[number] += starts[number]
        _copy_runs(parts, number, starts[number], targets, slots)
        fan_outs.append(fan_out_of(degrees, pairs[number]))
        longest.append(int(degrees.max(initial=0)))
    fixed = [range(*bounds) for bounds in pairwise(starts[len(pairs) :])]
    for span, flags in zip(fixed, members):
        targets[span.start : span.stop] = np.flatnonzero(flags)
    named = [part.lists[number] for number in range(with_rows) for part in parts]
    serials = [piece.serials for piece in named if piece.serials is not None]
    vertex_table = one_table((vertex.table for vertex in vertices), space)
    arrays = (
        offsets,
        targets,
        slots,
        _ranked([vertex.keys for vertex in vertices], rows),
        vertex_table,
        NO_KEYS if vertex_table is None else rows,
        one_table((piece.table for piece in named), space),
        np.concatenate(serials, out=space.zeros(sum(map(len, serials)), np.int64)) if serials else NO_KEYS,
    )
    packed = np.packbits(members, axis=1)
    overlaps = [(packed & members).any(axis=1).tolist() for members in packed]
    size = sum(item.nbytes for item in arrays if item is not None)
    return Copy(*arrays, Outline(len(rows), size, fixed, overlaps, pairs, fan_outs, longest))
