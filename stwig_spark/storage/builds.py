"""From users' tables to a built graph, or to one more segment of one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from stwig_spark import limits
from stwig_spark.errors import GraphDataError, SourceChanged, warn
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Persisted, Runtime, Stage
from stwig_spark.storage.blocks.segments import BuiltGraph, KeyCollision, add_segment
from stwig_spark.storage.tables.intake import CountedTable, collect_rows, count_rows
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.snapshots import snapshot

Counted = tuple[CountedTable, CountedTable]  # the vertices and the edges

# Measured at the peak of a build, with both of an edge's halves.
_BUILD_BYTES_PER_EDGE = 240
_BUILD_BYTES_PER_VERTEX = 100
_LEAST_BUILD_MEMORY = 32 << 20
_MOST_SALTS = 64


def _with_rows(built: BuiltGraph, schema: GraphSchema, rows: Counted, warns_of_dangling: bool = True) -> BuiltGraph:
    vertices, edges = rows
    vertex_labels = tuple(dict.fromkeys((*built.vertex_labels, *vertices.labels)))
    edge_labels = tuple(dict.fromkeys((*built.edge_labels, *edges.labels)))
    if len(vertex_labels) + len(edge_labels) > limits.LABELS:
        raise GraphDataError(f"a graph may have {limits.LABELS:,} labels")
    built = replace(built, vertex_labels=vertex_labels, edge_labels=edge_labels)
    built, dangling = add_segment(built, vertices.rows, edges.rows, schema.implied)
    left_out = {
        "vertices with a null id": vertices.nulls,
        "edges with a null end": edges.nulls,
        "edges with an end that is not among the vertices": dangling * warns_of_dangling,
    }
    if any(left_out.values()):
        try:
            warn("left out " + ", ".join(f"{number:,} {what}" for what, number in left_out.items() if number))
        except Warning:
            built.runtime.release([built.segments[-1].blocks])
            raise
    return built


def _partitions(runtime: Runtime, schema: GraphSchema, rows: Counted) -> int:
    settings, cores = runtime.settings, runtime.parallelism
    vertices, edges = rows
    vertex_width, edge_width = (4 * sum(map(guessed_width, fields)) for fields in (schema.vertex, schema.edge))
    size = vertices.rows.length * (_BUILD_BYTES_PER_VERTEX + vertex_width)
    size += edges.rows.length * (_BUILD_BYTES_PER_EDGE + 2 * edge_width - 128)
    per_core = -(-size // max(settings.task_memory, _LEAST_BUILD_MEMORY) // cores)
    return settings.partitions or min(max(per_core, 1) * cores, limits.PARTITIONS)


def _from_one_version(
    runtime: ClusterRuntime, schema: GraphSchema, tables: Sequence[Any], make: Callable[[Counted], BuiltGraph]
) -> BuiltGraph:
    """Most input is the same at every read, so only input that proves not to be is copied first."""

    def counted(tables: Sequence[Any]) -> Counted:
        return runtime.run("count rows and labels", lambda: count_rows(schema, *tables))

    with runtime.running("find the tables' versions"):
        tables = [None if table is None else runtime.pinned(table) for table in tables]
    rows = counted(tables)
    with suppress(SourceChanged):
        return make(rows)
    copies: list[Persisted] = []
    try:
        for side, table in enumerate(tables):
            if table is not None:
                tables[side], copy = snapshot(runtime, table, _partitions(runtime, schema, rows))
                copies.append(copy)
        built = make(counted(tables))
    except BaseException:
        runtime.release(copies)
        raise
    for copy in copies:
        runtime.lend(copy)
    return built


def with_batch(
    runtime: ClusterRuntime, built: BuiltGraph, schema: GraphSchema, vertices: Any, edges: Any
) -> BuiltGraph:
    return _from_one_version(runtime, schema, (vertices, edges), partial(_with_rows, built, schema))


def build(
    runtime: ClusterRuntime,
    schema: GraphSchema,
    vertices: Any,
    edges: Any,
    first_salt: int = 0,
    warns_of_dangling: bool = True,
    partitions: int | None = None,
) -> BuiltGraph:
    runtime.ready_kernels()
    make = partial(_salted, runtime, schema, first_salt, warns_of_dangling, partitions=partitions)
    return _from_one_version(runtime, schema, (vertices, edges), make)


def build_on_driver(
    runtime: ClusterRuntime, schema: GraphSchema, vertices: Any, edges: Any, most_rows: int
) -> tuple[BuiltGraph, BuiltGraph] | None:
    """The graph as the executors would get it if a stage needed it, and the driver's own. None if it has more rows."""
    rows = runtime.run("read a small source", lambda: collect_rows(schema, vertices, edges, most_rows))
    if rows is None:
        return None
    local = DriverRuntime(runtime.settings, runtime.parallelism)
    built = _salted(local, schema, 0, True, rows)
    (segment,) = built.segments
    contents = local.contents.pop(segment.blocks)
    sent = runtime.broadcast([np.frombuffer(content, np.uint8) for content in contents])
    stage = Stage(lambda task: [task.read(sent)[task.partition].data], len(contents), (sent,))
    segment = replace(segment, blocks=runtime.persist("send a small graph", stage))
    local.contents[segment.blocks] = contents
    return replace(built, runtime=runtime, segments=(segment,)), replace(built, segments=(segment,))


def _salted(
    runtime: Runtime,
    schema: GraphSchema,
    first_salt: int,
    warns_of_dangling: bool,
    rows: Counted,
    partitions: int | None = None,
) -> BuiltGraph:
    settings, partitions = runtime.settings, partitions or _partitions(runtime, schema, rows)
    # Each salt gives other hashes, so ids that collide under one part under the next.
    for salt in count(first_salt):
        try:
            empty = BuiltGraph(runtime, schema.layout(partitions, salt, settings.tuning.key_bits))
            return _with_rows(empty, schema, rows, warns_of_dangling)
        except KeyCollision:
            if salt - first_salt == _MOST_SALTS:
                break
    raise GraphDataError("the ids' hashes collide under every salt that was tried")


def guessed_width(field: Any) -> int:
    """A guess at a value's bytes."""
    return 8 if field.dataType.typeName() not in ("string", "binary", "array", "map", "struct") else 32
