"""The columns of each Parquet or ORC file, which Spark tells only for all of them together."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.paths import literal_path
from stwig_spark.sources.files.files import File, Files, visible_path
from stwig_spark.sources.files.partitions import folders_below, partition_values
from stwig_spark.sources.files.tables import FileSet

_MOST_OPENED, _MOST_ASKED = 2000, 6  # by this process, and through a Spark job each


def _spread(files: Sequence[File], most: int) -> list[File]:
    """The first and the last, the first of each family of names, and others from all over."""
    families = {re.sub(r"[0-9a-f-]{8,}|\d+|=[^/]*", "", file.path): file for file in reversed(files)}
    others = files[:: -(-len(files) // most)] if most > _MOST_ASKED else ()
    return list(dict.fromkeys([files[0], files[-1], *list(families.values())[: most - 2], *others]))


def _names(files: Files, file: File, format: str) -> list[str]:
    if local := visible_path(file):
        with suppress(ImportError, OSError, pa.ArrowException):
            if format == "parquet":
                return pq.read_schema(local).names
            from pyarrow.orc import ORCFile

            return ORCFile(local).schema.names
    return files.spark.read.load(literal_path(file.path), format).columns


def columns_by_file(files: Files, source: FileSet) -> dict[str, set[str]]:
    """In lower case, with those of its partitions; of a sample, where the files are many or remote."""
    if len(source.files) == 1:
        return {}
    found = {}
    for file in _spread(source.files, _MOST_OPENED if visible_path(source.files[0]) else _MOST_ASKED):
        partitions = partition_values(folders_below(source.partitions.base, file.path))
        found[file.path] = {name.casefold() for name in (*_names(files, file, source.format), *partitions)}
    return found


def require_alike(columns: Mapping[str, set[str]], keys: Sequence[str]) -> None:
    """A file without the ids is of another table."""
    for path, names in columns.items():
        if missing := [name for name in keys if name.casefold() not in names]:
            raise GraphDataError(
                f"{path} has no column {listing(missing)}, but {listing(sorted(names))}, so the files are not one table; "
                "name the files to read, and give any of vertices as vertices= (--vertices)"
            )
