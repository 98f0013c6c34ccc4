"""A pattern's relations from blocks, whose keys are known to be distinct, and so serve as names."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import KEY, SERIAL
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.rows import rows_to_slices
from stwig_spark.sources.relations import Needs, Relation, name_column, relation_batches, relation_schema, value_column
from stwig_spark.sources.request import KEYS, NUMBERS, Role, ScanRequest
from stwig_spark.storage.blocks.layout import column_name

if TYPE_CHECKING:
    from stwig_spark.sources.built.source import BlockSource


def _batches(request: ScanRequest, schema: pa.Schema, reader: PartitionReader) -> Iterator[pa.RecordBatch]:
    return (batch for _, piece in rows_to_slices([request], None, reader) for batch in relation_batches(piece, schema))


def _table(source: BlockSource, bindings: Bindings, side: Side, role: Role, columns: list[int]) -> Any:
    fields: dict[int, t.StructField] = {at: source.match.catalog.schema.field(side, at) for at in columns if at >= 0}
    request, schema = ScanRequest(side, [role], tuple(fields), serials=True), relation_schema(side, fields)
    step = partial(_batches, request, pa.schema(arrow_type(schema)))
    return source.runtime.rows(source.stage(step, bindings), schema)


def _values(element: int, columns: list[int], identity: str) -> list[str]:
    held = {KEY: identity, SERIAL: identity}
    return [f"{held.get(at) or column_name(at)} AS {value_column(element, at)}" for at in columns]


def block_relations(source: BlockSource, bindings: Bindings, needs: Needs) -> Iterator[Relation]:
    query, estimates = source.query, source.estimate(bindings)
    for edge in query.edges:
        columns = sorted(needs.get(-1 if edge.element is None else edge.element, ()))
        table = _table(source, bindings, Side.EDGE, Role(1, edge, edge.ends), columns)
        names = {vertex: f"{key} AS {name_column(vertex)}" for vertex, key in zip(edge.ends, KEYS)}
        table = table.selectExpr(*names.values(), *_values(edge.element or 0, columns, NUMBERS))
        table = table.distinct() if edge.element is None and not edge.negated else table
        yield Relation(table, tuple(names), estimates.edges(edge), edge.negated)
    for vertex in range(len(query.vertices)):
        columns = sorted(needs.get(vertex, ()))
        if (
            columns
            or query.vertices[vertex].needs_owner
            or not any(vertex in edge.ends for edge in query.positive_edges)
        ):
            table = _table(source, bindings, Side.VERTEX, Role(1, vertex, (vertex,)), columns)
            table = table.selectExpr(f"{KEYS[0]} AS {name_column(vertex)}", *_values(vertex, columns, KEYS[0]))
            yield Relation(table, (vertex,), estimates.candidates[vertex])
