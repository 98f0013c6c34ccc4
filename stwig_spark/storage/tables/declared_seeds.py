"""Seeds for a declared graph, as the names of their vertices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.language.elements import Tables
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.tables.element_tables import ElementTable
from stwig_spark.storage.tables.foreign import session_for
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name, is_integer, is_plain_id
from stwig_spark.storage.tables.seed_values import cast_seeds, seed_table
from stwig_spark.storage.tables.vertex_names import made_name_sql, typed_name
from stwig_spark.text import sql_text


def _fields(schema: GraphSchema, tables: Tables) -> tuple[str, ...]:
    """Of a seed, as a result gives it."""
    return schema.vertex_tables[min(tables)].key_names if tables and len(tables) == 1 else ("label", "id")


def collected_seeds(name: str, frame: Any, schema: GraphSchema, tables: Tables) -> list[Any]:
    wanted = _fields(schema, tables)
    places = [find_name(field, frame.columns) for field in wanted]
    if None not in places:
        frame = frame.select(*(column(frame.columns[at]) for at in places))
    elif len(frame.columns) not in (1, len(wanted)):
        raise GraphDataError(
            f"the seeds of {name!r} need the columns {listing(wanted)}, but have {listing(frame.columns)}"
        )
    return [row[0] if len(row) == 1 else tuple(row) for row in frame.dropna().distinct().collect()]


def _parts(name: str, seed: Any, fields: tuple[str, ...]) -> tuple[Any, ...]:
    if len(fields) == 1:
        return (seed,)
    if isinstance(seed, Mapping) and seed.keys() >= set(fields):
        return tuple(seed[field] for field in fields)
    if not isinstance(seed, tuple | list) or len(seed) != len(fields):
        raise GraphDataError(f"seed {seed!r} of {name!r} must be ({', '.join(fields)})")
    return tuple(seed)


def _number_of(name: str, label: Any, schema: GraphSchema) -> int:
    """Of the one table that a seed's label stands for."""
    numbered = list(enumerate(schema.vertex_tables))
    found = [number for number, table in numbered if table.tag == label]
    found = found or [number for number, table in numbered if label in table.labels]
    if len(found) != 1:
        tags = listing(table.tag for table in schema.vertex_tables)
        raise GraphDataError(f"the label of a seed of {name!r} must be one of {tags}, not {label!r}")
    return found[0]


def _suits(value: Any, kind: t.DataType) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) if is_integer(kind) else isinstance(value, str)


def _names_in(name: str, keys: list[tuple[Any, ...]], schema: GraphSchema, number: int) -> Iterable[bytes]:
    table: ElementTable = schema.tables(Side.VERTEX)[number]
    fields = [t.StructField(column_name(at), schema.vertex[at].dataType) for at in table.key]
    if all(is_plain_id(field.dataType) for field in fields):
        types = ", ".join(field.dataType.simpleString() for field in fields)
        for key in keys:
            if not all(_suits(part, field.dataType) for part, field in zip(key, fields)):
                raise GraphDataError(f"seed {key if key[1:] else key[0]!r} of {name!r} is no key of the type {types}")
        return (typed_name(table.tag, *key) for key in keys)
    frame = seed_table(session_for(()), name, keys, t.StructType(fields))
    for field in fields:
        frame = cast_seeds(name, frame, field.name, field.dataType)
    values = {0: sql_text(table.tag)} | {at: column_name(at) for at in table.key}
    made = made_name_sql(schema, lambda at: values.get(at, "NULL"), frozenset([number]))
    return (bytes(row[0]) for row in frame.selectExpr(made).collect())


def declared_names(name: str, seeds: Iterable[Any], schema: GraphSchema, tables: Tables) -> list[bytes]:
    """A vertex that can be in one table is seeded by its key. Any other is by a label, with its key or that as text."""
    names, keys = [], dict[int, list[tuple[Any, ...]]]()
    for seed in seeds:
        if tables and len(tables) == 1:
            number, key = min(tables), seed
        else:
            label, key = _parts(name, seed, ("label", "id"))
            number = _number_of(name, label, schema)
            if key is None or isinstance(key, str):
                names += [] if key is None else [typed_name(schema.vertex_tables[number].tag, key)]
                continue
        if None not in (parts := _parts(name, key, schema.vertex_tables[number].key_names)):
            keys.setdefault(number, []).append(parts)
    return names + [made for number, some in keys.items() for made in _names_in(name, some, schema, number)]
