"""`FileScan`: the files that provably hold a DataFrame's rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

from pyspark.sql import functions as sql

from stwig_spark.runtime.sessions import read_setting
from stwig_spark.sources.direct.delta_logs import delta_files
from stwig_spark.sources.direct.object_stores import ObjectStore, path_within, store_of
from stwig_spark.sources.direct.scan_plans import ScanPlan, scan_plan
from stwig_spark.sources.parquet import FileShare
from stwig_spark.sources.partition_folders import partition_values
from stwig_spark.sources.request import Unsupported
from stwig_spark.storage.tables.plans import explained
from stwig_spark.storage.tables.schema import column

# With one of these, Spark gives other values than the files hold, or other rows.
_OTHER_READINGS = {
    "spark.sql.parquet.datetimeRebaseModeInRead": "legacy",
    "spark.sql.parquet.int96RebaseModeInRead": "legacy",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.files.ignoreCorruptFiles": "true",
}
_SESSION_CATALOG = "spark_catalog."


class FileScan(NamedTuple):
    files: Sequence[FileShare]
    columns: Sequence[str | None]  # what the files call each of the DataFrame's; None for an expression
    store: ObjectStore | None = None


def require_plain_reading(spark: Any) -> None:
    for name, value in _OTHER_READINGS.items():
        if (read_setting(spark, name) or "").lower() == value:
            raise Unsupported(f"{name} is {value}")


def _listed(frame: Any, plan: ScanPlan, store: ObjectStore | None) -> list[FileShare]:
    """Their partitions are in their folders' names."""
    files = []
    for path in (path_within(store, unquote(name)) for name in sorted(frame.inputFiles())):
        texts = {name.casefold(): text for name, text in partition_values(path.split("/")[:-1]).items()}
        values = ((name, texts[name.casefold()]) for name in plan.partition_columns if name.casefold() in texts)
        files.append(FileShare(path, tuple(values)))
    return files


def _as_spark_reads_them(frame: Any, plan: ScanPlan, store: ObjectStore | None) -> list[FileShare]:
    """A catalog may put any partition in any folder, and Spark reads a file twice that two roots lead to."""
    given = {held: name for held, name in zip(plan.columns, frame.columns) if held in plan.partition_columns}
    keys = [sql.input_file_name(), *(column(name).cast("string") for name in given.values())]
    groups = frame.select(*(key.alias(f"k{at}") for at, key in enumerate(keys)))
    found = sorted(groups.groupBy(*groups.columns).count().collect(), key=lambda row: row[0])
    return [
        FileShare(path_within(store, unquote(path)), tuple(zip(map(str, given), texts)), rows=rows)
        for path, *texts, rows in found
    ]


def file_scan(frame: Any, delta_version: int | None, is_ours: bool) -> FileScan:
    """Raises `Unsupported`. If the DataFrame `is_ours`, it has no option of the user's, and names no file twice."""
    plan = scan_plan(explained(frame, "formatted"), frame.columns)
    if plan.table and not plan.table.startswith(_SESSION_CATALOG):
        raise Unsupported("its catalog may govern who reads it")
    if any("parquet.field.id" in field.metadata for field in frame.schema):
        raise Unsupported("its columns may go by their ids")
    store, columns = store_of(frame.sparkSession, plan.root), plan.columns
    if plan.table:
        frame.limit(1).collect()  # some catalogs check a permission only when the rows are read
    if plan.lister == "PreparedDeltaFileIndex" and delta_version is not None:
        files, names = delta_files(plan.root, delta_version, store)
        columns = [name and names.get(name.casefold(), name) for name in columns]
    elif plan.lister == "InMemoryFileIndex" and (is_ours or not plan.has_several_roots):
        files = _listed(frame, plan, store)
    elif plan.lister in ("InMemoryFileIndex", "CatalogFileIndex"):
        files = _as_spark_reads_them(frame, plan, store)
    else:
        raise Unsupported(f"only Spark knows which files its {plan.lister} lists")
    if not files:
        raise Unsupported("the table has no files")
    return FileScan([file._replace(may_be_rebased=not is_ours) for file in files], columns, store)
