"""One table per type of vertex and edge, as the two tables of a typed graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.runtime.unions import union_by_name
from stwig_spark.tables.schema import GraphSchema, column, common_id_type, id_kind, require_column, require_table


def typed_name(label: str, id: object) -> bytes:
    """What is hashed for a typed vertex. `typed_name_column` gives the same in Spark."""
    return f"{len(label.encode())}:{label}{id}".encode()


def typed_name_column(label: Column, id: Column) -> Column:
    return sql.concat(sql.octet_length(label).cast("string"), sql.lit(":"), label, id.cast("string")).cast("binary")


def _stacked(what: str, tables: Sequence[Any]) -> Any:
    """A column that some tables lack is null in their rows."""
    kinds: dict[str, t.DataType] = {}
    for field in (field for table in tables for field in table.schema):
        known = kinds.setdefault(field.name.casefold(), field.dataType)
        numbers = isinstance(known, t.NumericType) and isinstance(field.dataType, t.NumericType)
        if known.simpleString() != field.dataType.simpleString() and not numbers:
            raise GraphDataError(
                f"column {field.name!r} is {known.simpleString()} in one table of {what} and "
                f"{field.dataType.simpleString()} in another; cast or rename it"
            )
    return union_by_name(tables)


def _attributes(what: str, table: Any, keys: Sequence[str], reserved: Sequence[str]) -> list[Column]:
    names = [name for name in table.columns if name not in keys]
    if taken := [name for name in names if name.casefold() in reserved]:
        raise GraphDataError(f"{what} has a column {taken[0]!r}, a name that from_tables needs; rename it")
    return [column(name) for name in names]


def _key_columns(what: str, table: Any, wanted: Mapping[str, str]) -> list[str]:
    require_table(what, table)
    names = [table.columns[require_column(what, table.columns, name, keyword)] for keyword, name in wanted.items()]
    for name in names:
        common_id_type({f"{name} of {what}": table.schema[name].dataType}, table.columns)
    return names


def stack_tables(
    vertices: Mapping[str, Any], edges: Mapping[tuple[str, str, str], Any], id: str, src: str, dst: str, directed: bool
) -> tuple[Any, Any, GraphSchema]:
    if not isinstance(vertices, Mapping) or not isinstance(edges, Mapping) or not vertices:
        raise GraphDataError(
            "from_tables takes {label: DataFrame} and {(source label, label, target label): DataFrame}"
        )
    for key in edges:
        if not (isinstance(key, tuple) and len(key) == 3 and key[0] in vertices and key[2] in vertices):
            raise GraphDataError(
                f"{key!r} is not (source label, label, target label) with both ends among {listing(vertices)}"
            )
    ids = {label: _key_columns(f"table {label!r}", table, {"id": id})[0] for label, table in vertices.items()}
    ends = {key: _key_columns(f"table {key!r}", table, {"src": src, "dst": dst}) for key, table in edges.items()}
    types = {label: vertices[label].schema[name].dataType for label, name in ids.items()}
    every = dict(types)
    for key, names in ends.items():
        for label, name in zip(key[::2], names):
            every[f"{name} of {key!r}"] = kind = edges[key].schema[name].dataType
            common_id_type({f"the id of {label!r}": types[label], f"{name} of {key!r}": kind}, edges[key].columns)
    id_type = "string" if "string" in map(id_kind, every.values()) else common_id_type(every, ())

    def vertex(label: object, id: Column) -> list[Column]:
        return [sql.lit(str(label)).alias("label"), id.cast(id_type).alias("id")]

    vertex_tables = [
        table.select(
            *vertex(label, column(ids[label])), *_attributes(f"table {label!r}", table, [ids[label]], ("id", "label"))
        )
        for label, table in vertices.items()
    ]
    edge_tables = [
        table.select(
            sql.struct(*vertex(key[0], column(ends[key][0]))).alias("src"),
            sql.struct(*vertex(key[2], column(ends[key][1]))).alias("dst"),
            sql.lit(str(key[1])).alias("label"),
            *_attributes(f"table {key!r}", table, ends[key], ("src", "dst", "label")),
        )
        for key, table in edges.items()
    ]
    all_vertices = _stacked("vertices", vertex_tables)
    end = sql.struct("label", "id")
    all_edges = _stacked(
        "edges", edge_tables or [all_vertices.limit(0).select(end.alias("src"), end.alias("dst"), "label")]
    )
    schema = GraphSchema(
        all_vertices.schema, all_edges.schema, 1, 0, 1, 0, 2, bool(directed), implied=False, typed=True
    )
    return all_vertices, all_edges, schema
