"""A reader makes passes over one of a lazy graph's tables. There is one for Spark and one for Arrow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from math import ceil
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.stages import Intake, Runtime
from stwig_spark.sides import Side
from stwig_spark.sources.lazy.pieces import NullEndKeys, Send, sent_in_pieces
from stwig_spark.sources.request import Keying, ScanRequest, Unsupported
from stwig_spark.sources.tables import SourceTable
from stwig_spark.storage.blocks.arrays import NO_KEYS, joined
from stwig_spark.storage.blocks.summary import Range, spanning

_UNKNOWN_BYTES = 1 << 30


class TableProfile(NamedTuple):
    rows: int  # edges that pass some selection; or vertices, whether they do or not
    passing: Counter[int]  # by the number of a selection
    ranges: Mapping[str, Range]
    times: np.ndarray = NO_KEYS  # of an even sample
    null_ends: int = 0  # edges that have one
    null_at: frozenset[tuple[int, int]] = frozenset()  # each table and end at which one may be

    @staticmethod
    def of_parts(parts: Sequence[TableProfile]) -> TableProfile:
        passing = sum((part.passing for part in parts), Counter[int]())
        ranges = spanning(dict(part.ranges) for part in parts)
        totals = [sum(getattr(part, name) for part in parts) for name in ("rows", "null_ends")]
        null_at = frozenset().union(*(part.null_at for part in parts))
        return TableProfile(totals[0], passing, ranges, joined(part.times for part in parts), totals[1], null_at)


class NullEnds(Enum):
    """What a profile is to tell of them."""

    NOTHING = auto()
    WHERE = auto()
    HOW_MANY = auto()


class ProfileRequest(NamedTuple):
    ranged: tuple[int, ...] = ()  # columns
    window: Window | None = None
    sampled_share: float = 0  # of the window's times
    null_ends: NullEnds = NullEnds.NOTHING


@dataclass
class TableReader(ABC):
    """A role's condition is the number of one of its `selections`."""

    runtime: Runtime
    table: SourceTable
    selections: Mapping[int, Selection]  # those that read its table
    keying: Keying
    columns: Sequence[int]  # all that it may be asked for
    rows: int = field(default=0, init=False)  # at least, as far as is known
    name: ClassVar[str]  # for `explain`
    bytes_per_task: ClassVar[int]
    numbers_rows: ClassVar[bool] = False  # a row then has the same serial in every pass

    @property
    def side(self) -> Side:
        return self.table.side

    @property
    def size(self) -> int:
        return self.table.rows.size or _UNKNOWN_BYTES

    @property
    def ids(self) -> tuple[int, ...]:
        return self.table.schema.names(self.side)

    @property
    def tasks(self) -> int:
        """About so many read the table."""
        cores = self.runtime.parallelism
        return cores * ceil(self.size / (cores * self.bytes_per_task))

    def can_mark_times(self, window: Window) -> bool:
        return True

    @abstractmethod
    def profile(self, request: ProfileRequest) -> TableProfile | Unsupported:
        """Or why this reader will not do."""

    def learn(self, profile: TableProfile) -> None:
        """What a first pass has found of its table."""
        self.rows = profile.rows

    def share_of(self, request: ScanRequest) -> ScanRequest:
        """With just the roles that its rows can have."""
        return replace(request, roles=[role for role in request.roles if role.condition in self.selections])

    @abstractmethod
    def intake(self, request: ScanRequest, send: Send) -> Intake:
        """Of its `share_of` a request. `send` makes messages of a task's pieces."""

    @abstractmethod
    def fetch(self, name: str, request: ScanRequest, send: Send) -> list[Any]:
        """The values of that intake's messages."""

    @abstractmethod
    def relation(self, request: ScanRequest) -> Any:
        """A DataFrame of the rows that have its one role: `KEYS`, its columns, and if it asks for serials `NUMBERS`.

        Each null end has a key and a name of its own.
        """

    def sender(
        self, request: ScanRequest, send: Send
    ) -> Callable[[Iterable[pa.RecordBatch]], Iterable[tuple[int, Any]]]:
        """For a task's batches."""
        names = [at for at in self.ids if at in request.columns]
        keeps = self.side is Side.EDGE and self.keying.keeps_null_ends
        return partial(sent_in_pieces, request, send, NullEndKeys(self.table.number, names) if keeps else None)


def sampled_share(size: int) -> float:
    """Of tables of so many bytes: some 50,000 rows; or enough to tell slices apart, while the driver can hold them."""
    return min(1, max(2**21 / size, min(2**-12, 2**26 / size))) if size else 0
