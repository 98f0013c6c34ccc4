"""Columns that were read, but whose order would be wrong. Their metadata says why, and a query that needs it stops."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from pyspark.sql import types as t

_KEY = "stwig.doubt"


class Doubt(NamedTuple):
    message: str
    is_cut: bool = False  # digits are lost, so even equality may be wrong

    @staticmethod
    def of_text(name: str, reason: str) -> Doubt:
        remedy = f"types={{{name!r}: 'string'}} (--types) takes it as text, which you may then order or cast"
        return Doubt(f"column {name!r} stays text, and cannot be ordered or summed: {reason}. {remedy}")

    @staticmethod
    def of_nanoseconds(name: str, remedy: str | None = None) -> Doubt:
        remedy = remedy or f"types={{{name!r}: 'timestamp'}} (--types) accepts that"
        return Doubt(f"column {name!r} has nanoseconds, which Spark cuts off, so times may seem equal; {remedy}", True)


def doubt_of(field: t.StructField) -> Doubt | None:
    return Doubt(**field.metadata[_KEY]) if _KEY in field.metadata else None


def doubts_of(schema: t.StructType) -> dict[str, Doubt]:
    return {field.name: doubt for field in schema if (doubt := doubt_of(field))}


def with_doubts(table: Any, doubts: Mapping[str, Doubt]) -> Any:
    for name, doubt in doubts.items():
        table = table.withMetadata(name, table.schema[name].metadata | {_KEY: doubt._asdict()})
    return table


def without_doubts(table: Any) -> Any:
    for name in doubts_of(table.schema):
        table = table.withMetadata(name, {})
    return table


def schema_with_doubts(schema: t.StructType, doubts: Mapping[str, Doubt]) -> t.StructType:
    def marked(field: t.StructField) -> t.StructField:
        return t.StructField(
            field.name, field.dataType, field.nullable, field.metadata | {_KEY: doubts[field.name]._asdict()}
        )

    return t.StructType([marked(field) if field.name in doubts else field for field in schema])
