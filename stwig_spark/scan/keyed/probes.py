"""On the executors: the questions that a run asks of the stored rows. They go by hashes, and may pick too much."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Window
from stwig_spark.sources.logs import KEY, PAIRED, RUN, SEEN, SIGN, SOURCE, TARGET, Probe
from stwig_spark.storage.blocks.arrays import KeyMasks, KeyTable, writable
from stwig_spark.storage.blocks.arrow_tests import Test
from stwig_spark.storage.blocks.layout import column_name

ENDS = (SOURCE, TARGET)
CELLS = 62  # a set of them is one 64-bit word
EVERY = -1
_FEW_KEYS = 50_000  # their table can be so sparse that a miss takes one look, and still stay in the cache
_CELL_BITS = np.array([*(1 << cell for cell in range(CELLS)), 0])  # the last is for a time outside them


def longs(rows: pa.Table, name: str) -> np.ndarray:
    return writable(rows[name], np.int64)


def pairs_of(rows: pa.Table) -> np.ndarray:
    """A hash of each edge's ends, in either order."""
    one, other = longs(rows, SOURCE), longs(rows, TARGET)
    return np.minimum(one, other) >> 1 ^ np.maximum(one, other)


def _holds(test: Test | None, rows: pa.Table) -> np.ndarray:
    return np.ones(len(rows), bool) if test is None else writable(test.on(rows).fill_null(False), bool)


@dataclass(eq=False)
class HashSet:
    """It travels as its keys."""

    keys: np.ndarray

    @cached_property
    def table(self) -> KeyTable:
        table = KeyTable(len(self.keys), slots_per_key=16 if len(self.keys) < _FEW_KEYS else 4)
        table.add(self.keys)
        return table

    def has(self, keys: np.ndarray) -> np.ndarray:
        return self.table.find(keys) >= 0

    def __reduce__(self) -> tuple[Any, ...]:
        return HashSet, (self.keys,)


@dataclass
class WithKey(Probe):
    keys: HashSet
    taken: Sequence[str]
    tested = (KEY,)

    def bits(self, rows: pa.Table) -> np.ndarray:
        return self.keys.has(longs(rows, KEY))


@dataclass
class KnownBefore(Probe):
    """The rows of earlier runs that have one of the keys."""

    keys: HashSet
    before: int
    tested, taken = (KEY, RUN), (KEY,)

    def bits(self, rows: pa.Table) -> np.ndarray:
        return self.keys.has(longs(rows, KEY)) & (rows[RUN].to_numpy() < self.before)

    def may_pick(self, extremes: Any) -> bool:
        return (extremes(RUN) or (0,))[0] < self.before


@dataclass
class AddedRows(Probe):
    run: int | None
    tested, taken = (SIGN,), (KEY, SIGN, PAIRED)

    def bits(self, rows: pa.Table) -> np.ndarray:
        return rows[SIGN].to_numpy() > 0


@dataclass
class Passing(Probe):
    test: Test
    tested: Sequence[str]
    taken, room = (KEY,), 8 << 20

    def bits(self, rows: pa.Table) -> np.ndarray:
        return _holds(self.test, rows)


@dataclass
class Changed(Probe):
    """The rows and tombstones of one run that some readers can see."""

    readers: int
    taken: Sequence[str]
    run: int | None = None
    tested = (SEEN,)

    def bits(self, rows: pa.Table) -> np.ndarray:
        return longs(rows, SEEN) & self.readers != 0


@dataclass
class RestingOn(Probe):
    """The records that have one of these hashes in one of these lists."""

    hashes: Mapping[str, HashSet]
    taken: Sequence[str]

    def __post_init__(self) -> None:
        self.tested = (SIGN, *self.hashes)

    def bits(self, rows: pa.Table) -> np.ndarray:
        picked = np.zeros(len(rows), bool)
        for name, hashes in self.hashes.items():
            lists = rows[name].combine_chunks()
            owners = writable(pc.list_parent_indices(lists), np.int64)
            picked[owners[hashes.has(writable(lists.flatten(), np.int64))]] = True
        return picked & (rows[SIGN].to_numpy() > 0)


@dataclass(frozen=True)
class Uses:
    """The ways in which a pattern can use an edge: a test of its row, and the sets that its ends must be in."""

    each: Sequence[tuple[Test | None, HashSet | None, HashSet | None]]
    tested: Sequence[str]

    def bits(self, rows: pa.Table) -> np.ndarray:
        found, known = np.zeros(len(rows), np.int64), dict[Test | None, np.ndarray]()
        for number, (test, *ends) in enumerate(self.each):
            passing = known[test] if test in known else known.setdefault(test, _holds(test, rows))
            for name, members in zip(ENDS, ends):
                passing = passing & members.has(longs(rows, name)) if members else passing
            found |= passing.astype(np.int64) << number
        return found


@dataclass
class EdgeProbe(Probe):
    """Its verdict on an edge that it picks is the edge's uses."""

    uses: Uses
    taken: Sequence[str]

    @property
    def tested(self) -> Sequence[str]:  # type: ignore[override]
        return (*ENDS, SIGN, *self.uses.tested, *self._columns)

    @property
    def _columns(self) -> Sequence[str]:
        return ()

    def wanted_uses(self, rows: pa.Table) -> np.ndarray:
        raise NotImplementedError

    def bits(self, rows: pa.Table) -> np.ndarray:
        found = self.wanted_uses(rows)
        if len(chosen := np.flatnonzero(found != 0)):
            uses = self.uses.bits(rows.select([*ENDS, *self.uses.tested]).take(chosen))
            found[chosen] = uses * (uses & found[chosen] != 0)
        return found


def _if(flags: np.ndarray) -> np.ndarray:
    return -flags.astype(np.int64)


@dataclass
class ChangedEdges(EdgeProbe):
    readers: int
    run: int | None = None
    _columns = (SEEN,)

    def wanted_uses(self, rows: pa.Table) -> np.ndarray:
        return _if(longs(rows, SEEN) & self.readers != 0)


@dataclass
class AgedEdges(EdgeProbe):
    column: str
    unit: int  # of the column, in those of the horizons
    horizons: tuple[int | None, int]

    @property
    def _columns(self) -> Sequence[str]:
        return (self.column,)

    def wanted_uses(self, rows: pa.Table) -> np.ndarray:
        times, (before, now) = rows[self.column].cast(pa.int64()), self.horizons
        times = writable(pc.multiply(times, self.unit).fill_null(now), np.int64)
        return _if((times < now) & (before is None or times >= before))


@dataclass
class EdgesAt(EdgeProbe):
    vertices: HashSet
    both_ends: bool = False

    def wanted_uses(self, rows: pa.Table) -> np.ndarray:
        one, other = (self.vertices.has(longs(rows, name)) for name in ENDS)
        return _if((one & other if self.both_ends else one | other) & (rows[SIGN].to_numpy() > 0))


@dataclass(frozen=True)
class Cells:
    """The stretch of a window's column that a search can reach, cut into `CELLS` cells."""

    window: Window
    start: float
    size: float
    reach: float  # the window's width, and what rounding to doubles can add

    @staticmethod
    def around(window: Window, times: np.ndarray) -> Cells:
        low, high = float(times.min()), float(times.max())
        reach = window.width + 0.25 + 1e-12 * max(abs(low), abs(high), window.width)
        return Cells(window, low - reach, (high - low + 2 * reach) / (CELLS - 0.5), reach)

    @property
    def column(self) -> str:
        return column_name(self.window.column)

    def times(self, rows: pa.Table) -> np.ndarray:
        return times_of(rows[self.column], self.window)

    def number(self, times: Any) -> np.ndarray:
        return np.floor(np.clip((times - self.start) / self.size, -1, CELLS)).astype(np.int64)

    def between(self, low: Any, high: Any) -> np.ndarray:
        first, last = np.maximum(self.number(low), 0), np.minimum(self.number(high), CELLS - 1)
        return (1 << last + 1) - (1 << first)

    def of(self, times: np.ndarray) -> np.ndarray:
        return _CELL_BITS[self.number(times)]

    def near(self, times: np.ndarray) -> np.ndarray:
        return self.between(times - self.reach, times + self.reach)


class Frontier(NamedTuple):
    """The edges of one use whose one end is at these vertices, each in its own cells."""

    use: int
    end: int
    vertices: HashSet
    cells: np.ndarray

    @staticmethod
    def of(use: int, end: int, masks: KeyMasks) -> Frontier:
        return Frontier(use, end, HashSet(masks.keys), masks.masks[:, 0])

    def reached(self, rows: pa.Table, step: Step) -> np.ndarray:
        """Their positions."""
        numbers = self.vertices.table.find(longs(rows, ENDS[self.end]))
        found = np.flatnonzero(numbers >= 0)
        return found[self.cells[numbers[found]] & step.cells_of(rows.select(step.timed).take(found)) != 0]


@dataclass
class Step(EdgeProbe):
    """The edges beyond some frontiers, and all those in the `whole` cells."""

    frontiers: Sequence[Frontier] = field(default_factory=list)
    cells: Cells | None = None
    whole: int = 0

    @property
    def timed(self) -> list[str]:
        return [self.cells.column] if self.cells else []

    _columns = timed

    def cells_of(self, rows: pa.Table) -> Any:
        return self.cells.of(self.cells.times(rows)) if self.cells else EVERY

    def wanted_uses(self, rows: pa.Table) -> np.ndarray:
        wanted = (
            _if(self.cells_of(rows) & self.whole != 0) if self._meets_whole(rows) else np.zeros(len(rows), np.int64)
        )
        for frontier in self.frontiers:
            wanted[frontier.reached(rows, self)] |= 1 << frontier.use
        wanted[rows[SIGN].to_numpy() < 0] = 0
        return wanted

    def _meets_whole(self, rows: pa.Table) -> bool:
        if not (self.cells and self.whole and len(rows)):
            return False
        times = self.cells.times(rows)
        return bool(self.cells.between(times.min(), times.max()) & self.whole)

    @cached_property
    def _all_cells(self) -> int:
        return int(np.bitwise_or.reduce([self.whole, *(np.bitwise_or.reduce(own.cells) for own in self.frontiers)]))

    def may_pick(self, extremes: Any) -> bool:
        known = self.cells and self.cells.window.unit is None and extremes(self.cells.column)
        if not (self.cells and known and isinstance(known[0], int)):
            return True
        return bool(self.cells.between(float(known[0]), float(known[1])) & self._all_cells)
