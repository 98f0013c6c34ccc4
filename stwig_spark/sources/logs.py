"""A scan's logs as a source. It is inexact: it gives every version of a row, and knows ids by their hashes alone.

So it serves the reducers, and a search runs on blocks that are built of what those have picked.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.kernels.program import GREATER
from stwig_spark.paths import local_path
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.stages import Intake, Runtime
from stwig_spark.sides import Side
from stwig_spark.sources.arrow_conditions import is_plain
from stwig_spark.sources.chunks import Chunk, StoredColumns
from stwig_spark.sources.parquet import FileShare, ParquetReader, divided
from stwig_spark.sources.request import KEYS, Keying, Piece, Role, ScanRequest, Unsupported
from stwig_spark.sources.row_picker import RowPicker
from stwig_spark.sources.source import Source
from stwig_spark.storage.blocks.arrays import in_chunks, joined_tables, writable
from stwig_spark.storage.blocks.arrow_tests import Compare, InKeys, Test, every, some
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.manifest import StoredPiece
from stwig_spark.storage.row_log import KEY, RUN, SIGN, SOURCE, TARGET, RowLog
from stwig_spark.storage.tables.schema import is_plain_id

_LEAST_ROWS_PER_TASK, _MOST_ROWS_PER_TASK = 200_000, 20_000_000
_UNEVENNESS = 8  # the rows that a request picks may lie in a few tasks
_ALL_ROWS = (Role(1, every()),)


class LogSource(Source):
    def __init__(self, runtime: Runtime, log: RowLog) -> None:
        self.runtime, self.log, self._names = runtime, log, log.file_schema.names
        self.side = Side.EDGE if log.stored.ends else Side.VERTEX
        folder = local_path(log.folder)
        # None where the workers cannot open the files, as they may yet turn out not to.
        self._folder = folder if folder and folder.is_absolute() and not log.unwritten else None

    def column(self, name: str) -> int:
        """The number of one of the log's columns, or of its bookkeeping."""
        return self._names.index(name if name in self._names else self.log.stored_name(name))

    def values(self, rows: Piece, name: str) -> pa.ChunkedArray:
        assert rows.table is not None
        return rows.table[column_name(self.column(name))]

    def longs(self, rows: Piece, name: str) -> np.ndarray:
        return writable(self.values(rows, name), np.int64)

    def compared(self, name: str, accepts: int, value: int) -> Test:
        return Compare(self.column(name), accepts, value)

    def among(self, name: str, keys: np.ndarray) -> Test:
        return InKeys(self.column(name), KeySet(keys))

    @property
    def is_row(self) -> Test:
        """And no tombstone."""
        return self.compared(SIGN, GREATER, 0)

    def request(self, columns: Iterable[str], *where: Test) -> ScanRequest:
        numbers, room = tuple(dict.fromkeys(map(self.column, columns))), self.runtime.budget.driver
        return ScanRequest(self.side, _ALL_ROWS, numbers, where=every(*where), most_bytes=room)

    def pieces_for(self, test: Test) -> list[StoredPiece]:
        return [piece for piece in self.log.stored.pieces if test.may_hold({self.column(RUN): (0, piece.run)})]

    def gather(self, requests: Sequence[ScanRequest]) -> list[list[Any] | None]:
        """In one pass, which serves them all. Each gets one piece."""
        ids = [self.column(name) for name in ((SOURCE, TARGET) if self.side is Side.EDGE else (KEY,))]
        pickers = [RowPicker(request, ids, Keying(hashed=False)) for request in requests]
        wanted = sorted(set().union(*(picker.columns for picker in pickers)))
        fields = {at: pa.field(self._names[at], arrow_type(self.log.file_schema[at].dataType)) for at in wanted}
        messages, found = self._pass(pickers, fields), list[Any]()
        for number, request in enumerate(requests):
            tables = [table for asker, table in messages if asker == number]
            if any(table is None for table in tables) or sum(table.nbytes for table in tables) > request.most_bytes:
                found.append(None)
                continue
            keys = ((name, pa.int64()) for name in KEYS[: len(ids)])
            empty = pa.schema([*keys, *((column_name(at), fields[at].type) for at in request.read_columns)])
            found.append([request.rows_of(joined_tables(tables) or empty.empty_table())])
        return found

    def _pass(self, pickers: Sequence[RowPicker], fields: Mapping[int, pa.Field]) -> list[tuple[int, Any]]:
        """The workers read the files themselves where they can; otherwise Spark does."""
        test, cores = some(*(picker.test for picker in pickers)), self.runtime.parallelism
        if not ((pieces := self.pieces_for(test)) or self.log.unwritten):
            return []
        size = max(1, sum(piece.rows for piece in pieces))
        tasks = min(cores * ceil(size / (cores * _MOST_ROWS_PER_TASK)), ceil(size / _LEAST_ROWS_PER_TASK))
        pick = partial(_picked, pickers, min(1, _UNEVENNESS / tasks))
        if self._folder:
            files = [FileShare(f"{self._folder}/{piece.folder}/{name}") for piece in pieces for name in piece.files]
            reader = ParquetReader(fields, divided(files, tasks), is_ours=True)
            intake = Intake(self.runtime.task_numbers(tasks), partial(_from_files, pick, reader, test))
            found = self.runtime.fetch("read the store", intake)
            if not any(isinstance(message, Unsupported) for message in found):
                return found
            self._folder = None
        rows = self.log.in_files(pieces.__contains__).select(*(field.name for field in fields.values()))
        return self.runtime.fetch("read the store", Intake(rows, partial(_from_batches, pick, fields)))

    def versions(self, keys: np.ndarray) -> pa.Table:
        """Of the rows with these hashes of their keys, on the driver, as the files hold them."""
        if self._folder and all(map(_is_read_alike, self.log.schema)):
            (found,) = self.gather([self.request(self._names, self.among(KEY, keys))])
            if found is not None:
                return found[0].table.rename_columns(self._names)
        return as_arrow(self.log.with_keys(keys).select(*self._names))


def _is_read_alike(field: t.StructField) -> bool:
    """By Arrow and by Spark. The ends of a declared graph's edges are structs."""
    kind = field.dataType
    return all(is_plain_id(part.dataType) for part in kind) if isinstance(kind, t.StructType) else is_plain(kind)


def _picked(pickers: Sequence[RowPicker], share: float, chunks: Iterable[Chunk]) -> list[tuple[int, Any]]:
    """A request's message is its number with a table, or with None if this task has over its share."""
    picked, room = [list[pa.Table]() for _ in pickers], [share * picker.request.most_bytes for picker in pickers]
    for chunk in chunks:
        for number, picker in enumerate(pickers):
            if room[number] >= 0 and (rows := picker.pick(chunk)):
                picked[number].append(rows)
                room[number] -= rows.nbytes
    return [
        (0, (number, pa.concat_tables(tables).combine_chunks() if room[number] >= 0 else None))
        for number, tables in enumerate(picked)
        if tables
    ]


def _from_files(pick: Callable[..., Any], reader: ParquetReader, test: Test, tasks: Any) -> list[tuple[int, Any]]:
    try:
        return pick(reader.chunks(tasks, test, reader.columns))
    except Unsupported as refusal:
        return [(0, refusal)]


def _from_batches(pick: Callable[..., Any], fields: Mapping[int, pa.Field], batches: Any) -> list[tuple[int, Any]]:
    def values(rows: pa.Table, groups: Sequence[int], columns: Sequence[int]) -> dict[int, Any]:
        # Spark's writes differ in whether a list may have nulls.
        return {at: rows[fields[at].name].cast(fields[at].type) for at in columns}

    return pick(Chunk(StoredColumns([len(rows)], partial(values, rows))) for rows in in_chunks(batches))
