"""The commands that change a store."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

from pyspark.sql import functions as sql

from stwig_spark.errors import UsageError, one_of
from stwig_spark.scan.sources.snapshots import digest
from stwig_spark.sides import Side
from stwig_spark.sources import migrations
from stwig_spark.sources.built.batches import table_named
from stwig_spark.sources.files.discovery import identify, read_source, reading
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.options import split_options
from stwig_spark.sources.files.partitions import plain_path
from stwig_spark.sources.files.tables import FileSet, PinnedOptions
from stwig_spark.sources.opening import commit_graph, opened_graph, store_at
from stwig_spark.storage.blocks.stand_ins import MISSING_ENDS
from stwig_spark.storage.manifest import Manifest
from stwig_spark.storage.tables.evolution import type_sql
from stwig_spark.storage.tables.hashing import row_hash
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.text import backticked

_MOST_HASHED_BYTES = 64 << 20  # Spark holds a file whole to hash it; a larger one goes by its time
_INFERRED = ("csv", "json", "json document", "excel")


def _file_digests(files: Files, path: str) -> Iterator[tuple[str, str]]:
    listed = sorted(entry for entry in files.listing(path) if entry[1])
    small = [File(name, size) for name, size, _ in listed if size <= _MOST_HASHED_BYTES]
    hashed = files.whole(small).selectExpr("path", "sha2(content, 256)").collect() if small else []
    contents = {plain_path(unquote(name)): content for name, content in hashed}
    for name, size, time in listed:
        yield digest(plain_path(name), size, contents.get(plain_path(name), time // 10**6)).hex(), name


def new_digests(files: Files, path: str, is_table: bool, edges: Any, appended: Collection[str]) -> set[str]:
    """Of each file by its place and its bytes, and of all the rows together, which may come under another name."""
    kinds = {backticked(name): edges.schema[name].dataType for name in sorted(edges.columns, key=str.casefold)}
    count, total = edges.agg(sql.count("*"), sql.sum(row_hash(kinds).cast("decimal(38, 0)"))).first()
    if not count:
        return set()
    found = ({} if is_table else dict(_file_digests(files, path))) | {digest(count, str(total)).hex(): path}
    if repeated := [name for known, name in found.items() if known in appended]:
        raise UsageError(
            f"an earlier append has already taken in {repeated[0]}, or just the same rows. Nothing was changed; give "
            "only new files, or pass --again to add these edges a second time"
        )
    return set(found)


def _batch(spark: Any, path: str, flags: dict[str, Any], schema: GraphSchema, side: Side) -> tuple[Any, FileSet]:
    """It is read with the store's names and direction. A text file has no types of its own, and takes those too."""
    if schema.typed:
        raise UsageError(
            "a graph of several tables takes batches only through Graph.append, unless it is a declared one"
        )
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


def _batch_of_table(
    spark: Any, path: str, flags: dict[str, Any], schema: GraphSchema, side: Side, name: str
) -> tuple[Any, FileSet]:
    table, files = schema.tables(side)[table_named(schema, side, name)], Files(spark)
    keys = tuple(held for end in table.ends for held in end.references) or table.key_names
    options = replace(split_options({"header": True, **flags})[side], keys=keys)
    columns = [(schema.vertex[at], held) for end in table.ends for at, held in end.sources]
    columns += [(schema.fields(side)[at], held) for at, held in table.sources]
    with reading(path):
        source = identify(files, path, options)
        types = (
            {held: type_sql(field.dataType) for field, held in reversed(columns)} if source.format in _INFERRED else {}
        )
        return read_source(files, replace(source, pinned=PinnedOptions(types=types)), options, side).frame, source


def append_to_store(
    spark: Any,
    path: str,
    edges: str | None,
    flags: dict[str, Any],
    settings: dict[str, Any],
    again: bool = False,
    table: str | None = None,
) -> str:
    store = store_at(spark, path, settings)
    version = store.require_latest()
    if version.manifest.scan:
        raise UsageError(f"{store.path} belongs to a scan; add the rows to the scan's source")
    vertices, missing_ends = flags.pop("vertices", None), flags.pop("missing_ends", None)
    with closing(opened_graph(store, version, verify=False)) as old:
        if old.schema.is_declared != (table is not None):
            raise UsageError("--table names the table that the rows belong to, in a declared graph and in no other")
        if missing_ends is not None:
            one_of("--missing-ends", missing_ends, MISSING_ENDS)
            old.schema = replace(old.schema, missing_ends=missing_ends)
        digests, read = set[str](), _batch if table is None else partial(_batch_of_table, name=table)
        new_vertices = read(spark, vertices, flags, old.schema, Side.VERTEX)[0] if vertices else None
        new_edges = None
        if edges:
            new_edges, source = read(spark, edges, flags, old.schema, Side.EDGE)
            with reading(edges):
                known = () if again else old.appended_files
                digests = new_digests(Files(spark), edges, source.format in ("table", "delta"), new_edges, known)
        old.appended_files |= digests
        batch = (rows if table is None or rows is None else {table: rows} for rows in (new_vertices, new_edges))
        with closing(old.appended(*batch)) as new:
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
