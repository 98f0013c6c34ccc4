"""The columns that folders such as `day=2026-01-01/` stand for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from stwig_spark.sources.files import numbers
from stwig_spark.sources.files.kinds import evidence_of
from stwig_spark.sources.partition_folders import partition_values

_ESCAPED_BYTE = re.compile("%[89A-Fa-f]")  # of UTF-8, which Spark would take for a character
GLOB = re.compile(r"[*?\[{]")


def plain_path(path: str) -> str:
    """Alike however Spark or Python spells a local file.

    >>> {plain_path(own) for own in ("file:/a/b", "file:///a/b", "/a//./b")}
    {'/a/b'}
    """
    return re.sub(r"/(\.?/)+", "/", re.sub(r"^(file|dbfs):", "", path))


def base_folder(path: str, file: str) -> str:
    """The part of a path or a glob that leads to the folder of a table, of which this is a file.

    >>> base_folder("/lake/day=*/a", "file:/lake/day=1/a/x.orc"), base_folder("/lake/day=1", "/lake/day=1/x.orc")
    ('/lake', '/lake/day=1')
    """
    folder = path.rstrip("/")
    while "/" in folder and f"{plain_path(folder)}/" not in plain_path(file):
        folder = folder.rpartition("/")[0]
    return folder


def folders_below(base: str, file: str) -> list[str]:
    return plain_path(file).partition(f"{plain_path(base)}/")[2].split("/")[:-1]


@dataclass(frozen=True)
class Partitions:
    base: str = ""
    values: Mapping[str, set[str]] = field(default_factory=dict)  # of each column, in the order of the folders
    is_regular: bool = True  # each file has the same folders above it, and all are partitions that Spark reads rightly

    @staticmethod
    def of(path: str, files: Iterable[str]) -> Partitions:
        files = list(files)
        base = base_folder(path, files[0]) if files else path
        values: dict[str, set[str]] = {}
        shapes = set()
        for folders in {tuple(folders_below(base, file)): None for file in files}:
            named = partition_values(folders)
            is_for_spark = len(named) == len(folders) and not any(map(_ESCAPED_BYTE.search, folders))
            shapes.add(tuple(named) if is_for_spark else None)
            for key, text in named.items():
                values.setdefault(key, set()).update(() if text is None else (text,))
        return Partitions(base, values, len(shapes) <= 1 and None not in shapes)

    def columns_of(self, keys: Iterable[str], file: str, rows: int) -> list[pa.Array]:
        values = partition_values(folders_below(self.base, file))
        return [pa.repeat(pa.scalar(values.get(key), pa.string()), rows) for key in keys]

    def sql_type(self, key: str, is_key: bool) -> str:
        """As Spark would infer it, unless a value would not be spelled the same again. Ids and labels are exact."""
        texts = sorted(self.values[key])
        if texts and "id" in evidence_of(pa.array(texts), ["id"]).fitting:
            return "int" if all(-(2**31) <= int(text) < 2**31 for text in texts) else "bigint"
        shapes = {"date": r"\d{4}-\d\d-\d\d", "timestamp": r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?"}
        for kind, shape in {**shapes, "double": r"-?\d+(\.\d+)?(E-?\d+)?"}.items() if texts and not is_key else ():
            found = evidence_of(pa.array(texts), [kind])
            if found.fitting and all(re.fullmatch(shape, text) for text in texts):
                return numbers.Size(*found.sizes[0][1]).sql_type or "string" if kind == "double" else kind
        return "string"
