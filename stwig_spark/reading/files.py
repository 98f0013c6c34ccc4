"""Finding a source's files, and getting at their bytes, on any file system that Spark can read."""

from __future__ import annotations

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark import limits
from stwig_spark.errors import GraphDataError
from stwig_spark.failures import is_missing_path
from stwig_spark.paths import files_below, glob_files, literal_path, local_path, some_numbered_files
from stwig_spark.runtime.sessions import default_file_system, is_connect
from stwig_spark.settings import format_bytes
from stwig_spark.tables.local import local_table

SAMPLE_BYTES = 256 << 10
_TYPES = {"string": t.StringType(), "long": t.LongType(), "boolean": t.BooleanType()}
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


@dataclass(frozen=True)
class File:
    path: str
    size: int

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]

    @property
    def suffix(self) -> str:
        return os.path.splitext(re.sub(r"\.(gz|bz2)$", "", self.name.lower()))[1]


@dataclass(frozen=True)
class _DriverFiles:
    """Stands in for the DataFrame of a few small files, so that parsing them needs no Python worker."""

    spark: Any
    contents: pa.RecordBatch

    def mapInArrow(self, function: Callable[[Any], Iterable[pa.RecordBatch]], schema: str) -> Any:
        fields = [t.StructField(name, _TYPES[kind]) for name, kind in map(str.split, schema.split(","))]
        return local_table(self.spark, list(function(iter([self.contents]))), t.StructType(fields))


class Files:
    def __init__(self, spark: Any, parses_small_files: bool = False) -> None:
        self.spark, self._parses_small_files = spark, parses_small_files
        self._sees_own_disk = not is_connect(spark) and default_file_system(spark).startswith("file:")

    def _local(self, path: str) -> Path | None:
        """Where this process can look for itself, which saves Spark jobs."""
        return local_path(path) if self._sees_own_disk else None

    def absolute(self, path: str) -> str:
        local = self._local(path)
        return str(local.absolute()) if local else path

    def find(self, path: str) -> list[File] | None:
        """The files at or below a path or a glob, but for hidden ones; None if there is no such path."""
        if (local := self._local(path)) and local.is_file():
            if local.name[0] in "._" or ":" in local.name:
                raise GraphDataError(
                    f"Spark cannot read {path}: its name starts with '.' or '_', or has a ':'; rename it"
                )
            return [File(str(local.absolute()), local.stat().st_size)]
        if local and not local.exists() and not re.search(r"[*?\[{]", path):
            return None
        found = self._below(path, "path", "length")
        return None if found is None else [File(unquote(name), size) for name, size in sorted(found)]

    def is_store(self, path: str) -> bool:
        """Found without listing all of its versions."""
        if (local := self._local(path)) and not (local / "commits").is_dir():
            return False
        return bool(some_numbered_files(self.spark, f"{literal_path(self.absolute(path))}/commits/", 10, "/final-*"))

    def has_delta_log(self, path: str) -> bool:
        local = self._local(path)
        return (
            (local / "_delta_log").is_dir()
            if local
            else any(
                glob_files(self.spark, f"{literal_path(path)}/_delta_log/{own}")
                for own in ("*00.json", "*0.json", "*.json")
            )
        )

    def listing(self, path: str) -> frozenset[tuple[str, int, int]]:
        """The name, size and time in nanoseconds of each file at or below a path or a glob, but for debris."""
        found = set()
        if (local := self._local(path)) and local.exists():
            for file in [local] if local.is_file() else _visible_files(local):
                with suppress(FileNotFoundError):
                    found.add((str(file.absolute()), (status := file.stat()).st_size, status.st_mtime_ns))
        else:
            listed = self._below(path, "path", "length", "unix_micros(modificationTime)") or ()
            found = {(unquote(name), size, time * 1000) for name, size, time in listed}
        return frozenset(own for own in found if is_debris(path) or not is_debris(own[0]))

    def _below(self, path: str, *columns: str) -> set[Any] | None:
        for pattern in dict.fromkeys((literal_path(self.absolute(path)), self.absolute(path))):
            try:
                return set(files_below(self.spark, pattern).selectExpr(*columns).collect())
            except Exception as error:
                if not is_missing_path(error):
                    raise
        return None

    def contents_of(self, files: list[File], whole: bool) -> Any:
        """Rows of a path and either a `whole` file or a line."""
        paths = [local for file in files if (local := self._local(file.path))]
        if (
            whole
            and self._parses_small_files
            and len(paths) == len(files)
            and sum(f.size for f in files) < SAMPLE_BYTES
        ):
            columns = [pa.array([path.absolute().as_uri() for path in paths]), pa.array(map(Path.read_bytes, paths))]
            if not any(content.as_py()[:2] == b"\x1f\x8b" for content in columns[1]):
                return _DriverFiles(self.spark, pa.record_batch(columns, names=["path", "content"]))
        return self.whole(files) if whole else self.lines(files)

    def whole(self, files: list[File]) -> Any:
        return (
            self.spark.read.format("binaryFile")
            .load([literal_path(file.path) for file in files])
            .select("path", "content")
        )

    def lines(self, files: list[File]) -> Any:
        """Raw lines: Spark does not check that its strings are UTF-8."""
        table = self.spark.read.text([literal_path(file.path) for file in files])
        return table.select(
            sql.col("_metadata.file_path").alias("path"), sql.col("value").cast("binary").alias("content")
        )

    def head(self, file: File, size: int = SAMPLE_BYTES) -> bytes:
        """The first bytes, unpacked."""
        local = self._local(file.path)
        if local is None and (file.size > limits.UNPACKED_BYTES or file.name.endswith(".bz2")):
            table = self.spark.read.text(literal_path(file.path), lineSep="\n").limit(2000)
            return b"".join(bytes(row[0]) + b"\n" for row in table.select(sql.col("value").cast("binary")).collect())[
                :size
            ]
        try:
            first = sql.substring("content", 1, size + 1024)
            with local.open("rb") if local else io.BytesIO(self.whole([file]).select(first).first()[0]) as raw:
                return unpacked(raw, size, partial=local is None)
        except (OSError, EOFError, zlib.error) as error:
            raise GraphDataError(f"cannot read {file.path}: {error}") from None

    def contents(self, file: File) -> bytes:
        """All of a file that only the driver can parse."""
        data = b"" if file.size > limits.UNPACKED_BYTES else self.head(file, limits.UNPACKED_BYTES + 1)
        if max(file.size, len(data)) > limits.UNPACKED_BYTES:
            raise too_large(file.path)
        return data


def _visible_files(root: Path) -> Iterator[Path]:
    """Spark hides a name that starts with a dot or, unless it is a partition's, with an underscore."""
    for folder, folders, names in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        yield from (Path(folder, name) for name in names if name[0] not in "._")


def too_large(path: str) -> GraphDataError:
    return GraphDataError(f"{path} unpacks to over {format_bytes(limits.UNPACKED_BYTES)}; export it as CSV or Parquet")


def unpacked(raw: Any, size: int, partial: bool = False) -> bytes:
    """Up to `size` bytes of a file, gzipped or not. With `partial`, a stream that is cut short is no error."""
    mark = raw.read(10)
    raw.seek(0)
    if mark[:3] == b"BZh" and mark[4:] == b"1AY&SY":
        import bz2

        return bz2.open(raw).read(size)
    if mark[:2] != b"\x1f\x8b":
        return raw.read(size)
    return zlib.decompressobj(31).decompress(raw.read(), size) if partial else gzip.GzipFile(fileobj=raw).read(size)
