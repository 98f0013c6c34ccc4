"""Whether a column tells each edge from all others, as a transaction's id does. Groups by it are then by the edge."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyspark.sql import functions as sql

from stwig_spark.sources.parquet import ParquetReader
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, writable
from stwig_spark.storage.blocks.arrow_tests import every

Span = tuple[int, int]
_TRIED_FIRST = 50_000


def is_unique_in(table: Any) -> bool:
    """Of a DataFrame of one column. Most that are not show it in their first rows, which spares a shuffle of all."""
    values = table.toDF("value")
    each = sql.count("*") == sql.count_distinct("value")
    return all(rows.agg(each).first()[0] for rows in (values.limit(_TRIED_FIRST), values))


def spans_of(column: int, reader: ParquetReader, tasks: Any) -> Iterator[tuple[int, Span | None]]:
    """On the executors, for each chunk of a column of integers: its least and greatest, or None if one is repeated."""
    for chunk in (chunk for chunk in reader.chunks(tasks, every(), [column]) if chunk.length):
        values = chunk.table([column]).column(0)
        found = NO_KEYS if values.null_count else distinct(writable(values, np.int64))
        yield 0, (int(found[0]), int(found[-1])) if len(found) == chunk.length else None


def are_apart(spans: Sequence[Span]) -> bool:
    return all(earlier[1] < later[0] for earlier, later in pairwise(sorted(spans)))
