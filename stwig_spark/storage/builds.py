"""From users' tables to a built graph, or to one more segment of one."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark import limits
from stwig_spark.errors import GraphDataError, SourceChanged
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.stages import Persisted, Runtime, Stage, new_token
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.segments import BuiltGraph, KeyCollision, add_segment, check_faults
from stwig_spark.storage.blocks.stand_ins import KEEP, StandIns, report_left_out, warn_of_left_out
from stwig_spark.storage.tables.intake import Counted, collect_rows, count_rows, stored_fields
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.snapshots import snapshot

# Measured at the peak of a build, with both of an edge's halves.
_BUILD_BYTES_PER_EDGE = 240
_BUILD_BYTES_PER_VERTEX = 100
_LEAST_BUILD_MEMORY = 32 << 20
_MOST_SALTS = 64


class Built(NamedTuple):
    graph: BuiltGraph
    schema: GraphSchema  # which now says whether there are stand-ins


class NeedsRebuilding(Exception):
    """A batch has null ends, for which the keys of the graph that it is added to have no room."""


def _stand_ins(schema: GraphSchema, labels: Sequence[str], end_labels: Mapping[str, str]) -> StandIns | None:
    """`labels` are the graph's, and `end_labels` has the one that each end's stand-in would get."""
    keeps_all = schema.missing_ends == KEEP or schema.implied
    kept = end_labels if keeps_all else {table.tag for table in schema.vertex_tables if not table.has_rows}
    if not (keeps_all or kept):
        return None
    return StandIns(
        pa.schema([(name, arrow_type(kind)) for name, kind in stored_fields(schema, Side.VERTEX).items()]),
        schema.ids(Side.EDGE) if schema.has_made_names else (),
        schema.id,
        keeps_all,
        schema.implied,
        {schema.vertex[at].name: at for at in schema.identity if schema.typed},
        {tag: labels.index(label) + 1 for tag, label in end_labels.items() if tag in kept},
        {table.tag: table.copies for table in schema.vertex_tables if table.copies},
        schema.vertex_label if schema.typed and schema.has_label_sets else None,
    )


def _with_rows(built: BuiltGraph, schema: GraphSchema, rows: Counted) -> Built:
    vertices, edges = rows
    end_labels = {
        tag: json.dumps([tag], ensure_ascii=False) if schema.has_label_sets else tag for tag in edges.end_labels
    }
    vertex_labels = tuple(dict.fromkeys((*built.vertex_labels, *vertices.labels, *end_labels.values())))
    edge_labels = tuple(dict.fromkeys((*built.edge_labels, *edges.labels)))
    if len(vertex_labels) + len(edge_labels) > limits.LABELS:
        raise GraphDataError(f"a graph may have {limits.LABELS:,} labels")
    built = replace(built, vertex_labels=vertex_labels, edge_labels=edge_labels)
    built, faults = add_segment(built, vertices.rows, edges.rows, _stand_ins(schema, vertex_labels, end_labels))
    try:
        idless = {"vertices with a null id": vertices.nulls, "rows with two null ends": edges.nulls}
        left_out = report_left_out(schema.missing_ends, check_faults(faults, schema.typed), edges.null_ends)
        warn_of_left_out([*(f"{count:,} {what}" for what, count in idless.items() if count), *left_out])
    except BaseException:
        built.runtime.release([built.segments[-1].blocks])
        raise
    return Built(built, schema.with_stand_ins() if any("stand_ins" in found for found in faults) else schema)


def _needs_null_ids(schema: GraphSchema, rows: Counted) -> bool:
    return schema.missing_ends == KEEP and rows[1].null_ends > 0


def partitions_for(runtime: Runtime, rows: Mapping[Side, float], widths: Mapping[Side, int]) -> int:
    """Of so many rows of each side, with so many bytes in each beyond an edge's two keys."""
    settings, cores = runtime.settings, runtime.parallelism
    size = rows[Side.VERTEX] * (_BUILD_BYTES_PER_VERTEX + 4 * widths[Side.VERTEX])
    size += rows[Side.EDGE] * (_BUILD_BYTES_PER_EDGE + 8 * widths[Side.EDGE])
    per_core = ceil(size / max(settings.task_memory, _LEAST_BUILD_MEMORY) / cores)
    return settings.partitions or min(max(per_core, 1) * cores, limits.PARTITIONS)


def _partitions(runtime: Runtime, schema: GraphSchema, rows: Counted) -> int:
    widths = {side: sum(map(guessed_width, schema.fields(side))) for side in Side}
    widths[Side.EDGE] -= 16
    return partitions_for(runtime, {side: table.rows.length for side, table in zip(Side, rows)}, widths)


def _from_one_version(
    runtime: ClusterRuntime,
    schema: GraphSchema,
    tables: Sequence[Any],
    make: Callable[[GraphSchema, Counted], Built],
    batch: str = "",
) -> Built:
    """Most input is the same at every read, so only input that proves not to be is copied first."""

    def counted(schema: GraphSchema) -> tuple[GraphSchema, Counted]:
        rows = runtime.run("count rows and labels", lambda: count_rows(schema, tables[0], tables[1], batch))
        return counted(schema.with_stand_ins(null_ids=True)) if _needs_null_ids(schema, rows) else (schema, rows)

    with runtime.running("find the tables' versions"):
        tables = [None if table is None else runtime.pinned(table) for table in tables]
    schema, rows = counted(schema)
    with suppress(SourceChanged):
        return make(schema, rows)
    copies: list[Persisted] = []
    try:
        for side, table in enumerate(tables):
            if table is not None:
                tables[side], copy = snapshot(runtime, table, _partitions(runtime, schema, rows))
                copies.append(copy)
        built = make(*counted(schema))
    except BaseException:
        runtime.release(copies)
        raise
    for copy in copies:
        runtime.lend(copy)
    return built


def with_batch(runtime: ClusterRuntime, built: BuiltGraph, schema: GraphSchema, vertices: Any, edges: Any) -> Built:
    def extended(needed: GraphSchema, rows: Counted) -> Built:
        if needed.has_made_names != schema.has_made_names:
            raise NeedsRebuilding
        return _with_rows(built, needed, rows)

    return _from_one_version(runtime, schema, (vertices, edges), extended, new_token())


def build(
    runtime: ClusterRuntime,
    schema: GraphSchema,
    vertices: Any,
    edges: Any,
    first_salt: int = 0,
    partitions: int | None = None,
) -> Built:
    runtime.ready_kernels()
    make = partial(_salted, runtime, first_salt=first_salt, partitions=partitions)
    return _from_one_version(runtime, schema, (vertices, edges), make)


def build_on_driver(
    runtime: ClusterRuntime, schema: GraphSchema, vertices: Any, edges: Any, most_rows: int
) -> tuple[Built, BuiltGraph] | None:
    """The graph as the executors would get it if a stage needed it, and the driver's own. None if it has more rows."""
    rows = runtime.run("read a small source", lambda: collect_rows(schema, vertices, edges, most_rows))
    if rows is None:
        return None
    if _needs_null_ids(schema, rows):
        return build_on_driver(runtime, schema.with_stand_ins(null_ids=True), vertices, edges, most_rows)
    local = DriverRuntime(runtime.settings, runtime.parallelism)
    built, schema = _salted(local, schema, rows)
    (segment,) = built.segments
    contents = local.contents.pop(segment.blocks)
    sent = runtime.broadcast([np.frombuffer(content, np.uint8) for content in contents])
    stage = Stage(lambda task: [task.read(sent)[task.partition].data], len(contents), (sent,))
    segment = replace(segment, blocks=runtime.persist("send a small graph", stage))
    local.contents[segment.blocks] = contents
    return Built(replace(built, runtime=runtime, segments=(segment,)), schema), replace(built, segments=(segment,))


def _salted(
    runtime: Runtime, schema: GraphSchema, rows: Counted, first_salt: int = 0, partitions: int | None = None
) -> Built:
    settings, partitions = runtime.settings, partitions or _partitions(runtime, schema, rows)
    # Each salt gives other hashes, so ids that collide under one part under the next.
    for salt in range(first_salt, first_salt + _MOST_SALTS + 1):
        with suppress(KeyCollision):
            return _with_rows(
                BuiltGraph(runtime, schema.layout(partitions, salt, settings.tuning.key_bits)), schema, rows
            )
    raise GraphDataError("the ids' hashes collide under every salt that was tried")


def guessed_width(field: Any) -> int:
    """A guess at a value's bytes."""
    return 8 if field.dataType.typeName() not in ("string", "binary", "array", "map", "struct") else 32
