"""Users' seeds, as keys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.language.elements import Tables
from stwig_spark.storage.blocks.arrays import distinct
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.tables.declared_seeds import collected_seeds, declared_names
from stwig_spark.storage.tables.foreign import as_dataframe, is_foreign_table, session_for
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name, id_kind, is_collated
from stwig_spark.storage.tables.seed_values import cast_seeds, seed_table
from stwig_spark.storage.tables.vertex_names import made_name_sql, typed_name


class Name(bytes):
    """What is hashed for a seed, as Spark has made it."""


def _identities(name: str, table: Any, schema: GraphSchema) -> Any:
    """Just the columns that identify a vertex."""
    wanted, kind = [schema.vertex.names[at] for at in schema.identity], schema.vertex[schema.id].dataType
    if len(table.columns) == 1 and (schema.typed or not isinstance(kind, t.StructType)):
        is_struct = isinstance(table.schema[0].dataType, t.StructType)
        table = table.toDF("seed").select("seed.*") if is_struct else table
    places = [find_name(field, table.columns) for field in wanted]
    if None not in places:
        return table.select(*(column(table.columns[place]) for place in places))
    if len(table.columns) != len(wanted):
        raise GraphDataError(
            f"the seeds of {name!r} need the columns {listing(wanted)}, but have {listing(table.columns)}"
        )
    return table


def _from_table(name: str, table: Any, schema: GraphSchema) -> list[Any]:
    kind = table.schema[-1].dataType
    if id_kind(kind) is None or (not schema.typed and (id_kind(kind) == "string") != (schema.id_type == "string")):
        raise GraphDataError(f"the seeds of {name!r} are {kind.simpleString()}, but the ids are {schema.id_type}")
    return [tuple(row) if schema.typed else row[0] for row in table.dropna().distinct().collect()]


def _as_table(spark: Any, name: str, values: list[Any], schema: GraphSchema) -> Any:
    labels = [t.StructField("label", t.StringType())] if schema.typed else []
    fields = t.StructType([*labels, t.StructField("id", schema.vertex[schema.id].dataType)])
    rows = ((str(label), id) for label, id in map(_pair, values)) if schema.typed else ((value,) for value in values)
    return seed_table(spark, name, rows, fields)


def _names(name: str, table: Any, schema: GraphSchema, vertices: Callable[[], Any] | None) -> list[Any]:
    kind, columns = schema.vertex[schema.id].dataType, list(map(column_name, schema.identity))
    table = cast_seeds(name, table.toDF(*columns).dropna(), columns[-1], kind)
    if is_collated(kind) and vertices:
        held = vertices().select(*(column(schema.vertex.names[at]) for at in schema.identity))
        table = held.toDF(*columns).join(table, columns, "left_semi")
    return [Name(row[0]) for row in table.selectExpr(made_name_sql(schema, column_name)).distinct().collect()]


def _pair(value: Any) -> Any:
    return (value.get("label"), value.get("id")) if isinstance(value, Mapping) else value


def _suits(value: Any, id_type: str, typed: bool = False) -> bool:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    return isinstance(value, str) or (typed and is_integer) if id_type == "string" else is_integer


def seed_ids(
    name: str, given: Any, tables: Tables, schema: GraphSchema, vertices: Callable[[], Any] | None = None
) -> list[Any]:
    """As a list, which unlike a generator or a table can be read again. `vertices` gives a table with the ids."""
    if is_foreign_table(given):
        given = as_dataframe(given, [vertices()] if vertices else [])
    if hasattr(type(given), "mapInArrow") and schema.is_declared:
        given = collected_seeds(name, given, schema, tables)
    elif hasattr(type(given), "mapInArrow"):
        table = _identities(name, given, schema)
        return _from_table(name, table, schema) if schema.has_plain_ids else _names(name, table, schema, vertices)
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise GraphDataError(f"the seeds of {name!r} must be a list or a DataFrame of ids, not {given!r}")
    values = [value for value in given if value is not None]
    if all(isinstance(value, Name) for value in values):
        return values
    if schema.is_declared:
        return list(map(Name, declared_names(name, values, schema, tables)))
    if schema.has_plain_ids:
        return values
    spark = session_for([vertices()] if vertices else [])
    return _names(name, _as_table(spark, name, values, schema), schema, vertices)


def _of_names(texts: Iterable[bytes], keys: Callable[[pa.Array], np.ndarray]) -> Seeds:
    names = pa.array(sorted(set(map(bytes, texts))), pa.large_binary())
    return Seeds(distinct(keys(names)), names)


def resolve_seeds(
    name: str, given: Any, tables: Tables, schema: GraphSchema, keys: Callable[[pa.Array], np.ndarray]
) -> Seeds:
    """`keys` hashes text ids."""
    values = seed_ids(name, given, tables, schema)
    if schema.is_declared or not schema.has_plain_ids:
        return _of_names(values, keys)
    values = list(map(_pair, values)) if schema.typed else values
    for value in values:
        if schema.typed and not (
            isinstance(value, tuple | list) and len(value) == 2 and _suits(value[1], schema.id_type, True)
        ):
            raise GraphDataError(
                f"seed {value!r} of {name!r} is not a (label, id) pair with an id of type {schema.id_type}"
            )
        if not schema.typed and not _suits(value, schema.id_type):
            raise GraphDataError(
                f"seed {value!r} of {name!r} is {type(value).__name__}, but the ids are {schema.id_type}"
            )
    if not schema.hashed:
        return Seeds(distinct(np.array([value for value in values if -(2**63) <= value < 2**63], np.int64)))
    texts = (
        typed_name(str(value[0]), value[1]) if schema.typed else str(value).encode(errors="surrogatepass")
        for value in values
    )
    return _of_names(texts, keys)
