"""A graph, and a few of its matches, for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stwig_spark.blocks.summary import EDGE_FOLD
from stwig_spark.display.pictures import Arc, Node, Sketch, draw
from stwig_spark.display.tables import html_panel, html_table
from stwig_spark.engine.state import GraphState
from stwig_spark.pattern.model import Pattern
from stwig_spark.settings import format_bytes
from stwig_spark.tables.schema import GraphSchema
from stwig_spark.text import printable

_LABELS_SHOWN = 10


def graph_text(state: GraphState) -> str:
    if not state.is_built:
        return f"<Graph, {'closed' if state.closed else 'not built yet'}>"
    return "<Graph: " + ", ".join(f"{value} {name}" for name, value in _sizes(state)[:3]) + ">"


def _sizes(state: GraphState) -> list[tuple[str, str]]:
    built = state.built
    return [
        ("vertices", f"{state.statistics.vertex_total:,}"),
        ("edges" if state.schema.directed else "undirected edges", f"{built.summary.edges:,}"),
        ("partitions", str(built.layout.partitions)),
        ("size", format_bytes(built.summary.size)),
        *([("indexes", ", ".join(built.indexes))] if built.indexes else []),
    ]


def _label_table(kind: str, labels: Sequence[str], counts: np.ndarray | None) -> str:
    if not labels:
        return ""
    if counts is None:
        rows = [[label, ""] for label in labels[:_LABELS_SHOWN]]
    else:
        commonest = [code for code in np.argsort(-counts, kind="stable")[:_LABELS_SHOWN] if counts[code]]
        rows = [[labels[code - 1] if code else "(none)", f"{int(counts[code]):,}"] for code in commonest]
    more = [[f"and {len(labels) - _LABELS_SHOWN:,} more", ""]] if len(labels) > _LABELS_SHOWN else []
    return html_table([f"{kind} label", "count"], rows + more)


def graph_html(state: GraphState) -> str:
    if state.closed:
        return html_table(None, [[graph_text(state)]])
    built = state.built
    summary, exact = built.summary, len(built.edge_labels) < EDGE_FOLD
    edge_counts = np.bincount(summary.triples % EDGE_FOLD, summary.triple_counts) if exact else None
    labels = (
        _label_table("vertex", built.vertex_labels, summary.label_counts),
        _label_table("edge", built.edge_labels, edge_counts),
    )
    return html_panel([html_table(None, _sizes(state)), *labels])


@dataclass(frozen=True, repr=False)
class Drawing:
    """Matches drawn on their vertices, each in its own colour. `svg` is the picture."""

    svg: str
    description: str

    def __repr__(self) -> str:
        return self.description

    def _repr_html_(self) -> str:
        return self.svg


def draw_matches(schema: GraphSchema, pattern: Pattern, rows: Sequence[Any]) -> Drawing:
    """`rows` have attributes. A vertex that several matches share is drawn once."""
    numbers: dict[Any, int] = {}
    nodes: list[Node] = []
    arcs: dict[Any, Arc] = {}
    for colour, row in enumerate(rows):
        places = []
        for at, vertex in enumerate(pattern.vertices):
            found = row[vertex.name] if vertex.name else None
            key = (colour, at, None) if found is None else tuple(found[column] for column in schema.identity)
            if key not in numbers:
                numbers[key] = len(nodes)
                label = None if found is None or schema.vertex_label is None else found[schema.vertex_label]
                name = "" if found is None else str(found[schema.id])
                nodes.append(Node(name, "" if label is None else str(label), colour, faint=found is None))
            places.append(numbers[key])
        for edge in pattern.edges:
            ends, caption = (places[edge.source], places[edge.target]), "|".join(edge.labels or ())
            arcs.setdefault((ends, caption), Arc(*ends, edge.directed, caption, bool(edge.hops), colour))
    svg = draw(Sketch(tuple(nodes), tuple(arcs.values()))) if nodes else "<p>No matches.</p>"
    return Drawing(svg, printable(f"<Drawing of {len(rows)} matches of {pattern}>"))
