"""A graph's sizes and labels, for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from stwig_spark.display import html_panel, html_table
from stwig_spark.settings import format_bytes
from stwig_spark.storage.blocks.summary import EDGE_FOLD

if TYPE_CHECKING:
    from stwig_spark.sources.built.state import BuiltState

_LABELS_SHOWN = 10


def graph_text(state: BuiltState) -> str:
    if not state.is_built:
        return f"<Graph, {'closed' if state.closed else 'not built yet'}>"
    return "<Graph: " + ", ".join(f"{value} {name}" for name, value in _sizes(state)[:3]) + ">"


def _sizes(state: BuiltState) -> list[tuple[str, str]]:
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


def graph_html(state: BuiltState) -> str:
    built = state.built
    summary, exact = built.summary, len(built.edge_labels) < EDGE_FOLD
    edge_counts = np.bincount(summary.triples % EDGE_FOLD, summary.triple_counts) if exact else None
    labels = (
        _label_table("vertex", built.vertex_labels, summary.label_counts),
        _label_table("edge", built.edge_labels, edge_counts),
    )
    return html_panel([html_table(None, _sizes(state)), *labels])
