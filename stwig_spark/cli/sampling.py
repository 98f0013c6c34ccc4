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

    def labelled(rows: Iterable[Any]) -> dict[Any, Any]:
        def identity(row: Any) -> Any:
            return tuple(row[at] for at in schema.identity) if schema.typed else row[schema.id]

        def label(row: Any) -> Any:
            held = None if schema.vertex_label is None else row[schema.vertex_label]
            return min(filter(None, held or ()), default=None) if schema.has_label_sets else held

        return {identity(row): label(row) for row in rows}

    def neighbours(vertex: Any) -> dict[Any, Any]:
        question = Question.of(bind.match, "(a)--(b)", Options(seeds={"a": [vertex]}, attributes=True))
        return labelled(row.b for row in answer(graph, question).collect())

    if kind == "random":
        labels = tuple(graph.catalog.vertex_codes) or (None,)
        edges = min(2 * size, size * (size - 1) // 2) if edges is None else edges
        return (random_query(rng, labels, size, edges) for _ in range(count))
    shuffled = sql.xxhash64(sql.lit(rng.getrandbits(31)), *(column(schema.vertex.names[at]) for at in schema.identity))
    starts = labelled(graph.table(Side.VERTEX).orderBy(shuffled).limit(_STARTS).collect())
    return (depth_first_query(rng, starts, neighbours, size) for _ in range(count))
