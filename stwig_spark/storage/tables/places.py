"""The worker's half of `engine.filters`, apart from it so that a worker need not import SQLGlot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from stwig_spark.runtime.cleanup import clean_up_worker
from stwig_spark.storage.blocks.bitmaps import Packed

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
