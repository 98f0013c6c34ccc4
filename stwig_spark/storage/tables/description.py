"""From the tables that a user gives to those that a graph is built of, and their schema."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, listing, require_flags
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.storage.tables.evolution import wider
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.ids import (
    IdColumns,
    all_ids,
    require_exact_as_doubles,
    respelled,
    spellings_of,
    with_common_ids,
)
from stwig_spark.storage.tables.schema import (
    INTEGERS,
    GraphSchema,
    column,
    find_name,
    id_kind,
    is_collated,
    require_column,
    require_table,
)


def _label_column(what: str, names: Sequence[str], name: str | None, keyword: str) -> int | None:
    if name is None or (name == "label" and find_name(name, names) is None):
        return None
    return require_column(what, names, name, keyword)


def require_arrow_types(what: str, fields: t.StructType) -> None:
    for field in {field.dataType.json(): field for field in reversed(fields.fields)}.values():
        try:
            arrow_type(field.dataType)
        except TypeError:
            kind = field.dataType.simpleString()
            raise GraphDataError(
                f"column {field.name!r} of {what} is {kind}, which Arrow cannot carry; cast or drop it"
            ) from None


def id_columns_of(what: str, table: Any, **wanted: str) -> IdColumns:
    """`wanted` has each column's name under the keyword that names it."""
    require_table(what, table)
    names = table.columns
    return IdColumns(
        what, table, [names[require_column(what, names, name, keyword)] for keyword, name in wanted.items()]
    )


def describe_tables(
    vertices: Any,
    edges: Any,
    id: str,
    src: str,
    dst: str,
    vertex_label: str | None,
    edge_label: str | None,
    directed: bool,
) -> tuple[Any, Any, GraphSchema]:
    require_flags(directed=directed)
    vertices, edges = (as_dataframe(table, (vertices, edges)) for table in (vertices, edges))
    ends = id_columns_of("edges", edges, src=src, dst=dst)
    ids = None if vertices is None else id_columns_of("vertices", vertices, id=id)
    (*given, edges), kind = with_common_ids(ids, [ends])
    vertices = given[0] if given else None
    edge = edges.schema
    alike = next(
        (field.dataType for field in edge if field.name in ends.names and id_kind(field.dataType) == id_kind(kind)),
        kind,
    )
    vertex = t.StructType([t.StructField(id, alike)]) if vertices is None else vertices.schema
    require_arrow_types("vertices", vertex)
    require_arrow_types("edges", edge)
    source, target = map(edge.names.index, ends.names)
    schema = GraphSchema(
        vertex,
        edge,
        require_column("vertices", vertex.names, id, "id"),
        source,
        target,
        _label_column("vertices", vertex.names, vertex_label, "vertex_label"),
        _label_column("edges", edge.names, edge_label, "edge_label"),
        bool(directed),
        implied=vertices is None,
    )
    return vertices, edges, schema


def _conformed(what: str, table: Any, fields: t.StructType, ids: Sequence[int]) -> Any:
    """With the graph's columns in the graph's order. Narrower integers are widened, and among text ids are text."""
    require_table(what, table)
    places = [find_name(name, table.columns) for name in fields.names]
    if None in places or len(table.columns) != len(places):
        raise GraphDataError(
            f"the graph's {what} have the columns {listing(fields.names)}, but these have {listing(table.columns)}"
        )
    widths, chosen = list(INTEGERS), []
    for at, (field, given) in enumerate(zip(fields, (table.schema[place] for place in places))):
        ours, theirs = field.dataType.simpleString(), given.dataType.simpleString()
        widens = theirs in widths and ours in [*widths[widths.index(theirs) :], "double"]
        widens |= at in ids and id_kind(field.dataType) == "string" and id_kind(given.dataType) is not None
        widens |= isinstance(field.dataType, t.DecimalType) and wider(field.dataType, given.dataType) == field.dataType
        if ours != theirs and not widens and theirs != "void":
            raise GraphDataError(
                f"column {field.name!r} of the graph's {what} is {ours}, but here it is {theirs}; cast it"
            )
        if at in ids and ours == "double":
            require_exact_as_doubles(IdColumns(what, table, [given.name]))
        value = column(given.name) if ours == theirs else column(given.name).cast(field.dataType)
        chosen.append(value.alias(field.name))
    return table.select(*chosen)


def batch_for(schema: GraphSchema, held: Callable[[], Any], vertices: Any, edges: Any) -> tuple[Any, Any]:
    """Rows to append, as the build takes them. `held` gives the graph's vertices."""
    id, kind = schema.vertex[schema.id].name, schema.vertex[schema.id].dataType
    vertices = None if vertices is None else _conformed("vertices", vertices, schema.vertex, [schema.id])
    edges = None if edges is None else _conformed("edges", edges, schema.edge, [schema.src, schema.dst])
    ids = IdColumns("vertices", vertices, [id])
    ends = IdColumns("edges", edges, [schema.edge[at].name for at in (schema.src, schema.dst)])
    if is_collated(kind) and not schema.typed:
        known, new = held().select(column(id)), all_ids([side for side in (ids, ends) if side.table is not None], id)
        spellings = spellings_of(known.dropna(), new)
        vertices, edges = (None if side.table is None else respelled(side, spellings) for side in (ids, ends))
    return vertices, edges
