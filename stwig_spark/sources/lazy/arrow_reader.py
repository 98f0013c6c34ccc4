"""The scan of Parquet files that the workers read themselves. Spark only lists the files and runs the tasks."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.paths import local_path
from stwig_spark.planner.comparisons import is_plain_text
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection, is_exact
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import read_setting
from stwig_spark.runtime.stages import Intake
from stwig_spark.sources.arrow_conditions import ArrowConditions
from stwig_spark.sources.files.tables import ParquetFolder
from stwig_spark.sources.lazy.reader import Route, Scan
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.parquet import FileShare, ParquetReader
from stwig_spark.sources.request import Request, TableProfile, combined_profile
from stwig_spark.sources.row_picker import ArrowRows
from stwig_spark.storage.blocks.arrow_tests import Joined, NotForArrow, OneOf, Test
from stwig_spark.storage.tables.schema import arrow_type

_BYTES_PER_TASK = 512 << 20
# With one of these, Spark gives other values than the files hold, or other rows.
_OTHER_READINGS = {
    "spark.sql.parquet.datetimeRebaseModeInRead": "legacy",
    "spark.sql.parquet.int96RebaseModeInRead": "legacy",
    "spark.sql.parquet.int96TimestampConversion": "true",
    "spark.sql.parquet.fieldId.read.enabled": "true",
    "spark.sql.files.ignoreCorruptFiles": "true",
}


def _whole_files(folder: ParquetFolder) -> list[FileShare]:
    root, paths = local_path(folder.path), [local_path(unquote(name)) for name in sorted(folder.frame.inputFiles())]
    if root is None or not paths or None in paths:
        raise NotForArrow("the files are not on a file system that is mounted")
    if not all(path and path.is_relative_to(root) for path in paths):
        raise NotForArrow("the path is not absolute")
    below = ((path, path.relative_to(root).parts[:-1]) for path in paths if isinstance(path, Path))
    return [FileShare(str(path), tuple(own for own in folders if "=" in own)) for path, folders in below]


def _divided(files: Sequence[FileShare], tasks: int) -> list[list[FileShare]]:
    """The files laid end to end, and cut into equal parts. A Connect client may not see them, and counts all alike."""
    sizes = np.array([os.path.getsize(own.path) + 1 if os.path.isfile(own.path) else 1 for own in files], float)
    ends = np.cumsum(sizes) * tasks / sizes.sum()
    shares: list[list[FileShare]] = [[] for _ in range(tasks)]
    for file, start, end in zip(files, [0, *ends], ends):
        owners = range(int(start), min(int(end) + 1, tasks))
        cuts = [0, *((task - start) / (end - start) for task in owners[1:]), 1]
        for at, task in enumerate(owners):
            shares[task].append(file._replace(start=float(cuts[at]), end=float(cuts[at + 1])))
    return shares


class ArrowScan(Scan):
    """It raises `NotForArrow` when it is made, or from `profile`, which opens every file."""

    reader = "the workers, with Arrow"

    def __init__(
        self,
        runtime: ClusterRuntime,
        source: Source,
        of_vertex: bool,
        selections: Sequence[Selection],
        columns: Iterable[int],
    ) -> None:
        """`columns` are all that the query may ask for."""
        super().__init__(runtime, source, of_vertex, selections)
        folder, fields = source.parquet[of_vertex], source.schema.fields(of_vertex)
        for name, value in _OTHER_READINGS.items():
            if (read_setting(runtime.spark, name) or "").lower() == value:
                raise NotForArrow(f"{name} is {value}")
        self._columns = {at: _arrow_field(folder.frame.schema[at], fields[at].dataType) for at in columns}
        self._tests = [arrow_test(own, ArrowConditions(runtime.spark, fields)) for own in selections]
        self._shares = _divided(_whole_files(folder), self.tasks)

    @property
    def tasks(self) -> int:
        cores = self.runtime.parallelism
        return cores * -(-self.size // (cores * _BYTES_PER_TASK))

    def _rows(self, columns: Iterable[int], skips: bool = True) -> ArrowRows:
        read = set(columns).union(*(selection.columns for selection in self.selections)) or {self.ids[0]}
        others = [field for at, field in self._columns.items() if at not in read]
        reader = ParquetReader({at: self._columns[at] for at in sorted(read)}, self._tests, others, skips)
        return ArrowRows(reader, self._shares)

    def _task_numbers(self) -> Any:
        return self.runtime.spark.range(0, len(self._shares), 1, len(self._shares))

    def profile(self, columns: Sequence[int], window: Window | None = None) -> TableProfile:
        rows = self._rows([*columns, *([window.column] if window else [])], skips=not self.of_vertex)
        route = partial(rows.profiles, columns, window, self.sampled_share, self.of_vertex)
        parts = self.runtime.fetch(f"profile the {self.name}", Intake(self._task_numbers(), route))
        if refusals := [part for part in parts if isinstance(part, NotForArrow)]:
            raise refusals[0]
        return combined_profile(parts, len(self.selections))

    def intake(self, request: Request, route: Route) -> Intake:
        rows = self._rows([*self.ids, *request.columns])
        return Intake(self._task_numbers(), partial(rows.routed, request, self.ids, route))


def is_plain(kind: t.DataType) -> bool:
    """Whether Arrow reads it from Parquet as Spark does."""
    return is_exact(kind) or is_plain_text(kind) or isinstance(kind, t.FractionalType | t.BooleanType | t.BinaryType)


def _arrow_field(stored: t.StructField, kind: t.DataType) -> pa.Field:
    if stored.dataType != kind or not is_plain(kind) or "__CHAR_VARCHAR_TYPE_STRING" in stored.metadata:
        raise NotForArrow(f"the column {stored.name!r} is {kind.simpleString()}")
    return pa.field(stored.name, arrow_type(kind))


def arrow_test(selection: Selection, conditions: ArrowConditions) -> Test | None:
    """None takes every row."""
    if any(among.as_text or among.in_list for among in selection.among):
        raise NotForArrow("the labels are neither plain text nor integers")
    parts: list[Test] = [
        OneOf(among.column, tuple(own.encode() if isinstance(own, str) else own for own in among.values))
        for among in selection.among
    ]
    parts += [conditions.of(selection.filter)] if selection.filter else []
    return Joined(tuple(parts)) if parts else None
