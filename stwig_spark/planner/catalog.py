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
from stwig_spark.storage.blocks.arrays import NO_KEYS
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.blocks.selection import LabelCodes
from stwig_spark.storage.blocks.summary import Range, Summary
from stwig_spark.storage.tables.schema import GraphSchema, find_name


def label_codes(labels: Iterable[str]) -> dict[str, int]:
    """From 1, since 0 is "no label"."""
    return {label: code for code, label in enumerate(labels, 1)}


def codes_by_label(labels: Iterable[str]) -> dict[str, set[int]]:
    return {label: {code} for label, code in label_codes(labels).items()}


class Ranges(NamedTuple):
    """As much of a `Summary` as planning needs."""

    vertex_ranges: Mapping[str, Range]
    edge_ranges: Mapping[str, Range]


def codes_by_member(label_sets: Iterable[str]) -> tuple[dict[str, set[int]], frozenset[str]]:
    """For each label, the codes of the sets that have it; and which of those labels are only the names of sets.

    A set also answers to what 0.1 called it: `[A, B]`.
    """
    found: dict[str, set[int]] = {}
    held: set[str] = set()
    for text, code in label_codes(label_sets).items():
        members = json.loads(text)
        labels = [own for own in members if own is not None]
        held.update(labels)
        for label in (*labels, "[" + ", ".join("null" if own is None else own for own in members) + "]"):
            found.setdefault(label, set()).add(code)
    return found, frozenset(found.keys() - held)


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
    set_names: frozenset[str] = frozenset()  # among `vertex_codes`, but never offered to a user
    is_ansi: Callable[[], bool] = lambda: True  # if the session is not, its integers wrap round

    @staticmethod
    def of(graph: BuiltGraph, schema: GraphSchema, time_zone: Callable[[], str]) -> Catalog:
        labels, edge_codes = graph.vertex_labels, codes_by_label(graph.edge_labels)
        if not schema.has_label_sets:
            return Catalog(schema, graph.summary, codes_by_label(labels), edge_codes, time_zone)
        vertex_codes, set_names = codes_by_member(labels)
        return Catalog(schema, graph.summary, vertex_codes, edge_codes, time_zone, set_names=set_names)

    @staticmethod
    def of_schema(schema: GraphSchema) -> Catalog:
        """Enough to bind a query and so check it, but not to plan it."""
        return Catalog(schema, Ranges({}, {}), {}, {}, lambda: "UTC", lambda ids: Seeds(NO_KEYS))

    @property
    def is_built(self) -> bool:
        """If not, it knows only the labels that it was asked for, and two ids may yet prove to share a key."""
        return isinstance(self.summary, Summary)

    def codes(self, of_vertex: bool, labels: Labels) -> LabelCodes:
        if labels is None:
            return None
        known = self.vertex_codes if of_vertex else self.edge_codes
        having = (set.intersection(*(known.get(label, set()) for label in required(choice))) for choice in labels)
        return tuple(sorted(set().union(*having)))

    def seeds_for(self, labels: Labels, ids: Iterable[Any]) -> Seeds:
        """Of a vertex with these labels, which a typed graph needs."""
        assert self.seeds
        given = tuple(own for own in ids if own is not None)
        return self.seeds(tuple(product(single(labels), given)) if self.schema.typed else given)

    def column(self, of_vertex: bool, name: str, context: str) -> int:
        names = self.schema.fields(of_vertex).names
        if (at := find_name(name, names)) is None:
            kind = "vertices" if of_vertex else "edges"
            raise GraphDataError(f"{context}: the {kind} have no column {name!r}; they have {listing(names)}")
        return at

    def field(self, of_vertex: bool, element: int, name: str) -> Field | None:
        fields, summary = self.schema.fields(of_vertex), self.summary
        if (at := find_name(name, fields.names)) is None:
            return None
        bounds = (summary.vertex_ranges if of_vertex else summary.edge_ranges).get(column_name(at))
        return Field(Operand(element, at), fields[at].dataType, bounds)
