"""A graph as a document gives it: a dict for each vertex and edge."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from stwig_spark.errors import GraphDataError
from stwig_spark.sides import Side
from stwig_spark.storage.tables.foreign import attributes_beside, networkx_records, table_of_records

Record = dict[str, Any]
_ENDS = ("src", "dst")


def number_or_text(text: str) -> int | float | str:
    if re.fullmatch(r"0|-?[1-9][0-9]*", text):
        return int(text)
    return float(text) if re.fullmatch(r"[+-]?(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][+-]?\d+)?", text) else text


@dataclass
class Document:
    vertices: list[Record] = field(default_factory=list)
    edges: list[Record] = field(default_factory=list)
    directions: set[bool] = field(default_factory=set)  # of its edges
    # By whether they are of vertices: the columns that it declares, with their Spark types.
    declared: Mapping[Side, Mapping[str, str]] = field(default_factory=lambda: {side: {} for side in Side})

    @staticmethod
    def of_networkx(graph: Any, ids: Mapping[Any, Any] | None = None) -> Document:
        return Document(*networkx_records(graph, ids or {node: node for node in graph}), {graph.is_directed()})

    def add_vertex(self, id: Any, attributes: Mapping[str, Any]) -> None:
        self.vertices.append(attributes_beside({"id": id}, attributes))

    def add_edge(self, source: Any, target: Any, attributes: Mapping[str, Any], directed: bool) -> None:
        self.edges.append(attributes_beside({"src": source, "dst": target}, attributes))
        self.directions.add(directed)

    def _id_cells(self) -> Iterable[tuple[Record, str]]:
        yield from ((row, "id") for row in self.vertices)
        yield from ((row, end) for row in self.edges for end in _ENDS)

    def is_directed(self, path: str) -> bool:
        if len(self.directions) > 1:
            raise GraphDataError(f"{path} mixes directed and undirected edges; choose with directed=")
        return False not in self.directions

    def tables(self, spark: Any) -> tuple[Any, Any]:
        """Ids are integers if all of them are spelled as such."""
        are_integers = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", str(row[name])) for row, name in self._id_cells())
        for row, name in self._id_cells():
            row[name] = int(row[name]) if are_integers else str(row[name])
        id_type = "long" if are_integers else "string"
        return (
            table_of_records(spark, self.vertices, {"id": id_type, **self.declared[Side.VERTEX]}),
            table_of_records(spark, self.edges, {**dict.fromkeys(_ENDS, id_type), **self.declared[Side.EDGE]}),
        )
