"""Files and tables that results are written to. Each is checked before the search, and replaces only results."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from stwig_spark.cli.output import CSV_OPTIONS, csv_columns, write_csv
from stwig_spark.errors import StwigError, UsageError, one_of
from stwig_spark.paths import local_path, scheme_of, write_nothing
from stwig_spark.runtime.sessions import driver_is_in_cluster
from stwig_spark.sources.files.files import Files
from stwig_spark.storage import documents
from stwig_spark.storage.tables.catalog import checked_table_name, is_table, require_schema
from stwig_spark.text import backticked

OUTPUT_FORMATS = ("parquet", "csv", "json", "delta")
_MARKER = "_stwig"  # an empty folder among results; Spark, Arrow and pandas pass over such a name
_PROPERTY = "stwig.results"
_KEPT = "even --overwrite will not delete it. Remove it yourself, or choose another place"
_SPARKS_OWN = ("part-", "_SUCCESS", "_delta_log", "_temporary", "_committed_", "_started_", _MARKER)


@dataclass(frozen=True)
class Inputs:
    """What a command reads."""

    sources: Sequence[str] = ()  # paths, globs or tables, as Spark finds them
    small_files: Sequence[str] = ()  # the pattern's and the seeds'

    def files(self, spark: Any) -> dict[str, str]:
        """Each file's place, with the argument that it belongs to."""
        found = {place: name for name in self.small_files for place in _places(name)}
        for name in self.sources:
            if is_table(spark, name):
                found |= {place: name for file in spark.table(name).inputFiles() for place in _places(unquote(file))}
            with suppress(Exception):  # a table's name need not be a valid path
                found |= {place: name for path, _, _ in Files(spark).listing(name) for place in _places(path)}
        return found


def _places(path: str) -> set[str]:
    """Where a file is, and where it leads if it is a link, in one spelling."""
    local = local_path(path)
    if local is None:
        return {path}
    return {os.path.realpath(local), os.path.join(os.path.realpath(local.parent), local.name)}


def _refuse_inputs(spark: Any, place: str, replaced: Sequence[str], inputs: Inputs) -> None:
    read = inputs.files(spark)
    for file in replaced:
        if names := [read[spelling] for spelling in _places(file) if spelling in read]:
            raise UsageError(f"{place} is or holds the input {names[0]}; even --overwrite will not replace it")


class PathDestination:
    """A local `.csv` is one file; all else is a folder that Spark writes."""

    def __init__(self, spark: Any, path: str, format: str | None, overwrite: bool, inputs: Inputs) -> None:
        suffix = {".csv": "csv", ".json": "json", ".jsonl": "json"}.get(os.path.splitext(path)[1].lower(), "parquet")
        self._spark, self._path, self._format = spark, path, format or suffix
        one_of("--output-format", self._format, OUTPUT_FORMATS)
        local = local_path(path)
        self._file: Path | None = local if self._format == suffix == "csv" and local and not local.is_dir() else None
        if self._file and scheme_of(path) is None and driver_is_in_cluster(spark):
            raise UsageError(
                f"in cluster deploy mode {path} would be written in the driver's container, and be gone with it; give "
                "a path with a scheme, such as hdfs:// or s3a:// (or file: for a mounted disk), or use --output-table"
            )
        is_file = local is not None and local.exists() and not local.is_dir()
        self._parts = [] if self._file else documents.list_files(spark, path)
        if not (is_file or self._parts or (not self._file and Files(spark).has_delta_log(path))):
            self._refuse_strangers(local)
            return
        _refuse_inputs(spark, path, [path, *self._parts], inputs)
        if not overwrite:
            raise UsageError(f"{path} exists; pass --overwrite to replace it")
        if self._file:
            return
        self._refuse_strangers(local)
        if not self._is_marked():
            raise UsageError(f"{path} is no result of stwig, since it lacks our mark; {_KEPT}")

    def _refuse_strangers(self, local: Path | None) -> None:
        folders = {os.path.dirname(part) for part in self._parts}
        strangers = [part for part in self._parts if len(folders) > 1 or not os.path.basename(part).startswith("part-")]
        if local and local.is_dir():
            strangers += [str(item) for item in local.iterdir() if not item.name.lstrip(".").startswith(_SPARKS_OWN)]
        if strangers:
            raise UsageError(f"{self._path} holds {strangers[0]}, which is no result; {_KEPT}")

    def _is_marked(self) -> bool:
        if documents.exists(self._spark, f"{self._path}/{_MARKER}"):
            return True
        with suppress(Exception):  # this Spark may lack Delta
            return Files(self._spark).has_delta_log(self._path) and _has_property(self._spark, self._delta_name)
        return False

    @property
    def _delta_name(self) -> str:
        return f"delta.{backticked(Files(self._spark).absolute(self._path))}"

    def write(self, table: Any, raw: bool) -> None:
        if self._file:
            self._write_file(table, self._file, raw)
            return
        table = csv_columns(table, raw) if self._format == "csv" else table
        _writer(table, self._format).save(self._path)
        if self._format != "delta" and not documents.list_files(self._spark, self._path):
            raise StwigError(f"the executors wrote {self._path} to their own disks; give a place that they all share")
        # Databricks lets nothing else be written into a Delta folder.
        if self._format == "delta":
            _set_property(self._spark, self._delta_name)
        else:
            write_nothing(self._spark, f"{self._path}/{_MARKER}")

    def _write_file(self, table: Any, file: Path, raw: bool) -> None:
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=file.parent, prefix=".stwig-") as folder:
                with Path(folder, "rows").open("wb") as stream:
                    write_csv(table, stream, raw)
                Path(folder, "rows").replace(file)
        except OSError as error:
            raise UsageError(f"cannot write {file}: {error.strerror}") from None


class TableDestination:
    def __init__(self, spark: Any, name: str, format: str | None, overwrite: bool, inputs: Inputs) -> None:
        self._spark, self._name, self._format = spark, checked_table_name(name), format
        if format is not None:
            one_of("--output-format", format, OUTPUT_FORMATS)
        require_schema(spark, "--output-table", name)
        if is_table(spark, name):
            _refuse_inputs(spark, name, [unquote(file) for file in spark.table(name).inputFiles()], inputs)
            if not overwrite:
                raise UsageError(f"the table {name} exists; pass --overwrite to replace it")
            if not _has_property(spark, name):
                raise UsageError(f"the table {name} is no result of stwig, since it lacks our mark; {_KEPT}")

    def write(self, table: Any, raw: bool) -> None:
        _writer(csv_columns(table, raw) if self._format == "csv" else table, self._format).saveAsTable(self._name)
        _set_property(self._spark, self._name)


def _has_property(spark: Any, table: str) -> bool:
    return (_PROPERTY, "true") in map(tuple, spark.sql(f"SHOW TBLPROPERTIES {table}").collect())


def _set_property(spark: Any, table: str) -> None:
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES ('{_PROPERTY}' = 'true')").collect()


def _writer(table: Any, format: str | None) -> Any:
    options = CSV_OPTIONS if format == "csv" else {"overwriteSchema": True} if format in (None, "delta") else {}
    writer = table.write.mode("overwrite").options(**options)
    return writer.format(format) if format else writer
