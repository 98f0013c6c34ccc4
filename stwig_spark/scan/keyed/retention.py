"""`retain`: the horizon, behind which edges are no longer in the graph. Times are as `time_sql` gives them."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, UsageError
from stwig_spark.scan.config import Retain
from stwig_spark.tables.hashing import DAY, TIMES, time_sql
from stwig_spark.tables.schema import require_column
from stwig_spark.text import backticked

_PERIODS = 16  # the pieces that a large write is cut into, so that it leaves the store bit by bit


@dataclass(frozen=True)
class Retention:
    field: t.StructField
    span: int
    written: str

    @staticmethod
    def of(retain: Retain, edges: t.StructType) -> Retention:
        field = edges[require_column("edges", edges.names, retain.column, "source.retain.column ")]
        described = f"source.retain.column {field.name!r} is {field.dataType.simpleString()}"
        if not isinstance(field.dataType, TIMES | t.IntegralType):
            raise GraphDataError(f"{described}; it must be a date, a time or a whole number")
        if isinstance(field.dataType, TIMES) != retain.has_unit:
            remedy = (
                "a plain number, as in last = 90" if retain.has_unit else 'a length of time, as in last = "90 days"'
            )
            raise UsageError(f"{described}, so source.retain.last must be {remedy}")
        return Retention(field, retain.span, str(retain.last))

    @property
    def is_clocked(self) -> bool:
        return isinstance(self.field.dataType, TIMES)

    @property
    def period(self) -> int:
        return -(-self.span // _PERIODS)

    def horizon(self, before: int | None, greatest: int | None) -> int | None:
        """It never moves back, and is never counted from later than the clock."""
        if greatest is None:
            return before
        counted = (min(greatest, _now()) if self.is_clocked else greatest) - self.span
        return max(counted, -(2**63) + 1 if before is None else before)

    def greatest_in(self, rows: Any) -> int | None:
        """A row that is dated in the future does not count."""
        value = time_sql(backticked(self.field.name), self.field.dataType)
        rows = rows.where(f"{value} <= {_now() + DAY}L") if self.is_clocked else rows
        return rows.selectExpr(f"max({value})").first()[0]

    def require_window(self, name: str, column: str, width: int) -> None:
        """`width` is in the column's own units."""
        width *= DAY if isinstance(self.field.dataType, t.DateType) else 1
        if column == self.field.name and width > self.span:
            needed = f"{width / DAY:g} days" if self.is_clocked else width
            raise UsageError(
                f"source.retain keeps the last {self.written} of {column!r}, but the edges of one match of "
                f"patterns.{name} may lie {needed} apart, so matches would be missed; retain at least that much"
            )


def _now() -> int:
    return int(time.time() * 1e6)
