"""A query that needs a built graph: one is built for it alone, of just the rows and columns that it can use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyspark.sql import types as t

from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.lazy.profiles import Survey
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.request import Request, Role
from stwig_spark.storage.builds import build, build_on_driver
from stwig_spark.storage.tables.schema import GraphSchema

_SOURCE_PER_DRIVER_MEMORY = 1 / 8  # files are compressed, and a graph holds each edge twice
_BYTES_PER_ROW = 128
_ROWS_OF_UNKNOWN_SIZE = 20_000


def whole_if_small(runtime: ClusterRuntime, source: Source) -> GraphState | None:
    """A small source is read once, and built in this process with no Python worker."""
    memory, sizes = runtime.settings.driver_memory, list(source.sizes.values())
    if not memory or sum(size or 0 for size in sizes) > memory * _SOURCE_PER_DRIVER_MEMORY:
        return None
    most = min(memory // _BYTES_PER_ROW, _ROWS_OF_UNKNOWN_SIZE if None in sizes else memory)
    found = build_on_driver(runtime, source.schema, source.vertices, source.edges, most)
    return GraphState.of_built(found[0], source.schema, copy=found[1]) if found else None


def _with_columns(schema: GraphSchema, used: Mapping[bool, list[int]]) -> GraphSchema:
    sides = {"id": True, "vertex_label": True, "src": False, "dst": False, "edge_label": False}
    places = {name: used[side].index(at) for name, side in sides.items() if (at := getattr(schema, name)) is not None}
    vertex, edge = (t.StructType([schema.fields(side)[at] for at in used[side]]) for side in (True, False))
    return replace(schema, vertex=vertex, edge=edge, **places)  # type: ignore[arg-type]


def narrowed_graph(survey: Survey, used: Mapping[bool, list[int]]) -> GraphState:
    runtime, selections, schema = survey.runtime, survey.selections, _with_columns(survey.source.schema, used)
    roles = {
        True: [Role(1, number, (None,)) for number in range(len(selections.of[True]))],
        False: [survey.role(1, use) for use in sorted(selections.uses, key=repr)],
    }
    tables: dict[bool, Any] = {True: None}
    for side in survey.source.tables:
        scan = survey.spark_scan(side, "the query needs a built graph" * (side in survey.source.parquet))
        tables[side] = scan.narrowed(Request(survey.keying, roles[side], used[side], survey.key_sets))
    survey.trace.note(built="a graph of the rows and columns that this query can use")
    has_all_vertices = any(selection.takes_all for selection in selections.of[True])
    built = build(runtime, schema, tables[True], tables[False], warns_of_dangling=has_all_vertices)
    return GraphState.of_built(built, schema)
