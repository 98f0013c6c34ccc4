"""Keeping a `RowLog` in few pieces, and free of rows that have gone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyspark.sql import types as t

from stwig_spark.storage.manifest import StoredPiece
from stwig_spark.storage.row_log import FILE, RUN, SIGN, RowLog, Written
from stwig_spark.storage.tables.evolution import converted

_MOST_DEAD = 1 / 3  # of a log's rows, before it is written anew
_MOST_SMALL_PIECES = 8
# A piece is small below this share of its log, and in any case below so many rows.
_SMALL_SHARE, _SMALL_ROWS = 1 / 128, 100_000


def _has_aged(piece: StoredPiece, horizon: int | None) -> bool:
    return horizon is not None and piece.greatest is not None and piece.greatest < horizon


def without_aged_pieces(log: RowLog) -> RowLog:
    """A tombstone has the time of the row that it ends, so it never leaves before that row has aged."""
    horizon = log.stored.horizon
    return log.changed(pieces=[piece for piece in log.stored.pieces if piece.lasting or not _has_aged(piece, horizon)])


@dataclass(frozen=True)
class Writer:
    """How one run adds to logs."""

    new_folder: Callable[[], str | None]  # gives None in a dry run
    run: int
    period: int | None = None

    def extended(self, log: RowLog, rows: Any, *counted: str) -> tuple[RowLog, Written]:
        period = self.period if log.is_empty and log.stored.ends else None
        return log.extended(rows, self.run, self.new_folder(), period, counted)

    def as_earlier(self, log: RowLog, rows: Any) -> RowLog:
        """Rows that were there before this run."""
        return Writer(self.new_folder, self.run - 1, self.period).extended(log, rows)[0]

    def rewritten(self, log: RowLog, schema: t.StructType, rows: Any = None, **fields: Any) -> RowLog:
        """Just what the table holds now, or `rows` that were made of that, under these columns."""
        empty = log.emptied(columns=schema.jsonValue(), **fields)
        if log.is_empty:
            return empty
        return self.as_earlier(empty, converted(log.current() if rows is None else rows, schema, FILE))

    def with_schema(self, log: RowLog, schema: t.StructType) -> RowLog:
        """An added column needs no write, since a file that lacks it gives null."""
        is_extension = schema.fields[: len(log.schema)] == log.schema.fields
        return log.changed(columns=schema.jsonValue()) if is_extension else self.rewritten(log, schema)

    def compacted(self, log: RowLog) -> RowLog:
        log = without_aged_pieces(log)
        pieces, horizon = log.stored.pieces, log.stored.horizon
        dead = (
            piece.rows - piece.lasting if _has_aged(piece, horizon) else 2 * piece.tombstones + piece.expired
            for piece in pieces
        )
        small = [piece for piece in pieces if piece.rows < max(_SMALL_ROWS, log.rows * _SMALL_SHARE)]
        has_many = len({piece.run for piece in small}) > _MOST_SMALL_PIECES
        # In a small log it costs next to nothing to keep the dead until its pieces are many.
        if sum(dead) > _MOST_DEAD * log.rows and (has_many or log.rows >= _SMALL_ROWS):
            return self.rewritten(log, log.schema)
        if not has_many:
            return log
        if len(small) == len(pieces):
            return self.rewritten(log, log.schema)
        # The first piece of each stretch of time stays apart, so that it can leave by itself.
        small = [small_piece for small_piece in small if small_piece.run > min(piece.run for piece in pieces)]
        rows = log.decoded(log.in_files(small.__contains__), RUN, SIGN, FILE)
        return self.as_earlier(
            log.changed(pieces=[piece for piece in pieces if piece not in small]), rows.coalesce(len(small) // 4 + 1)
        )
