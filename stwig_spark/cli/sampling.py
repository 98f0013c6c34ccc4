"""The query generators, fed from a graph on Spark."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.execution.actions import answer
from stwig_spark.language.pattern import Pattern
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.question import Question
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.generated.queries import depth_first_query, random_query
from stwig_spark.storage.tables.schema import column

_STARTS = 1000


def sample_queries(
    graph: BuiltState, rng: random.Random, kind: str, count: int, size: int, edges: int | None
) -> Iterator[Pattern]:
    schema = graph.schema

    id_at, label_at = (
        (1, 0 if schema.knows_tables else schema.vertex_label) if schema.typed else (schema.id, schema.vertex_label)
    )
    first_labels = {table.tag: table.labels[0] for table in schema.vertex_tables}

    def labelled(rows: Iterable[Any]) -> dict[Any, Any]:
        def label(row: Any) -> Any:
            held: Any = None if label_at is None else row[label_at]
            return (
                min(filter(None, held or ()), default=None) if schema.has_label_sets else first_labels.get(held, held)
            )

        return {tuple(row[:2]) if schema.typed else row[id_at]: label(row) for row in rows if row[id_at] is not None}

    def neighbours(vertex: Any) -> dict[Any, Any]:
        if schema.is_declared:
            query = "MATCH (a)--(b) WHERE elementId(a) = $a RETURN elementId(b)"
            found = answer(graph, Question.of_query(query, schema, {"a": ":".join(vertex)})).collect()
            return labelled(row[0].split(":", 1) for row in found if row[0])
        question = Question.of(bind.match, "(a)--(b)", Options(seeds={"a": [vertex]}, attributes=True))
        return labelled(row.b for row in answer(graph, question).collect())

    if kind == "random":
        labels = tuple(first_labels.values() or graph.catalog.vertex_codes) or (None,)
        edges = min(2 * size, size * (size - 1) // 2) if edges is None else edges
        return (random_query(rng, labels, size, edges) for _ in range(count))
    vertices = graph.table(Side.VERTEX)
    identity = vertices.columns[:2] if schema.typed else [vertices.columns[id_at]]
    shuffled = sql.xxhash64(sql.lit(rng.getrandbits(31)), *map(column, identity))
    starts = labelled(vertices.orderBy(shuffled).limit(_STARTS).collect())
    return (depth_first_query(rng, starts, neighbours, size) for _ in range(count))
