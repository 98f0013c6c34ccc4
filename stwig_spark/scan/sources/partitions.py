"""A catalog may put any partition in any folder. Its files can be read one by one only if it has not."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from pyspark.sql import functions as sql

from stwig_spark.sources.files.partitions import folders_below, partition_values, plain_path
from stwig_spark.storage.tables.schema import column

_BETWEEN, _NULL = "\0", "\1"


def folders_name_partitions(spark: Any, table: str, location: str, paths: Sequence[str]) -> bool:
    """No file is opened. The partitions are numbered, and the catalog is asked for those that have each bit."""
    keys = [found.name for found in spark.catalog.listColumns(table) if found.isPartition]
    if not keys:
        return True
    files: dict[str, set[str]] = {}
    for path in paths:
        values = {key.casefold(): text for key, text in partition_values(folders_below(location, path)).items()}
        if list(values) != [key.casefold() for key in keys]:
            return False
        files.setdefault(_BETWEEN.join(text or _NULL for text in values.values()), set()).add(path)
    rows = spark.table(table)
    name = sql.concat_ws(_BETWEEN, *(sql.coalesce(column(key).cast("string"), sql.lit(_NULL)) for key in keys))

    def files_where(condition: Any) -> set[str]:
        return {plain_path(unquote(path)) for path in rows.where(condition).inputFiles()}

    for bit in range(len(files).bit_length()):
        chosen = [partition for number, partition in enumerate(files, 1) if number >> bit & 1]
        if files_where(name.isin(chosen)) != set().union(*map(files.__getitem__, chosen)):
            return False
    return not files_where(~name.isin(list(files)))
