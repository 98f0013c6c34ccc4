"""Columns as the numbers that comparisons, bounds and windows are tested on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.checks import MOST_TRUSTED, TOLERANCE
from stwig_spark.planner.physical.query import Bound, Operand, Window
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.summary import exact_values

_ARITHMETIC = {"+": np.add, "*": np.multiply, "/": np.divide, "from": lambda values, constant: constant - values}
# Beyond this many units, a double's own rounding would come to a unit.
_MOST_UNITS = 2.0**50


def numbers(column: pa.ChunkedArray, operand: Operand) -> np.ndarray:
    """Doubles for a real, and else integers. A null counts as zero."""
    if operand.kind == "real":
        values = writable(column.cast(pa.float64(), safe=False).fill_null(0), np.float64)
    else:
        values = writable(exact_values(column).fill_null(0), np.int64)
    with np.errstate(all="ignore"):
        for operation, constant in operand.arithmetic:
            values = _ARITHMETIC[operation](values, constant)  # type: ignore[operator]
    return values


def times_of(column: pa.ChunkedArray, window: Window) -> np.ndarray:
    """In the units of the window's gaps. As in Spark, NaN is the greatest double."""
    if window.unit is None:
        return numbers(column, Operand(0, 0))
    units = np.nan_to_num(numbers(column, Operand(0, 0, "real", (("/", window.unit),))), nan=_MOST_UNITS)
    return np.floor(np.clip(units, -_MOST_UNITS, _MOST_UNITS)).astype(np.int64)


def passes(bound: Bound, columns: Sequence[pa.ChunkedArray]) -> np.ndarray:
    """For each row of the bound's columns. `kernels.checks` makes the same test."""
    values = {operand: numbers(column, operand) for operand, column in zip(bound.operands, columns)}
    with np.errstate(all="ignore"):
        terms = [factor * values[operand] for factor, operand in bound.terms]
        size = sum(map(np.abs, terms), abs(bound.constant))
        breaks = (sum(terms, bound.constant) > TOLERANCE * size) & (size < MOST_TRUSTED)
    return np.logical_not(breaks if bound.divisor is None else breaks & (values[bound.divisor] > 0))
