"""Decoding users' text files, and showing users' text safely."""

from __future__ import annotations

import codecs
import os
import re
import sys
from typing import Any

from stwig_spark.errors import StwigError
from stwig_spark.failures import explanation, is_from_spark
from stwig_spark.paths import literal_path, local_path

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def detect_encoding(sample: bytes) -> str:
    """ASCII is named as the UTF-8 that it also is, since the rest of the file need not be ASCII."""
    import chardet

    found = chardet.detect(sample, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=max(len(sample), 1))[
        "encoding"
    ]
    return "utf-8" if found in (None, "ascii") else codecs.lookup(found).name


def is_remote(path: str | os.PathLike[str]) -> bool:
    return local_path(os.fspath(path)) is None


def _remote_head(path: str, size: int, spark: Any, error: type[StwigError]) -> bytes:
    # No session can be running unless PySpark has been imported.
    if spark is None and (loaded := sys.modules.get("pyspark.sql")):
        spark = loaded.SparkSession.getActiveSession()
    if spark is None:
        raise error(f"cannot read {path} without a running Spark session")
    try:
        table = spark.read.format("binaryFile").load([literal_path(path)] * 2)
        files = dict(table.selectExpr("path", f"substring(content, 1, {size})").limit(3).collect())
    except Exception as cause:
        if not is_from_spark(cause):
            raise
        raise error(f"cannot read {path}: {explanation(cause)}") from None
    if len(files) != 1:
        raise error(f"cannot read {path}: it is a folder, or is empty, or its name starts with '.' or '_'")
    return bytes(*files.values())


def read_small_text(path: str | os.PathLike[str], most: int, error: type[StwigError], spark: Any = None) -> str:
    """A pattern file or a scan file, with `\\n` for every kind of line end. Spark reads one that has a scheme."""
    try:
        if local := local_path(os.fspath(path)):
            with local.open("rb") as file:
                raw = file.read(4 * most + 1)
        else:
            raw = _remote_head(os.fspath(path), 4 * most + 1, spark, error)
        if len(raw) > 4 * most:
            raise error(f"{path} is over the limit of {most:,} characters")
        return re.sub(r"\r\n?", "\n", raw.decode(detect_encoding(raw)))
    except OSError as cause:
        raise error(f"cannot read {path}: {cause.strerror}") from None
    except StwigError:
        raise
    except ValueError as cause:
        raise error(f"cannot read {path} as text ({cause}); save it as UTF-8") from None


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def unbackticked(written: str) -> str:
    """The name that is written so, with or without backticks."""
    return written[1:-1].replace("``", "`") if written.startswith("`") else written


def sql_text(string: str) -> str:
    """A string as plain characters or as hexadecimal digits, to which neither quotes nor `${...}` give a meaning.

    >>> print(sql_text("NL-1"), sql_text("'"))
    'NL-1' CAST(X'27' AS STRING)
    """
    if all(sign.isalnum() or sign in " _:./+-,@" for sign in string):
        return f"'{string}'"
    return f"CAST(X'{string.encode(errors='replace').hex()}' AS STRING)"
