"""Vertices and edges as values: their identities, labels and properties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyspark.sql import types as t

from stwig_spark.errors import PatternError, listing, nearest
from stwig_spark.language.labels import Labels, required
from stwig_spark.language.tree import HIDDEN
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.cypher import temporal, types
from stwig_spark.planner.cypher.types import INTEGER, STRING, Refusal, Type, list_of, type_of
from stwig_spark.planner.cypher.values import Value, array, choose, null, once, scalar, struct, truth, unless_null
from stwig_spark.planner.nodes import HIDDEN_FIELDS
from stwig_spark.planner.physical.query import IDENTITY, KEY
from stwig_spark.planner.possible_tables import require_declared, tables_with
from stwig_spark.sides import Side
from stwig_spark.storage.tables.doubts import doubt_of
from stwig_spark.storage.tables.element_tables import ElementTable
from stwig_spark.storage.tables.properties import id_column, properties_of, row_of, stored_columns, why_no_property
from stwig_spark.storage.tables.schema import GraphSchema, is_collated, is_plain_id
from stwig_spark.storage.tables.vertex_names import key_text_sql
from stwig_spark.text import sql_text


def identity(element: Value) -> Value:
    """A vertex's key, or in a lazy graph its name. An edge's has its ends' keys, the lesser first, and its serial."""
    column = KEY if element.kind == "vertex" else IDENTITY
    element.type.shape.columns.add(column)
    return element.part(HIDDEN_FIELDS[column], INTEGER if column == KEY else types.OTHER)


def keys_of_ends(edge: Value) -> str:
    return f"array({identity(edge)}.least, {identity(edge)}.greatest)"


@dataclass(frozen=True)
class Elements:
    catalog: Catalog
    lacks: Callable[[str], None]  # is told of a property that no column has
    marker: str | None = None  # a last column of the edges that is not the user's

    @property
    def schema(self) -> GraphSchema:
        return self.catalog.schema

    def columns(self, kind: Type) -> dict[str, int]:
        """The properties of a vertex or an edge."""
        found = properties_of(self.schema, Side.VERTEX if kind.kind == "vertex" else Side.EDGE, kind.tables)
        return {name: at for name, at in found.items() if name != self.marker or kind.kind == "vertex"}

    def column_of(self, kind: Type, name: str) -> int | None:
        """Names are compared letter for letter. A vertex's `id` is its id unless a column has that name."""
        columns = self.columns(kind)
        return columns.get(name, id_column(self.schema, kind.tables) if (kind.kind, name) == ("vertex", "id") else None)

    def is_key(self, vertex: Type, column: int | None) -> bool:
        """Whether the column has the whole key, an integer or text, in each of the vertex's tables."""
        schema = self.schema
        if column is None or not is_plain_id(schema.vertex[column].dataType):
            return False
        if not schema.knows_tables:
            return column == schema.id and not (schema.typed and schema.has_label_sets)
        tables = schema.tables(Side.VERTEX, vertex.tables)
        return all(
            table.key == (column,) or (len(table.key) == 1 and (column, *table.key) in table.copies) for table in tables
        )

    def column(self, element: Value, at: int) -> Value:
        """As the table has it."""
        element.type.shape.columns.add(at)
        field = self.schema.fields(element.side)[at]
        return element.part(field.name, type_of(field.dataType))

    def property_of(self, element: Value, name: str) -> Value:
        """One that no column has is null, unless the graph knows its tables."""
        schema, tables = self.schema, element.type.tables
        if name.startswith(HIDDEN) and (stored := stored_columns(schema, element.side).get(name[1:])) is not None:
            return self.column(element, stored)
        if (at := self.column_of(element.type, name)) is None:
            is_named = any(name in dict(table.properties) for table in schema.tables(element.side, tables))
            if (element.kind, name) == ("vertex", "id") and not is_named:
                return self.id(element)
            if schema.knows_tables:
                raise Refusal(why_no_property(schema, element.side, tables, name))
            near = listing(nearest(name, self.columns(element.type)))
            self.lacks(f"no {element.kind} has the property {name!r}; the nearest are {near}")
            return null()
        found, field = self.column(element, at), schema.fields(element.side)[at]
        if doubt := doubt_of(field):
            if doubt.is_cut:
                raise Refusal(doubt.message)
            return replace(found, type=replace(found.type, doubt=doubt.message))
        if found.kind == "integer":
            return replace(found, bounds=self.catalog.field(element.side, 0, at).bounds)
        return temporal.of_interval(found) if isinstance(field.dataType, t.DayTimeIntervalType) else found

    def properties(self, element: Value) -> dict[str, Value]:
        """Those that are declared; or else those that are not its id, its ends or its label."""
        schema, fields = self.schema, self.schema.fields(element.side)
        ids = schema.identity if element.kind == "vertex" else (schema.src, schema.dst)
        structural = {fields[at].name for at in (*ids, schema.label(element.side)) if at is not None}
        names = (name for name in self.columns(element.type) if schema.is_declared or name not in structural)
        return {name: self.property_of(element, name) for name in names}

    def row(self, element: Value) -> Value:
        def whole(element: Value) -> Value:
            return unless_null(struct({name: self.column(element, at) for name, at in shown}), element)

        columns = row_of(self.schema, element.side, element.type.tables).items()
        shown = [(name, at) for name, at in columns if name != self.marker or element.kind == "vertex"]
        return once(whole, element)

    def _by_table(self, element: Value, value: Callable[[ElementTable], Value]) -> Value:
        tag = self.column(element, self.schema.label(element.side) or 0)
        tables = self.schema.tables(element.side, element.type.tables)
        return choose([("false", null()), *((f"{tag} = {sql_text(table.tag)}", value(table)) for table in tables)])

    def label(self, element: Value) -> Value:
        """Its one label as text or, if vertices have several, their list."""
        if (at := self.schema.label(element.side)) is None:
            return null(STRING)
        if self.schema.is_declared and element.kind == "vertex":
            return self._by_table(element, lambda table: array(list(map(scalar, table.labels))))
        if self.schema.is_declared:
            return self._by_table(element, lambda table: scalar(table.labels[0]))
        found = self.column(element, at)
        is_binary = not is_collated(self.schema.fields(element.side)[at].dataType)
        if element.kind == "vertex" and self.schema.has_label_sets:
            return found if is_binary else Value(f"CAST({found} AS ARRAY<STRING>)", found.type)
        return found if found.kind == "string" and is_binary else Value(f"CAST({found} AS STRING)", STRING)

    def labels(self, vertex: Value) -> Value:
        label = self.label(vertex)
        every = f"coalesce({label}, array())" if label.kind == "list" else array([label]).sql
        return unless_null(Value(f"array_distinct(array_compact({every}))", list_of(STRING)), vertex)

    def has_labels(self, element: Value, labels: Labels, strict: bool) -> Value:
        """If it need not be `strict`, it may be null where it should be false."""
        if self.schema.knows_tables:
            try:
                require_declared(self.schema, element.side, labels)
            except PatternError as error:
                raise Refusal(str(error)) from None
            having = self.schema.tables(element.side, tables_with(self.schema, element.side, labels))
            label = self.column(element, self.schema.label(element.side) or 0)
            labels = tuple(table.tag for table in having)
        else:
            label = self.label(element)
        test = "array_contains({}, {})" if label.kind == "list" else "{} = {}"
        choices = (
            " AND ".join(test.format(label, sql_text(wanted)) for wanted in required(choice)) for choice in labels or ()
        )
        found = truth("(" + " OR ".join(choices) + ")")
        return unless_null(truth(f"coalesce({found}, false)"), element) if strict else found

    def id(self, element: Value) -> Value:
        """As `match` gives it. In any other typed graph than a declared one, it is the key."""
        schema = self.schema
        if element.kind == "edge":
            return identity(element)
        if schema.typed and not schema.is_declared:
            key = identity(element)
            return key if self.catalog.is_built else unless_null(Value(f"xxhash64({key})", INTEGER), key)
        if (at := id_column(self.schema, element.type.tables)) is not None:
            return self.column(element, at)
        first, *others = schema.tables(Side.VERTEX, element.type.tables)
        if others:
            return unless_null(struct({"label": self.column(element, 0), "id": self._key_text(element)}), element)
        parts = {name: self.column(element, at) for name, at in zip(first.key_names, first.key)}
        return unless_null(struct(parts), *parts.values())

    def _key_text(self, vertex: Value) -> Value:
        return Value(key_text_sql(self.schema, lambda at: self.column(vertex, at).sql, vertex.type.tables), STRING)

    def element_id(self, element: Value) -> Value:
        if element.kind == "edge":
            parts = [identity(element)]
        elif self.schema.is_declared:
            parts = [self.column(element, 0), self._key_text(element)]
        else:
            parts = [self.column(element, at) for at in self.schema.identity]
        return Value("concat(" + f", {scalar(':')}, ".join(f"CAST({part} AS STRING)" for part in parts) + ")", STRING)
