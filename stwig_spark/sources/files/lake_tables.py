"""The one guard against reading a Delta, Hudi or Iceberg table as plain files, of which some would be dead."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Sequence

from stwig_spark.errors import GraphDataError
from stwig_spark.paths import literal_path, scheme_of
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.leftovers import table_folder
from stwig_spark.sources.files.partitions import base_folder, plain_path

_BY_NAME = "give its name in the catalog"
_LOGS = {
    "_delta_log": ("Delta", "give that table's own folder, with no other format"),
    ".hoodie": ("Hudi", _BY_NAME),
    "metadata/*.metadata.json": ("Iceberg", _BY_NAME),
}
_MOST_LOOKS = 4  # at one depth; more folders are first looked at together


def _with_parents(folder: str) -> Iterator[str]:
    top = "/".join(folder.split("/")[:3]) if scheme_of(folder) not in (None, "file", "dbfs") else None
    while plain_path(folder).strip("/"):
        yield folder
        if folder == top:
            return
        folder = posixpath.dirname(folder)


def _suspects(files: Files, folders: Sequence[str]) -> Sequence[str]:
    """They have one depth. Each look costs a call to a remote store, which may have a folder for each day."""
    if len(folders) <= _MOST_LOOKS:
        return folders
    levels = zip(*(folder.split("/") for folder in folders))
    glob = "/".join(literal_path(names[0]) if len(set(names)) == 1 else "*" for names in levels)
    return folders if files.has_any(glob, list(_LOGS)) else ()


def refuse_files_of_lake_tables(files: Files, path: str, found: Sequence[File]) -> None:
    """The table's folder may be above `path` or below it."""
    paths = [file.path for file in found if file.suffix in (".parquet", ".orc", ".avro")]
    # A table's own folder may be named like a partition, but only the one that was given is worth a look for that.
    given = [base_folder(files.absolute(path), paths[0])] if paths else []
    homes = {*map(table_folder, paths), *(folder for folder in given if "=" in posixpath.basename(folder))}
    by_depth: dict[int, list[str]] = {}
    for folder in sorted({parent for home in homes for parent in _with_parents(home)}):
        by_depth.setdefault(folder.count("/"), []).append(folder)
    for folder in (suspect for folders in by_depth.values() for suspect in _suspects(files, folders)):
        for log, (kind, remedy) in _LOGS.items() if files.has_any(literal_path(folder), list(_LOGS)) else ():
            if files.has_any(literal_path(folder), [log]):
                raise GraphDataError(
                    f"{path} has files of the {kind} table {folder}, and only its log says which still count; {remedy}"
                )
