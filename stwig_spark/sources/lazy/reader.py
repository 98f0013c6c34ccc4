"""A reader makes passes over one of a lazy graph's tables. There is one for Spark and one for Arrow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.stages import Intake, Runtime
from stwig_spark.sides import Side
from stwig_spark.sources.request import Keying, Piece, ScanRequest, Unsupported
from stwig_spark.storage.blocks.arrays import NO_KEYS, in_chunks
from stwig_spark.storage.blocks.summary import Range
from stwig_spark.storage.tables.schema import GraphSchema

Send = Callable[[Iterator[Piece]], Iterable[tuple[int, Any]]]
_UNKNOWN_BYTES = 1 << 30


def id_columns(schema: GraphSchema, side: Side) -> tuple[int, ...]:
    """Those that the keys are made of. Names that must be made come after the table's columns."""
    ids = schema.ids(side)
    return tuple(len(schema.fields(side)) + at for at in range(len(ids))) if schema.has_made_names else ids


class TableProfile(NamedTuple):
    rows: int  # edges that pass some selection; or vertices, whether they do or not
    passing: tuple[int, ...]  # per selection
    ranges: Mapping[str, Range]
    times: np.ndarray = NO_KEYS  # of an even sample


@dataclass
class TableReader(ABC):
    """A role's condition is the number of one of its `selections`."""

    runtime: Runtime
    schema: GraphSchema
    side: Side
    selections: Sequence[Selection]
    keying: Keying
    known_size: int | None

    name: ClassVar[str]  # for `explain`
    bytes_per_task: ClassVar[int]

    @property
    def size(self) -> int:
        return self.known_size or _UNKNOWN_BYTES

    @property
    def ids(self) -> tuple[int, ...]:
        return id_columns(self.schema, self.side)

    @property
    def tasks(self) -> int:
        """About so many read the table."""
        cores = self.runtime.parallelism
        return cores * ceil(self.size / (cores * self.bytes_per_task))

    @property
    def sampled_share(self) -> float:
        """Some 50,000 rows; or of a huge table enough to tell its slices apart, while the driver can hold them."""
        return min(1, max(2**21 / self.size, min(2**-12, 2**26 / self.size)))

    def can_mark_times(self, window: Window) -> bool:
        return True

    @abstractmethod
    def profile(self, columns: Sequence[int], window: Window | None = None) -> TableProfile | Unsupported:
        """With the ranges of these columns, and a sample of the window's; or why this reader will not do."""

    @abstractmethod
    def intake(self, request: ScanRequest, send: Send) -> Intake:
        """`send` makes messages of a task's pieces."""


def sent_in_pieces(request: ScanRequest, send: Send, batches: Iterable[pa.RecordBatch]) -> Iterable[tuple[int, Any]]:
    return send(map(request.rows_of, in_chunks(batches)))
