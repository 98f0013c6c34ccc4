"""A graph's tables for a notebook: a diagram of its labels and edges, and their properties."""

from __future__ import annotations

from stwig_spark.display import Arc, Node, Sketch, draw, html_table
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema

_MOST_PROPERTIES = 12


def schema_html(schema: GraphSchema) -> list[str]:
    """Nothing for a graph that does not know its tables."""
    if not schema.knows_tables:
        return []
    nodes = (
        Node("", ", ".join(table.labels), at, faint=not table.has_rows) for at, table in enumerate(schema.vertex_tables)
    )
    arcs = (
        Arc(table.ends[0].table, table.ends[1].table, schema.directed, ", ".join(table.labels))
        for table in schema.edge_tables
    )
    rows = []
    for table in (table for side in Side for table in schema.tables(side)):
        names = [name for name, _ in table.properties]
        shown = [
            *names[:_MOST_PROPERTIES],
            *([f"and {len(names) - _MOST_PROPERTIES} more"] if names[_MOST_PROPERTIES:] else []),
        ]
        rows.append(
            [
                ", ".join(table.labels),
                table.name if table.has_rows else "",
                ", ".join(table.key_names),
                ", ".join(shown),
            ]
        )
    return [draw(Sketch(tuple(nodes), tuple(arcs))), html_table(["label", "table", "key", "properties"], rows)]
