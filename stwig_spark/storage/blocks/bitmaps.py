"""The workers' half of the pushed-down filters on blocks: a bitmap of each, from Arrow's tests or Spark's rows."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.runtime.cleanup import clean_up_worker
from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Test
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, Block, Layout, column_name
from stwig_spark.storage.blocks.partition import Partition, allowed_tags
from stwig_spark.storage.blocks.segments import open_blocks
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes

PACKED_SCHEMA = "number int, block long, passing long, bits binary"


def packed_places(number: int, position_bits: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Packed]:
    """From places, which are a block and a position, to compressed bits per block."""
    flags: dict[int, np.ndarray] = {}
    for batch in batches:
        places = batch.column(0).to_numpy()
        blocks = places >> position_bits
        for block in blocks[np.flatnonzero(np.diff(blocks, prepend=blocks[:1] - 1))].tolist():
            positions = places[blocks == block] & (1 << position_bits) - 1
            held = flags.get(block, np.zeros(0, bool))
            if positions.max() >= len(held):
                held = flags[block] = np.pad(held, (0, 2 * positions.max() + 1 - len(held)))
            held[positions] = True
    return (Packed.of(number, block, held) for block, held in flags.items())


def pack_places(number: int, position_bits: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _, *others in packed_places(number, position_bits, batches):
        columns = [pa.array([number], pa.int32()), *(pa.array([value]) for value in others)]
        yield pa.record_batch(columns, names=list(Packed._fields))
    clean_up_worker()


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
