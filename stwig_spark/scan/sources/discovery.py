"""Which kind of snapshot a source gets. Telling that reads none of its rows."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError
from stwig_spark.failures import explanation, is_from_spark
from stwig_spark.scan.sources.delta import DeltaSnapshot
from stwig_spark.scan.sources.files import CatalogSnapshot, FileSnapshot
from stwig_spark.scan.sources.snapshots import CannotTell, Mark, OpaqueSnapshot, Reading, Snapshot
from stwig_spark.sides import Side
from stwig_spark.sources.files.discovery import identify, needing_delta, reading
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.leftovers import is_debris
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.partitions import folders_below, plain_path
from stwig_spark.sources.files.tables import PinnedOptions
from stwig_spark.sources.partition_folders import partition_values
from stwig_spark.storage.tables.catalog import description
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import backticked, printable

_BETWEEN, _NULL = "\0", "\1"
_FILE_PROVIDERS = ("parquet", "orc", "csv", "json", "avro")
_PROTECTIONS = {"Row Filter", "# Column Masks"}  # as Unity Catalog describes them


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


def snapshot_of(files: Files, path: str, options: ReadOptions, side: Side, pinned: PinnedOptions) -> Snapshot:
    common = (files, path, options, side, pinned)
    with reading(path), needing_delta(path):
        is_delta, listed = options.format == "delta", frozenset[Any]()
        # A platform may refuse to take a table's name for a path. Any other failure comes again in `identify`.
        with suppress(Exception):
            is_delta |= options.format is None and files.has_delta_log(path)
            listed = listed if is_delta or options.format == "table" else files.listing(path)
        if is_delta:
            location = files.absolute(path)
            _ = files.spark.read.format("delta").load(location).schema
            return DeltaSnapshot(*common, f"delta.{backticked(location)}", location)
        if not listed and identify(files, path, options).format == "table":
            return _of_table(*common)
        if not listed or files.is_store(path):
            raise GraphDataError(f"a scan takes one table of edges and one of vertices, which {path} is not")
        return FileSnapshot(*common, listed)


def _of_table(files: Files, name: str, options: ReadOptions, side: Side, pinned: PinnedOptions) -> Snapshot:
    described, spark = description(files.spark, name), files.spark
    common = (files, name, options, side, pinned)
    provider, location = described.get("Provider", "").lower(), described.get("Location", "")
    if described.keys() & _PROTECTIONS:
        return OpaqueSnapshot(*common, "it has a row filter or a mask")
    if provider == "delta":
        return DeltaSnapshot(*common, name, location)
    # The session keeps the list of a table's files. Serverless compute keeps none, and refuses the call.
    with suppress(Exception):
        spark.catalog.refreshTable(name)
    # A catalog may keep its tables' folders to itself.
    with suppress(Exception):
        if provider in _FILE_PROVIDERS:
            in_catalog = {plain_path(unquote(path)) for path in spark.table(name).inputFiles()}
            listed = frozenset(file for file in files.listing(location) if plain_path(file[0]) in in_catalog)
            if listed and len(listed) == sum(not is_debris(path) for path in in_catalog):
                if not folders_name_partitions(spark, name, location, sorted(in_catalog)):
                    return OpaqueSnapshot(*common, "its folders are not named as its partitions are")
                return CatalogSnapshot(*common, listed, provider, location)
    return OpaqueSnapshot(*common)


def changes_of(snapshot: Snapshot, mark: Mark | None) -> Reading:
    """Raises `CannotTell`."""
    if mark is None or mark.place != snapshot.place:
        raise CannotTell("it was last read from another place, or in another way")
    with telling():
        return snapshot.since(mark).with_doubts_marked(mark)


@contextmanager
def telling() -> Iterator[None]:
    """Around a read of changes. A feed that has been vacuumed, for one, fails only as its files are opened."""
    try:
        yield
    except Exception as error:
        if not is_from_spark(error):
            raise
        raise CannotTell(f"its changes cannot be read ({explanation(error)})") from None


def whole_of(snapshot: Snapshot, compared_since: object = None) -> Reading:
    with reading(snapshot.path):
        found = snapshot.whole().with_doubts_marked()
    if compared_since is None:
        return found
    print(printable(f"stwig: {snapshot.path} is compared as a whole, since {compared_since}"), file=sys.stderr)
    return replace(found, way=f"all its rows, compared, since {compared_since}")
