"""A binding whose keys are too many for the driver: they go to their owners, and each owner returns a piece of a
Bloom filter, which takes a byte and a half for each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.runtime.stages import Stage, Task
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.arrays import distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.blocks.runtime_filters import BITS_PER_KEY, BloomFilter, filter_piece

Finder = Callable[[PartitionReader], Mapping[int, np.ndarray]]  # a partition's keys for some pattern vertices

_MOST_WORDS = 16 << 20  # 128 MiB; past 90 million keys, more of the others pass


def _to_owners(find: Finder, vertices: Sequence[int], reader: PartitionReader) -> Iterator[tuple[int, Any]]:
    found, partitions = find(reader), reader.partitions
    for vertex in vertices:
        for owner, rows in rows_by_group(owners_of(found[vertex], partitions), partitions):
            yield owner, (vertex, found[vertex][rows])


def _pieces(words: Mapping[int, int], partitions: int, task: Task) -> list[BloomFilter]:
    owned = (
        distinct(joined(keys for its_vertex, keys in task.shuffle_input if its_vertex == vertex)) for vertex in words
    )
    return [
        BloomFilter(filter_piece(keys, size, task.partition, partitions), len(keys))
        for keys, size in zip(owned, words.values())
    ]


def narrow_by_filters(
    source: BlockSource, bindings: Bindings, find: Finder, counts: Mapping[int, int], *uses: Any
) -> Bindings:
    """`counts` has the vertices whose keys were too many to send, each with how many `find` gives in all."""
    sizes, partitions = source.estimate(bindings).candidates, source.partitions
    words = {
        vertex: min(count * BITS_PER_KEY // 64, _MOST_WORDS) // partitions + 1
        for vertex, count in counts.items()
        if bindings.keys(vertex) is None and count <= source.tuning.bloom_share * sizes[vertex]
    }
    if not words:
        return bindings
    sending = source.stage(partial(_to_owners, find, list(words)), bindings, *uses)
    with source.trace.timed(name := "filter large bindings"):
        found = source.runtime.collect(name, Stage(partial(_pieces, words, partitions), partitions, (), (sending,)))
    filters = {
        vertex: BloomFilter(joined(piece.words for piece in pieces), sum(piece.size for piece in pieces))
        for vertex, pieces in zip(words, zip(*found))
    }
    source.trace.amend(bytes_sent=sum(pushed.words.nbytes for pushed in filters.values()))
    for vertex, new in filters.items():
        bindings = bindings.with_filter(vertex, new)
    return source.narrow(bindings, {})
