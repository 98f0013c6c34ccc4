"""On the executors: from the batches that a reader has picked to the pieces that it sends."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext

from stwig_spark.search.slices import EdgeRows
from stwig_spark.sources.request import NULL_KEY, Piece, ScanRequest
from stwig_spark.storage.blocks.arrays import in_chunks
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.stand_ins import NULL_NAME

Send = Callable[[Iterator[Piece]], Iterable[tuple[int, Any]]]


@dataclass(frozen=True)
class NullEndKeys:
    """Each null end gets a key and a name of its own, before its edge is copied to several slices.

    Those of rows that have their numbers are the same in every pass.
    """

    table: int
    names: Sequence[int]  # the columns of the two ends, if they travel

    def given_to(self, pieces: Iterable[Any]) -> Iterator[EdgeRows]:
        task = context.partitionId() if (context := TaskContext.get()) else 0
        taken = self.table << 54 | task << 32
        for piece in pieces:
            ends, table = [piece.sources.copy(), piece.targets.copy()], piece.table
            for end, keys in enumerate(ends):
                is_null = keys == NULL_KEY
                numbers = taken + np.arange(np.count_nonzero(is_null))
                numbers = numbers if piece.serials is None else piece.serials[is_null]
                keys[is_null], taken = NULL_KEY - 1 - numbers, taken + len(numbers)
                if self.names and len(numbers):
                    name, texts = column_name(self.names[end]), pa.array(numbers).cast(pa.string()).cast(pa.binary())
                    made = pc.binary_join_element_wise(NULL_NAME, texts, b"").cast(table[name].type)
                    named = pc.replace_with_mask(table[name].combine_chunks(), pa.array(is_null), made)
                    table = table.set_column(table.column_names.index(name), name, named)
            yield replace(piece, sources=ends[0], targets=ends[1], table=table)


def sent_in_pieces(
    request: ScanRequest, send: Send, null_ends: NullEndKeys | None, batches: Iterable[pa.RecordBatch]
) -> Iterable[tuple[int, Any]]:
    pieces = map(request.rows_of, in_chunks(batches))
    return send(null_ends.given_to(pieces) if null_ends else pieces)
