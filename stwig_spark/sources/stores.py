"""From a version of a store to a graph's state, and back."""

from __future__ import annotations

from contextlib import closing
from typing import Any

from stwig_spark.sources.built.state import GraphState
from stwig_spark.storage.builds import build
from stwig_spark.storage.manifest import RowsManifest
from stwig_spark.storage.store import Store, Version
from stwig_spark.storage.tables.schema import GraphSchema


def opened_graph(store: Store, version: Version, verify: bool) -> GraphState:
    manifest = version.manifest
    if isinstance(manifest, RowsManifest):
        logs, schema = store.logs(version), GraphSchema.from_json(manifest.tables)
        if manifest.next_horizon is not None:
            logs["edges"] = logs["edges"].changed(horizon=manifest.next_horizon)
        vertices, edges = (logs[name].table() if name in logs else None for name in ("vertices", "edges"))
        return GraphState.of_built(build(store.runtime, schema, vertices, edges), schema)
    state = GraphState.of_built(*store.open(version, verify))
    state.appended_files = frozenset(manifest.appended)
    return state.with_label_sets() if state.schema.has_label_sets and manifest.format == 1 else state


def commit_graph(state: GraphState, store: Store, after: Version | None, scan: dict[str, Any] | None = None) -> Version:
    if state.built.tombstones:
        with closing(state.compacted()) as purged:
            return commit_graph(purged, store, after, scan)
    return Store(state.runtime, store.path).commit(state.built, state.schema, after, scan, state.appended_files)
