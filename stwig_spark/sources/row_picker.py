"""On the executors: picking a request's rows with Arrow. `spark_reader` does the same in SQL."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.sides import Side
from stwig_spark.sources.request import KEYS, ROLES, Keying, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Joined, Test, every, some
from stwig_spark.storage.blocks.layout import column_name


class Derived(NamedTuple):
    """A column that is made of others, for just the rows that have been picked so far."""

    inputs: tuple[int, ...]
    make: Callable[..., Any]  # takes the number of rows, and then the inputs


def inputs_of(columns: Iterable[int], derived: Mapping[int, Derived]) -> list[int]:
    """The stored columns that these are, or are made of."""
    each = (inputs_of(derived[at].inputs, derived) if at in derived else [at] for at in columns)
    return list(dict.fromkeys(at for inputs in each for at in inputs))


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table. A column is read when it is first needed, so one that no picked row needs never is."""

    length: int
    read: Callable[[Sequence[int]], Mapping[int, Any]]
    derived: Mapping[int, Derived] = field(default_factory=dict)
    null_free: frozenset[int] = frozenset()  # columns that are known to have no null
    positions: np.ndarray | None = None  # of these rows among those that `read` gives; None is all
    _columns: dict[int, Any] = field(default_factory=dict)

    def table(self, columns: Iterable[int]) -> pa.Table:
        wanted = list(dict.fromkeys(columns))
        stored = inputs_of(wanted, self.derived)
        if missing := [at for at in stored if at not in self._columns]:
            self._columns.update(self.read(missing))
        read = {
            at: self._columns[at] if self.positions is None else self._columns[at].take(self.positions) for at in stored
        }

        def values(at: int) -> Any:
            return (
                self.derived[at].make(self.length, *map(values, self.derived[at].inputs))
                if at in self.derived
                else read[at]
            )

        return pa.table({column_name(at): values(at) for at in wanted})

    def may_have_nulls(self, columns: Iterable[int]) -> bool:
        return not self.null_free.issuperset(inputs_of(columns, self.derived))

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
            have_ids = [writable(column.is_valid(), bool) for column in ids.columns]
            is_kept = np.any(have_ids, axis=0) if self.keying.keeps_null_ends else np.all(have_ids, axis=0)
            chunk, ids = chunk.where(is_kept), ids if is_kept.all() else ids.filter(is_kept)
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
            times = request.times(chunk.table([window.column]).column(0), roles)[0] if window else np.zeros(1, np.int64)
            kept &= marks.contains(fingerprints(keys[0], keys[1], times))
        if not kept.any():
            return None
        found = pa.table(dict(zip(KEYS, keys)) | ({ROLES: roles} if len(conditions) > 1 else {}))
        found, taken = found if kept.all() else found.filter(kept), chunk.where(kept).table(request.read_columns)
        return pa.table([*found.columns, *taken.columns], names=[*found.column_names, *taken.column_names])
