"""The files of one version of a Delta table, from its log, with no JVM."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from stwig_spark.paths import scheme_of
from stwig_spark.sources.direct.object_stores import ObjectStore, path_within
from stwig_spark.sources.parquet import FileShare
from stwig_spark.sources.request import Unsupported
from stwig_spark.storage.blocks.arrays import writable

# Any other feature may change what a file's rows mean. Those of these that change a type show in the file's schema.
_KNOWN_FEATURES = {"deletionVectors", "columnMapping", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
_KNOWN_FEATURES |= {"typeWidening", "variantType"}


class DeltaFiles(NamedTuple):
    files: list[FileShare]
    physical_names: dict[str, str]  # by the columns' own, in lower case


def _deletions(table: Any, store: ObjectStore | None) -> Iterator[tuple[str, bytes]]:
    for batch in pa.table(table.deletion_vectors()).to_batches():
        for path, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"]):
            deleted = np.packbits(~writable(kept.values, bool))
            yield path_within(store, unquote(path)), zlib.compress(deleted.tobytes(), 1)


def _read(root: str, version: int, store: ObjectStore | None) -> DeltaFiles:
    from deltalake import DeltaTable

    folder = path_within(store, root).rstrip("/")
    table = DeltaTable(f"s3://{folder}" if store else folder, version, store.delta_options if store else None)
    if unknown := set(table.protocol().reader_features or ()) - _KNOWN_FEATURES:
        raise Unsupported(f"the Delta table has the feature {min(unknown)}")
    if (mapping := table.metadata().configuration.get("delta.columnMapping.mode", "none")) not in ("none", "name"):
        raise Unsupported("the Delta table's columns go by their ids")
    names = {
        column["name"].casefold(): column["metadata"]["delta.columnMapping.physicalName"]
        for column in (json.loads(table.schema().to_json())["fields"] if mapping == "name" else ())
    }
    added, files = pa.table(table.get_add_actions()), []
    deletions = dict(_deletions(table, store)) if "deletionVectors" in (table.protocol().reader_features or ()) else {}
    for action in added.select(list({"path", "size_bytes", "partition"} & {*added.column_names})).to_pylist():
        given, values = unquote(action["path"]), (action.get("partition") or {}).items()
        path = path_within(store, given) if scheme_of(given) else f"{folder}/{given}"
        constants = tuple((names.get(name.casefold(), name), _text(value)) for name, value in values)
        files.append(FileShare(path, constants, size=action["size_bytes"], deleted=deletions.pop(path, None)))
    if deletions:
        raise Unsupported("a deletion vector belongs to none of the Delta table's files")
    return DeltaFiles(sorted(files, key=lambda file: file.path), names)


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def delta_files(root: str, version: int, store: ObjectStore | None) -> DeltaFiles:
    """Raises `Unsupported`."""
    from deltalake.exceptions import DeltaError

    try:
        return _read(root, version, store)
    except (DeltaError, OSError, pa.ArrowException) as error:
        raise Unsupported(f"the driver cannot read the Delta table's log ({type(error).__name__})") from error
