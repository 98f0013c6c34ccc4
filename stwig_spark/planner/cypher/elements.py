"""Vertices and edges as values: their identities, labels and properties."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyspark.sql import types as t

from stwig_spark.errors import listing, nearest
from stwig_spark.language.labels import Labels, required
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.cypher import temporal, types
from stwig_spark.planner.cypher.types import INTEGER, STRING, Refusal, Type, list_of, type_of
from stwig_spark.planner.cypher.values import Value, array, null, once, scalar, struct, truth, unless_null
from stwig_spark.planner.nodes import HIDDEN_FIELDS
from stwig_spark.planner.physical.query import IDENTITY, KEY
from stwig_spark.storage.tables.doubts import doubt_of
from stwig_spark.storage.tables.schema import GraphSchema, is_collated
from stwig_spark.text import sql_text


def identity(element: Value) -> Value:
    """A vertex's key; or for an edge, a struct of the keys of its ends, the lesser first, and its serial."""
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

    def names_the_id(self, name: str) -> bool:
        """Of a vertex. `id` does so unless another column has that name."""
        names = self.schema.vertex.names
        return name == names[self.schema.id] or (name == "id" and name not in names)

    def _fields(self, element: Value) -> t.StructType:
        fields = self.schema.fields(element.side)
        return (
            t.StructType(fields.fields[:-1]) if element.kind == "edge" and fields.names[-1] == self.marker else fields
        )

    def column(self, element: Value, at: int) -> Value:
        """As the table has it."""
        element.type.shape.columns.add(at)
        return element.part(self._fields(element)[at].name, type_of(self._fields(element)[at].dataType))

    def property_of(self, element: Value, name: str) -> Value:
        """Names are compared letter for letter, and one that no column has is null."""
        fields = self._fields(element)
        if element.kind == "vertex" and self.names_the_id(name):
            name = fields.names[self.schema.id]
        if name not in fields.names:
            near = listing(nearest(name, fields.names))
            self.lacks(f"no {element.kind} has the property {name!r}; the nearest are {near}")
            return null()
        found = self.column(element, fields.names.index(name))
        if doubt := doubt_of(fields[name]):
            if doubt.is_cut:
                raise Refusal(doubt.message)
            return replace(found, type=replace(found.type, doubt=doubt.message))
        if found.kind == "integer" and (known := self.catalog.field(element.side, 0, name)):
            return replace(found, bounds=known.bounds)
        return temporal.of_interval(found) if isinstance(fields[name].dataType, t.DayTimeIntervalType) else found

    def properties(self, element: Value) -> dict[str, Value]:
        """Those that are not its id, its ends or its label."""
        schema, is_vertex = self.schema, element.kind == "vertex"
        ids = schema.identity if is_vertex else (schema.src, schema.dst)
        structural = (*ids, schema.vertex_label if is_vertex else schema.edge_label)
        names = (name for at, name in enumerate(self._fields(element).names) if at not in structural)
        return {name: self.property_of(element, name) for name in names}

    def row(self, element: Value) -> Value:
        def whole(element: Value) -> Value:
            return unless_null(struct({name: self.column(element, at) for at, name in enumerate(names)}), element)

        names = self._fields(element).names
        return once(whole, element)

    def label(self, element: Value) -> Value:
        """Its one label as text or, if vertices have several, their list."""
        at = self.schema.vertex_label if element.kind == "vertex" else self.schema.edge_label
        if at is None:
            return null(STRING)
        found = self.column(element, at)
        is_binary = not is_collated(self._fields(element)[at].dataType)
        if element.kind == "vertex" and self.schema.has_label_sets:
            return found if is_binary else Value(f"CAST({found} AS ARRAY<STRING>)", found.type)
        return found if found.kind == "string" and is_binary else Value(f"CAST({found} AS STRING)", STRING)

    def labels(self, vertex: Value) -> Value:
        label = self.label(vertex)
        every = f"coalesce({label}, array())" if label.kind == "list" else array([label]).sql
        return unless_null(Value(f"array_distinct(array_compact({every}))", list_of(STRING)), vertex)

    def has_labels(self, element: Value, labels: Labels, strict: bool) -> Value:
        """If it need not be `strict`, it may be null where it should be false."""
        label = self.label(element)
        test = "array_contains({}, {})" if label.kind == "list" else "{} = {}"
        choices = (
            " AND ".join(test.format(label, sql_text(wanted)) for wanted in required(choice)) for choice in labels or ()
        )
        found = truth("(" + " OR ".join(choices) + ")")
        return unless_null(truth(f"coalesce({found}, false)"), element) if strict else found

    def id(self, element: Value) -> Value:
        """Ids of different labels may be equal in a typed graph, so there it is the key."""
        has_id = element.kind == "vertex" and not self.schema.typed
        return self.column(element, self.schema.id) if has_id else identity(element)

    def element_id(self, element: Value) -> Value:
        parts = [self.column(element, at) for at in self.schema.identity] if element.kind == "vertex" else []
        texts = [f"CAST({part} AS STRING)" for part in parts or [identity(element)]]
        return Value("concat(" + f", {scalar(':')}, ".join(texts) + ")", STRING)

    def new(self, kind: str, keys_are_unique: bool) -> Type:
        """Where two ids may have one key, a vertex keeps its id too, which tells their groups apart."""
        made = Type(kind)
        made.shape.columns.update(() if keys_are_unique or kind == "edge" else self.schema.identity)
        return made
