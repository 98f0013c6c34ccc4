"""`retain`: the horizon, behind which edges are no longer in the graph. Times are as `time_sql` gives them."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, UsageError
from stwig_spark.scan.config import Retain
from stwig_spark.storage.tables.hashing import DAY, TIMES, time_sql
from stwig_spark.storage.tables.schema import require_column
from stwig_spark.text import backticked

_PERIODS = 16  # the pieces that a large write is cut into, so that it leaves the store bit by bit
_MOST_STRETCHES = 1000  # each of one span, that are looked at for a leap
_LEAST_SUPPORT = 0.1  # of the rows before a gap, as the number of those beyond it
_MOST_SPANS = 100  # in a gap between numbers, which no clock bounds


def period_of(span: int) -> int:
    return -(-span // _PERIODS)


class _Stretch(NamedTuple):
    least: int
    greatest: int
    rows: int


@dataclass(frozen=True)
class Retention:
    field: t.StructField
    span: int
    written: str
    accepts_leaps: bool

    @staticmethod
    def of(retain: Retain, edges: t.StructType, accepts_leaps: bool) -> Retention:
        field = edges[require_column("edges", edges.names, retain.column, "source.retain.column ")]
        described = f"source.retain.column {field.name!r} is {field.dataType.simpleString()}"
        if not isinstance(field.dataType, TIMES | t.IntegralType):
            raise GraphDataError(f"{described}; it must be a date, a time or a whole number")
        if isinstance(field.dataType, TIMES) != retain.has_unit:
            remedy = (
                "a plain number, as in last = 90" if retain.has_unit else 'a length of time, as in last = "90 days"'
            )
            raise UsageError(f"{described}, so source.retain.last must be {remedy}")
        return Retention(field, retain.span, str(retain.last), accepts_leaps)

    @property
    def is_clocked(self) -> bool:
        return isinstance(self.field.dataType, TIMES)

    def horizon(self, before: int | None, greatest: int | None) -> int | None:
        """It never moves back, and is never counted from later than the clock."""
        if greatest is None:
            return before
        counted = (min(greatest, _now()) if self.is_clocked else greatest) - self.span
        return max(counted, -(2**63) + 1 if before is None else before)

    def greatest_in(self, rows: Any, earlier: int | None = None) -> int | None:
        """A row that is dated in the future does not count, and a leap is refused. `earlier` is the greatest so far."""
        value = time_sql(backticked(self.field.name), self.field.dataType)
        times = rows.selectExpr(f"{value} AS at").where(
            f"at <= {_now() + DAY}L" if self.is_clocked else "at IS NOT NULL"
        )
        grouped = times.groupBy(sql.expr(f"at div {self.span}L")).agg(
            sql.min("at"), sql.max("at").alias("most"), sql.count("*")
        )
        stretches = [_Stretch(*row[1:]) for row in grouped.orderBy(sql.desc("most")).take(_MOST_STRETCHES)][::-1]
        if not self.accepts_leaps:
            self._refuse_leaps(stretches, earlier)
        return stretches[-1].greatest if stretches else None

    def _refuse_leaps(self, stretches: list[_Stretch], earlier: int | None) -> None:
        """A gap wider than the span ages all that is before it."""
        reached, before, beyond = earlier, 0, sum(stretch.rows for stretch in stretches)
        for stretch in stretches:
            if reached is not None and (gap := stretch.least - reached) > self.span:
                has_other_unit = not self.is_clocked and gap > max(_MOST_SPANS * self.span, abs(reached))
                # With no earlier run to go by, it may be the few early rows that are wrong.
                if beyond < _LEAST_SUPPORT * before or (has_other_unit and (earlier is not None or beyond <= before)):
                    raise GraphDataError(
                        f"source.retain: {self.field.name!r} leaps from {self._shown(reached)} to "
                        f"{self._shown(stretch.least)} for {beyond:,} of the edges, which would put all others "
                        "behind the horizon. Nothing was changed; repair those rows, or if they are right run once "
                        "with --accept-changes"
                    )
            reached = stretch.greatest if reached is None else max(reached, stretch.greatest)
            before, beyond = before + stretch.rows, beyond - stretch.rows

    def _shown(self, at: int) -> str:
        return str(np.datetime64(at // 10**6, "s")) if self.is_clocked else str(at)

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
