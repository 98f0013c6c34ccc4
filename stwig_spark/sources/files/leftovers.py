"""Which of the files below a folder are a table's data, and which are debris or were never committed."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from stwig_spark.errors import listing
from stwig_spark.paths import glob_files, literal_path
from stwig_spark.sources.files.partitions import base_folder, folders_below, plain_path

Listed = tuple[str, int, int]  # a file's path, its size, and its time in nanoseconds

_DEBRIS_REASON, _UNCOMMITTED = "looks unfinished or spare", "its writer did not commit"
_HIDDEN, _LINKED = "Spark hides for the '_' in its name", "a link leads to a second time"
_WRITERS_OWN = re.compile(
    r"_(SUCCESS|(common_)?metadata|(started|committed)_.*|temporary|_magic.*|spark_metadata|delta_log|checkpoints?|stwig)"
)
_TRANSACTION = re.compile(r"-tid-(\d+)-")
# What uploaders and editors call a file that is not finished, or is a spare copy.
_DEBRIS = re.compile(
    r"(\.(te?mp|_COPYING_|crdownload|filepart|in-?progress|uploading)(\.[^/]*)?"
    r"|\.(csv|tsv|txt|jsonl?|ndjson|parquet|orc|gz|bz2|xlsx)\.(part|partial|download|incomplete|bak|swp|lock)"
    r"|~|/~\$[^/]*)$",
    re.IGNORECASE,
)


def is_debris(path: str) -> bool:
    """
    >>> [is_debris(f"in/{name}") for name in ("d.csv.tmp", "d.tmp.csv", "d.csv.part", "tmp.csv", "d.part", "a.tmp.b/d")]
    [True, True, True, False, False, False]
    """
    return bool(_DEBRIS.search("/" + path.rsplit("/", 1)[-1]))


class LeftOut(dict[str, list[str]]):
    """The names of files, by the reason for which they are not read."""

    def add(self, reason: str, paths: Iterable[str]) -> None:
        for path in paths:
            self.setdefault(reason, []).append(path.rsplit("/", 1)[-1])

    def __str__(self) -> str:
        return "; ".join(f"what {reason}: {listing(sorted(names), 3)}" for reason, names in self.items())


def _is_hidden(name: str, is_folder: bool) -> bool:
    """As Spark has it: a partition's folder may start with an underscore."""
    return name[0] == "." or (name[0] == "_" and not (is_folder and "=" in name))


def _entries(folder: Path, seen: set[str], left_out: LeftOut) -> Iterator[Listed]:
    is_direct = os.path.realpath(folder) == str(folder)  # which saves resolving each file's path
    for entry in sorted(os.scandir(folder), key=lambda child: (child.is_symlink(), child.name)):
        with suppress(FileNotFoundError):
            status = entry.stat()
            if _is_hidden(entry.name, entry.is_dir()):
                left_out.add(
                    _HIDDEN, [entry.name] if entry.name[0] == "_" and not _WRITERS_OWN.fullmatch(entry.name) else []
                )
            elif (place := entry.path if is_direct and not entry.is_symlink() else os.path.realpath(entry)) in seen:
                left_out.add(_LINKED, [entry.name])
            else:
                seen.add(place)
                as_file = [(entry.path, status.st_size, status.st_mtime_ns)]
                yield from _entries(Path(entry.path), seen, left_out) if entry.is_dir() else as_file


def walk(root: Path, left_out: LeftOut) -> list[Listed]:
    """The files that Spark would list, each once."""
    status = root.stat()
    if root.is_file():
        return [(str(root), status.st_size, status.st_mtime_ns)]
    return list(_entries(root, {os.path.realpath(root)}, left_out))


def table_folder(file: str) -> str:
    """The nearest folder above a file that is no partition."""
    return re.sub(r"(/[^/]+=[^/]*)*/[^/]*$", "", file)


def _stream_log(spark: Any, folder: str, is_local: bool) -> list[str] | None:
    """The lines of the log that Spark's streams keep of their files."""
    if is_local:
        log = Path(plain_path(folder), "_spark_metadata")
        return [line for file in log.glob("[0-9]*") for line in file.read_text().split("\n")] if log.is_dir() else None
    files = [literal_path(file) for file in glob_files(spark, f"{literal_path(folder)}/_spark_metadata/[0-9]*")]
    return [row[0] for row in spark.read.text(files).collect()] if files else None


def _not_in_stream(spark: Any, folder: str, paths: Sequence[str], is_local: bool) -> list[str]:
    """The log has whole paths, and the table may have been moved since."""
    if (log := _stream_log(spark, folder, is_local)) is None:
        return []
    logged = [unquote(json.loads(line)["path"]) for line in log if line.startswith("{")]
    ends = {file[len(table_folder(file)) :] for file in logged}
    return [path for path in paths if path[len(folder) :] not in ends]


def _not_in_transactions(paths: Sequence[str]) -> Iterator[str]:
    """Databricks marks each write with `_started_N` and then `_committed_N`, which lists what it adds and removes."""
    folders: dict[Path, list[str]] = {}
    for path in filter(_TRANSACTION.search, paths):
        folders.setdefault(Path(plain_path(path)).parent, []).append(path)
    for folder, in_folder in folders.items():
        begun = {mark.name.rsplit("_", 1)[1] for kind in ("started", "committed") for mark in folder.glob(f"_{kind}_*")}
        commits = []
        for mark in folder.glob("_committed_*"):
            with suppress(ValueError):  # it is still being written
                commits.append(json.loads(mark.read_text()))
        added, removed = ({name for commit in commits for name in commit.get(key, ())} for key in ("added", "removed"))
        for path in in_folder:
            name = path.rsplit("/", 1)[1]
            if name in removed or (begun.intersection(_TRANSACTION.findall(name)) and name not in added):
                yield path


def committed(spark: Any, path: str, listed: list[Listed], left_out: LeftOut, is_local: bool) -> list[Listed]:
    """A file that was asked for by its name is read whatever it looks like."""
    if not listed or [plain_path(listed_file[0]) for listed_file in listed] == [plain_path(path)]:
        return listed
    base = base_folder(path, listed[0][0])
    # A glob may name a hidden folder, and Spark then lists it.
    paths = [file for file, _, _ in listed if not any(_is_hidden(name, True) for name in folders_below(base, file))]
    tables: dict[str, list[str]] = {}
    for found in paths:
        tables.setdefault(table_folder(found), []).append(found)
    # Each look costs a call to a remote store, so a folder for each day is not worth it there.
    streams = tables.items() if is_local or len(tables) <= 4 else ()
    uncommitted = [file for folder, files in streams for file in _not_in_stream(spark, folder, files, is_local)]
    uncommitted += _not_in_transactions(paths)
    debris = [file for file in paths if is_debris(file) and not is_debris(path)]
    left_out.add(_DEBRIS_REASON, debris)
    left_out.add(_UNCOMMITTED, {*uncommitted} - {*debris})
    kept = {*paths} - {*uncommitted, *debris}
    return [file for file in listed if file[0] in kept]
