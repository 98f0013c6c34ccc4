"""Paths as Spark reads them: with or without a scheme, and as globs."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from stwig_spark.failures import is_missing_path

# As Hadoop has it, but for the drive of a Windows path.
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):/")
DELTA_VERSION = re.compile(r"@(v\d+|\d{17})`?$", re.IGNORECASE)  # at the end of a table's path or name
ROUND_NUMBERS = (3, 2, 1, 0)  # by their trailing zeros


def scheme_of(path: str) -> str | None:
    """
    >>> scheme_of("s3a://bucket/edges"), scheme_of("/data/12:30/edges")
    ('s3a', None)
    """
    found = _SCHEME.match(path)
    return found[1].lower() if found else None


def local_path(path: str) -> Path | None:
    """Where a Spark path would be if it is on this host's own file system, or on a mounted one."""
    scheme = scheme_of(path)
    if scheme == "file":
        return Path("/" + path[len("file:") :].lstrip("/"))
    return None if scheme else Path(path)


def literal_path(path: str) -> str:
    """Spark reads a path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def files_below(spark: Any, glob: str) -> Any:
    """Each file may come twice. Given just one path that is absent, Spark 4 logs a stack trace."""
    return spark.read.format("binaryFile").option("recursiveFileLookup", True).load([glob, glob])


def glob_files(spark: Any, glob: str) -> list[str]:
    """Every file at or below what a glob names, but for those that Spark hides."""
    try:
        return sorted({unquote(name) for name in files_below(spark, glob).inputFiles()})
    except Exception as error:
        if is_missing_path(error):
            return []
        raise


def write_nothing(spark: Any, folder: str) -> None:
    """Leave an empty folder. Unlike a plain write of no rows, a partitioned one has no file for a listing to find."""
    writer = spark.range(0).selectExpr("id", "id AS part").write.mode("overwrite")
    writer.option("partitionOverwriteMode", "static").partitionBy("part").parquet(folder)


def numbers_above(number: int, digits: int, zeros: int = 0) -> str:
    """A glob for the zero-padded numbers above this one that end in so many zeros.

    >>> numbers_above(190, 3), numbers_above(190, 3, zeros=2)
    ('{[2-9]??,19[1-9]}', '{[2-9]00}')
    """
    text, free = f"{number:0{digits}}", digits - zeros
    choices = [
        f"{text[:at]}[{int(text[at]) + 1}-9]{'?' * (free - at - 1)}{'0' * zeros}"
        for at in range(free)
        if text[at] != "9"
    ]
    return "{" + ",".join(choices) + "}"


def some_numbered_files(spark: Any, before: str, digits: int, after: str) -> list[str]:
    """The files of a few of many numbered folders, if there are any. The number stands between two globs."""
    for zeros in ROUND_NUMBERS:
        if files := glob_files(spark, before + numbers_above(0, digits, zeros) + after):
            return files
    return []


def highest_number(matching: Callable[[str], Iterable[int]], digits: int) -> int:
    """The highest of many numbered folders, or 0, by thousands, hundreds, tens and ones.

    Spark starts a task for each folder that it lists, and this way it is given about ten at a time.
    """
    highest = 0
    for zeros in ROUND_NUMBERS:
        highest = max(matching(numbers_above(highest, digits, zeros)), default=highest)
    return highest


def is_definition_file(path: object) -> bool:
    """A catalog's table may be named `sql`, but then has no such file."""
    if not isinstance(path, str | os.PathLike) or not (text := os.fspath(path)).lower().endswith(".sql"):
        return False
    return not os.path.isdir(text) and ("/" in text or os.path.isfile(text))
