"""`Relation`: the rows of one of a pattern's edges or vertices, as a DataFrame for Spark's own joins."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.search.slices import EdgeRows
from stwig_spark.sides import Side
from stwig_spark.sources.request import KEYS, NUMBERS, Piece
from stwig_spark.storage.blocks.layout import column_name

Needs = Mapping[int, Collection[int]]  # per element, the columns that the joins must give


class Relation(NamedTuple):
    """It has the `name_column` of each of its vertices, and some `value_column`s that no other has."""

    table: Any
    vertices: tuple[int, ...]
    rows: float  # as estimated
    is_negated: bool = False


def name_column(vertex: int) -> str:
    """Equal just for the same vertex of the graph, and never null."""
    return f"_stwig_name{vertex}"


def value_column(element: int, column: int) -> str:
    return f"_stwig_value{element}_{column}".replace("-", "m")


def relation_schema(side: Side, fields: Mapping[int, t.StructField]) -> t.StructType:
    """Of pieces whose rows have these columns."""
    longs = (*KEYS, NUMBERS) if side is Side.EDGE else KEYS[:1]
    values = (t.StructField(column_name(at), field.dataType) for at, field in fields.items())
    return t.StructType([*(t.StructField(name, t.LongType()) for name in longs), *values])


def relation_batches(piece: Piece, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    longs = [piece.sources, piece.targets, piece.serials] if isinstance(piece, EdgeRows) else [piece.keys]
    values = [piece.table[field.name].cast(field.type) for field in list(schema)[len(longs) :] if piece.table]
    yield from pa.table([*longs, *values], schema).to_batches(1 << 16) if len(piece) else ()
