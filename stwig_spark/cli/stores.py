"""The commands that change a store."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import Any

from stwig_spark.cli.batches import new_digests
from stwig_spark.errors import UsageError
from stwig_spark.sides import Side
from stwig_spark.sources import migrations
from stwig_spark.sources.files.discovery import identify, read_source, reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.options import split_options
from stwig_spark.sources.files.tables import FileSet, PinnedOptions
from stwig_spark.sources.opening import commit_graph, opened_graph, store_at
from stwig_spark.storage.manifest import Manifest
from stwig_spark.storage.tables.evolution import type_sql
from stwig_spark.storage.tables.schema import GraphSchema

_INFERRED = ("csv", "json", "json document", "excel")


def _batch(spark: Any, path: str, flags: dict[str, Any], schema: GraphSchema, side: Side) -> tuple[Any, FileSet]:
    """It is read with the store's names and direction. A text file has no types of its own, and takes those too."""
    if schema.typed:
        raise UsageError("a graph of several tables takes batches only through Graph.append")
    vertex, edge, fields = schema.vertex.names, schema.edge.names, schema.fields(side)
    roles = {"id": vertex[schema.id], "src": edge[schema.src], "dst": edge[schema.dst]}
    roles |= {} if schema.vertex_label is None else {"vertex_label": vertex[schema.vertex_label]}
    roles |= {} if schema.edge_label is None else {"edge_label": edge[schema.edge_label]}
    options, files = split_options(roles | flags)[side], Files(spark)
    with reading(path):
        source = identify(files, path, options)
        held = {field.name: type_sql(field.dataType) for field in fields}
        ends_by_order = migrations.takes_ends_by_order(schema)
        pinned = PinnedOptions(held=held, types=held if source.format in _INFERRED else {}, ends_by_order=ends_by_order)
        return read_source(files, replace(source, pinned=pinned), options, side).frame, source


def append_to_store(
    spark: Any, path: str, edges: str | None, flags: dict[str, Any], settings: dict[str, Any], again: bool = False
) -> str:
    store = store_at(spark, path, settings)
    version = store.require_latest()
    if version.manifest.scan:
        raise UsageError(f"{store.path} belongs to a scan; add the rows to the scan's source")
    vertices = flags.pop("vertices", None)
    with closing(opened_graph(store, version, verify=False)) as old:
        digests = set[str]()
        new_vertices = _batch(spark, vertices, flags, old.schema, Side.VERTEX)[0] if vertices else None
        new_edges = None
        if edges:
            new_edges, source = _batch(spark, edges, flags, old.schema, Side.EDGE)
            with reading(edges):
                known = () if again else old.appended_files
                digests = new_digests(Files(spark), edges, source.format in ("table", "delta"), new_edges, known)
        old.appended_files |= digests
        with closing(old.appended(new_vertices, new_edges)) as new:
            commit_graph(new, store, version)
            return repr(new)


def compact_store(spark: Any, path: str, keep_hours: float, settings: dict[str, Any]) -> int:
    store = store_at(spark, path, settings)
    version = store.require_latest()
    is_outdated = migrations.needs_rebuilding(version.manifest)
    # A scan with a key keeps rows instead, and compacts them itself.
    if isinstance(version.manifest, Manifest) and (len(version.manifest.segments) > 1 or is_outdated):
        with closing(opened_graph(store, version)) as old, closing(old.compacted()) as new:
            commit_graph(new, store, version, version.manifest.scan)
    return store.vacuum(keep_hours * 3600)
