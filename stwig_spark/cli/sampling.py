"""The query generators, fed from a graph on Spark."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.graph import Graph
from stwig_spark.language.pattern import Pattern
from stwig_spark.sources.generated.queries import depth_first_query, random_query
from stwig_spark.storage.tables.schema import column

_STARTS = 1000


def sample_queries(
    graph: Graph, rng: random.Random, kind: str, count: int, size: int, edges: int | None
) -> Iterator[Pattern]:
    schema = graph._state.schema

    def labelled(rows: Iterable[Any]) -> dict[Any, Any]:
        def identity(row: Any) -> Any:
            return tuple(row[at] for at in schema.identity) if schema.typed else row[schema.id]

        def label(row: Any) -> Any:
            held = None if schema.vertex_label is None else row[schema.vertex_label]
            return min(filter(None, held or ()), default=None) if schema.has_label_sets else held

        return {identity(row): label(row) for row in rows}

    def neighbours(vertex: Any) -> dict[Any, Any]:
        return labelled(row.b for row in graph.match("(a)--(b)", seeds={"a": [vertex]}, attributes=True).collect())

    if kind == "random":
        catalog = graph._whole.catalog
        labels = tuple(own for own in catalog.vertex_codes if own not in catalog.set_names) or (None,)
        edges = min(2 * size, size * (size - 1) // 2) if edges is None else edges
        return (random_query(rng, labels, size, edges) for _ in range(count))
    shuffled = sql.xxhash64(sql.lit(rng.getrandbits(31)), *(column(schema.vertex.names[at]) for at in schema.identity))
    starts = labelled(graph.vertices.orderBy(shuffled).limit(_STARTS).collect())
    return (depth_first_query(rng, starts, neighbours, size) for _ in range(count))
