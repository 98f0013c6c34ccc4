"""Bringing a committed run's matches to their outputs, however many attempts that takes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from stwig_spark.errors import GraphDataError, StwigError, UsageError, warn
from stwig_spark.failures import explanation, is_from_spark
from stwig_spark.paths import literal_path
from stwig_spark.runtime.stages import new_token
from stwig_spark.runtime.threads import side_by_side
from stwig_spark.scan import outputs
from stwig_spark.scan.config import Output, Scan
from stwig_spark.scan.keyed.differences import IS_REPORT, IS_WITHDRAWAL, announced, log_name
from stwig_spark.scan.state import Publication, ScanState
from stwig_spark.storage import documents
from stwig_spark.storage.store import Store, Version

# By an output's key in the scan file, what `check_output` gave for it.
Checked = Mapping[str, Any]


def staged_path(store: Store, folder: str, name: str) -> str:
    return f"{store.path}/runs/{folder}/matches/{name}"


class _Delivery(NamedTuple):
    key: str  # in the scan file
    writer: str  # as Delta knows it
    report: Publication
    configured: Output | None  # in the scan file, as it is now
    rows: Callable[[], Any]


def _deliveries(store: Store, scan: Scan, version: Version, state: ScanState) -> Iterator[_Delivery]:
    spark, logs = store.runtime.spark, store.logs(version)
    for name, report in state.reports.items():
        watch, path = scan.patterns.get(name), staged_path(store, state.folder, name)
        if logs:
            rows = partial(announced, logs[log_name(name)], state.run, IS_REPORT)
        elif documents.exists(spark, path):
            rows = partial(spark.read.parquet, literal_path(path))
        else:
            # Version 0.1's `compact` removed a run's folder, with the mark that it had been published.
            warn(f"the staged matches of {state.run_id} are gone; check that {report.output.place} has that run's rows")
            continue
        yield _Delivery(f"patterns.{name}.output", name, report, watch.output if watch else None, rows)
        if report.withdrawn:
            rows = partial(announced, logs[log_name(name)], state.run, IS_WITHDRAWAL)
            yield _Delivery(
                f"patterns.{name}.withdrawn",
                f"{name}/withdrawn",
                report.withdrawn,
                watch.withdrawn if watch else None,
                rows,
            )


def _attempt(spark: Any, delivery: _Delivery, output: Output, state: ScanState, checked: Checked) -> str | None:
    """Why it failed, if it did."""
    try:
        if delivery.report.rows or not outputs.exists(spark, output):
            rows, key = delivery.rows(), delivery.key
            columns = checked[key] if key in checked else outputs.check_output(spark, key, output, rows, state.run_id)
            outputs.publish(spark, output, rows, delivery.report.rows, delivery.writer, state, columns)
    except (GraphDataError, UsageError) as error:
        return str(error)
    except Exception as error:
        if not is_from_spark(error):
            raise
        return explanation(error)
    return None


def _deliver(spark: Any, state: ScanState, checked: Checked, delivery: _Delivery) -> None:
    output = delivery.report.output
    cause = _attempt(spark, delivery, output, state, checked)
    if cause and (corrected := delivery.configured or output) != output:
        warn(f"{output.place} cannot be written ({cause}), so the matches of {state.run_id} go to {corrected.place}")
        output, cause = corrected, _attempt(spark, delivery, corrected, state, {})
    if cause:
        raise StwigError(
            f"the matches of {state.run_id} could not be written to {output.place}: {cause}. They are kept; "
            f"repair that, or correct {delivery.key}, and run again"
        )


def publish_run(store: Store, scan: Scan, version: Version, checked: Checked) -> bool:
    """Says whether anything was left to do."""
    state = ScanState.model_validate(version.manifest.scan)
    spark, folder = store.runtime.spark, f"{store.path}/runs/{state.folder}"
    if documents.list_files(spark, f"{folder}/published"):
        return False
    deliveries = _deliveries(store, scan, version, state)
    side_by_side(spark, {delivery.key: partial(_deliver, spark, state, checked, delivery) for delivery in deliveries})
    documents.write_document(spark, f"{folder}/published/{new_token()}", state.run_id)
    if not store.logs(version):
        store.runtime.remove_folder(f"{folder}/matches")
    return True
