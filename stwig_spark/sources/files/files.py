"""Finding a source's files, and getting at their bytes, on any file system that Spark can read."""

from __future__ import annotations

import glob
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark import limits
from stwig_spark.errors import GraphDataError
from stwig_spark.failures import is_from_spark, is_missing_path
from stwig_spark.paths import files_below, glob_files, literal_path, local_path, some_numbered_files
from stwig_spark.runtime.pyspark_insides import is_connect
from stwig_spark.runtime.sessions import default_file_system
from stwig_spark.settings import format_bytes
from stwig_spark.sources.files.leftovers import LeftOut, Listed, committed, walk
from stwig_spark.sources.files.lines import too_long
from stwig_spark.sources.files.partitions import GLOB
from stwig_spark.storage.tables.local import local_table

SAMPLE_BYTES = 256 << 10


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

    def mapInArrow(self, function: Callable[[Any], Iterable[pa.RecordBatch]], schema: t.StructType) -> Any:
        return local_table(self.spark, list(function(iter([self.contents]))), schema)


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

    def find(self, path: str) -> tuple[list[File], LeftOut] | None:
        """The committed files at or below a path or a glob, and the others. None if there is no such path."""
        local = self._local(path)
        if local and local.is_file() and (local.name[0] in "._" or ":" in local.name):
            raise GraphDataError(f"Spark cannot read {path}: its name starts with '.' or '_', or has a ':'; rename it")
        found = self._committed(path)
        return found and ([File(name, size) for name, size, _ in sorted(found[0])], found[1])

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
                glob_files(self.spark, f"{literal_path(path)}/_delta_log/{glob}")
                for glob in ("*00.json", "*0.json", "*.json")
            )
        )

    def has_any(self, folders: str, names: Sequence[str]) -> bool:
        """Whether a folder that this glob names has one of these entries, hidden or not. Each may be a glob."""
        if local := self._local(folders):
            pattern = re.sub(r"\\(.)", lambda found: glob.escape(found[1]), str(local))
            return any(next(glob.iglob(f"{pattern}/{name}"), None) for name in names)
        try:
            either = ",".join(names)
            files_below(self.spark, f"{folders}/{{{either}}}").inputFiles()
        except Exception as error:
            # A folder above one's own need not be open to one.
            if not is_from_spark(error):
                raise
            return False
        return True

    def listing(self, path: str) -> frozenset[Listed]:
        """Of the files that `find` gives."""
        return frozenset((self._committed(path) or [()])[0])

    def _committed(self, path: str) -> tuple[list[Listed], LeftOut] | None:
        local, left_out = self._local(path), LeftOut()
        if local and local.exists():
            listed: list[Listed] | None = walk(local.absolute(), left_out)
        else:
            listed = None if local and not GLOB.search(path) else self._listed_by_spark(path)
        if listed is None:
            return None
        return committed(self.spark, self.absolute(path), listed, left_out, is_local=bool(local)), left_out

    def _listed_by_spark(self, path: str) -> list[Listed] | None:
        for pattern in dict.fromkeys((literal_path(self.absolute(path)), self.absolute(path))):
            try:
                rows = files_below(self.spark, pattern).selectExpr("path", "length", "unix_micros(modificationTime)")
                return [(name, size, time * 1000) for name, size, time in set(rows.collect())]
            except Exception as error:
                if not is_missing_path(error):
                    raise
        return None

    def contents_of(self, files: list[File], whole: bool) -> Any:
        """Rows of a path, as a URI; a `whole` file or a line; and whether that is in the first part of its file."""
        paths = [local for file in files if (local := self._local(file.path))]
        if (
            whole
            and self._parses_small_files
            and len(paths) == len(files)
            and sum(f.size for f in files) < SAMPLE_BYTES
        ):
            columns = [pa.array([path.absolute().as_uri() for path in paths]), pa.array(map(Path.read_bytes, paths))]
            if not any(content.as_py()[:2] == b"\x1f\x8b" for content in columns[1]):
                columns.append(pa.repeat(True, len(paths)))
                return _DriverFiles(self.spark, pa.record_batch(columns, names=["path", "content", "at_start"]))
        return self.whole(files) if whole else self.lines(files)

    def whole(self, files: list[File]) -> Any:
        table = self.spark.read.format("binaryFile").load([literal_path(file.path) for file in files])
        return table.selectExpr("_metadata.file_path AS path", "content", "true AS at_start")

    def lines(self, files: list[File]) -> Any:
        """Raw lines: Spark does not check that its strings are UTF-8. One that is too long is cut, to be refused."""
        self.require_short_lines(files)
        return self.spark.read.text([literal_path(file.path) for file in files]).selectExpr(
            "_metadata.file_path AS path",
            f"substring(CAST(value AS BINARY), 1, {limits.LINE_BYTES + 1}) AS content",
            "_metadata.file_block_start = 0 AS at_start",
        )

    def require_short_lines(self, files: list[File]) -> None:
        """Spark holds a line whole, however long. Of plain files that this process sees, a few looks can tell."""
        for file in files:
            if (
                file.size <= limits.LINE_BYTES
                or not (local := visible_path(file))
                or file.name.endswith((".gz", ".bz2"))
            ):
                continue
            with local.open("rb") as raw:
                for start in range(0, file.size - limits.LINE_BYTES, limits.LINE_BYTES):
                    raw.seek(start)
                    if len(line := raw.readline(limits.LINE_BYTES + 1)) > limits.LINE_BYTES and b"\r" not in line:
                        raise GraphDataError(str(too_long(file.path)))

    def head(self, file: File, size: int = SAMPLE_BYTES) -> bytes:
        """The first bytes, unpacked."""
        local = self._local(file.path)
        if local is None and (file.size > limits.UNPACKED_BYTES or file.name.endswith(".bz2")):
            self.require_short_lines([file])
            table = self.spark.read.text(literal_path(file.path), lineSep="\n")
            lines = table.selectExpr(f"substring(CAST(value AS BINARY), 1, {size})").take(2000)
            return b"".join(bytes(row[0]) + b"\n" for row in lines)[:size]
        first = f"substring(content, 1, {size + 1024})"
        try:
            with local.open("rb") if local else io.BytesIO(self.whole([file]).selectExpr(first).first()[0]) as raw:
                return unpacked(raw, size, partial=local is None)
        except (OSError, EOFError, zlib.error) as error:
            raise GraphDataError(f"cannot read {file.path}: {error}") from None

    def contents(self, file: File) -> bytes:
        """All of a file that only the driver can parse."""
        data = b"" if file.size > limits.UNPACKED_BYTES else self.head(file, limits.UNPACKED_BYTES + 1)
        if max(file.size, len(data)) > limits.UNPACKED_BYTES:
            raise too_large(file.path)
        return data


def visible_path(file: File) -> Path | None:
    """Where this process can open a file that Spark has listed. A Connect client may have the same mounts."""
    local = local_path(file.path)
    with suppress(OSError):
        return local if local and local.stat().st_size == file.size else None
    return None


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
