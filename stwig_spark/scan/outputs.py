"""Copying a committed run's matches to their output. Doing it twice leaves them there once."""

from __future__ import annotations

import posixpath
from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, StwigError, UsageError, listing
from stwig_spark.paths import glob_files, highest_number, literal_path, some_numbered_files
from stwig_spark.runtime.stages import new_token
from stwig_spark.scan.config import MATCH_ID, RUN_ID, Output
from stwig_spark.scan.state import ScanState
from stwig_spark.storage.documents import list_files
from stwig_spark.storage.tables.catalog import description, refresh, require_schema
from stwig_spark.storage.tables.evolution import converted, extended, loses_value, wider
from stwig_spark.storage.tables.schema import find_name, nullable

_RUN_DIGITS = 6


def _is_delta(spark: Any, output: Output) -> bool:
    return (description(spark, output.table).get("Provider", "").lower() if output.table else output.format) == "delta"


def _runs(output: Output) -> str:
    return f"{literal_path(output.place)}/{RUN_ID}=run-"


def exists(spark: Any, output: Output) -> bool:
    if output.table:
        return spark.catalog.tableExists(output.table)
    if output.format == "delta":
        return bool(list_files(spark, f"{output.path}/_delta_log"))
    return bool(some_numbered_files(spark, _runs(output), _RUN_DIGITS, "-*") or list_files(spark, output.place))


def last_run_folder(spark: Any, output: Output) -> str | None:
    """Of an output that is a Parquet folder."""
    found: dict[int, str] = {}

    def runs(glob: str) -> list[int]:
        folders = map(posixpath.dirname, glob_files(spark, f"{_runs(output)}{glob}-*"))
        found.update({_number(_run_of(folder)): folder for folder in folders})
        return list(found)

    is_folder = not output.table and output.format != "delta"
    return found[last] if is_folder and (last := highest_number(runs, _RUN_DIGITS)) else None


def _run_of(folder: str) -> str:
    return folder.rpartition("=")[2]


def existing(spark: Any, output: Output, run_folder: str | None = None) -> Any:
    """All its rows, or just those in one run's folder: that has the columns, and the runs may be many."""
    if run_folder:
        return spark.read.parquet(literal_path(run_folder)).withColumn(RUN_ID, sql.lit(_run_of(run_folder)))
    if not exists(spark, output):
        return None
    if output.table:
        refresh(spark, output.table)
        return spark.table(output.table)
    if output.format == "delta":
        return spark.read.format("delta").load(output.path)
    return spark.read.parquet(literal_path(output.place), mergeSchema=True)


def _require_delta(spark: Any, key: str) -> None:
    """Reading from no path fails either way, but says whether the format is known."""
    try:
        _ = spark.read.format("delta").load().schema
    except Exception as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise UsageError(f"{key} is Delta, which this Spark lacks; see docs/scans.md") from None


def _match_columns(table: Any) -> t.StructType:
    return nullable(t.StructType([field for field in table.schema if field.name != RUN_ID]))


def _is_known(run_id: str, last_run: str | None) -> bool:
    return run_id == last_run or (last_run is not None and _number(run_id) < _number(last_run))


def require_no_later_run(spark: Any, key: str, output: Output, run_folder: str | None, last_run: str | None) -> None:
    """`run_folder` is the output's last, whose name spares a job, and `last_run` is the store's."""
    if run_folder and _is_known(_run_of(run_folder), last_run):
        return
    if (found := existing(spark, output, run_folder)) is None or RUN_ID not in found.columns:
        return
    # Ids sort as their numbers do.
    newest = found.where(sql.col(RUN_ID).rlike("^run-[0-9]+-")).agg(sql.max(RUN_ID)).first()[0]
    if newest is None or _is_known(newest, last_run):
        return
    cause = (
        f"the store's last run is {last_run}, as if it had been restored from a backup. Restore a later one"
        if last_run
        else "the store has no run, as if it had been lost. Restore it"
    )
    raise GraphDataError(
        f"{key}: {output.place} has the rows of {newest}, but {cause}; or give the pattern a new output; or delete the "
        "rows of the runs that the store lacks, whose matches are then reported again. Nothing was changed"
    )


def _number(run_id: str) -> int:
    return int(run_id.split("-")[1])


def check_output(spark: Any, key: str, output: Output, matches: Any, last_run: str | None) -> t.StructType | None:
    """Refuse, before the run commits, an output that cannot take its rows. Gives its columns, if it exists."""
    if output.table:
        require_schema(spark, key, output.table)
    if output.format == "delta":
        _require_delta(spark, key)
    run_folder = last_run_folder(spark, output)
    if (found := existing(spark, output, run_folder)) is None:
        return None
    require_no_later_run(spark, key, output, run_folder, last_run)
    theirs, ours = _match_columns(found), nullable(matches.schema)
    shared = [(field, theirs[at]) for field in ours if (at := find_name(field.name, theirs.names)) is not None]
    names = ({name.casefold() for name in schema.names} - {MATCH_ID} for schema in (theirs, ours))
    if RUN_ID not in found.columns or next(names) != next(names) or not all(_are_alike(*pair) for pair in shared):
        raise GraphDataError(
            f"{key}: {output.place} has the columns {listing(found.dtypes)}, but the matches have "
            f"{listing([*matches.dtypes, (RUN_ID, 'string')])}; give the pattern a new output"
        )
    retyped = [
        (field, its)
        for field, its in shared
        if extended(its.dataType, field.dataType) != extended(field.dataType, its.dataType)
    ]
    if retyped and matches.where(reduce(or_, (loses_value(*pair) for pair in retyped))).take(1):
        wanted = listing(f"{field.name} {field.dataType.simpleString()}" for field, _ in retyped)
        raise GraphDataError(
            f"{key}: a value does not fit its column in {output.place}. Nothing was changed; widen the output to "
            f"{wanted}, or give the pattern a new one"
        )
    if output.table and not _is_delta(spark, output):
        partitions = [item.name for item in spark.catalog.listColumns(output.table) if item.isPartition]
        if partitions != [RUN_ID]:
            raise GraphDataError(f"{key}: {output.place} must be a Delta table, or be partitioned by {RUN_ID}")
    return theirs


def _are_alike(one: t.StructField, other: t.StructField) -> bool:
    """Whether they differ just as a column does that has been given other types or more fields."""
    return (
        wider(one.dataType, other.dataType) is not None
        or type(one.dataType) is type(other.dataType)
        or all(isinstance(field.dataType, t.AtomicType) for field in (one, other))
    )


def publish(
    spark: Any, output: Output, staged: Any, rows: int, writer: str, state: ScanState, columns: t.StructType | None
) -> None:
    """`columns` are those that the output has. It keeps their types, and gains the others where its format allows."""
    staged = staged if columns is None else converted(staged, extended(columns, staged.schema))
    marked = staged.withColumn(RUN_ID, sql.lit(state.run_id))
    if output.table and columns is None:
        creating = marked.limit(0).write.mode("ignore").partitionBy(RUN_ID)
        (creating.format(output.format) if output.format else creating).saveAsTable(output.table)
    if _is_delta(spark, output):
        return _append_to_delta(spark, output, marked, rows, f"stwig-{state.scan_id}-{writer}", state)
    if output.table:
        written = _overwrite_partition(spark, output.table, staged, state)
    else:
        folder = f"{output.path}/{RUN_ID}={state.run_id}"
        staged.write.mode("overwrite").parquet(folder)
        written = spark.read.schema(staged.schema).parquet(literal_path(folder))
    if written.count() != rows:
        raise StwigError(f"another run was writing {output.place} at the same time; run again to repair it")
    return None


def _append_to_delta(spark: Any, output: Output, marked: Any, rows: int, application: str, state: ScanState) -> None:
    """Delta skips a write whose application and version it has seen.

    It may have seen them from a run that the store has lost. A name that only this run has then takes their place.
    """
    for name in (application, f"{application}-{state.folder}"):
        options = {"txnAppId": name, "txnVersion": state.run, "mergeSchema": True}
        appending = marked.write.format("delta").mode("append").options(**options)
        if output.table:
            appending.saveAsTable(output.table)
        else:
            appending.save(output.path)
        written = existing(spark, output).where(sql.col(RUN_ID) == state.run_id).count()
        if written or not rows:
            break
    if written != rows:
        raise GraphDataError(f"it has {written:,} of that run's {rows:,} rows")


def _overwrite_partition(spark: Any, table: str, staged: Any, state: ScanState) -> Any:
    """Such a table can gain a column, if its format lets it, but no field of a struct."""
    if MATCH_ID in staged.columns and find_name(MATCH_ID, spark.table(table).columns) is None:
        with suppress(Exception):
            spark.sql(f"ALTER TABLE {table} ADD COLUMNS ({MATCH_ID} string)").collect()
    view = f"stwig_{new_token()}"
    converted(staged, _match_columns(spark.table(table))).createOrReplaceTempView(view)
    spark.sql(f"INSERT OVERWRITE TABLE {table} PARTITION ({RUN_ID} = '{state.run_id}') SELECT * FROM {view}").collect()
    spark.catalog.dropTempView(view)
    return spark.table(table).where(sql.col(RUN_ID) == state.run_id)
