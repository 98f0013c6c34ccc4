"""Delta tables of payments and accounts that change every day."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.workloads import FILES
from stwig_spark.sources.generated.chunks import CHUNK, chunks
from stwig_spark.sources.generated.payments import Payments

DAYS = 90
_CHANGED_SHARE, _FLAGGED_SHARE = 0.001, 0.005
_PROPERTIES = "delta.enableChangeDataFeed = true, delta.enableDeletionVectors = true"
_DAY_MICROS = 86_400 * 10**6


def _numbered(model: Payments) -> Iterator[pa.Table]:
    for number in range(chunks(model.payments)):
        rows = pa.Table.from_batches([model.payment_chunk(number)])
        yield rows.add_column(0, "tx_id", pa.array(number * CHUNK + np.arange(len(rows))))


def day_files(name: str, tables: Iterable[pa.Table], time: str) -> list[Path]:
    """One for each day. `tables` is read only if they are not there yet."""
    folder = FILES / name
    if not folder.exists():
        (draft := folder.with_suffix(".draft")).mkdir(parents=True, exist_ok=True)
        writers: dict[int, pq.ParquetWriter] = {}
        for rows in tables:
            days = rows[time].cast(pa.int64()).to_numpy() // _DAY_MICROS
            for day in np.unique(days).tolist():
                writers[day] = writers.get(day) or pq.ParquetWriter(draft / f"{day}.parquet", rows.schema)
                writers[day].write_table(rows.filter(days == day))
        for writer in writers.values():
            writer.close()
        draft.rename(folder)
    return sorted(folder.iterdir())


def as_delta(spark: Any, folder: Path) -> None:
    spark.sql(f"CONVERT TO DELTA parquet.`{folder}`").collect()
    spark.sql(f"ALTER TABLE delta.`{folder}` SET TBLPROPERTIES ({_PROPERTIES})").collect()


def merge(spark: Any, table: Path, changes: pa.Table, clauses: str, among: str = "true") -> None:
    """By the first column of the changes."""
    spark.createDataFrame(changes).createOrReplaceTempView("changes")
    key = changes.column_names[0]
    spark.sql(
        f"MERGE INTO delta.`{table}` held USING changes ON held.{key} = changes.{key} AND {among} {clauses}"
    ).collect()


@dataclass
class Ledger:
    """It begins with `payments` in 90 days, and has `days` more to come. Both tables have a change feed."""

    spark: Any
    folder: Path
    payments: int
    days: int
    flags: int  # set on each day, while as many of the oldest are cleared

    def __post_init__(self) -> None:
        every_day = DAYS + self.days
        self._model = Payments(self.payments * every_day // DAYS, self.payments // 20, every_day)
        self._files = day_files(f"days-{self._model.payments}-{every_day}", _numbered(self._model), "ts")
        self.edges, self.vertices = self.folder / "e", self.folder / "v"
        accounts = pa.Table.from_batches(map(self._model.account_chunk, range(chunks(self.payments // 20))))
        self._by_risk = accounts.sort_by([("risk", "descending")])["id"]
        self._flagged = round(_FLAGGED_SHARE * len(accounts))
        self._is_flagged = np.argsort(np.argsort(-accounts["risk"].to_numpy(), kind="stable")) < self._flagged
        self._accounts = accounts.append_column("flagged", pa.array(self._is_flagged))

    def land(self, day: int) -> None:
        """As a plain file."""
        shutil.copy(self._files[day], self.edges)

    def write_files(self) -> None:
        for folder in (self.edges, self.vertices):
            folder.mkdir(parents=True)
        for day in range(DAYS):
            self.land(day)
        pq.write_table(self._accounts, self.vertices / "accounts.parquet")

    def create(self) -> None:
        self.write_files()
        for folder in (self.edges, self.vertices):
            as_delta(self.spark, folder)

    def advance(self, day: int) -> None:
        """The first is day 0. Half of the changes correct an amount and half delete, anywhere in the last 90 days."""
        self.spark.read.parquet(os.fspath(self._files[DAYS + day])).write.format("delta").mode("append").save(
            os.fspath(self.edges)
        )
        first, count = day * self.payments // DAYS, round(_CHANGED_SHARE * self.payments)
        chosen = first + np.random.default_rng(day).choice(self.payments, count, replace=False)
        merge(
            self.spark,
            self.edges,
            pa.table({"tx_id": chosen, "is_deleted": np.arange(count) % 2 == 0}),
            "WHEN MATCHED AND is_deleted THEN DELETE WHEN MATCHED THEN UPDATE SET amount = amount * 0.95 - 0.01",
            among=f"held.tx_id >= {first}",
        )
        cleared, flagged = (self._by_risk.slice(first + day * self.flags, self.flags) for first in (0, self._flagged))
        flags = {"id": [*cleared.to_pylist(), *flagged.to_pylist()], "is_set": np.arange(2 * self.flags) >= self.flags}
        merge(self.spark, self.vertices, pa.table(flags), "WHEN MATCHED THEN UPDATE SET flagged = is_set")

    def tables(self) -> tuple[Any, Any]:
        """The accounts, and the payments of the last 90 days."""
        vertices, edges = (
            self.spark.read.format("delta").load(os.fspath(table)) for table in (self.vertices, self.edges)
        )
        (latest,) = edges.selectExpr("max(unix_micros(ts))").first()
        return vertices, edges.where(f"ts >= timestamp_micros({latest - DAYS * _DAY_MICROS})")
