"""On the executors: picking a request's rows with Arrow. `spark_reader` does the same in SQL."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.sides import Side
from stwig_spark.sources.request import KEYS, ROLES, Keying, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import IsNull, Joined, Not, Test, every, some
from stwig_spark.storage.blocks.layout import column_name


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table. A column is read when it is first needed, so one that no picked row needs never is."""

    length: int
    read: Callable[[Sequence[int]], Mapping[int, Any]]
    positions: np.ndarray | None = None  # of these rows among those that `read` gives; None is all
    _columns: dict[int, Any] = field(default_factory=dict)

    def table(self, columns: Iterable[int]) -> pa.Table:
        wanted = list(dict.fromkeys(columns))
        if missing := [at for at in wanted if at not in self._columns]:
            self._columns.update(self.read(missing))
        table = pa.table({column_name(at): self._columns[at] for at in wanted})
        return table if self.positions is None or not wanted else table.take(self.positions)

    def where(self, flags: np.ndarray) -> Chunk:
        if flags.all():
            return self
        positions = np.flatnonzero(flags) if self.positions is None else self.positions[flags]
        return replace(self, length=len(positions), positions=positions)

    def passing(self, test: Test) -> Chunk:
        """Each part of an `AND` sees only the rows that have passed the parts before it."""
        if isinstance(test, Joined) and (not test.either or len(test.parts) == 1):
            return reduce(Chunk.passing, test.parts, self)
        return self.where(self.holds(test))

    def holds(self, test: Test) -> np.ndarray:
        if not self.length:
            return np.zeros(0, bool)
        if not isinstance(test, Joined):
            return writable(test.on(self.table(test.columns)).fill_null(False), bool)
        flags = np.full(self.length, not test.either)
        for part in test.parts:
            if test.either:
                flags |= self.holds(part)
            else:
                flags[flags.copy()] = self.where(flags).holds(part)
        return flags


@dataclass(frozen=True)
class RowPicker:
    request: ScanRequest  # whose conditions are `Test`s
    ids: Sequence[int]  # the columns that the keys are made of
    keying: Keying

    @cached_property
    def test(self) -> Test:
        """All that a row must pass by its stored columns."""
        return every(self.request.where, some(*(role.condition for role in self.request.roles)))

    @property
    def columns(self) -> set[int]:
        return {*self.test.columns, *self.ids, *self.request.read_columns}

    def pick(self, chunk: Chunk) -> pa.Table | None:
        """In the form that `ScanRequest.rows_of` takes. None if there is no row."""
        request, conditions = self.request, self.request.conditions
        if not (chunk := chunk.passing(self.test)).length:
            return None
        ids = chunk.table(self.ids)
        if any(column.null_count for column in ids.columns):
            chunk = chunk.passing(every(*(Not(IsNull(at)) for at in self.ids)))
            ids = chunk.table(self.ids)
        keys = [self.keying.keys(ids[column_name(at)]) for at in self.ids]
        has_one_test, roles = len({test for test, _ in conditions}) == 1, np.zeros(chunk.length, np.int64)
        for (test, filters), bits in conditions.items():
            has_role = np.ones(chunk.length, bool) if has_one_test else chunk.holds(test)
            for end, known in zip(keys, filters):
                if known:
                    has_role[has_role.copy()] = known.contains(end[has_role])
            roles |= np.where(has_role, bits, 0)
        kept = roles != 0
        if request.side is Side.EDGE and (marks := request.bindings.marks):
            window = request.window
            times = times_of(chunk.table([window.column]).column(0), window) if window else np.zeros(1, np.int64)
            kept &= marks.contains(fingerprints(keys[0], keys[1], times))
        if not kept.any():
            return None
        found = pa.table(dict(zip(KEYS, keys)) | ({ROLES: roles} if len(conditions) > 1 else {}))
        found, taken = found if kept.all() else found.filter(kept), chunk.where(kept).table(request.read_columns)
        return pa.table([*found.columns, *taken.columns], names=[*found.column_names, *taken.column_names])
