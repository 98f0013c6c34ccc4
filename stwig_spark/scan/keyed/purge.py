"""Once a run is published: writing logs anew, so that values which the source has deleted leave the store."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from pyspark.sql import functions as sql

from stwig_spark.runtime.stages import new_token
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.scan.context import RunContext
from stwig_spark.scan.keyed.differences import log_name
from stwig_spark.scan.keyed.followed import SIDES
from stwig_spark.scan.keyed.records import ROW
from stwig_spark.scan.keyed.retention import period_of
from stwig_spark.scan.state import ScanState
from stwig_spark.storage.compaction import Writer
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.store import Version, WriteConflict

PURGED_AT_ONCE_ROWS = 100_000  # writing a larger log anew would cost more than the run does
MOST_RUNS, MOST_SECONDS = 30, 30 * 86_400


def _has_tombstones(log: RowLog) -> bool:
    return any(piece.tombstones for piece in log.stored.pieces)


def _has_lost_columns(before: Mapping[str, RowLog], now: Mapping[str, RowLog]) -> bool:
    """The store of a scan without a key has no logs, and every column."""
    sides = (side for side in SIDES if side in before)
    return not before or any(
        side not in now or {*before[side].schema.names} - {*now[side].schema.names} for side in sides
    )


def _purged(context: RunContext, latest: Version, state: ScanState, is_periodic: bool) -> Version:
    """`latest` itself if no log needs it."""
    store, logs = context.store, context.store.logs(latest)
    watched = {*SIDES, *map(log_name, context.scan.patterns)}

    def is_due(name: str, log: RowLog) -> bool:
        if is_periodic:  # a row that has aged gets no tombstone when it is deleted
            return _has_tombstones(log) or log.stored.horizon is not None or name not in watched
        return _has_tombstones(log) and log.rows < PURGED_AT_ONCE_ROWS

    def rewritten(name: str, log: RowLog) -> RowLog:
        period = period_of(state.retained) if state.retained else None
        writer, rows = Writer(partial(store.new_folder, latest), state.run + 1, period), log.current()
        # A pattern that has left the scan file keeps the ids of its matches, in case it comes back.
        rows = rows if name in watched else rows.withColumn(ROW, sql.lit(None).cast(log.schema[ROW].dataType))
        return writer.rewritten(log, log.schema, rows)

    due = {name: partial(rewritten, name, log) for name, log in logs.items() if is_due(name, log)}
    if not (due or is_periodic):
        return latest
    logs |= side_by_side(context.spark, due)
    state = state.model_copy(update={"purged_run": state.run, "purged_at": time.time()}) if is_periodic else state
    update = {"rows": {name: log.stored for name, log in logs.items()}, "scan": state.model_dump(mode="json")}
    manifest = latest.manifest.model_copy(update={**update, "writer": new_token(), "written_at": time.time()})
    return store.commit_manifest(manifest, latest)


def remove_old_rows(context: RunContext, latest: Version) -> None:
    """The version before the run stays for its readers, unless it has what must go."""
    store, before, state = context.store, context.version, ScanState.model_validate(latest.manifest.scan)
    if state.purged_at is None:  # an earlier release wrote it, and nothing has changed since
        return
    is_periodic = state.run - state.purged_run >= MOST_RUNS or time.time() - state.purged_at >= MOST_SECONDS
    with suppress(WriteConflict):  # that run will do it
        purged = _purged(context, latest, state, is_periodic)
        if purged is not latest or before is None or _has_lost_columns(store.logs(before), store.logs(latest)):
            store.keep_only([purged])
        elif latest is not before:
            store.keep_only([before, latest])
