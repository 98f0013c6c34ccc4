"""Conditions that Arrow evaluates exactly as Spark does, on rows and on a row group's least and greatest values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.summary import exact_values

Extremes = Mapping[int, tuple[Any, Any]]  # per column, where known; text as bytes
_FUNCTIONS = {LESS: "less", EQUAL: "equal", GREATER: "greater", LESS | GREATER: "not_equal"}
_FUNCTIONS |= {LESS | EQUAL: "less_equal", GREATER | EQUAL: "greater_equal"}


class NotForArrow(Exception):
    """Spark must do this, for the reason given."""


def _values(rows: pa.Table, column: int) -> pa.ChunkedArray:
    values = rows[column_name(column)]
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return values.cast(pa.binary() if pa.types.is_string(values.type) else pa.large_binary())
    return values if pa.types.is_floating(values.type) else exact_values(values)


@dataclass(frozen=True)
class Compare:
    """A column against a constant in the units of `exact_values`, a double, or bytes."""

    column: int
    accepts: int
    constant: int | float | bytes

    def on(self, rows: pa.Table) -> Any:
        values = _values(rows, self.column)
        holds = pc.call_function(_FUNCTIONS[self.accepts], [values, pa.scalar(self.constant, values.type)])
        # To Spark, NaN is the greatest double.
        return (
            pc.or_(holds, pc.is_nan(values)) if isinstance(self.constant, float) and self.accepts & GREATER else holds
        )

    def may_hold(self, extremes: Extremes) -> bool:
        if self.column not in extremes:
            return True
        (low, high), constant = extremes[self.column], self.constant
        return bool(
            self.accepts & (LESS * (low < constant) | EQUAL * (low <= constant <= high) | GREATER * (high > constant))
        )


@dataclass(frozen=True)
class OneOf:
    column: int
    constants: tuple[int | bytes, ...]

    def on(self, rows: pa.Table) -> Any:
        values = _values(rows, self.column)
        return pc.if_else(values.is_valid(), pc.is_in(values, pa.array(self.constants, values.type)), None)

    def may_hold(self, extremes: Extremes) -> bool:
        return any(Compare(self.column, EQUAL, constant).may_hold(extremes) for constant in self.constants)


@dataclass(frozen=True)
class IsNull:
    column: int

    def on(self, rows: pa.Table) -> Any:
        return rows[column_name(self.column)].is_null()

    def may_hold(self, extremes: Extremes) -> bool:
        return True


@dataclass(frozen=True)
class IsNan(IsNull):
    def on(self, rows: pa.Table) -> Any:
        return pc.is_nan(rows[column_name(self.column)]).fill_null(False)


@dataclass(frozen=True)
class Not:
    part: Test

    def on(self, rows: pa.Table) -> Any:
        return pc.invert(self.part.on(rows))

    def may_hold(self, extremes: Extremes) -> bool:
        return True


@dataclass(frozen=True)
class Joined:
    """SQL's `AND` of one part or more or, if `either`, its `OR`.

    >>> test = Joined((Compare(0, GREATER, 1.0), IsNull(0)), either=True)
    >>> test.on(pa.table({"c0": [1.0, float("nan"), None]})).to_pylist()
    [False, True, True]
    """

    parts: tuple[Test, ...]
    either: bool = False

    def on(self, rows: pa.Table) -> Any:
        return reduce(pc.or_kleene if self.either else pc.and_kleene, (part.on(rows) for part in self.parts))

    def may_hold(self, extremes: Extremes) -> bool:
        return (any if self.either else all)(part.may_hold(extremes) for part in self.parts)


Test = Compare | OneOf | IsNull | Not | Joined
