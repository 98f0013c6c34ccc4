"""What tells a batch that `stwig append` has taken in before, as a retried job would bring it again."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import unquote

from pyspark.sql import functions as sql

from stwig_spark.errors import UsageError
from stwig_spark.scan.sources.snapshots import digest
from stwig_spark.sources.files.files import File, Files
from stwig_spark.sources.files.partitions import plain_path
from stwig_spark.storage.tables.hashing import row_hash
from stwig_spark.text import backticked

_MOST_HASHED_BYTES = 64 << 20  # Spark holds a file whole to hash it; a larger one goes by its time


def _file_digests(files: Files, path: str) -> Iterator[tuple[str, str]]:
    listed = sorted(entry for entry in files.listing(path) if entry[1])
    small = [File(name, size) for name, size, _ in listed if size <= _MOST_HASHED_BYTES]
    hashed = files.whole(small).selectExpr("path", "sha2(content, 256)").collect() if small else []
    contents = {plain_path(unquote(name)): content for name, content in hashed}
    for name, size, time in listed:
        yield digest(plain_path(name), size, contents.get(plain_path(name), time // 10**6)).hex(), name


def new_digests(files: Files, path: str, is_table: bool, edges: Any, appended: Collection[str]) -> set[str]:
    """Of each file by its place and its bytes, and of all the rows together, which may come under another name."""
    kinds = {backticked(name): edges.schema[name].dataType for name in sorted(edges.columns, key=str.casefold)}
    count, total = edges.agg(sql.count("*"), sql.sum(row_hash(kinds).cast("decimal(38, 0)"))).first()
    if not count:
        return set()
    found = ({} if is_table else dict(_file_digests(files, path))) | {digest(count, str(total)).hex(): path}
    if repeated := [name for known, name in found.items() if known in appended]:
        raise UsageError(
            f"an earlier append has already taken in {repeated[0]}, or just the same rows. Nothing was changed; give "
            "only new files, or pass --again to add these edges a second time"
        )
    return set(found)
