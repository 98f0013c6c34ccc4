"""Rows that the driver holds, as a DataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyspark
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.sessions import has_user_types


def local_table(spark: Any, batches: Sequence[pa.RecordBatch], schema: t.StructType) -> Any:
    """Spark 3.5 takes Arrow only from a worker, and so does any for a type of its user's, such as an ML vector."""
    if not batches:
        return spark.createDataFrame([], schema).limit(0)
    if pyspark.__version__ >= "4" and not has_user_types(schema):
        return spark.createDataFrame(pa.Table.from_batches(batches), schema)
    return spark.range(0, 1, 1, 1).mapInArrow(lambda ticks: (batch for _ in ticks for batch in batches), schema)


def packed_table(spark: Any, batches: Sequence[pa.RecordBatch], schema: t.StructType) -> Any:
    """As one row of arrays, since Spark copies and hashes a local table's rows at every step of planning."""
    columns = [pa.concat_arrays([batch.column(at) for batch in batches]) for at in range(len(schema))]
    lists = [pa.ListArray.from_arrays([0, len(values)], values) for values in columns]
    names = [f"c{at}" for at in range(len(schema))]
    packed = t.StructType([t.StructField(name, t.ArrayType(field.dataType)) for name, field in zip(names, schema)])
    table = local_table(spark, [pa.record_batch(lists, names=names)], packed)
    return table.selectExpr(f"inline(arrays_zip({', '.join(names)}))").toDF(*schema.names)


def broadcast_column(spark: Any, name: str, values: Any, kind: t.DataType) -> Any:
    """For a join that picks the rows that have one of these values."""
    batch = pa.record_batch([pa.array(values, arrow_type(kind))], names=[name])
    return sql.broadcast(packed_table(spark, [batch], t.StructType([t.StructField(name, kind)])))
