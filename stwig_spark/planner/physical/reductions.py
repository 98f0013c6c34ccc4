"""Exact sums and extremes of Arrow columns, by numbered group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import StwigError
from stwig_spark.kernels.grouping import number_rows
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.summary import exact_values

WHOLE = pa.decimal128(38, 0)


class Numbering(NamedTuple):
    groups: np.ndarray  # per row
    firsts: np.ndarray  # per group, its first row

    @staticmethod
    def of(codes: Sequence[np.ndarray], rows: int) -> Numbering:
        """Rows that agree on all the codes are one group."""
        table = np.empty((len(codes), rows), np.int32)
        for line, code in zip(table, codes):
            line[:] = code
        groups, firsts = np.empty(rows, np.int32), np.empty(rows, np.int32)
        count = number_rows(table, np.zeros(2 << rows.bit_length(), np.int32), groups, firsts)
        return Numbering(groups, firsts[:count])

    def sums(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros(len(self.firsts), values.dtype)
        np.add.at(totals, self.groups, values)
        return totals

    def counts(self, weights: np.ndarray) -> np.ndarray:
        if not weights.strides[0]:
            return np.bincount(self.groups, minlength=len(self.firsts)) * weights[0]
        if weights.sum(dtype=np.float64) >= 2**63 and self.sums(weights.astype(np.float64)).max() >= 2**63:
            raise too_many()
        return self.sums(weights)

    def total(self, values: pa.Array, weights: np.ndarray) -> pa.Array:
        """Σ value × weight, as a double or as a decimal of 38 digits. It is null where all the values are."""
        is_empty = np.bincount(self.groups[writable(values.is_valid(), bool)], minlength=len(self.firsts)) == 0
        if pa.types.is_floating(values.type):
            with np.errstate(all="ignore"):
                return pa.array(
                    self.sums(writable(values.cast(pa.float64()).fill_null(0), np.float64) * weights), mask=is_empty
                )
        kind, integers = pa.decimal128(38, getattr(values.type, "scale", 0)), _unscaled(values)
        if integers.dtype != object and np.abs(integers, dtype=np.float64) @ weights < 2**62:
            return _decimals(self.sums(integers * weights), is_empty, kind)
        return _decimals(self.sums(integers.astype(object) * weights.astype(object)), is_empty, kind)

    def extreme(self, values: pa.Array, greatest: bool) -> pa.Array:
        """As in Spark, NaN is the greatest double, and a null is left out."""
        order, best = _ordered(values, greatest), np.full(len(self.firsts), -1)
        np.maximum.at(best, self.groups[order], np.arange(len(order)))
        return values.take(pa.array(np.append(order, 0)[best], mask=best < 0))


class Ranges(NamedTuple):
    """Groups that may overlap: each has the rows from its low up to its high."""

    lows: np.ndarray
    highs: np.ndarray

    def _sums(self, values: np.ndarray) -> np.ndarray:
        running = np.concatenate([np.zeros(1, values.dtype), np.cumsum(values)])
        return running[self.highs] - running[self.lows]

    def _folded(self, operation: np.ufunc, values: np.ndarray, neutral: float) -> np.ndarray:
        """By runs whose lengths are powers of two. Taking doubles away again would spread a rounding, or a NaN."""
        found, at, lengths = np.full(len(self.lows), neutral, values.dtype), self.lows.copy(), self.highs - self.lows
        for bit in range(int(lengths.max(initial=0)).bit_length()):
            taking = np.flatnonzero(lengths >> bit & 1)
            found[taking] = operation(found[taking], values[at[taking]])
            at[taking] += 1 << bit
            values = operation(values[: -(1 << bit)], values[1 << bit :])
        return found

    def reduced(self, function: str, values: pa.Array) -> np.ndarray | pa.Array:
        """As `Numbering` gives a count, a sum, a least or a greatest."""
        counts = self._sums(writable(values.is_valid(), np.int64))
        if function == "count":
            return counts
        if function != "sum":
            order, ranks = _ordered(values, function == "max"), np.full(len(values), -1)
            ranks[order] = np.arange(len(order))
            return values.take(pa.array(np.append(order, 0)[self._folded(np.maximum, ranks, -1)], mask=counts == 0))
        if pa.types.is_floating(values.type):
            with np.errstate(all="ignore"):
                reals = writable(values.cast(pa.float64()).fill_null(0), np.float64)
                return pa.array(self._folded(np.add, reals, 0), mask=counts == 0)
        kind, integers = pa.decimal128(38, getattr(values.type, "scale", 0)), _unscaled(values)
        is_small = integers.dtype != object and np.abs(integers, dtype=np.float64).sum() < 2**62
        return _decimals(self._sums(integers if is_small else integers.astype(object)), counts == 0, kind)


def _ordered(values: pa.Array, greatest: bool) -> np.ndarray:
    """The rows that are not null, with the best last."""
    order = writable(pc.sort_indices(values), np.int64)[: len(values) - values.null_count]
    return order if greatest else order[::-1]


def _decimals(totals: np.ndarray, is_empty: np.ndarray, kind: pa.DataType) -> pa.Array:
    if totals.dtype != object:
        return pa.array(totals, mask=is_empty).cast(WHOLE).view(kind)
    if max(map(abs, totals.tolist())) >= 10**38:
        raise StwigError("a sum does not fit in 38 digits; sum toFloat() of the values instead")
    return pa.array([None if empty else total for total, empty in zip(totals.tolist(), is_empty)], WHOLE).view(kind)


def too_many() -> StwigError:
    return StwigError("a group has over 2^61 rows, which is too many for a query; `count` gives such a number exactly")


def _unscaled(values: pa.Array) -> np.ndarray:
    try:
        return writable(exact_values(pa.chunked_array([values])).fill_null(0), np.int64)
    except pa.ArrowInvalid:
        return np.array([int(value or 0) for value in values.view(WHOLE).to_pylist()], object)


def codes_of(values: pa.Array) -> np.ndarray | None:
    """Equal only for equal values. None for a type that Arrow cannot hash."""
    if pa.types.is_nested(values.type) or pa.types.is_null(values.type):
        return None
    return writable(pc.dictionary_encode(values).indices.fill_null(-1), np.int32)
