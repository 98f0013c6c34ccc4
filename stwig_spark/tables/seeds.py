"""Users' seeds, as keys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.blocks.arrays import distinct
from stwig_spark.blocks.partition import Seeds
from stwig_spark.errors import GraphDataError, listing
from stwig_spark.tables.schema import GraphSchema, column, find_name, id_kind
from stwig_spark.tables.typed import typed_name


def _from_table(name: str, table: Any, schema: GraphSchema) -> list[Any]:
    wanted = [schema.vertex.names[at] for at in schema.identity]
    if len(table.columns) == 1:
        whole = column(table.columns[0])
        is_struct = isinstance(table.schema[0].dataType, t.StructType)
        table = table.select(whole.alias("seed")).select("seed.*") if is_struct else table
    places = [find_name(field, table.columns) for field in wanted]
    if None not in places:
        table = table.select(*(column(table.columns[place]) for place in places))
    elif len(table.columns) != len(wanted):
        raise GraphDataError(
            f"the seeds of {name!r} need the columns {listing(wanted)}, but have {listing(table.columns)}"
        )
    kind = table.schema[len(wanted) - 1].dataType
    if id_kind(kind) is None or (not schema.typed and (id_kind(kind) == "string") != schema.hashed):
        raise GraphDataError(f"the seeds of {name!r} are {kind.simpleString()}, but the ids are {schema.id_type}")
    return [tuple(row) if schema.typed else row[0] for row in table.dropna().distinct().collect()]


def _suits(value: Any, id_type: str, typed: bool = False) -> bool:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    return isinstance(value, str) or (typed and is_integer) if id_type == "string" else is_integer


def seed_ids(name: str, given: Any, schema: GraphSchema) -> list[Any]:
    """As a list, which unlike a generator or a table can be read again."""
    if hasattr(type(given), "mapInArrow"):
        given = _from_table(name, given, schema)
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise GraphDataError(f"the seeds of {name!r} must be a list or a DataFrame of ids, not {given!r}")
    return [value for value in given if value is not None]


def resolve_seeds(name: str, given: Any, schema: GraphSchema, keys: Callable[[pa.Array], np.ndarray]) -> Seeds:
    """`keys` hashes text ids."""
    values = seed_ids(name, given, schema)
    if schema.typed:
        values = [(value.get("label"), value.get("id")) if isinstance(value, Mapping) else value for value in values]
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
    texts = {
        typed_name(str(value[0]), value[1]) if schema.typed else value.encode(errors="surrogatepass")
        for value in values
    }
    names = pa.array(sorted(texts), pa.large_binary())
    return Seeds(distinct(keys(names)), names)
