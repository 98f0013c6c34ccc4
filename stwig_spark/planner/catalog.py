"""What the planner knows of a graph: its columns, their ranges, and its labels."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.language.labels import Labels, required, single
from stwig_spark.planner.linear import Field
from stwig_spark.planner.physical.query import Operand
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import NO_KEYS
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.blocks.selection import LabelCodes
from stwig_spark.storage.blocks.summary import Range, Summary
from stwig_spark.storage.tables.schema import GraphSchema, find_name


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
    time_zone: Callable[[], str]  # the session's, which its user may change between two queries
    seeds: Callable[[tuple[Any, ...]], Seeds] | None = None  # for ids; the same ones give the same object
    # Whether no two edges have the same ends: in the same direction or, given True, in either.
    is_simple: Callable[[bool], bool] | None = None
    is_ansi: Callable[[], bool] = lambda: True  # if the session is not, its integers wrap round

    @staticmethod
    def of(graph: BuiltGraph, schema: GraphSchema, time_zone: Callable[[], str]) -> Catalog:
        codes = codes_by_label(graph.vertex_labels, schema.has_label_sets), codes_by_label(graph.edge_labels)
        return Catalog(schema, graph.summary, *codes, time_zone)

    @staticmethod
    def of_schema(schema: GraphSchema) -> Catalog:
        """Enough to bind a query and so check it, but not to plan it."""
        return Catalog(schema, Ranges({}, {}), {}, {}, lambda: "UTC", lambda ids: Seeds(NO_KEYS))

    @property
    def is_built(self) -> bool:
        """If not, it knows only the labels that it was asked for, and two ids may yet prove to share a key."""
        return isinstance(self.summary, Summary)

    def codes(self, side: Side, labels: Labels) -> LabelCodes:
        if labels is None:
            return None
        known = self.vertex_codes if side is Side.VERTEX else self.edge_codes
        having = (set.intersection(*(known.get(label, set()) for label in required(choice))) for choice in labels)
        return tuple(sorted(set().union(*having)))

    def seeds_for(self, labels: Labels, ids: Iterable[Any]) -> Seeds:
        """Of a vertex with these labels, which a typed graph needs."""
        assert self.seeds
        given = tuple(id_ for id_ in ids if id_ is not None)
        return self.seeds(tuple(product(single(labels), given)) if self.schema.typed else given)

    def column(self, side: Side, name: str, context: str) -> int:
        names = self.schema.fields(side).names
        if (at := find_name(name, names)) is None:
            raise GraphDataError(f"{context}: the {side} have no column {name!r}; they have {listing(names)}")
        return at

    def field(self, side: Side, element: int, name: str) -> Field | None:
        fields, summary = self.schema.fields(side), self.summary
        if (at := find_name(name, fields.names)) is None:
            return None
        bounds = (summary.vertex_ranges if side is Side.VERTEX else summary.edge_ranges).get(column_name(at))
        return Field(Operand(element, at), fields[at].dataType, bounds)
