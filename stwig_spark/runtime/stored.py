"""Persisted bytes as Parquet, one folder per partition, which any Spark can write and read back."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.errors import GraphDataError
from stwig_spark.paths import local_path

Checksum = tuple[int, int]  # size and CRC-32
SCHEMA = "partition int, offset long, data binary"
# Spark reads rows by the thousand, so each must be small.
ROW_BYTES = 8 << 10
_BATCH_BYTES = 4 << 20


def as_rows(partition: int, data: memoryview) -> Iterator[pa.RecordBatch]:
    for start in range(0, len(data), _BATCH_BYTES):
        piece = data[start : start + _BATCH_BYTES]
        bounds = np.append(np.arange(0, len(piece), ROW_BYTES), len(piece)).astype(np.int32)
        count = len(bounds) - 1
        runs = pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(bounds), pa.py_buffer(piece)])
        columns = [np.full(count, partition, np.int32), start + bounds[:-1].astype(np.int64), runs]
        yield pa.record_batch(columns, names=["partition", "offset", "data"])


def whole(pieces: list[Any]) -> memoryview:
    return memoryview(pieces[0] if len(pieces) == 1 else b"".join(pieces))


def write(rows: Any, path: str) -> None:
    options = {"compression": "none", "parquet.block.size": str(32 << 20), "parquet.enable.dictionary": "false"}
    rows.write.partitionBy("partition").options(**options).parquet(path)


def checksum(*pieces: Any) -> Checksum:
    return sum(map(len, pieces)), reduce(lambda crc, piece: zlib.crc32(piece, crc), pieces, 0)


def _committed_files(folder: Path) -> list[Path]:
    """Databricks writes files in place, and lists the good ones in a marker; a failed task's file lies beside them.

    Where the markers do not tell, there are none, which leaves the reading to Spark.
    """
    files = {path.name for path in folder.glob("part-*.parquet")}
    if markers := [*folder.glob("_committed_*"), *folder.glob("_started_*")]:
        try:
            lists = [json.loads(path.read_bytes()) for path in markers if path.name.startswith("_committed_")]
            files &= {name for listed in lists for name in listed["added"]}
            files -= {name for listed in lists for name in listed["removed"]}
        except (OSError, ValueError, KeyError, TypeError):
            return []
    return [folder / name for name in sorted(files)]


@dataclass(frozen=True)
class StoredParts:
    path: str
    checksums: tuple[Checksum, ...]  # per partition
    owner: str = "the store"

    @property
    def may_be_mounted(self) -> bool:
        folder = local_path(self.path)
        return folder is not None and folder.is_absolute()

    def folder(self, partition: int) -> str:
        return f"{self.path}/partition={partition}"

    def damaged(self, partition: int, cause: str) -> GraphDataError:
        return GraphDataError(f"{self.owner} is damaged: {self.folder(partition)}: {cause}")

    def verify(self, partition: int, data: Any) -> None:
        if checksum(data) != self.checksums[partition]:
            raise self.damaged(partition, "its size or checksum is not the one that was committed")

    def read_directly(self, partition: int) -> memoryview | None:
        """The bytes, without a pass through the JVM, where this host can see the files."""
        import pyarrow.parquet as pq

        folder = local_path(self.folder(partition))
        files = _committed_files(folder) if folder and self.may_be_mounted else []
        if not files:
            return None
        data = np.empty(self.checksums[partition][0], np.uint8).data
        for path in files:
            try:
                with pq.ParquetFile(path) as file:
                    for batch in file.iter_batches(1024, columns=["offset", "data"], use_threads=False):
                        for offset, run in zip(batch["offset"].to_pylist(), batch["data"]):
                            data[offset : offset + len(run.as_buffer())] = memoryview(run.as_buffer()).cast("B")
            except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
                raise self.damaged(partition, f"{path.name} is truncated or unreadable ({error})") from None
        self.verify(partition, data)
        return data
