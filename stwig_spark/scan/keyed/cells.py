"""A window's column cut into cells, so that a vertex in a frontier can say at which times its edges matter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Window
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import ColumnTest, Extremes, Test, every
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import KeySet

CELLS = 62  # a set of them is one 64-bit word
EVERY = -1

_CELL_BITS = np.array([*(1 << cell for cell in range(CELLS)), 0])  # the last is for a time outside them


@dataclass(frozen=True)
class TimeCells:
    """The stretch of a window's column that a search can reach, cut into `CELLS` cells."""

    window: Window
    start: float
    size: float
    reach: float  # the window's width, and what rounding to doubles can add

    @staticmethod
    def around(window: Window, times: np.ndarray) -> TimeCells:
        low, high = float(times.min()), float(times.max())
        reach = window.width + 0.25 + 1e-12 * max(abs(low), abs(high), window.width)
        return TimeCells(window, low - reach, (high - low + 2 * reach) / (CELLS - 0.5), reach)

    def times(self, rows: pa.Table) -> np.ndarray:
        return times_of(rows[column_name(self.window.column)], self.window)

    def number(self, times: Any) -> np.ndarray:
        return np.floor(np.clip((times - self.start) / self.size, -1, CELLS)).astype(np.int64)

    def between(self, low: Any, high: Any) -> np.ndarray:
        first, last = np.maximum(self.number(low), 0), np.minimum(self.number(high), CELLS - 1)
        return (1 << last + 1) - (1 << first)

    def of(self, times: np.ndarray) -> np.ndarray:
        return _CELL_BITS[self.number(times)]

    def near(self, times: np.ndarray) -> np.ndarray:
        return self.between(times - self.reach, times + self.reach)


@dataclass(frozen=True)
class InCells(ColumnTest):
    """Of the window's column."""

    cells: TimeCells
    mask: int

    def on(self, rows: pa.Table) -> Any:
        return pa.array(self.cells.of(self.cells.times(rows)) & self.mask != 0)

    def may_hold(self, extremes: Extremes) -> bool:
        if self.column not in extremes or self.cells.window.unit is not None:
            return True
        return bool(self.cells.between(*map(float, extremes[self.column])) & self.mask)


@dataclass(frozen=True)
class AtFrontier(Test):
    """An edge has this end at one of some vertices, and lies in one of that vertex's cells."""

    end: int  # its column
    frontier: KeySet
    cells: TimeCells | None

    @property
    def columns(self) -> frozenset[int]:
        return frozenset({self.end, *([self.cells.window.column] if self.cells else [])})

    def reached(self, keys: np.ndarray, rows: pa.Table) -> np.ndarray:
        numbers = self.frontier.table.find(keys)
        flags = numbers >= 0
        if self.cells and self.frontier.masks is not None and len(found := np.flatnonzero(flags)):
            times = self.cells.times(rows.select([column_name(self.cells.window.column)]).take(found))
            flags[found] = self.frontier.masks[numbers[found]] & self.cells.of(times) != 0
        return flags

    def on(self, rows: pa.Table) -> Any:
        return pa.array(self.reached(writable(rows[column_name(self.end)], np.int64), rows))

    @cached_property
    def _in_any_cell(self) -> Test:
        if not self.cells or self.frontier.masks is None:
            return every()
        return InCells(self.cells.window.column, self.cells, int(np.bitwise_or.reduce(self.frontier.masks)))

    def may_hold(self, extremes: Extremes) -> bool:
        return self._in_any_cell.may_hold(extremes)
