"""On the executors: a scan's work on the batches that Arrow reads. `spark_scan` does the same in SQL."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.execution.reducers.late_materialisation import fingerprints
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Window
from stwig_spark.sources.parquet import FileShare, ParquetReader
from stwig_spark.sources.request import KEYS, ROLES, Request, TableProfile
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyTable, writable
from stwig_spark.storage.blocks.arrow_tests import NotForArrow
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.summary import ranges_of


@dataclass(frozen=True)
class ArrowRows:
    reader: ParquetReader
    shares: Sequence[Sequence[FileShare]]  # per task

    def _read(self, tasks: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.Table, list[np.ndarray]]]:
        """Each batch, with which of its rows pass each selection."""
        for task in [number for batch in tasks for number in batch.column(0).to_pylist()]:
            for rows in (rows for share in self.shares[task] for rows in self.reader.batches(share)):
                every = np.ones(len(rows), bool)
                tests = self.reader.tests
                yield rows, [every if own is None else writable(own.on(rows).fill_null(False), bool) for own in tests]

    def profiles(
        self, columns: Sequence[int], window: Window | None, share: float, whole: bool, tasks: Iterable[pa.RecordBatch]
    ) -> Iterator[tuple[int, TableProfile | NotForArrow]]:
        """Of the `whole` table, or else of the rows that pass."""
        random = np.random.default_rng(0)
        try:
            for rows, passing in self._read(tasks):
                rows = rows if whole else _kept(rows, np.logical_or.reduce(passing))
                times = NO_KEYS
                if window:
                    sample = random.choice(len(rows), random.binomial(len(rows), share), replace=False)
                    times = times_of(rows[column_name(window.column)].take(sample).drop_null(), window)
                ranges = ranges_of(rows.select(list(map(column_name, columns))))
                yield 0, TableProfile(len(rows), tuple(map(np.count_nonzero, passing)), ranges, times)
        except NotForArrow as refusal:
            yield 0, refusal

    def routed(
        self, request: Request, ids: Sequence[int], route: Callable[[Any], Any], tasks: Iterable[pa.RecordBatch]
    ) -> Iterable[tuple[int, Any]]:
        return route(self._with_roles(request, ids, tasks))

    def _with_roles(
        self, request: Request, ids: Sequence[int], tasks: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        conditions, memberships = request.conditions, request.memberships
        members, masks = KeyTable.of(memberships.keys), np.append(memberships.masks[:, 0], 0)
        marks = KeyTable.of(request.marked.fingerprints) if request.marked else None
        for rows, passing in self._read(tasks):
            kept = np.logical_or.reduce([passing[selection] for selection, _ in conditions])
            for column in (rows[column_name(at)] for at in ids):
                kept = kept & writable(column.is_valid(), bool) if column.null_count else kept
            rows, passing = _kept(rows, kept), [own[kept] for own in passing]
            keys = [request.keying.keys(rows[column_name(at)]) for at in ids]
            sets = [masks[members.find(own)] if members.count else np.zeros(len(own), np.int64) for own in keys]
            roles = np.zeros(len(rows), np.int64)
            for (selection, key_sets), bits in conditions.items():
                inside = [own & 1 << number != 0 for own, number in zip(sets, key_sets) if number is not None]
                roles |= np.logical_and.reduce([passing[selection], *inside]) * bits
            if marks and request.marked:
                window = request.marked.window
                times = times_of(rows[column_name(window.column)], window) if window else np.zeros(1, np.int64)
                roles *= marks.find(fingerprints(keys[0], keys[1], times)) >= 0
            columns = dict(zip(KEYS, keys)) | ({ROLES: roles} if len(conditions) > 1 else {})
            found = pa.table(columns | {column_name(at): rows[column_name(at)] for at in request.columns})
            yield from _kept(found, roles != 0).to_batches()


def _kept(rows: pa.Table, kept: np.ndarray) -> pa.Table:
    return rows if kept.all() else rows.filter(kept)
