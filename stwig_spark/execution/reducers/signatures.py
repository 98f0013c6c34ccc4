"""SPath's candidate filter (Zhao and Han, VLDB 2010), which reads its index of neighbourhood signatures."""

from __future__ import annotations

from functools import partial

import numpy as np

from stwig_spark.execution.reducers.exploration import Finder, narrow_by_filters
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.runtime.stages import Persisted
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import union_of
from stwig_spark.storage.spath_index import buckets_of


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


def filter_candidates(source: BlockSource, bindings: Bindings) -> Bindings:
    index, buckets = source.graph.indexes["spath"], buckets_of(source.graph)
    find = partial(_contained, index.parts, buckets, source.signatures)
    step = partial(_counted, find, source.keys_per_partition)
    by_vertex = list(zip(*source.superstep("test signatures", step, bindings, index.parts)))
    before, after = sum(source.estimate(bindings).candidates), sum(n for pieces in by_vertex for n, _ in pieces)
    source.trace.note(spath_candidates={"before": int(before), "after": after})
    found = {vertex: union_of([keys for _, keys in pieces]) for vertex, pieces in enumerate(by_vertex)}
    large = {vertex: sum(count for count, _ in by_vertex[vertex]) for vertex, keys in found.items() if keys is None}
    return narrow_by_filters(source, source.narrow(bindings, found), find, large, index.parts)
