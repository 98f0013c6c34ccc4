"""From what a user gives to a graph's state: tables, paths or a store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

from stwig_spark.errors import UsageError, require_flags
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.sessions import is_local, read_setting
from stwig_spark.settings import KEYWORDS, Settings, resolve_settings
from stwig_spark.sources import migrations
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.lazy.state import LazyState
from stwig_spark.sources.lazy.tables import LazyFiles, LazyTables
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.builds import build
from stwig_spark.storage.manifest import RowsManifest
from stwig_spark.storage.store import Store, Version
from stwig_spark.storage.tables.schema import GraphSchema


def settings_of(spark: Any, keywords: Mapping[str, Any]) -> Settings:
    return resolve_settings(keywords, partial(read_setting, spark))


def state_of(vertices: Any, edges: Any, schema: GraphSchema, keywords: Mapping[str, Any], lazy: bool) -> GraphState:
    require_flags(lazy=lazy)
    settings, tables = settings_of(edges.sparkSession, keywords), LazyTables(vertices, edges, schema)
    return (
        LazyState(lambda: tables, tables, settings) if lazy else BuiltState.of_tables(vertices, edges, schema, settings)
    )


def read_state(spark: Any, edges: Any, vertices: Any, lazy: bool, given: Mapping[str, Any]) -> GraphState:
    """Of files, folders, catalog tables or a store. `given` has the settings, and the options for reading."""
    keywords = {name: value for name, value in given.items() if name in KEYWORDS}
    options, settings = {name: given[name] for name in given if name not in KEYWORDS}, settings_of(spark, keywords)
    # Reading needs the package on the executors too, and making a runtime checks that.
    runtime_for(spark, settings, idle=lazy and is_local(spark))
    if lazy and (files := LazyFiles(spark, edges, vertices, options)).first:
        return LazyState(files.current, files.first, settings)
    if not lazy and (found := read_graph(spark, edges, vertices, options)):
        return state_of(*found.described(), keywords, lazy=False)
    store = store_at(spark, edges, keywords)
    return opened_graph(store, store.require_latest())


def store_at(spark: Any, path: str | os.PathLike[str], keywords: Mapping[str, Any], idle: bool = False) -> Store:
    return Store(runtime_for(spark, settings_of(spark, keywords), idle), path)


def opened_graph(store: Store, version: Version, verify: bool = True) -> BuiltState:
    manifest = version.manifest
    if isinstance(manifest, RowsManifest):
        logs, schema = store.logs(version), GraphSchema.from_json(manifest.tables)
        if manifest.next_horizon is not None:
            logs["edges"] = logs["edges"].changed(horizon=manifest.next_horizon)
        vertices, edges = (logs[name].table() if name in logs else None for name in ("vertices", "edges"))
        return BuiltState.of_built(build(store.runtime, schema, vertices, edges), schema)
    state = BuiltState.of_built(*store.open(version, verify))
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
