"""What the planner knows of a graph: its columns, their ranges, and its labels."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from stwig_spark.errors import GraphDataError, PatternError, listing
from stwig_spark.language.elements import Edge, Negation, Tables, Vertex
from stwig_spark.language.labels import required, single
from stwig_spark.planner.linear import Field
from stwig_spark.planner.physical.query import Operand
from stwig_spark.planner.possible_tables import tables_with
from stwig_spark.planner.zones import UTC, Zone
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import NO_KEYS
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.blocks.selection import LabelCodes
from stwig_spark.storage.blocks.summary import Range, Summary
from stwig_spark.storage.tables.properties import column_named, readable_columns, why_no_property
from stwig_spark.storage.tables.schema import GraphSchema


def codes_by_label(labels: Iterable[str], are_sets: bool = False) -> dict[str, set[int]]:
    """From 1, since 0 is "no label". With sets of labels, as JSON, each label has the codes of those that it is in."""
    found: dict[str, set[int]] = {}
    for code, text in enumerate(labels, 1):
        for label in json.loads(text) if are_sets else [text]:
            if label is not None:
                found.setdefault(label, set()).add(code)
    return found


class Ranges(NamedTuple):
    """As much of a `Summary` as planning needs."""

    vertex_ranges: Mapping[str, Range]
    edge_ranges: Mapping[str, Range]


@dataclass(frozen=True, eq=False)
class Catalog:
    schema: GraphSchema
    summary: Summary | Ranges
    vertex_codes: Mapping[str, set[int]]  # per label, those of the vertices that have it
    edge_codes: Mapping[str, set[int]]
    time_zone: Callable[[], Zone]  # the session's, which its user may change between two queries
    seeds: Callable[[tuple[Any, ...], Tables], Seeds] | None = None  # for ids; the same ones give the same object
    # Whether no two edges have the same ends: in the same direction or, given True, in either.
    is_simple: Callable[[bool], bool] | None = None
    is_unique: Callable[[Tables, int], bool] | None = None  # whether every edge of these tables has its own value there
    keys: Callable[[Any], Any] | None = None  # of an array of names, in a graph whose results have those for keys
    is_ansi: Callable[[], bool] = lambda: True  # if the session is not, its integers wrap round

    @staticmethod
    def of(graph: BuiltGraph, schema: GraphSchema, time_zone: Callable[[], Zone]) -> Catalog:
        codes = codes_by_label(graph.vertex_labels, schema.has_label_sets), codes_by_label(graph.edge_labels)
        return Catalog(schema, graph.summary, *codes, time_zone)

    @staticmethod
    def of_schema(schema: GraphSchema) -> Catalog:
        """Enough to bind a query and so check it, but not to plan it."""
        vertex_codes, edge_codes = (
            codes_by_label(dict.fromkeys(one.tag for one in schema.tables(side))) for side in Side
        )
        return Catalog(schema, Ranges({}, {}), vertex_codes, edge_codes, lambda: UTC, lambda *_: Seeds(NO_KEYS))

    @property
    def is_built(self) -> bool:
        """If not, it knows only the labels that it was asked for, and two ids may yet prove to share a key."""
        return isinstance(self.summary, Summary)

    def codes(self, element: Vertex | Edge | Negation) -> LabelCodes:
        side, labels = Side.VERTEX if isinstance(element, Vertex) else Side.EDGE, element.labels
        if self.schema.knows_tables:
            tables = tables_with(self.schema, side, labels) if element.tables is None else element.tables
            are_all = len(tables) == len(self.schema.tables(side))
            labels = None if are_all else tuple(table.tag for table in self.schema.tables(side, tables))
        if labels is None:
            return None
        known = self.vertex_codes if side is Side.VERTEX else self.edge_codes
        having = (set.intersection(*(known.get(label, set()) for label in required(choice))) for choice in labels)
        return tuple(sorted(set().union(*having)))

    def seeds_for(self, vertex: Vertex, ids: Iterable[Any]) -> Seeds:
        """In a typed graph they are keys, in any of the vertex's tables."""
        assert self.seeds
        given = tuple(id_ for id_ in ids if id_ is not None)
        tags = [table.tag for table in self.schema.tables(Side.VERTEX, vertex.tables)] or single(vertex.labels)
        return self.seeds(tuple(product(tags, given)) if self.schema.typed else given, None)

    def column(self, side: Side, tables: Tables, name: str, context: str) -> int:
        columns = readable_columns(self.schema, side, tables)
        if (at := column_named(name, columns)) is not None:
            return at
        if self.schema.knows_tables:
            raise PatternError(f"{context}: {why_no_property(self.schema, side, tables, name)}")
        raise GraphDataError(f"{context}: the {side} have no column {name!r}; they have {listing(columns)}")

    def field(self, side: Side, element: int, column: int) -> Field:
        bounds = (self.summary.vertex_ranges if side is Side.VERTEX else self.summary.edge_ranges).get(
            column_name(column)
        )
        return Field(Operand(element, column), self.schema.fields(side)[column].dataType, bounds)
