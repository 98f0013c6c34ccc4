"""A table that changes, kept as a log. A run only adds a piece: its new rows, and a tombstone for each row that went.

A tombstone is a copy of the row that it ends. `docs/stores.md` has the layout.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.failures import is_missing_path
from stwig_spark.paths import literal_path
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.unions import union
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.summary import ranges_of, spanning
from stwig_spark.storage.manifest import StoredPiece, StoredRows
from stwig_spark.storage.tables.evolution import converted
from stwig_spark.storage.tables.hashing import DAY, hash_sql, time_sql
from stwig_spark.storage.tables.local import broadcast_column
from stwig_spark.storage.tables.schema import column
from stwig_spark.text import backticked

# Beside the table's own columns: the hashes of the key and of an edge's ends; the run that wrote the row; 1 for a row
# and -1 for a tombstone; whether that run also wrote the opposite for its key; and a bit for each reader that sees it.
KEY, SOURCE, TARGET = "_stwig_key", "_stwig_source", "_stwig_target"
RUN, SIGN, PAIRED, SEEN = "_stwig_run", "_stwig_sign", "_stwig_paired", "_stwig_seen"
FILE = "_stwig_file"  # the source's file that the row came from, if it has one
_BOOKKEEPING = {RUN: "int", SIGN: "int", PAIRED: "int", SEEN: "bigint", FILE: "string"}
_TYPES = {"int": t.IntegerType(), "bigint": t.LongType(), "string": t.StringType()}
# As numbers, since Spark's own form of these depends on its settings, and has no statistics to skip by.
_ENCODINGS: dict[t.DataType, tuple[str, str, t.DataType]] = {
    t.TimestampType(): ("unix_micros", "timestamp_micros", t.LongType()),
    t.DateType(): ("unix_date", "date_from_unix_date", t.IntegerType()),
}
_RANGED = t.IntegralType | t.DecimalType | t.DateType | t.TimestampType | t.TimestampNTZType
_ROW_GROUP_BYTES = 2 << 20  # small, so that fetching a few rows reads little else
_MOST_BROADCAST_TOMBSTONES = 2_000_000
# `PAIRED`: the row is inserted or deleted; it is updated; or only its file is another.
ALONE, UPDATED, MOVED = 0, 1, 2


def _rounded_down(bound: Any) -> int:
    """A few manifests outlive their rows, so a bound must not be one of the values.

    >>> _rounded_down(123_456_789), _rounded_down(-7)
    (123207680, -7)
    """
    spare = max(abs(bound).bit_length() - 8, 0)
    return bound >> spare << spare


class Written(NamedTuple):
    """What one write added to a log."""

    rows: int = 0  # tombstones included
    inserted: int = 0
    updated: int = 0
    moved: int = 0
    deleted: int = 0
    expired: int = 0  # the rows that it added behind the horizon, which are not among the others
    null_keys: int = 0
    seen: int = 0
    greatest: int | None = None  # of the times of the rows that it added, within the horizon and not in the future
    counted: tuple[int, ...] = ()  # the rows that pass each of the writer's own conditions


@dataclass(frozen=True)
class RowLog:
    spark: Any
    folder: str  # the store's `rows`
    stored: StoredRows
    unwritten: tuple[Any, ...] = ()  # in a dry run, what would have been pieces

    def changed(self, **fields: Any) -> RowLog:
        return replace(self, stored=self.stored.model_copy(update=fields))

    def emptied(self, **fields: Any) -> RowLog:
        return replace(self.changed(pieces=[], ranges={}, **fields), unwritten=())

    @cached_property
    def schema(self) -> t.StructType:
        return t.StructType.fromJson(self.stored.columns)

    @property
    def rows(self) -> int:
        """Tombstones and what they end included."""
        return sum(piece.rows for piece in self.stored.pieces)

    @property
    def is_empty(self) -> bool:
        return not (self.stored.pieces or self.unwritten)

    def stored_name(self, name: str) -> str:
        return column_name(self.schema.names.index(name))

    @cached_property
    def _hashes(self) -> dict[str, str]:
        """An edge's key is hashed apart from the ids, which may be the same numbers."""
        key, ends = ([self.schema[name] for name in names] for names in (self.stored.key, self.stored.ends))
        hashes = {KEY: hash_sql([(backticked(field.name), field.dataType) for field in key], of_edge=bool(ends))}
        return hashes | {
            to: hash_sql([(backticked(end.name), end.dataType)]) for to, end in zip((SOURCE, TARGET), ends)
        }

    @property
    def time(self) -> str:
        """SQL for a row's time, as a number."""
        name = self.stored.time
        return time_sql(backticked(name), self.schema[name].dataType) if name else "CAST(NULL AS BIGINT)"

    def is_within(self, horizon: int | None) -> str:
        return "true" if horizon is None else f"coalesce({self.time} >= {horizon}L, true)"

    @cached_property
    def file_schema(self) -> t.StructType:
        kinds = (
            _ENCODINGS[field.dataType][2] if field.dataType in _ENCODINGS else field.dataType for field in self.schema
        )
        fields = {column_name(at): kind for at, kind in enumerate(kinds)} | dict.fromkeys(self._hashes, t.LongType())
        fields |= {name: _TYPES[kind] for name, kind in _BOOKKEEPING.items()}
        return t.StructType([t.StructField(name, kind) for name, kind in fields.items()])

    def _encoded(self, rows: Any, run: int) -> list[str]:
        values = (
            f"{_ENCODINGS[field.dataType][0]}({backticked(field.name)})"
            if field.dataType in _ENCODINGS
            else backticked(field.name)
            for field in self.schema
        )
        defaults, names = {RUN: run, SIGN: 1, PAIRED: ALONE, SEEN: -1, FILE: "NULL"}, rows.columns
        kept = (f"CAST({name if name in names else defaults[name]} AS {kind})" for name, kind in _BOOKKEEPING.items())
        return [
            f"{value} AS {name}"
            for value, name in zip((*values, *self._hashes.values(), *kept), self.file_schema.names)
        ]

    def decoded(self, rows: Any, *more: str) -> Any:
        """From the files' columns to the table's own, and so many `more` as they are."""
        values = (
            f"{_ENCODINGS[field.dataType][1]}({column_name(at)})" if field.dataType in _ENCODINGS else column_name(at)
            for at, field in enumerate(self.schema)
        )
        return rows.selectExpr(
            *(f"{value} AS {backticked(name)}" for value, name in zip(values, self.schema.names)), *more
        )

    def in_files(self, wanted: Callable[[StoredPiece], bool] = lambda _: True) -> Any:
        """Every version of every row of the wanted pieces, as the files hold it."""
        pieces = list(filter(wanted, self.stored.pieces))
        if not pieces:
            return union(self.unwritten or [converted(self.spark.range(0), self.file_schema).limit(0)])
        folders = [literal_path(f"{self.folder}/{piece.folder}") for piece in pieces]
        try:
            rows = self.spark.read.schema(self.file_schema).parquet(*folders)
            found = {"/".join(unquote(path).split("/")[-3:]) for path in rows.inputFiles()}
        except Exception as error:
            if not is_missing_path(error):
                raise
            raise GraphDataError(f"the store is damaged, or a later run has cleaned it up: {error}") from None
        if differing := found ^ {f"{piece.folder}/{name}" for piece in pieces for name in piece.files}:
            raise GraphDataError(f"the store is damaged: {self.folder}/{min(differing)} is not as it was committed")
        return union([rows, *self.unwritten])

    def with_keys(self, keys: np.ndarray) -> Any:
        """All the versions that have these hashes of their keys."""
        return self.in_files().join(broadcast_column(self.spark, KEY, keys, t.LongType()), KEY, "left_semi")

    @cached_property
    def _all_in_files(self) -> Any:
        return self.in_files()

    def current(self, before: int | None = None, versions: Any = None) -> Any:
        """The table, with its bookkeeping: as it is, or as it was before a run. It is taken from all the `versions`."""
        rows = self.decoded(self._all_in_files if versions is None else versions, *self._hashes, *_BOOKKEEPING)
        rows = rows if before is None else rows.where(f"{RUN} < {before}")
        live = rows.where(f"{SIGN} > 0 AND {self.is_within(self.stored.horizon)}")
        count = sum(piece.tombstones for piece in self.stored.pieces)
        if not count and not self.unwritten:
            return live
        names = [KEY, *self.stored.key]
        ended = rows.where(f"{SIGN} < 0").select(RUN, *map(column, names))
        ended = ended.toDF("_stwig_ended", *(f"_stwig_ended{at}" for at in range(len(names))))
        is_ended = reduce(and_, (column(name) == sql.col(f"_stwig_ended{at}") for at, name in enumerate(names)))
        ended = sql.broadcast(ended) if count <= _MOST_BROADCAST_TOMBSTONES and not self.unwritten else ended
        return live.join(ended, is_ended & (sql.col(RUN) < sql.col("_stwig_ended")), "left_anti")

    def table(self) -> Any:
        """With the user's columns alone."""
        return self.current().select(*map(column, self.schema.names))

    def extended(
        self, rows: Any, run: int, folder: str | None, period: int | None = None, counted: Sequence[str] = ()
    ) -> tuple[RowLog, Written]:
        """With these rows too, which may bring their own bookkeeping. Without a `folder` nothing is written.

        With a `period`, each so long a stretch of time gets its own piece, which can leave the store by itself.
        """
        part = f"coalesce(floor({self.time} / {period}), 0)" if period else "0"
        encoded = rows.selectExpr(*self._encoded(rows, run), f"CAST({part} AS BIGINT) AS part")
        if folder is None:
            grown = replace(self, unwritten=(*self.unwritten, encoded.drop("part")))
            return grown._with_tallies(encoded, run, {}, counted)
        path, options = f"{self.folder}/{folder}", {"parquet.block.size": str(_ROW_GROUP_BYTES)}
        # Parquet begins each row group with a dictionary, and gives it up only after a page of distinct values.
        varied = (*self._hashes, *map(self.stored_name, (*self.stored.key[:1], *self.stored.ends)))
        options |= {f"parquet.enable.dictionary#{name}": "false" for name in varied}
        if period:
            encoded.write.options(**options).partitionBy("part").parquet(path)
        else:
            encoded.drop("part").write.options(**options).parquet(f"{path}/part=0")
        written = self.spark.read.schema(t.StructType([*self.file_schema, t.StructField("part", t.LongType())]))
        written, files = written.parquet(literal_path(path)), dict[str, list[str]]()
        for part, name in (unquote(file).split("/")[-2:] for file in sorted(written.inputFiles())):
            files.setdefault(f"{folder}/{part}", []).append(name)
        return self._with_tallies(written, run, files, counted)

    def _with_tallies(
        self, written: Any, run: int, files: dict[str, list[str]], counted: Sequence[str]
    ) -> tuple[RowLog, Written]:
        """In one pass. A day is allowed for clocks and zones, before a time counts as the future."""
        is_clocked = self.stored.time and not isinstance(self.schema[self.stored.time].dataType, t.IntegralType)
        dated = f"IF({self.time} <= {int(time.time() * 1e6) + DAY}L, {self.time}, NULL)" if is_clocked else self.time
        within = self.is_within(self.stored.horizon)
        added, null_key = (
            f"{SIGN} > 0 AND {within}",
            " OR ".join(f"{backticked(name)} IS NULL" for name in self.stored.key),
        )
        counts = {
            "rows": "true",
            "tombstones": f"{SIGN} < 0",
            "lasting": f"{dated} IS NULL",
            "expired": f"NOT {within}",
            "inserted": f"{added} AND {PAIRED} = {ALONE}",
            "updated": f"{added} AND {PAIRED} = {UPDATED}",
            "moved": f"{added} AND {PAIRED} = {MOVED}",
            "deleted": f"{SIGN} < 0 AND {PAIRED} = {ALONE}",
            "null_keys": f"{SIGN} > 0 AND ({null_key})",
        } | {f"counted{at}": condition for at, condition in enumerate(counted)}
        ranged = {
            column_name(at): field.name for at, field in enumerate(self.schema) if isinstance(field.dataType, _RANGED)
        }
        totals = [f"count_if({condition}) AS {name}" for name, condition in counts.items()]
        totals += [f"max({dated}) AS greatest", f"bit_or({SEEN}) AS seen"]
        totals += [f"max(IF({added}, {dated}, NULL)) AS greatest_added"]
        totals += [f"{end}({backticked(name)}) AS {end}_{at}" for at, name in ranged.items() for end in ("min", "max")]
        rows = self.decoded(written, SIGN, PAIRED, SEEN, "part AS _stwig_part")
        found = as_arrow(rows.groupBy("_stwig_part").agg(sql.expr(f"struct({', '.join(totals)})").alias("all")))
        parts, found = found.column(0).to_pylist(), found.select(["all"]).flatten()
        found = found.rename_columns([name.removeprefix("all.") for name in found.column_names])
        each = found.select([*counts, "greatest", "seen", "greatest_added"]).to_pylist()
        pieces = [
            StoredPiece(folder=folder, files=names, run=run, **{name: tally[name] for name in _OF_A_PIECE})
            for part, tally in zip(parts, each)
            for folder, names in files.items()
            if folder.endswith(f"={part}")
        ]
        extremes = (pa.table({at: found[f"{end}_{at}"] for at in ranged}) for end in ("min", "max"))
        spans = spanning([dict(self.stored.ranges), *map(ranges_of, extremes)])
        ranges = {name: (_rounded_down(low), -_rounded_down(-high)) for name, (low, high) in spans.items()}
        tally = Written(
            **{name: sum(tally[name] for tally in each) for name in Written._fields if name in counts},
            seen=reduce(int.__or__, (tally["seen"] for tally in each), 0),
            greatest=max(
                (tally["greatest_added"] for tally in each if tally["greatest_added"] is not None), default=None
            ),
            counted=tuple(sum(tally[f"counted{at}"] for tally in each) for at in range(len(counted))),
        )
        return self.changed(pieces=[*self.stored.pieces, *pieces], ranges=ranges), tally


_OF_A_PIECE = ("rows", "tombstones", "greatest", "lasting", "expired")
