"""A table that the executors make, a chunk of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa

CHUNK = 1 << 18


def chunks(rows: int) -> int:
    return -(-rows // CHUNK)


def chunked_table(spark: Any, rows: int, chunk: Callable[[int], pa.RecordBatch], schema: str) -> Any:
    def generate(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (chunk(number) for batch in batches for number in batch.column(0).to_pylist())

    count = chunks(rows)
    return spark.range(0, count, 1, max(min(count, 2), count // 16, 1)).mapInArrow(generate, schema)
