"""From what a user gives to a graph's state: tables, paths or a store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from stwig_spark.errors import GraphDataError, UsageError, one_of, require_flags
from stwig_spark.paths import is_definition_file
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.sessions import is_local, read_setting
from stwig_spark.settings import KEYWORDS, Settings, resolve_settings
from stwig_spark.sources import migrations
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.files.origins import Origins, read_definition
from stwig_spark.sources.lazy.files import LazyFiles
from stwig_spark.sources.lazy.state import FindTables, LazyState
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.blocks.stand_ins import MISSING_ENDS
from stwig_spark.storage.builds import build
from stwig_spark.storage.manifest import RowsManifest
from stwig_spark.storage.store import Store, Version
from stwig_spark.storage.tables.schema import GraphSchema


def settings_of(spark: Any, keywords: Mapping[str, Any]) -> Settings:
    return resolve_settings(keywords, partial(read_setting, spark))


def state_of(
    tables: GraphTables, keywords: Mapping[str, Any], lazy: bool, find: FindTables | None = None
) -> GraphState:
    """`keywords` are the settings and `missing_ends`. A lazy graph asks `find` for its tables as they are then."""
    require_flags(lazy=lazy)
    settings = settings_of(tables.spark, {name: value for name, value in keywords.items() if name != "missing_ends"})
    if (missing_ends := keywords.get("missing_ends")) is not None:
        one_of("missing_ends", missing_ends, MISSING_ENDS)
        tables = replace(tables, schema=replace(tables.schema, missing_ends=missing_ends))
    return LazyState(find or (lambda _: tables), tables, settings) if lazy else BuiltState.of_tables(tables, settings)


def _split(spark: Any, given: Mapping[str, Any], lazy: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords of `state_of`, and the options for reading."""
    settings = {name: value for name, value in given.items() if name in KEYWORDS}
    # Reading needs the package on the executors too, and making a runtime checks that.
    runtime_for(spark, settings_of(spark, settings), idle=lazy and is_local(spark))
    options = {name: value for name, value in given.items() if name not in (*KEYWORDS, "missing_ends")}
    return settings | {"missing_ends": given.get("missing_ends")}, options


def declared_state(spark: Any, definition: object, frames: Any, lazy: bool, given: Mapping[str, Any]) -> GraphState:
    parsed = read_definition(spark, definition)
    keywords, options = _split(spark, given, lazy)
    origins = Origins(spark, parsed, frames, options)
    return state_of(origins.current(), keywords, lazy, origins.current)


def read_state(spark: Any, edges: Any, vertices: Any, lazy: bool | None, given: Mapping[str, Any]) -> GraphState:
    """Of files, folders, catalog tables, a definition or a store. Only a definition is lazy unless that is said."""
    if is_definition_file(edges):
        if vertices is not None:
            raise GraphDataError(f"{edges} declares its own vertices, so none can be given beside it")
        return declared_state(spark, edges, None, lazy is not False, given)
    keywords, options = _split(spark, given, bool(lazy))
    if lazy and (files := LazyFiles(spark, edges, vertices, options)).first:
        return state_of(files.first, keywords, True, files.current)
    if not lazy and (found := read_graph(spark, edges, vertices, options)):
        return state_of(found.tables(), keywords, lazy=False)
    store = store_at(spark, edges, {name: keywords[name] for name in keywords if name in KEYWORDS})
    return opened_graph(store, store.require_latest())


def store_at(spark: Any, path: str | os.PathLike[str], keywords: Mapping[str, Any], idle: bool = False) -> Store:
    return Store(runtime_for(spark, settings_of(spark, keywords), idle), path)


def opened_graph(store: Store, version: Version, verify: bool = True) -> BuiltState:
    manifest = version.manifest
    if isinstance(manifest, RowsManifest):
        logs, schema = store.logs(version), migrations.with_implied_vertices(GraphSchema.from_json(manifest.tables))
        if manifest.next_horizon is not None:
            logs["edges"] = logs["edges"].changed(horizon=manifest.next_horizon)
        vertices, edges = (logs[name].table() if name in logs else None for name in ("vertices", "edges"))
        return BuiltState.of_built(*build(store.runtime, schema, vertices, edges))
    built, schema = store.open(version, verify)
    state = BuiltState.of_built(built, migrations.with_implied_vertices(schema))
    state.appended_files = frozenset(manifest.appended)
    return migrations.rebuilt(state) if migrations.needs_rebuilding(manifest) else state


def commit_graph(state: BuiltState, store: Store, after: Version | None, scan: dict[str, Any] | None = None) -> Version:
    if state.built.tombstones:
        with closing(state.compacted()) as purged:
            return commit_graph(purged, store, after, scan)
    return Store(state.runtime, store.path).commit(state.built, state.schema, after, scan, state.appended_files)


def save_graph(graph: GraphState, path: str | os.PathLike[str], overwrite: bool) -> None:
    with graph.borrowed() as state:
        store = Store(state.runtime, path)
        last = store.latest_for_writing()
        if last and not overwrite:
            raise UsageError(f"{store.path} is a store already; pass overwrite=True (--overwrite) to replace its graph")
        if last and last.manifest.scan:
            raise UsageError(f"{store.path} belongs to a scan, whose state would be lost; save to another folder")
        commit_graph(state, store, last)
