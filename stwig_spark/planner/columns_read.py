"""Which columns of the source a plan reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pyspark.sql import types as t

from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.nodes import Aggregate, Fields, Filter, Match, Node, Project
from stwig_spark.planner.predicates import steps_read
from stwig_spark.planner.traversal import matches, walk
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import ComputedField, GraphSchema


def _mentioned(bound: Node) -> Iterator[tuple[Match, Fields]]:
    for node in walk(bound):
        read: list[Any] = []
        if isinstance(node, Project):
            read += node.expressions
        elif isinstance(node, Filter):
            read += [fields for predicate in node.predicates for fields in predicate.reads]
        elif isinstance(node, Aggregate):
            read += node.keys
        yield from ((matches(node)[0], fields) for fields in read if isinstance(fields, Fields))


def columns_named(bound: Node, plan: Node) -> dict[Side, set[int]]:
    """Those that its conditions and its result name."""
    used: dict[Side, set[int]] = {Side.VERTEX: set(), Side.EDGE: set()}
    for match, fields in _mentioned(bound):
        used[match.variables[fields.name].side].update(at for at in fields.columns if at >= 0)
    for pushed in (pushed for match in matches(plan) for pushed in filters_of(match)):
        used[pushed.side].update(pushed.columns)
    return used


def used_columns(bound: Node, plan: Node, schema: GraphSchema) -> Mapping[Side, list[int]]:
    """All that a graph must have to answer the plan."""
    structure = {
        Side.VERTEX: {*schema.identity, schema.vertex_label},
        Side.EDGE: {schema.src, schema.dst, schema.edge_label},
    }
    structure[Side.EDGE].update(at for at, field in enumerate(schema.edge) if isinstance(field, ComputedField))
    read = columns_named(bound, plan)
    return {side: sorted(at for at in columns | structure[side] if at is not None) for side, columns in read.items()}


def compared_columns(bound: Node) -> Mapping[Side, list[int]]:
    """Those in conditions on several elements, whose ranges decide how much of them the search can take."""
    compared: dict[Side, set[int]] = {Side.VERTEX: set(), Side.EDGE: set()}
    for node in walk(bound):
        for predicate in node.predicates if isinstance(node, Filter) else ():
            is_on_several = len(predicate.reads) > 1 or (predicate.repeated and steps_read(predicate))
            for fields in predicate.reads if is_on_several and predicate.conjunct.tree else ():
                side = matches(node)[0].variables[fields.name].side
                types = matches(node)[0].catalog.schema.fields(side)
                compared[side].update(at for at in fields.columns if at >= 0 and is_exact(types[at].dataType))
    return {side: sorted(columns) for side, columns in compared.items()}


def is_exact(kind: t.DataType) -> bool:
    return isinstance(kind, t.IntegralType | t.DecimalType | t.DateType | t.TimestampType | t.TimestampNTZType)
