"""What every kind of source offers a scan."""

from __future__ import annotations

import base64
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel
from pyspark.sql import types as t

from stwig_spark.sides import Side
from stwig_spark.sources.files.discovery import say_assumed
from stwig_spark.sources.files.files import Files
from stwig_spark.sources.files.fixed_types import with_fixed_types
from stwig_spark.sources.files.kinds import Evidence
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.tables import PinnedOptions, roles_of
from stwig_spark.storage.row_log import FILE, SIGN
from stwig_spark.storage.tables.doubts import Doubt, doubts_of
from stwig_spark.storage.tables.schema import nullable

_DIGEST_BYTES = 10
NOTHING = "nothing"  # how a table is read that is as it was


class Mark(BaseModel):
    """How far a table has been read. It is part of a scan's state."""

    place: str  # a digest of the table's name and of the options that it was read with
    columns: dict[str, Any]  # Spark's JSON of their schema, under the table's own names
    commit: tuple[int, int] | None = None  # of a Delta table: the version, and its time in milliseconds
    files: str | None = None  # the digests of the files, end to end, in Base64
    has_header: bool | None = None
    evidence: dict[str, Evidence] = {}
    code_page: str | None = None  # of its files of text, if they are not Unicode
    is_undirected: bool = False  # as its files declare
    doubtful: dict[str, bool] = {}  # the columns that have a `Doubt`, each with whether it `is_cut`

    @property
    def table_schema(self) -> t.StructType:
        return t.StructType.fromJson(self.columns)

    @property
    def file_digests(self) -> set[bytes]:
        data = base64.b64decode(self.files or "")
        return {data[at : at + _DIGEST_BYTES] for at in range(0, len(data), _DIGEST_BYTES)}


def digest(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode(errors="replace")).digest()[:_DIGEST_BYTES]


def packed(digests: Iterable[bytes]) -> str:
    return base64.b64encode(b"".join(sorted(digests))).decode()


class CannotTell(Exception):
    """Only a comparison of the whole table can show what has changed, for the reason given."""


@dataclass(frozen=True)
class Reading:
    """All of a table's rows, or those that changed. They may also have the columns `FILE` and `SIGN`."""

    rows: Any
    mark: Mark
    way: str  # for the summary
    is_whole: bool = False
    # If files have gone or been rewritten: whether the rows that were taken from the one at this path still stand.
    still_stands: Callable[[str], bool] | None = None
    lacking: tuple[str, ...] = ()  # columns of the table that none of its new files has

    @property
    def is_nothing(self) -> bool:
        return self.way == NOTHING

    @property
    def doubts(self) -> dict[str, Doubt]:
        """A mark keeps no value, and so no reason."""
        earlier = {
            name: Doubt.of_nanoseconds(name) if is_cut else Doubt.of_text(name, "an earlier file has unlike values")
            for name, is_cut in self.mark.doubtful.items()
        }
        return earlier | doubts_of(self.rows.schema)

    def with_doubts_marked(self, earlier: Mark | None = None) -> Reading:
        doubtful = {name: doubt.is_cut for name, doubt in doubts_of(self.rows.schema).items()}
        doubtful |= earlier.doubtful if earlier else {}
        return replace(self, mark=self.mark.model_copy(update={"doubtful": doubtful}))

    @property
    def schema(self) -> t.StructType:
        return nullable(t.StructType([field for field in self.rows.schema if field.name not in (FILE, SIGN)]))


@dataclass
class Snapshot(ABC):
    files: Files
    path: str
    options: ReadOptions
    side: Side
    pinned: PinnedOptions

    @property
    def place(self) -> str:
        options = (option for option in vars(self.options).items() if option not in (("types", None), ("keys", None)))
        return digest(self.path, sorted(options, key=str)).hex()

    @abstractmethod
    def is_at(self, mark: Mark) -> bool:
        """Whether it is sure that nothing has changed. No row is read to tell."""

    @abstractmethod
    def whole(self) -> Reading: ...

    @abstractmethod
    def since(self, mark: Mark) -> Reading:
        """What has changed. Raises `CannotTell`."""

    def _reading(self, rows: Any, way: str, **marked: Any) -> Reading:
        """`rows` have the table's own names. The usual spellings of the ids' columns are made plain."""
        found = Reading(rows, Mark(place=self.place, columns={}), way)
        source_schema = found.schema
        header = self.pinned.header(self.options.columns or source_schema.names, roles_of(self.options, self.side))
        say_assumed(self.path, header.notes)
        renamed = dict(zip(source_schema.names, header.names))
        rows = (
            rows
            if header.names == source_schema.names
            else rows.toDF(*(renamed.get(name, name) for name in rows.columns))
        )
        types = {name.casefold(): kind for name, kind in (self.options.types or {}).items()}
        rows = with_fixed_types(self.path, rows, header, types, self.pinned.zone)
        return replace(found, rows=rows, mark=Mark(place=self.place, columns=source_schema.jsonValue(), **marked))

    def _whole(self, rows: Any, **marked: Any) -> Reading:
        return replace(self._reading(rows, "all its rows", **marked), is_whole=True)


@dataclass
class OpaqueSnapshot(Snapshot):
    """A table that only Spark can read, and only as a whole."""

    reason: str = "it has neither versions nor a list of files"

    def is_at(self, mark: Mark) -> bool:
        return False

    def whole(self) -> Reading:
        return self._whole(self.files.spark.table(self.path))

    def since(self, mark: Mark) -> Reading:
        raise CannotTell(self.reason)
