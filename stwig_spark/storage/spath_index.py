"""SPath's index of neighbourhood signatures (Zhao and Han, VLDB 2010).

A signature has, for each distance up to the radius, at least the number of vertices of each label that are
so near. Beyond one hop it adds up the neighbours' signatures, which may count a vertex twice but never misses
one, and costs one row per edge. They travel as two bits a count, in which three stands for any more.
Labels share at most `MOST_BUCKETS` counters.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.errors import UsageError
from stwig_spark.kernels.neighbourhoods import SATURATED, add_signatures, count_neighbours
from stwig_spark.runtime.stages import Persisted, Stage, Task
from stwig_spark.settings import format_bytes
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, owners_of, rows_by_group
from stwig_spark.storage.blocks.layout import Block
from stwig_spark.storage.blocks.segments import BuiltGraph, Index

MOST_BUCKETS = 128
MOST_RADIUS = 8
_SAMPLE = 2_000
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
# Each byte's four counts, as one word.
_UNPACKED = np.array([0, 1, 2, SATURATED], np.uint8)[np.arange(256)[:, None] >> _SHIFTS & 3].view(np.uint32)[:, 0]


class _Theirs(NamedTuple):
    """The widest signatures so far of some of another partition's vertices."""

    sender: int
    keys: np.ndarray
    packed: np.ndarray


def label_ranks(graph: BuiltGraph) -> np.ndarray:
    """Per label code, its place from the rarest."""
    counts = np.zeros(len(graph.vertex_labels) + 1, np.int64)
    counts[: len(graph.summary.label_counts)] = graph.summary.label_counts
    return np.argsort(np.argsort(counts, kind="stable")).astype(np.int32)


def buckets_of(graph: BuiltGraph) -> np.ndarray:
    return label_ranks(graph) % MOST_BUCKETS


def _packed(level: np.ndarray) -> np.ndarray:
    packed = np.zeros((len(level), -(-level.shape[1] // 4)), np.uint8)
    for at, shift in enumerate(_SHIFTS):
        counts = level[:, at::4]
        packed[:, : counts.shape[1]] |= np.minimum(counts, 3) << shift
    return packed


def _signatures_so_far(
    block: Block, pairs: tuple[np.ndarray, np.ndarray], buckets: np.ndarray, partitions: int, shuffle_input: list[Any]
) -> list[np.ndarray]:
    """Per distance, [vertex, bucket]: one distance more than the last superstep had. The first is made again."""
    roots, chosen = pairs
    first = np.zeros((len(block.keys), buckets.max() + 1), np.uint8)
    count_neighbours(roots, buckets[block.tag_table[2]][block.tags[chosen]], first)
    if not shuffle_input:
        return [first]
    neighbours, root_buckets, level = block.neighbours[chosen], buckets[block.labels], first.copy()
    from_partition = dict(rows_by_group(owners_of(neighbours, partitions), partitions))
    for sender, keys, packed in (item for item in shuffle_input if isinstance(item, _Theirs)):
        rows, theirs = from_partition[sender], _UNPACKED.take(packed).view(np.uint8)
        add_signatures(roots[rows], KeyTable.of(keys).find(neighbours[rows]), theirs, root_buckets, level)
    return [first, *next(item for item in shuffle_input if isinstance(item, list)), level]


def _pass_on(blocks: Persisted, buckets: np.ndarray, task: Task) -> Iterator[tuple[int, Any]]:
    block = Block.read(task.open(blocks))
    roots, chosen = pairs = block.distinct_neighbours(loops=False)
    signatures = _signatures_so_far(block, pairs, buckets, blocks.width, task.shuffle_input)
    yield task.partition, signatures[1:]
    packed = _packed(signatures[-1])
    for partition, rows in rows_by_group(owners_of(block.neighbours[chosen], blocks.width), blocks.width):
        listened_to = distinct(roots[rows])
        yield partition, _Theirs(task.partition, block.keys[listened_to], packed.take(listened_to, axis=0))


def _finish(blocks: Persisted, buckets: np.ndarray, task: Task) -> list[Any]:
    block = Block.read(task.open(blocks))
    signatures = _signatures_so_far(
        block, block.distinct_neighbours(loops=False), buckets, blocks.width, task.shuffle_input
    )
    return container.pack({"signatures": np.stack(signatures)})


def _presence(parts: Persisted, task: Task) -> tuple[int, float]:
    data = task.open(parts)
    widest = container.unpack(data)["signatures"][-1]
    sample = widest[:: len(widest) // _SAMPLE + 1]
    return len(data), float((sample > 0).mean()) if len(sample) else 0.0


def check_radius(graph: BuiltGraph, radius: int, task_memory: int) -> None:
    per_hop = int(graph.summary.label_counts.sum()) * (int(buckets_of(graph).max()) + 1) / graph.layout.partitions
    fitting = min(MOST_RADIUS, int(max(task_memory, 1 << 20) // max(per_hop, 1)))
    if radius > fitting:
        advice = f"use a radius of at most {fitting}" if fitting else "no radius fits"
        more = "" if fitting == MOST_RADIUS else ", or raise task_memory or partitions"
        raise UsageError(
            f"radius {radius} would take {format_bytes(per_hop * radius)} in each partition; {advice}{more}"
        )


def build_index(graph: BuiltGraph, radius: int) -> Index:
    """The graph must be one segment."""
    (blocks,), buckets = graph.blocks, buckets_of(graph)
    senders: list[Stage] = []
    for _ in range(radius - 1):
        senders = [graph.stage(partial(_pass_on, blocks, buckets), senders=senders)]
    parts = graph.runtime.persist(
        "build the SPath index", graph.stage(partial(_finish, blocks, buckets), senders=senders)
    )
    stage = Stage(partial(_presence, parts), parts.width, (parts,))
    sizes, presence = zip(*graph.runtime.collect("build the SPath index", stage))
    return Index(parts, {"radius": radius, "bytes": sum(sizes), "presence": float(np.mean(presence))})
