"""Putting probes to a log. The workers read its files themselves where they can; otherwise Spark does."""

from __future__ import annotations

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import types as t

from stwig_spark.paths import local_path
from stwig_spark.planner.choice import gather_room
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.sessions import as_arrow
from stwig_spark.runtime.stages import Intake
from stwig_spark.scan.keyed.probes import HashSet, WithKey
from stwig_spark.sources.lazy.arrow_reader import is_plain
from stwig_spark.sources.logs import BITS, KEY, RUN, Picking, Probe, RowFile, Unreadable
from stwig_spark.storage.blocks.arrays import joined_tables
from stwig_spark.storage.row_log import RowLog
from stwig_spark.storage.tables.local import broadcast_column
from stwig_spark.storage.tables.schema import arrow_type

T = TypeVar("T")
Asked = Sequence[tuple[str, Probe]]  # each with the name of its log
# It yields probes, and is sent what they picked. `TooMuch` may be thrown into it.
Inquiry = Generator[Asked, Sequence[pa.Table], T]
_ROOM_PER_DRIVER_MEMORY = 8
_ROWS_PER_TASK = 20_000_000
_UNEVENNESS = 8  # the rows that a probe picks may lie in a few tasks


class TooMuch(Exception):
    """The driver has no room for what a probe picked."""


def _reads_all_edges(asked: Asked) -> bool:
    return any(name == "edges" and probe.run is None for name, probe in asked)


def with_keys(log: RowLog, keys: np.ndarray) -> Any:
    """All the versions that have these hashes of their keys."""
    return log.in_files().join(broadcast_column(log.spark, KEY, keys, t.LongType()), KEY, "left_semi")


@dataclass
class Gatherer:
    runtime: ClusterRuntime
    logs: Mapping[str, RowLog]
    is_mounted: bool = field(default=True, init=False)  # until a worker fails to open a file

    @property
    def _room(self) -> int:
        settings = self.runtime.settings
        return min(gather_room(settings), _ROOM_PER_DRIVER_MEMORY * settings.driver_memory)

    def _can_open(self, log: RowLog) -> bool:
        folder = local_path(log.folder)
        return self.is_mounted and not log.unwritten and folder is not None and folder.is_absolute()

    def _shares(self, log: RowLog, runs: set[int | None]) -> list[list[RowFile]]:
        """Each next largest file goes to the task that has the least so far."""
        pieces = [own for own in log.stored.pieces if runs & {None, own.run}]
        files = [
            (own.rows / len(own.files), RowFile(f"{local_path(log.folder)}/{own.folder}/{name}", own.run))
            for own in pieces
            for name in own.files
        ]
        cores = self.runtime.parallelism
        tasks = min(len(files), cores * -(-sum(own.rows for own in pieces) // (cores * _ROWS_PER_TASK)))
        shares, loads = [list[RowFile]() for _ in range(tasks)], np.zeros(tasks)
        for rows, file in sorted(files, reverse=True):
            shares[task := int(loads.argmin())].append(file)
            loads[task] += rows
        return shares

    def _messages(self, log: RowLog, probes: Sequence[Probe], types: Mapping[str, pa.DataType]) -> list[Any]:
        runs, spark = {probe.run for probe in probes}, self.runtime.spark

        def picking(tasks: int) -> Picking:
            return Picking(probes, types, self._room * min(1, _UNEVENNESS / tasks))

        if self._can_open(log):
            if not (shares := self._shares(log, runs)):
                return []
            tasks = spark.range(0, len(shares), 1, len(shares))
            found = self.runtime.fetch(
                "read the store", Intake(tasks, partial(picking(len(shares)).from_files, shares))
            )
            if not any(isinstance(own, Unreadable) for own in found):
                return found
            self.is_mounted = False
        rows = log.in_files(lambda piece: bool(runs & {None, piece.run})).select(*dict.fromkeys((*types, RUN)))
        tasks = max(self.runtime.parallelism, log.rows // _ROWS_PER_TASK)
        return self.runtime.fetch("read the store", Intake(rows, picking(tasks).from_batches))

    def gather(self, log: RowLog, probes: Sequence[Probe]) -> list[pa.Table | None]:
        """In one pass. None where a probe picks too much."""
        names = {name for probe in probes for name in (*probe.tested, *probe.taken)}
        types = {own.name: arrow_type(own.dataType) for own in log.file_schema if own.name in names}
        parts: list[list[Any]] = [[] for _ in probes]
        for number, rows in [] if log.is_empty else self._messages(log, probes, types):
            parts[number].append(rows)

        def whole(probe: Probe, tables: list[Any]) -> pa.Table | None:
            if any(own is None for own in tables) or sum(own.nbytes for own in tables) > min(
                self._room, probe.room or self._room
            ):
                return None
            empty = pa.schema([*((name, types[name]) for name in probe.taken), (BITS, pa.int64())]).empty_table()
            return joined_tables([empty, *tables])

        return list(map(whole, probes, parts))

    def versions(self, log: RowLog, keys: np.ndarray) -> pa.Table:
        """`with_keys`, on the driver."""
        if self._can_open(log) and all(is_plain(own.dataType) for own in log.schema):
            (found,) = self.gather(log, [WithKey(HashSet(keys), log.file_schema.names)])
            if found is not None:
                return found.drop([BITS])
        return as_arrow(with_keys(log, keys).select(*log.file_schema.names))

    def _served(self, asked: Mapping[int, Asked]) -> dict[int, list[pa.Table | None]]:
        picked: dict[int, pa.Table | None] = {}
        for name in {name for own in asked.values() for name, _ in own}:
            probes = [probe for own in asked.values() for its, probe in own if its == name]
            picked |= dict(zip(map(id, probes), self.gather(self.logs[name], probes)))
        return {number: [picked[id(probe)] for _, probe in own] for number, own in asked.items()}

    def answers(self, inquiries: Sequence[Inquiry[T]]) -> list[T]:
        """One that needs a pass over all the edges waits until the others do too, so that it serves them all."""
        results: dict[int, T] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(inquiries)))
        asked: dict[int, Asked] = {}
        while replies:
            for number, reply in replies.items():
                inquiry, probes = inquiries[number], asked.pop(number, ())
                is_too_much = any(own is None and not probe.room for own, (_, probe) in zip(reply or (), probes))
                try:
                    asked[number] = inquiry.throw(TooMuch()) if is_too_much else inquiry.send(reply)
                except StopIteration as end:
                    results[number] = end.value
            quick = {number: own for number, own in asked.items() if not _reads_all_edges(own)}
            replies = self._served(quick or asked)
        return [results[number] for number in range(len(inquiries))]
