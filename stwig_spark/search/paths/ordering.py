"""The order of a leg's edges in time: a column that its conditions keep from falling, or from rising."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.path_program import LATEST, NO_TIME
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.planner.physical.bounds import numbers
from stwig_spark.planner.physical.differences import StepGaps
from stwig_spark.planner.physical.query import Query
from stwig_spark.search.output import Decoder
from stwig_spark.storage.blocks.arrays import writable

_MOST_EXACT = 2**60  # a time and two gaps must add up within 64 bits


def _in_order(reals: np.ndarray) -> np.ndarray:
    """Integers in the order that Spark gives these doubles, where NaN is the greatest and the two zeros are equal.

    >>> _in_order(np.array([np.nan, -1.5, -0.0, np.inf, -2.0, 0.0])).argsort(kind="stable").tolist()
    [4, 1, 2, 5, 3, 0]
    """
    size = np.minimum(np.abs(reals).view(np.int64), np.array(inf).view(np.int64) + 1)
    return np.where(reals < 0, -size, size)


@dataclass(frozen=True, eq=False)
class Ordering:
    """Its times never fall from left to right; or, if it is not `forward`, from right to left."""

    gaps: StepGaps
    column: pa.ChunkedArray
    forward: bool

    @staticmethod
    def of(query: Query, element: int, decoder: Decoder, forward: bool) -> Ordering | None:
        """Of several columns, one with a window prunes most."""
        trending = [gaps for gaps in StepGaps.of(query.comparisons, element) if gaps.trend]
        trending.sort(key=lambda gaps: (gaps.most(FIRST, gaps.trend) == inf, -gaps.trend))
        found = (Ordering(gaps, decoder.stored(element, gaps.column.column), forward) for gaps in trending)
        return next((ordering for ordering in found if ordering._fits), None)

    @property
    def key(self) -> tuple[int, int]:
        """Equal for those that give each row the same time."""
        return self.gaps.column.column, self.sign

    @property
    def sign(self) -> int:
        return self.gaps.trend if self.forward else -self.gaps.trend

    @property
    def _is_real(self) -> bool:
        return self.gaps.column.kind == "real"

    @cached_property
    def _values(self) -> np.ndarray:
        return numbers(self.column, self.gaps.column)

    @property
    def _fits(self) -> bool:
        if self._is_real:
            return True
        moves = (self.gaps.most(step, sign) for step in (PREV, FIRST) for sign in (1, -1))
        sizes = (-int(self._values.min(initial=0)), self._values.max(initial=0), *map(abs, moves))
        return all(size < _MOST_EXACT or size == inf for size in sizes)

    @cached_property
    def times(self) -> np.ndarray:
        times = self.sign * (_in_order(self._values) if self._is_real else self._values)
        times[writable(self.column.is_null(), bool)] = NO_TIME
        return times

    def ceilings(self, step: str) -> np.ndarray | None:
        """Per row, the latest time of an edge whose `PREV` or `FIRST` it is. For doubles, a little later."""
        gap = self.gaps.most(step, self.gaps.trend)
        if gap == inf:
            return None
        if not self._is_real:
            return self.sign * self._values + int(gap)
        with np.errstate(all="ignore"):
            limits = self._values + self.sign * (gap + 4 * np.spacing(np.abs(self._values) + abs(gap)))
        return np.where(np.isfinite(limits), self.sign * _in_order(limits), LATEST)
