"""Laying a graph's tables out over its columns. Tables share a column where they agree on a name and a type."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

from pyspark.sql import types as t

from stwig_spark.sides import Side
from stwig_spark.sources.tables import GraphTables, Rows
from stwig_spark.storage.tables.description import require_arrow_types
from stwig_spark.storage.tables.element_tables import ElementTable, End
from stwig_spark.storage.tables.evolution import type_sql, wider
from stwig_spark.storage.tables.schema import HIDDEN, GraphSchema, nullable


class DraftEnd(NamedTuple):
    table: int
    columns: Mapping[str, str]  # the vertex's own, each with the edge's that has its value
    references: tuple[str, ...]
    is_own_row: bool = False
    is_joined: bool = False


@dataclass
class Draft:
    """A table whose columns have been found. They go by their names in its frame."""

    name: str
    tag: str
    labels: tuple[str, ...]
    rows: Rows | None
    properties: dict[str, str]  # each with its column
    key: tuple[str, ...] = ()
    other_keys: list[tuple[str, ...]] = field(default_factory=list)
    key_types: dict[str, t.DataType] = field(default_factory=dict)  # that hold the values of the edges' ends too
    computed: dict[str, str] = field(default_factory=dict)
    ends: list[DraftEnd] = field(default_factory=list)

    def column(self, name: str) -> t.StructField:
        given = self.rows.frame.schema[name] if self.rows else t.StructField(name, t.NullType())
        return t.StructField(name, nullable(self.key_types.get(name, given.dataType)), True, given.metadata)


def _holds(wide: t.DataType, narrow: t.DataType) -> bool:
    are_numbers = isinstance(wide, t.NumericType) and isinstance(narrow, t.NumericType | t.NullType)
    return type_sql(wide) == type_sql(narrow) or (are_numbers and wider(wide, narrow) == wide)


class _Columns:
    def __init__(self, first: Sequence[t.StructField], drafts: Sequence[Draft]) -> None:
        self.fields = list(first)
        self._places: dict[tuple[str, str], int] = {
            (one.name, type_sql(one.dataType)): at for at, one in enumerate(first)
        }
        self._types: dict[str, dict[str, t.DataType]] = {
            one.name: {type_sql(one.dataType): one.dataType} for one in first
        }
        for draft in drafts:
            for name, held in draft.properties.items():
                kind = draft.column(held).dataType
                self._types.setdefault(name.casefold(), {}).setdefault(type_sql(kind), kind)
        for kinds in self._types.values():
            numbers: list[Any] = [kind for kind in kinds.values() if isinstance(kind, t.NumericType)]
            if numbers and (widest := reduce(lambda one, other: one and wider(one, other), numbers)):
                kinds.setdefault(type_sql(widest), widest)

    def place(self, name: str, kind: t.DataType, metadata: Mapping[str, Any]) -> int:
        key = (name.casefold(), type_sql(kind))
        if key not in self._places:
            is_alone = len(self._types.get(key[0], ())) == 1
            self._places[key] = len(self.fields)
            self.fields.append(t.StructField(name if is_alone else f"{name} ({kind.simpleString()})", kind))
        at = self._places[key]
        known = self.fields[at]
        self.fields[at] = t.StructField(known.name, known.dataType, known.nullable, {**metadata, **known.metadata})
        return at

    def of_property(self, name: str, held: t.StructField) -> tuple[int, ...]:
        kinds = [kind for kind in self._types[name.casefold()].values() if _holds(kind, held.dataType)]
        narrowest_first = sorted(kinds, key=lambda kind: sum(_holds(kind, other) for other in kinds))
        return tuple(self.place(name, kind, held.metadata) for kind in narrowest_first)


def _properties(draft: Draft, columns: _Columns) -> tuple[dict[str, tuple[int, ...]], dict[int, str]]:
    """The columns of each, and the source of each of those."""
    found = {name: columns.of_property(name, draft.column(held)) for name, held in draft.properties.items()}
    return found, {at: draft.properties[name] for name, places in found.items() for at in places}


def _vertex_table(draft: Draft, columns: _Columns, shares_id: bool) -> ElementTable:
    properties, sources = _properties(draft, columns)
    places = {held: properties[name][0] for name, held in draft.properties.items()}
    if shares_id:
        places[draft.key[0]], sources[1] = 1, draft.key[0]
        properties = {"label": (0,), **properties, "id": tuple(dict.fromkeys((*properties["id"], 1)))}
    for number, name in enumerate(name for name in draft.key_types if name not in places):
        places[name] = columns.place(f"{HIDDEN}part{number}", draft.key_types[name], {})
        sources[places[name]] = name
    key, *other_keys = (tuple(places[name] for name in names) for names in (draft.key, *draft.other_keys))
    described = (tuple(sources.items()), tuple(properties.items()), tuple(draft.computed.items()), draft.key)
    return ElementTable(draft.name, draft.tag, draft.labels, *described, key, tuple(other_keys), draft.rows is not None)


def _edge_table(draft: Draft, columns: _Columns, vertices: Sequence[ElementTable], shares_id: bool) -> ElementTable:
    def end(of: DraftEnd) -> End:
        sources = tuple((at, of.columns[name]) for at, name in vertices[of.table].sources if name in of.columns)
        return End(of.table, sources, of.references, of.is_own_row, of.is_joined)

    properties, sources = _properties(draft, columns)
    properties = ({"src": (0,), "dst": (1,), "label": (2,)} if shares_id else {}) | properties
    described = (tuple(sources.items()), tuple(properties.items()), tuple(draft.computed.items()), draft.key)
    return ElementTable(draft.name, draft.tag, draft.labels, *described, ends=tuple(map(end, draft.ends)))


def laid_out(
    spark: Any, vertices: Sequence[Draft], edges: Sequence[Draft], directed: bool, id_type: t.DataType | None = None
) -> GraphTables:
    """With an `id_type` all the keys also share the column `id`, and the columns of labels and ends are shown."""
    shares_id, prefix = id_type is not None, HIDDEN if id_type is None else ""
    label = t.StructField(f"{prefix}label", t.StringType(), False)
    of_vertices = _Columns([label, *([] if id_type is None else [t.StructField("id", nullable(id_type))])], vertices)
    vertex_tables = tuple(_vertex_table(draft, of_vertices, shares_id) for draft in vertices)
    keys = sorted(set().union(*(table.identity for table in vertex_tables)))
    end = t.StructType(
        [label, *(t.StructField(of_vertices.fields[at].name, of_vertices.fields[at].dataType) for at in keys)]
    )
    of_edges = _Columns([*(t.StructField(prefix + name, end, False) for name in ("src", "dst")), label], edges)
    edge_tables = tuple(_edge_table(draft, of_edges, vertex_tables, shares_id) for draft in edges)
    vertex, edge = t.StructType(of_vertices.fields), t.StructType(of_edges.fields)
    require_arrow_types("vertices", vertex)
    require_arrow_types("edges", edge)
    schema = GraphSchema(
        vertex, edge, keys[0], 0, 1, 0, 2, directed, False, True, vertex_tables, edge_tables, is_declared=not shares_id
    )
    drafts = {(side, number): draft for side, some in zip(Side, (vertices, edges)) for number, draft in enumerate(some)}
    return GraphTables(
        spark, schema, {table: draft.rows for table, draft in drafts.items() if draft.rows}, are_wide=False
    )
