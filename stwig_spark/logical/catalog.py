"""What the planner knows of a graph: its columns, their ranges, and its labels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from stwig_spark.blocks.layout import column_name
from stwig_spark.blocks.segments import BuiltGraph
from stwig_spark.blocks.selection import LabelCodes
from stwig_spark.blocks.summary import Range, Summary
from stwig_spark.errors import GraphDataError, listing
from stwig_spark.logical.linear import Field
from stwig_spark.pattern.elements import Labels
from stwig_spark.physical.query import Operand
from stwig_spark.tables.schema import GraphSchema, find_name


def label_codes(labels: Iterable[str]) -> dict[str, int]:
    """From 1, since 0 is "no label"."""
    return {label: code for code, label in enumerate(labels, 1)}


class Ranges(NamedTuple):
    """As much of a `Summary` as planning needs."""

    vertex_ranges: Mapping[str, Range]
    edge_ranges: Mapping[str, Range]


@dataclass(frozen=True, eq=False)
class Catalog:
    schema: GraphSchema
    summary: Summary | Ranges
    vertex_codes: Mapping[str, int]
    edge_codes: Mapping[str, int]
    time_zone: Callable[[], str]  # the session's, which its user may change between two queries

    @staticmethod
    def of(graph: BuiltGraph, schema: GraphSchema, time_zone: Callable[[], str]) -> Catalog:
        vertex_codes, edge_codes = label_codes(graph.vertex_labels), label_codes(graph.edge_labels)
        return Catalog(schema, graph.summary, vertex_codes, edge_codes, time_zone)

    def codes(self, of_vertex: bool, labels: Labels) -> LabelCodes:
        known = self.vertex_codes if of_vertex else self.edge_codes
        return None if labels is None else tuple(sorted(known[label] for label in labels if label in known))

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
