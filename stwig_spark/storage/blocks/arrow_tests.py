"""Tests that Arrow makes of rows exactly as Spark would, and the one pruner: the same tests on ranges of values.

Segments, files, partition folders and row groups are all skipped by `Test.may_hold`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import RuntimeFilter
from stwig_spark.storage.blocks.summary import exact_values

Extremes = Mapping[int, tuple[Any, Any]]  # per column, where known; text as bytes
_FUNCTIONS = {LESS: "less", EQUAL: "equal", GREATER: "greater", LESS | GREATER: "not_equal"}
_FUNCTIONS |= {LESS | EQUAL: "less_equal", GREATER | EQUAL: "greater_equal"}


def _values(rows: pa.Table, column: int) -> pa.ChunkedArray:
    values = rows[column_name(column)]
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return values.cast(pa.binary() if pa.types.is_string(values.type) else pa.large_binary())
    return values if pa.types.is_floating(values.type) else exact_values(values)


class Test(ABC):
    __test__ = False  # for pytest

    @property
    @abstractmethod
    def columns(self) -> frozenset[int]: ...

    @abstractmethod
    def on(self, rows: pa.Table) -> Any:
        """True, false or null for each row."""

    def may_hold(self, extremes: Extremes) -> bool:
        return True

    def must_hold(self, extremes: Extremes) -> bool:
        """Of each row that has no null."""
        return False


@dataclass(frozen=True)
class ColumnTest(Test):
    column: int

    @property
    def columns(self) -> frozenset[int]:
        return frozenset({self.column})


@dataclass(frozen=True)
class Compare(ColumnTest):
    """Against a constant in the units of `exact_values`, a double, or bytes."""

    accepts: int
    constant: int | float | bytes

    def on(self, rows: pa.Table) -> Any:
        values = _values(rows, self.column)
        holds = pc.call_function(_FUNCTIONS[self.accepts], [values, pa.scalar(self.constant, values.type)])
        # To Spark, NaN is the greatest double.
        passes_nan = isinstance(self.constant, float) and self.accepts & GREATER
        return pc.or_(holds, pc.is_nan(values)) if passes_nan else holds

    def may_hold(self, extremes: Extremes) -> bool:
        if self.column not in extremes:
            return True
        (low, high), constant = extremes[self.column], self.constant
        possible = {LESS: low < constant, EQUAL: low <= constant <= high, GREATER: high > constant}
        return any(is_possible and self.accepts & outcome for outcome, is_possible in possible.items())

    def must_hold(self, extremes: Extremes) -> bool:
        opposite = Compare(self.column, (LESS | EQUAL | GREATER) ^ self.accepts, self.constant)
        return not opposite.may_hold(extremes)


@dataclass(frozen=True)
class OneOf(ColumnTest):
    constants: tuple[int | bytes, ...]

    def on(self, rows: pa.Table) -> Any:
        values = _values(rows, self.column)
        return pc.if_else(values.is_valid(), pc.is_in(values, pa.array(self.constants, values.type)), None)

    def may_hold(self, extremes: Extremes) -> bool:
        return any(Compare(self.column, EQUAL, constant).may_hold(extremes) for constant in self.constants)

    def must_hold(self, extremes: Extremes) -> bool:
        return self.column in extremes and len(set(extremes[self.column])) == 1 and self.may_hold(extremes)


@dataclass(frozen=True)
class InKeys(ColumnTest):
    """A column of keys has one that passes a runtime filter. Of a list of them, any will do."""

    keys: RuntimeFilter

    def on(self, rows: pa.Table) -> Any:
        values = rows[column_name(self.column)].combine_chunks()
        if not pa.types.is_list(values.type):
            return pa.array(self.keys.contains(writable(values, np.int64)))
        found, owners = np.zeros(len(rows), bool), writable(pc.list_parent_indices(values), np.int64)
        found[owners[self.keys.contains(writable(values.flatten(), np.int64))]] = True
        return pa.array(found)


@dataclass(frozen=True)
class HasBits(ColumnTest):
    mask: int

    def on(self, rows: pa.Table) -> Any:
        return pc.not_equal(pc.bit_wise_and(rows[column_name(self.column)], self.mask), 0)


class IsNull(ColumnTest):
    def on(self, rows: pa.Table) -> Any:
        return rows[column_name(self.column)].is_null()


class IsNan(ColumnTest):
    def on(self, rows: pa.Table) -> Any:
        return pc.is_nan(rows[column_name(self.column)]).fill_null(False)


@dataclass(frozen=True)
class Not(Test):
    part: Test

    @property
    def columns(self) -> frozenset[int]:
        return self.part.columns

    def on(self, rows: pa.Table) -> Any:
        return pc.invert(self.part.on(rows))


@dataclass(frozen=True)
class Joined(Test):
    """SQL's `AND` of its parts or, if `either`, their `OR`.

    >>> test = Joined((Compare(0, GREATER, 1.0), IsNull(0)), either=True)
    >>> test.on(pa.table({"c0": [1.0, float("nan"), None]})).to_pylist()
    [False, True, True]
    """

    parts: tuple[Test, ...] = ()
    either: bool = False

    @property
    def columns(self) -> frozenset[int]:
        return frozenset().union(*(part.columns for part in self.parts))

    def on(self, rows: pa.Table) -> Any:
        verdicts = [part.on(rows) for part in self.parts] or [pa.repeat(not self.either, len(rows))]
        return reduce(pc.or_kleene if self.either else pc.and_kleene, verdicts)

    def may_hold(self, extremes: Extremes) -> bool:
        return (any if self.either else all)(part.may_hold(extremes) for part in self.parts)


def every(*tests: Test) -> Joined:
    return Joined(tests)


def some(*tests: Test) -> Joined:
    return Joined(tuple(dict.fromkeys(tests)), either=True)
