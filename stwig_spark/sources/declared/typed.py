"""`Graph.from_tables`: a table for each type of vertex and edge, whose ids have the same names in all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.sides import Side
from stwig_spark.sources.declared.layout import Draft, DraftEnd, laid_out
from stwig_spark.sources.tables import GraphTables, Rows
from stwig_spark.storage.tables.description import id_columns_of
from stwig_spark.storage.tables.elements import user_table
from stwig_spark.storage.tables.evolution import type_sql, wider
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.ids import IdColumns, with_common_ids
from stwig_spark.storage.tables.schema import GraphSchema, is_collated, is_integer, is_text

Key = tuple[str, str, str]  # of a table of edges: the labels of their sources, their own, and that of their targets


def _attributes(ids: IdColumns, reserved: Sequence[str]) -> dict[str, str]:
    names = [name for name in ids.table.columns if name not in ids.names]
    if taken := [name for name in names if name.casefold() in reserved]:
        raise GraphDataError(f"{ids.what} has a column {taken[0]!r}, a name that from_tables needs; rename it")
    return {name: name for name in names}


def _compared_within_labels(vertices: dict[str, IdColumns], edges: dict[Key, IdColumns]) -> dict[str, t.DataType]:
    """The type of each label's ids. The tables are replaced by ones that have it."""
    kinds = {}
    for label, vertex in vertices.items():
        keys = [key for key in edges if label in key[::2]]
        names = ([name for end, name in zip(key[::2], edges[key].names) if end == label] for key in keys)
        ends = [edges[key]._replace(names=some) for key, some in zip(keys, names)]
        (table, *tables), kinds[label] = with_common_ids(vertex, ends)
        vertices[label] = vertex._replace(table=table)
        edges |= {key: edges[key]._replace(table=table) for key, table in zip(keys, tables)}
    return kinds


def _shared_type(kinds: Sequence[Any]) -> t.DataType:
    """Of the id that a result gives. It is text where no other type holds them all."""
    are_alike = (
        all(isinstance(kind, t.IntegralType | t.DecimalType) for kind in kinds) or len({*map(type_sql, kinds)}) == 1
    )
    common = reduce(lambda one, other: one and wider(one, other), kinds) if are_alike else None
    return t.StringType() if common is None or (is_text(common) and not is_collated(common)) else common


def typed_tables(
    vertices: Mapping[str, Any], edges: Mapping[Key, Any], id: str, src: str, dst: str, directed: bool
) -> GraphTables:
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
    ids = {
        label: id_columns_of(f"table {label!r}", as_dataframe(table, given), id=id) for label, table in vertices.items()
    }
    ends = {
        key: id_columns_of(f"table {key!r}", as_dataframe(table, given), src=src, dst=dst)
        for key, table in edges.items()
    }
    kinds = _compared_within_labels(ids, ends)
    shared = _shared_type(list(kinds.values()))

    def of_vertices(label: str, table: IdColumns) -> Draft:
        (name,), tag = table.names, str(label)
        # A stand-in has only the shared id, from which no other type is sure to come back.
        kind = kinds[label] if is_integer(kinds[label]) else shared
        properties = {"id": name} | _attributes(table, ("id", "label"))
        return Draft(tag, tag, (tag,), Rows(table.table), properties, (name,), key_types={name: kind})

    def of_edges(key: Key, table: IdColumns) -> Draft:
        both = [
            DraftEnd(list(ids).index(end), {ids[end].names[0]: name}, (name,))
            for end, name in zip(key[::2], table.names)
        ]
        properties, tag = _attributes(table, ("src", "dst", "label")), str(key[1])
        return Draft("_".join(map(str, key)), tag, (tag,), Rows(table.table), properties, ends=both)

    drafts = [of_vertices(*item) for item in ids.items()], [of_edges(*item) for item in ends.items()]
    return laid_out(next(iter(ids.values())).table.sparkSession, *drafts, bool(directed), shared)


def as_two_tables(schema: GraphSchema, vertices: Any, edges: Any) -> tuple[Any, Any, GraphSchema]:
    """From the stored columns. The graph then no longer knows its tables, and its rows may have any labels."""
    vertices, edges = user_table(schema, Side.VERTEX, vertices), user_table(schema, Side.EDGE, edges)
    plain = replace(schema, vertex=vertices.schema, edge=edges.schema, vertex_tables=(), edge_tables=())
    return vertices, edges, plain


def with_own_labels(tables: GraphTables) -> GraphTables:
    """A column `labels` gives an edge its label, and a vertex more labels than its type."""
    if not any("labels" in rows.frame.columns for rows in tables.rows.values()):
        return tables
    vertices, edges, schema = as_two_tables(tables.schema, *map(tables.whole, Side))
    if "labels" in edges.columns:
        edges = edges.withColumn("label", sql.coalesce(sql.col("labels").cast("string"), "label"))
    if "labels" in vertices.columns:
        as_array = "labels" if ("labels", "array<string>") in vertices.dtypes else "array(CAST(labels AS STRING))"
        every = sql.expr(f"array_union(array(label), array_compact(coalesce({as_array}, array())))")
        if vertices.where(sql.size(every) > 1).take(1):
            schema = replace(schema, vertex_label=len(schema.vertex))
            vertices = vertices.withColumn("all_labels", every)
    return GraphTables.of_frames(vertices, edges, replace(schema, vertex=vertices.schema, edge=edges.schema))
