"""Pushed-down filters that Arrow evaluates where the blocks lie, with no row handed to Spark."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Test
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, Block, Layout, column_name
from stwig_spark.storage.blocks.partition import Partition, allowed_tags
from stwig_spark.storage.blocks.segments import open_blocks
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes


class Packed(NamedTuple):
    """The elements of one block that pass the filter with this number."""

    number: int
    block: int
    passing: int
    bits: bytes

    @staticmethod
    def of(number: int, block: int, flags: np.ndarray) -> Packed:
        bits = np.trim_zeros(np.packbits(flags, bitorder="little"), "b")
        return Packed(number, block, int(np.count_nonzero(flags)), zlib.compress(bits.tobytes(), 1))


class ArrowFilter(NamedTuple):
    number: int
    test: Test
    side: Side
    columns: tuple[int, ...]
    labels: LabelCodes
    segments: Sequence[int]


def _rows(partition: Partition, block: Block, pushed: ArrowFilter) -> pa.Table:
    table = block.vertex_table if pushed.side is Side.VERTEX else block.edge_table
    if table is not None and set(map(column_name, pushed.columns)) <= set(table.column_names):
        return table
    if pushed.side is Side.VERTEX:
        return partition.vertex_rows(block, np.arange(len(block.keys)), pushed.columns)
    return partition.edge_rows(block, block.roots_of_half_edges(), np.arange(len(block.tags)), pushed.columns)


def bitmaps_in(
    layout: Layout, blocks: tuple[Persisted, ...], filters: Sequence[ArrowFilter], task: Task
) -> list[Packed]:
    partition, found = Partition(task.partition, layout, open_blocks(task, blocks)), []
    for pushed, segment in ((one, at) for one in filters for at in one.segments):
        block = partition.blocks[segment]
        if pushed.side is Side.VERTEX:
            flags = block.owned & (pushed.labels is None or np.isin(block.labels, pushed.labels))
        else:
            flags = allowed_tags(block, EdgeTest(OUT | IN | LOOP, pushed.labels))[block.tags]
        if flags.any():
            flags &= writable(pushed.test.on(_rows(partition, block, pushed)).fill_null(False), bool)
        if flags.any():
            found.append(Packed.of(pushed.number, segment * layout.partitions + task.partition, flags))
    return found
