"""On the executors: picking a request's rows with Arrow. `spark_reader` does the same in SQL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.bindings import Marks
from stwig_spark.planner.physical.query import SERIAL
from stwig_spark.sides import Side
from stwig_spark.sources.chunks import Chunk
from stwig_spark.sources.request import KEYS, NUMBERS, ROLES, Keying, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Test, every, some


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
        marks = self.request.bindings.marks
        marked = [marks.window.column] if marks and marks.window and self.request.side is Side.EDGE else []
        return {*self.test.columns, *self.ids, *self.request.read_columns, *marked}

    def _keys(self, chunk: Chunk, end: int) -> tuple[np.ndarray, np.ndarray | None]:
        """With flags for the null ids, if there are any."""
        ids = chunk.table([self.ids[end]]).column(0)
        return self.keying.keys(ids), writable(ids.is_null(), bool) if ids.null_count else None

    def _times(self, chunk: Chunk, roles: np.ndarray, marks: Marks) -> np.ndarray:
        if marks.window is None:
            return np.zeros(chunk.length, np.int64)
        marking = replace(self.request, window=marks.window)
        return marking.times(chunk.table([marks.window.column]).column(0), roles)[0]

    def _likely(self, chunk: Chunk) -> Chunk:
        """By the cheapest runtime filter of each role, so that most rows are spared hashing both their ids."""
        marks, conditions = self.request.bindings.marks, self.request.conditions
        timed = (
            marks.roles & ~replace(self.request, window=marks.window).timeless_roles if marks and marks.window else 0
        )
        unmarked = {filters for (_, filters), bits in conditions.items() if bits & ~timed}
        if len(self.ids) < 2 or not all(map(any, unmarked)):
            return chunk
        flags, keys = np.zeros(chunk.length, bool), cache(lambda end: self._keys(chunk, end)[0])
        if marks and any(bits & timed for bits in conditions.values()):
            flags |= marks.times.contains(self._times(chunk, np.zeros(1, np.int64), marks))
        for filters in unmarked:
            end, known = min(
                ((end, known) for end, known in enumerate(filters) if known), key=lambda pair: pair[1].size
            )
            flags |= known.contains(keys(end))
        return chunk.where(flags)

    def _roles(self, chunk: Chunk, keys: Sequence[np.ndarray]) -> np.ndarray:
        """One value stands for all, if they are sure to be alike."""
        request, conditions = self.request, self.request.conditions
        has_one_test, roles = len({test for test, _ in conditions}) == 1, np.zeros(1, np.int64)
        for (test, filters), bits in conditions.items():
            has_role = np.ones(chunk.length if any(filters) else 1, bool) if has_one_test else chunk.holds(test)
            for end, known in zip(keys, filters):
                if known:
                    has_role[has_role.copy()] = known.contains(end[has_role])
            roles = roles | has_role * bits
        if request.side is Side.EDGE and (marks := request.bindings.marks) and (roles & marks.roles).any():
            is_marked = marks.fingerprints.contains(fingerprints(keys[0], keys[1], self._times(chunk, roles, marks)))
            roles = np.where(is_marked, roles, roles & ~marks.roles)
        return roles

    def pick(self, chunk: Chunk) -> pa.Table | None:
        """In the form that `ScanRequest.rows_of` takes. None if there is no row."""
        request = self.request
        if request.share < 1:
            chunk = chunk.where(np.random.default_rng(chunk.length).random(chunk.length) < request.share)
        if not (chunk := chunk.passing(self.test)).length or not (chunk := self._likely(chunk)).length:
            return None
        keys, nulls = zip(*(self._keys(chunk, end) for end in range(len(self.ids))))
        roles = self._roles(chunk, keys)
        kept, lacking = np.broadcast_to(roles != 0, chunk.length), [flags for flags in nulls if flags is not None]
        if len(lacking) > (len(nulls) - 1 if self.keying.keeps_null_ends else 0):
            kept = kept & ~(np.all if self.keying.keeps_null_ends else np.any)(lacking, axis=0)
        if not kept.any():
            return None
        found = dict(zip(KEYS, keys))
        if len(request.conditions) > 1 or request.bindings.marks:
            found[ROLES] = np.broadcast_to(roles, chunk.length).copy() if len(roles) == 1 else roles
        found = found if kept.all() else {name: values[kept] for name, values in found.items()}
        chunk = chunk.where(kept)
        found |= {NUMBERS: chunk.table([SERIAL]).column(0)} if request.serials else {}
        taken = chunk.table(request.read_columns)
        return pa.table([*found.values(), *taken.columns], names=[*found, *taken.column_names])
