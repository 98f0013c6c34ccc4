"""Parquet and ORC files as one table, though later files may have more columns, or wider ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.failures import is_from_spark
from stwig_spark.paths import literal_path
from stwig_spark.runtime.unions import union
from stwig_spark.tables.evolution import converted, merged


def with_file(table: Any, name: str | None) -> Any:
    """With a column of that name for the path of each row's file, as Spark spells it."""
    return table.withColumn(name, sql.col("_metadata.file_path")) if name else table


def base_folder(path: str, paths: Sequence[str]) -> str | None:
    """Where the folders of partitions begin. None if the files have none below the path.

    >>> base_folder("/lake/day=*/a", ["/lake/day=1/a/x.parquet"]), base_folder("/lake/day=1", ["/lake/day=1/x.parquet"])
    ('/lake', None)
    """
    folder = path.rstrip("/")
    while not all(re.sub(r"^\w+:/*", "", folder) in own for own in paths[:1]):
        folder = folder.rpartition("/")[0]
    name = re.sub(r"^\w+:/*", "", folder)
    return folder if any("=" in own.partition(name)[2].rpartition("/")[0] for own in paths) else None


def read_files(reader: Any, paths: Sequence[str], file_column: str | None) -> Any:
    """Spark merges the files' columns, but not their types. Files that disagree are therefore read half by half."""
    try:
        table = reader.load(list(map(literal_path, paths)), mergeSchema=True)
        _ = table.schema
        return with_file(table, file_column)
    except Exception as error:
        if not (is_from_spark(error) and is_merge_failure(error)) or len(paths) == 1:
            raise
    halves = [read_files(reader, own, file_column) for own in (paths[: len(paths) // 2], paths[len(paths) // 2 :])]
    schema = merged(*(own.schema for own in halves))
    return union(converted(own, schema) for own in halves)


def is_merge_failure(error: BaseException) -> bool:
    return bool(re.search(r"CANNOT_MERGE|Failed (to merge|merging)", str(error)))
