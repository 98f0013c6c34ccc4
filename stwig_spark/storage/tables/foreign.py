"""pandas frames, Arrow tables, NetworkX graphs and Python's own values as DataFrames."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, warn
from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.storage.tables.doubts import Doubt, with_doubts
from stwig_spark.storage.tables.local import local_table

_DECLARED = {"long": pa.int64(), "double": pa.float64(), "boolean": pa.bool_(), "array<string>": pa.list_(pa.string())}
_WIDER = {pa.uint8(): pa.int16(), pa.uint16(): pa.int32(), pa.uint32(): pa.int64(), pa.uint64(): pa.decimal128(20, 0)}
_WIDER |= {pa.float16(): pa.float32(), pa.date64(): pa.date32(), pa.null(): pa.string()}
_WIDER |= {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
_BATCH_ROWS = 1 << 16


def _plain(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Spark has."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if types.is_duration(kind):
        return pa.duration("us")
    if types.is_struct(kind):
        return pa.struct([(field.name, _plain(field.type)) for field in kind])
    if types.is_map(kind):
        return pa.map_(_plain(kind.key_type), _plain(kind.item_type))
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.list_(_plain(kind.value_type))
    if types.is_fixed_size_binary(kind) or str(kind) == "binary_view":
        return pa.binary()
    return pa.string() if types.is_time(kind) or str(kind) == "string_view" else _WIDER.get(kind, kind)


def spark_type(kind: pa.DataType) -> t.DataType:
    return insides.type_from_arrow(_plain(kind))


def _is_in_nanoseconds(values: Any) -> bool:
    return pa.types.is_timestamp(values.type) and values.type.unit == "ns"


def _doubts(table: pa.Table) -> Iterator[tuple[str, Doubt]]:
    for name, values in zip(table.column_names, table.columns):
        if _is_in_nanoseconds(values) and not values.equals(pc.floor_temporal(values, unit="microsecond")):
            doubt = Doubt.of_nanoseconds(name, "round them to microseconds first, or give them as integers")
            warn(doubt.message)
            yield name, doubt


def _column(name: str, values: Any) -> Any:
    try:
        if _is_in_nanoseconds(values):
            values = pc.floor_temporal(values, unit="microsecond")
        spark_type(values.type)
        return values.cast(_plain(values.type))
    except (pa.ArrowException, TypeError) as error:
        raise GraphDataError(f"column {name!r} is {values.type}, which Spark cannot hold: {error}") from None


def table_of_arrow(spark: Any, table: pa.Table) -> Any:
    """A time without a zone is in the session's, as `createDataFrame` has it."""
    names = table.column_names
    plain = pa.table(list(map(_column, names, table.columns)), names=[f"c{at}" for at in range(len(names))])
    schema = t.StructType([t.StructField(field.name, spark_type(field.type)) for field in plain.schema])
    frame = local_table(spark, plain.combine_chunks().to_batches(_BATCH_ROWS) if len(plain) else [], schema)
    casts = (
        f"CAST({field.name} AS TIMESTAMP)" if field.dataType == t.TimestampNTZType() else field.name for field in schema
    )
    return with_doubts(frame.selectExpr(*casts).toDF(*names), dict(_doubts(table)))


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, default=str) if isinstance(value, list | dict | bool) else str(value)


def _array(name: str, values: Sequence[Any], declared: str | None = None) -> pa.Array:
    """Values that share no type are text. Numbers that a double would round are decimals."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    present = [value for value in values if value is not None]
    if not present:
        return pa.nulls(len(values), _DECLARED.get(declared or "", pa.string()))
    kinds = set(map(type, present))
    is_large = any(type(value) is int and not -(2**63) <= value < 2**63 for value in present)
    is_large |= kinds == {int, float} and any(type(value) is int and abs(value) > 2**53 for value in present)
    if kinds <= {int, float, Decimal} and (is_large or Decimal in kinds):
        values = [None if value is None else Decimal(str(value)) for value in values]
    try:
        found = pa.array(values)
        if not pa.types.is_decimal256(found.type) and "struct<>" not in str(found.type):
            return found
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    if kinds & {int, float, Decimal} and name not in ("id", "src", "dst", "label"):
        warn(f"column {name!r} is text and compares as text, since no type of number holds all its values")
    return pa.array(map(_as_text, values), pa.string())


def table_of_records(spark: Any, records: Sequence[Mapping[str, Any]], declared: Mapping[str, str]) -> Any:
    """The `declared` columns come first, and have those types if no record has a value for them."""
    names = list(dict.fromkeys([*declared, *(name for record in records for name in record)]))
    arrays = [_array(str(name), [record.get(name) for record in records], declared.get(name)) for name in names]
    return table_of_arrow(spark, pa.table(arrays, names=list(map(str, names))))


def attributes_beside(ids: Mapping[str, Any], attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """An attribute with the name of a column of ids gets an underscore."""
    return {
        **ids,
        **{
            str(name) + ("_" if str(name).casefold() in ids else ""): attribute
            for name, attribute in attributes.items()
        },
    }


def is_networkx(value: Any) -> bool:
    return "networkx" in sys.modules and isinstance(value, sys.modules["networkx"].Graph)


def networkx_records(graph: Any, ids: Mapping[Any, Any]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """`ids` are by node."""
    vertices = [attributes_beside({"id": ids[node]}, attributes) for node, attributes in graph.nodes(data=True)]
    return vertices, [
        attributes_beside({"src": ids[u], "dst": ids[v]}, attributes) for u, v, attributes in graph.edges(data=True)
    ]


def networkx_tables(spark: Any, graph: Any) -> tuple[Any, Any]:
    """Nodes of several types, and such as tuples, are named by their text."""
    ids = _array("id", [str(node) if isinstance(node, tuple) else node for node in graph])
    if len(ids.unique()) < len(ids):
        raise GraphDataError("the nodes are of several types, and as text two of them are alike; relabel them")
    vertices, edges = networkx_records(graph, dict(zip(graph, ids.to_pylist())))
    kind = "string" if ids.type == pa.string() else "long"
    return table_of_records(spark, vertices, {"id": kind}), table_of_records(spark, edges, {"src": kind, "dst": kind})


def _is_pandas(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def is_foreign_table(value: Any) -> bool:
    return _is_pandas(value) or isinstance(value, pa.Table | pa.RecordBatch)


def _arrow_of_pandas(frame: Any) -> pa.Table:
    """An index is a column if it has a name."""
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    arrays = []
    for name, values in frame.items():
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except (pa.ArrowException, OverflowError):
            arrays.append(_array(str(name), values.astype(object).where(values.notna(), None).tolist()))
    return pa.table(arrays, names=list(map(str, frame.columns)))


def session_for(tables: Iterable[Any]) -> Any:
    """That of a DataFrame among them, or else the one that is running."""
    from pyspark.sql import SparkSession

    of_tables = next((table.sparkSession for table in tables if hasattr(type(table), "sparkSession")), None)
    try:
        return of_tables or SparkSession.active()
    except RuntimeError:
        raise GraphDataError("no Spark session is running; start one, or use Graph.read(spark, edges)") from None


def as_dataframe(table: Any, beside: Iterable[Any] = (), spark: Any = None) -> Any:
    """Anything but a pandas frame or an Arrow table is left as it is."""
    if hasattr(type(table), "to_spark"):  # of pandas on Spark
        return table.to_spark()
    if not is_foreign_table(table):
        return table
    return table_of_arrow(
        spark or session_for(beside), _arrow_of_pandas(table) if _is_pandas(table) else pa.table(table)
    )
