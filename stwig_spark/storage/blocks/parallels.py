"""Whether a graph has two edges between the same vertices."""

from __future__ import annotations

from functools import partial

import numpy as np

from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, joined
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, Layout
from stwig_spark.storage.blocks.partition import Partition
from stwig_spark.storage.blocks.segments import BuiltGraph, open_blocks
from stwig_spark.storage.blocks.selection import EdgeTest


def has_parallel_edges(graph: BuiltGraph, either_way: bool) -> bool:
    test = EdgeTest(OUT | LOOP | IN * either_way)
    stage = graph.stage(partial(_in_partition, graph.layout, graph.blocks, test))
    return any(graph.runtime.collect("look for parallel edges", stage))


def _in_partition(layout: Layout, blocks: tuple[Persisted, ...], test: EdgeTest, task: Task) -> bool:
    partition, ends = Partition(task.partition, layout, open_blocks(task, blocks)), []
    for segment, block in enumerate(partition.blocks):
        roots = block.select(None)
        counts, chosen = partition.half_edges(segment, roots, test)
        ends.append((np.repeat(block.keys[roots], counts), block.neighbours[chosen]))
    near, far = (KeyTable(len(keys), task.workspace().zeros).add(keys) for keys in map(joined, zip(*ends)))
    return len(distinct(near.astype(np.int64) << 32 | far)) < len(near)
