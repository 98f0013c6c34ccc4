"""One table per type of vertex and edge, as the two tables of a typed graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.runtime.unions import union_by_name
from stwig_spark.sides import Side
from stwig_spark.storage.tables.description import id_columns_of
from stwig_spark.storage.tables.evolution import type_sql, wider
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.hashing import name_sql
from stwig_spark.storage.tables.ids import IdColumns, with_common_ids
from stwig_spark.storage.tables.schema import GraphSchema, column, is_collated, is_text

Key = tuple[str, str, str]  # of a table of edges: the labels of their sources, their own, and that of their targets


def typed_name(label: str, id: object) -> bytes:
    """What is hashed for a typed vertex. `made_name` gives the same in Spark."""
    return f"{len(label.encode())}:{label}{id}".encode()


def made_name(schema: GraphSchema, side: Side, at: int, spell: Callable[[int], str]) -> Column:
    """What is hashed for the id in this column, where that is not the id itself. `spell` gives a column's SQL."""
    id, kind = spell(at), schema.vertex[schema.id].dataType
    if not schema.typed:
        return sql.expr(f"IF({id} IS NULL, NULL, CAST({name_sql(id, kind)} AS BINARY))")
    label, id = (spell(0), id) if side is Side.VERTEX else (f"{id}.label", f"{id}.id")
    prefix = f"CAST(concat(octet_length({label}), ':', {label}) AS BINARY)"
    return sql.expr(f"IF({id} IS NULL, NULL, concat({prefix}, CAST({name_sql(id, kind)} AS BINARY)))")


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


def _with_one_id_type(
    vertices: Mapping[str, IdColumns], edges: Mapping[Key, IdColumns]
) -> tuple[dict[str, Any], dict[Key, Any], t.DataType]:
    """Ids are compared within a label. They share one column, which is text where no other type holds them all."""
    tables, kinds = {key: edge.table for key, edge in edges.items()}, []
    found = {}
    for label, vertex in vertices.items():
        keys = [key for key in edges if label in key[::2]]
        names = {key: [name for end, name in zip(key[::2], edges[key].names) if end == label] for key in keys}
        (found[label], *ends), kind = with_common_ids(
            vertex, [IdColumns(edges[key].what, tables[key], names[key]) for key in keys]
        )
        tables |= dict(zip(keys, ends))
        kinds.append(kind)
    are_alike = (
        all(isinstance(kind, t.IntegralType | t.DecimalType) for kind in kinds) or len(set(map(type_sql, kinds))) == 1
    )
    common = reduce(lambda one, other: one and wider(one, other), kinds) if are_alike else None  # type: ignore[arg-type,return-value]
    return found, tables, t.StringType() if common is None or (is_text(common) and not is_collated(common)) else common


def stack_tables(
    vertices: Mapping[str, Any], edges: Mapping[Key, Any], id: str, src: str, dst: str, directed: bool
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
    given = [*vertices.values(), *edges.values()]
    of_vertices = {
        label: id_columns_of(f"table {label!r}", as_dataframe(vertex, given), id=id)
        for label, vertex in vertices.items()
    }
    of_edges = {
        key: id_columns_of(f"table {key!r}", as_dataframe(edge, given), src=src, dst=dst) for key, edge in edges.items()
    }
    ids = {label: vertex.names[0] for label, vertex in of_vertices.items()}
    ends = {key: edge.names for key, edge in of_edges.items()}
    vertices, edges, id_type = _with_one_id_type(of_vertices, of_edges)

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


def with_own_labels(vertices: Any, edges: Any, schema: GraphSchema) -> tuple[Any, Any, GraphSchema]:
    """A column `labels` gives an edge its label, and a vertex more labels than its type."""
    if "labels" in edges.columns:
        edges = edges.withColumn("label", sql.coalesce(sql.col("labels").cast("string"), "label"))
    if "labels" in vertices.columns:
        as_array = "labels" if ("labels", "array<string>") in vertices.dtypes else "array(CAST(labels AS STRING))"
        every = sql.expr(f"array_union(array(label), array_compact(coalesce({as_array}, array())))")
        if vertices.where(sql.size(every) > 1).take(1):
            schema, vertices = (
                replace(schema, vertex_label=len(schema.vertex)),
                vertices.withColumn("all_labels", every),
            )
    return vertices, edges, replace(schema, vertex=vertices.schema, edge=edges.schema)
