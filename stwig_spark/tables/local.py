"""Rows that the driver holds, as a DataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import types as t


def local_table(spark: Any, batches: Sequence[pa.RecordBatch], schema: t.StructType) -> Any:
    """Spark 3.5 takes Arrow only from a worker."""
    if not batches:
        return spark.createDataFrame([], schema).limit(0)
    if hasattr(type(spark.range(0)), "toArrow"):
        return spark.createDataFrame(pa.Table.from_batches(batches), schema)
    return spark.range(0, 1, 1, 1).mapInArrow(lambda ticks: (batch for _ in ticks for batch in batches), schema)
