"""One run of a scan: find what changed, stage the matches, commit, and only then publish.

The commit is the one step that counts. A run killed before it has changed nothing; one killed after it is
completed by the next, from what it staged.
"""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import StwigError, UsageError, collecting_warnings, listing, require_flags, warn
from stwig_spark.runtime.sessions import require_session
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan.appending.run import AppendingRun
from stwig_spark.scan.config import read_scan, scan_of
from stwig_spark.scan.context import Outcome, RunContext
from stwig_spark.scan.keyed.purge import remove_old_rows
from stwig_spark.scan.keyed.run import KeyedRun
from stwig_spark.scan.publication import publish_run
from stwig_spark.sources.opening import store_at
from stwig_spark.storage.manifest import RowsManifest
from stwig_spark.storage.store import Version, WriteConflict

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Without a key, a loaded graph goes on reading its version's files, so these stay as long as `compact` keeps them.
_KEPT_SECONDS, _VERSIONS_PER_VACUUM = 168 * 3600, 10


def run_scan(
    spark: SparkSession,
    config: str | os.PathLike[str] | Mapping[str, Any],
    dry_run: bool = False,
    rebuild: bool = False,
    accept_changes: bool = False,
) -> dict[str, Any]:
    """Run a scan once, as `stwig scan` does, and return its summary. See `docs/scans.md`.

    Args:
        config: the path of a scan file, or a mapping with the same keys.
        dry_run: count what would be reported, and write nothing.
        rebuild: read the whole source again, whatever has changed in it.
        accept_changes: go on with a pattern that was edited, or after a leap in the times of `retain`.
    """
    if not isinstance(config, str | os.PathLike | Mapping):
        raise UsageError(f"config must be the path of a scan file or a mapping, not {type(config).__name__}")
    require_session(spark, "run_scan")
    require_flags(dry_run=dry_run, rebuild=rebuild, accept_changes=accept_changes)
    started = time.monotonic()
    with collecting_warnings() as warnings:
        scan = scan_of(config, spark) if isinstance(config, Mapping) else read_scan(os.fspath(config), spark)
        store = store_at(spark, scan.store, scan.settings, idle=True)
        with ExitStack() as graphs, store.runtime.running("scan"):
            version = store.latest() if dry_run else store.latest_for_writing()
            if version and not version.manifest.scan:
                raise UsageError(f"{store.path} holds a graph that no scan made; give the scan a store of its own")
            context, summary = RunContext(scan, store, version, dry_run, rebuild, accept_changes, graphs), {}
            if version and context.state and not dry_run and publish_run(store, scan, version, {}):
                summary["completed_run"] = context.state.run_id
            summary |= _advance(context)
    return summary | {"warnings": warnings, "dry_run": bool(dry_run), "seconds": round(time.monotonic() - started, 1)}


def _advance(context: RunContext) -> dict[str, Any]:
    version, store = context.version, context.store
    if context.edited and not context.accept_changes:
        raise UsageError(
            f"{listing(context.edited)} changed since the last run. Give it a new name and output to report all its "
            "matches, or run once with --accept-changes to report only those that arise from now on"
        )
    if version and isinstance(version.manifest, RowsManifest) and not context.scan.source.is_keyed:
        raise UsageError(f"{store.path} belongs to a scan with source.key; put that back, or choose a new store")
    if context.state and context.state.roles.get("is_declared") != context.scan.source.roles.get("is_declared"):
        raise UsageError(
            f"{store.path} belongs to a scan of another kind of source; give source.graph a store of its own"
        )
    try:
        outcome = (KeyedRun if context.scan.source.is_keyed else AppendingRun)(context).advance()
    except Exception as error:
        _raise_if_overtaken(context, error)
        raise
    if outcome.state is None and not context.dry_run and version:
        _clean_up(context, version)
    if context.dry_run or outcome.state is None:
        return {"run_id": None, **outcome.summary}
    committed = _committed(context, outcome)
    if outcome.commit:
        publish_run(store, context.scan, committed, context.checked)
    _clean_up(context, committed)
    return {"run_id": outcome.state.run_id if outcome.commit else None, **outcome.summary}


def _raise_if_overtaken(context: RunContext, error: Exception) -> None:
    """A run that commits first removes the other's files, and what then goes wrong is not the cause."""
    latest = None
    with suppress(StwigError):
        latest = context.store.latest()
    if latest and latest.number > (context.version.number if context.version else 0):
        raise WriteConflict(
            f"another writer committed version {latest.number} of {context.store.path} first, so nothing of this run "
            "is visible; run again if the source has changed since"
        ) from error


def _committed(context: RunContext, outcome: Outcome) -> Version:
    assert outcome.state
    state, before = outcome.state.model_dump(mode="json"), context.version
    if outcome.commit:
        return outcome.commit(state)
    assert before
    update = {"scan": state, "writer": new_token(), "written_at": time.time()}
    return context.store.commit_manifest(before.manifest.model_copy(update=update), before)


def _clean_up(context: RunContext, latest: Version) -> None:
    """What a failure here leaves behind goes with a later run."""
    try:
        if isinstance(latest.manifest, RowsManifest):
            with context.store.runtime.running("remove old rows"):
                remove_old_rows(context, latest)
        elif latest is not context.version and latest.number % _VERSIONS_PER_VACUUM == 0:
            context.store.vacuum(_KEPT_SECONDS)
    except StwigError as error:
        warn(f"the run is complete, but old files could not be removed: {error}")
