"""One read of a table, kept, for input that differs from one read to the next."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark import TaskContext

from stwig_spark.runtime.stages import Intake, Persisted, Runtime, Stage, Task
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.layout import column_name


def _dealt(width: int, batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, pa.Table]]:
    context = TaskContext.get()
    for number, batch in enumerate(batches, context.partitionId() if context else 0):
        yield number % width, pa.Table.from_batches([batch])


def _packed(task: Task) -> list[Any]:
    return container.pack({str(number): table for number, table in enumerate(task.shuffle_input)})


def _batches(persisted: Persisted, task: Task) -> Iterator[pa.RecordBatch]:
    for table in container.unpack(task.open(persisted)).values():
        yield from table.to_batches()


def snapshot(runtime: Runtime, table: Any, width: int) -> tuple[Any, Persisted]:
    """The table, with its columns named by position, and the bytes behind it, which the caller holds."""
    table = table.toDF(*map(column_name, range(len(table.columns))))
    persisted = runtime.persist(
        "read the input once", Stage(_packed, width, senders=(Intake(table, partial(_dealt, width)),))
    )
    return runtime.rows(Stage(partial(_batches, persisted), width, (persisted,)), table.schema), persisted
