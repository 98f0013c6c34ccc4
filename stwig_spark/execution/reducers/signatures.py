"""SPath's index of neighbourhood signatures (Zhao and Han, VLDB 2010), and the candidate filter that reads it.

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
from stwig_spark.execution.reducers.large_bindings import Finder, narrow_by_filters
from stwig_spark.kernels.neighbourhoods import SATURATED, add_signatures, count_neighbours
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.runtime.stages import Persisted, Stage, Task
from stwig_spark.settings import format_bytes
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import Context
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, owners_of, rows_by_group, union_of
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


def _buckets(graph: BuiltGraph) -> np.ndarray:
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
    neighbours, own, level = block.neighbours[chosen], buckets[block.labels], first.copy()
    from_partition = dict(rows_by_group(owners_of(neighbours, partitions), partitions))
    for sender, keys, packed in (item for item in shuffle_input if isinstance(item, _Theirs)):
        rows, theirs = from_partition[sender], _UNPACKED.take(packed).view(np.uint8)
        add_signatures(roots[rows], KeyTable.of(keys).find(neighbours[rows]), theirs, own, level)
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
    per_hop = int(graph.summary.label_counts.sum()) * (int(_buckets(graph).max()) + 1) / graph.layout.partitions
    fitting = min(MOST_RADIUS, int(max(task_memory, 1 << 20) // max(per_hop, 1)))
    if radius > fitting:
        advice = f"use a radius of at most {fitting}" if fitting else "no radius fits"
        more = "" if fitting == MOST_RADIUS else ", or raise task_memory or partitions"
        raise UsageError(
            f"radius {radius} would take {format_bytes(per_hop * radius)} in each partition; {advice}{more}"
        )


def build_index(graph: BuiltGraph, radius: int) -> Index:
    """The graph must be one segment."""
    (blocks,), buckets = graph.blocks, _buckets(graph)
    senders: list[Stage] = []
    for _ in range(radius - 1):
        senders = [graph.stage(partial(_pass_on, blocks, buckets), senders=senders)]
    parts = graph.runtime.persist(
        "build the SPath index", graph.stage(partial(_finish, blocks, buckets), senders=senders)
    )
    stage = Stage(partial(_presence, parts), parts.width, (parts,))
    sizes, presence = zip(*graph.runtime.collect("build the SPath index", stage))
    return Index(parts, {"radius": radius, "bytes": sum(sizes), "presence": float(np.mean(presence))})


def pattern_signatures(query: Query, buckets: np.ndarray, radius: int) -> list[np.ndarray]:
    """Per pattern vertex, [distance, bucket]. A vertex whose label could be in several buckets is not counted."""
    choices = [{int(buckets[code]) for code in test.labels or ()} for test in query.vertices]
    signatures = []
    for vertex in range(len(query.vertices)):
        needed = np.zeros((radius, buckets.max() + 1), np.int64)
        for other, hops in query.distances([vertex]).items():
            if hops and len(choices[other]) == 1:
                needed[hops - 1 :, list(choices[other])] += 1
        signatures.append(np.minimum(needed, SATURATED if query.injective else 1))
    return signatures


def _contained(
    parts: Persisted, buckets: np.ndarray, wanted: list[np.ndarray], reader: PartitionReader
) -> dict[int, np.ndarray]:
    """Definition 6: per pattern vertex, the keys of the candidates that pass."""
    (block,), query = reader.partition.blocks, reader.query
    signatures = container.unpack(reader.task.open(parts))["signatures"]
    found = {}
    for vertex, needed in enumerate(wanted):
        positions = block.select(query.vertices[vertex].labels, reader.roots(vertex))
        for hop, bucket in zip(*np.nonzero(needed)):
            enough = signatures[hop, positions, bucket] >= needed[hop, bucket]
            # In a homomorphic match the vertex that is needed may be the candidate itself.
            positions = positions[enough if query.injective else enough | (buckets[block.labels[positions]] == bucket)]
        found[vertex] = block.keys[positions]
    return found


def _counted(find: Finder, most_keys: int, reader: PartitionReader) -> list[tuple[int, np.ndarray | None]]:
    return [(len(keys), keys if len(keys) <= most_keys else None) for keys in find(reader).values()]


def filter_candidates(context: Context, bindings: Bindings) -> Bindings:
    index, buckets = context.graph.indexes["spath"], _buckets(context.graph)
    wanted = pattern_signatures(context.query, buckets, index.details["radius"])
    find = partial(_contained, index.parts, buckets, wanted)
    step = partial(_counted, find, context.keys_per_partition)
    by_vertex = list(zip(*context.superstep("test signatures", step, bindings, index.parts)))
    before, after = sum(context.estimate(bindings).candidates), sum(n for pieces in by_vertex for n, _ in pieces)
    context.trace.note(spath_candidates={"before": int(before), "after": after})
    found = {vertex: union_of([keys for _, keys in pieces]) for vertex, pieces in enumerate(by_vertex)}
    large = {vertex: sum(count for count, _ in by_vertex[vertex]) for vertex, keys in found.items() if keys is None}
    return narrow_by_filters(context, context.narrow(bindings, found), find, large, index.parts)


def filter_if_it_pays(context: Context, bindings: Bindings) -> Bindings:
    """It costs one job, and saves exploration most of its first supersteps if signatures are sparse."""
    index = context.graph.indexes.get("spath")
    if index is None or bindings.narrow_anything:
        return bindings
    wanted = pattern_signatures(context.query, _buckets(context.graph), index.details["radius"])
    passing = np.mean([index.details["presence"] ** np.count_nonzero(needed[-1]) for needed in wanted])
    size = 8 * sum(map(context.estimate(bindings).edges, context.query.edges))
    pays = passing < 0.2 and size * (1 - passing) > context.tuning.gather_bytes
    return filter_candidates(context, bindings) if pays else bindings
