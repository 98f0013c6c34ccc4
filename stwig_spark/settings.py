"""A graph's settings. Each is a keyword and a `spark.stwig.*` setting; the keyword wins."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from stwig_spark import limits
from stwig_spark.errors import UsageError, listing, one_of, whole_number
from stwig_spark.tuning import TUNING, Tuning

DISTRIBUTIONS = ("workload", "random", "roulette")
_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


@dataclass(frozen=True)
class Settings:
    partitions: int | None = None
    cores: int | None = None
    task_memory: int = 512 << 20
    driver_memory: int = 32 << 20
    work_dir: str | None = None
    local_dir: str | None = None
    scratch_files: bool | None = None
    psgl_distribution: str = "workload"
    psgl_alpha: float = 0.5
    tuning: Tuning = field(default_factory=lambda: TUNING)
    host_memory: int | None = None


def parse_bytes(what: str, value: object, least: int = 1) -> int:
    """A size as Spark writes one.

    >>> parse_bytes("task_memory", "64m")
    67108864
    """
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?)\s*(?:([kmgt])i?)?b?", str(value).strip().lower())
    size = int(float(found[1]) * _UNITS[found[2] or ""]) if found else -1
    if size < least:
        raise UsageError(f"{what} must be a size such as '512m' or '2g', not {value!r}")
    return size


def format_bytes(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def _folder(what: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise UsageError(f"{what} must be the path of a folder, not {value!r}")
    return os.fspath(value)


def _distribution(what: str, value: Any) -> str:
    one_of(what, value, DISTRIBUTIONS)
    return value


def _truth(what: str, value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise UsageError(f"{what} must be true or false, not {value!r}")
    return str(value).lower() == "true"


def _fraction(what: str, value: Any) -> float:
    if not re.fullmatch(r"[01]|[01]?\.\d+", str(value)) or float(value) > 1:
        raise UsageError(f"{what} must be a number from 0 to 1, not {value!r}")
    return float(value)


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "partitions": lambda what, value: whole_number(what, value, 1, limits.PARTITIONS),
    "cores": lambda what, value: whole_number(what, value, 1, limits.PARTITIONS),
    "task_memory": parse_bytes,
    "host_memory": parse_bytes,
    "driver_memory": lambda what, value: parse_bytes(what, value, least=0),
    "work_dir": _folder,
    "local_dir": _folder,
    "scratch_files": _truth,
    "psgl_distribution": _distribution,
    "psgl_alpha": _fraction,
}
KEYWORDS = tuple(_PARSERS)


def spark_name(keyword: str) -> str:
    return "spark.stwig." + re.sub(r"_(.)", lambda found: found[1].upper(), keyword)


def resolve_settings(keywords: Mapping[str, Any], read_setting: Callable[[str], str | None]) -> Settings:
    if unknown := keywords.keys() - _PARSERS.keys():
        raise UsageError(f"unknown keyword {listing(sorted(unknown))}; the settings are {listing(_PARSERS)}")
    values = {}
    for keyword, parse in _PARSERS.items():
        if keywords.get(keyword) is not None:
            values[keyword] = parse(keyword, keywords[keyword])
        elif (setting := read_setting(spark_name(keyword))) is not None:
            values[keyword] = parse(spark_name(keyword), setting)
    # Spark encrypts only its own files.
    if (read_setting("spark.io.encryption.enabled") or "").strip().lower() == "true":
        values.setdefault("scratch_files", False)
    return Settings(**values)
