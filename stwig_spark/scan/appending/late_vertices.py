"""Matches that need no new edge, but the row of a vertex that had only been an end."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.execution.actions import answer
from stwig_spark.scan.config import MARKER, Watch
from stwig_spark.scan.identity import HIDDEN, Identified
from stwig_spark.scan.questions import deciding_columns, without_marker
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.tables.evolution import converted, is_flat
from stwig_spark.storage.tables.schema import column


def reads_vertices(watch: Watch, graph: GraphState) -> bool:
    return len(deciding_columns(watch, graph.schema)[Side.VERTEX]) > 1


def gained_matches(watch: Watch, now: GraphState, before: BuiltState, last_run: int) -> Any:
    """All that hold now, but for those that held among the edges up to the pattern's last run."""
    schema, earlier = now.schema, set(before.schema.edge.names)
    edges = [field.name for field in schema.edge if is_flat(field.dataType) and field.name in earlier]
    columns = {Side.VERTEX: [schema.vertex[schema.id].name], Side.EDGE: edges}
    asked = Identified(watch, columns)
    matches = answer(now, asked.question(schema, MARKER))
    identity = t.StructType([matches.schema[one.column] for one in asked.bound])
    # Any of an occurrence's rows may have stood for it.
    unbroken = Identified(watch, columns, unique=False)

    def held(new_edges: str | None) -> Any:
        return converted(answer(before, unbroken.question(before.schema, MARKER, new_edges)), identity)

    reported = held(None).subtract(held(f"{MARKER} > {last_run}")).select(sql.struct("*").alias(HIDDEN))
    gained = matches.join(reported, sql.struct(*identity.names) == sql.col(HIDDEN), "left_anti")
    shown = gained.select(*(column(name) for name in gained.columns if not name.startswith(HIDDEN)))
    return shown if watch.query else without_marker(shown, MARKER)
