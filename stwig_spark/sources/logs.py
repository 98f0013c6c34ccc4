"""On the executors: picking rows out of a `RowLog`'s files. A row's other columns are read only if it is picked."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark.storage.blocks.arrays import in_chunks

# Beside the table's own columns: the hashes of the key and of an edge's ends; the run that wrote the row; 1 for a row
# and -1 for a tombstone; whether that run also wrote the opposite for its key; and a bit for each reader that sees it.
KEY, SOURCE, TARGET = "_stwig_key", "_stwig_source", "_stwig_target"
RUN, SIGN, PAIRED, SEEN = "_stwig_run", "_stwig_sign", "_stwig_paired", "_stwig_seen"
FILE = "_stwig_file"  # the source's file that the row came from, if it has one
BITS = "bits"  # in what is picked, the probe's verdict


class Probe(ABC):
    """A question about every row."""

    tested: Sequence[str]  # the columns that it needs for that
    taken: Sequence[str]  # and those that come back
    run: int | None = None  # if given, it asks only about the rows of this run
    room: int | None = None  # if given, the asker would rather have nothing than more bytes than this

    @abstractmethod
    def bits(self, rows: pa.Table) -> np.ndarray:
        """Something for each row; zero leaves it out."""

    def may_pick(self, extremes: Any) -> bool:
        """`extremes` gives a column's least and greatest value in a row group, or None."""
        return True


class RowFile(NamedTuple):
    path: str
    run: int


class Unreadable(NamedTuple):
    path: str


def _extremes(group: Any, places: Mapping[str, int], name: str) -> tuple[Any, Any] | None:
    statistics = group.column(places[name]).statistics if name in places else None
    return (statistics.min_raw, statistics.max_raw) if statistics and statistics.has_min_max else None


@dataclass
class Picking:
    """A probe's messages are its number with a table, or with None once it has picked more than its share."""

    probes: Sequence[Probe]
    types: Mapping[str, pa.DataType]
    share: float  # bytes, for each probe in each task
    _picked: dict[int, list[pa.Table]] = field(default_factory=dict, init=False)
    _sizes: dict[int, int] = field(default_factory=dict, init=False)

    def _has_room(self, number: int) -> bool:
        return self._sizes.get(number, 0) <= min(self.share, self.probes[number].room or self.share)

    def _keep(self, number: int, rows: pa.Table, bits: np.ndarray) -> None:
        chosen = np.flatnonzero(bits)
        # Spark's writes differ in whether a list may have nulls.
        schema = pa.schema((name, self.types[name]) for name in self.probes[number].taken)
        rows = rows.select(schema.names).take(chosen).cast(schema).append_column(BITS, pa.array(bits[chosen]))
        self._picked.setdefault(number, []).append(rows)
        self._sizes[number] = self._sizes.get(number, 0) + rows.nbytes

    def _messages(self) -> Iterator[tuple[int, Any]]:
        for number, tables in self._picked.items():
            yield 0, (number, pa.concat_tables(tables).combine_chunks() if self._has_room(number) else None)
        self._picked, self._sizes = {}, {}

    def from_batches(self, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
        """Where Spark reads the files."""
        for rows in in_chunks(batches):
            for number, probe in enumerate(self.probes):
                if self._has_room(number):
                    own = rows if probe.run is None else rows.filter(rows[RUN].to_numpy() == probe.run)
                    self._keep(number, own, probe.bits(own))
        return self._messages()

    def from_files(self, shares: Sequence[Sequence[RowFile]], tasks: Iterable[pa.RecordBatch]) -> Iterator[Any]:
        for task in [number for batch in tasks for number in batch.column(0).to_pylist()]:
            for path, run in shares[task]:
                try:
                    with pq.ParquetFile(path, pre_buffer=False) as file:
                        self._from_file(file, run)
                except (OSError, pa.ArrowException):
                    return iter([(0, Unreadable(path))])
        return self._messages()

    def _from_file(self, file: pq.ParquetFile, run: int) -> None:
        asking = [number for number, probe in enumerate(self.probes) if probe.run in (None, run)]
        places, names = (
            {file.schema.column(at).path: at for at in range(len(file.schema))},
            set(file.schema_arrow.names),
        )
        for group in range(file.num_row_groups):
            described = file.metadata.row_group(group)
            extremes, columns = partial(_extremes, described, places), dict[str, Any]()

            def read(wanted: Iterable[str], group: int = group, columns: dict[str, Any] = columns) -> pa.Table:
                missing = [name for name in dict.fromkeys(wanted) if name not in columns]
                stored = file.read_row_group(group, [name for name in missing if name in names], use_threads=False)
                for name in missing:  # a file has no column that was added after it
                    columns[name] = stored[name] if name in names else pa.nulls(stored.num_rows, self.types[name])
                return pa.table(columns)

            live = [at for at in asking if self._has_room(at) and self.probes[at].may_pick(extremes)]
            rows = read(name for at in live for name in self.probes[at].tested) if live else None
            verdicts = {at: bits for at in live if (bits := self.probes[at].bits(rows)).any()}
            rows = read(name for at in verdicts for name in self.probes[at].taken) if verdicts else None
            for number, bits in verdicts.items():
                self._keep(number, rows, bits)
