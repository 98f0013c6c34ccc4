"""On the executors: some rows of a table, whose columns are read, made and tested only as far as they are needed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Extremes, Joined, Test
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
class StoredColumns:
    """Of rows that lie in groups, of which any can be read without the others."""

    lengths: Sequence[int]  # of the groups
    read: Callable[[Sequence[int], Sequence[int]], Mapping[int, Any]]  # takes the groups, and then the columns
    extremes: Extremes = field(default_factory=dict)
    is_null_free: Callable[[int], bool] = lambda column: False
    _whole: dict[int, Any] = field(default_factory=dict)

    def take(self, columns: Sequence[int], positions: np.ndarray | None) -> dict[int, Any]:
        """The positions rise. None is all."""
        unread, found = [at for at in columns if at not in self._whole], {}
        if unread and positions is not None:
            counts = np.diff(np.searchsorted(positions, np.cumsum([0, *self.lengths])))
            if 0 < np.count_nonzero(counts) <= len(counts) / 2:
                skipped = np.repeat(np.cumsum(np.where(counts, 0, self.lengths)), counts)
                few = self.read(np.flatnonzero(counts).tolist(), unread)
                unread, found = [], {at: values.take(positions - skipped) for at, values in few.items()}
        if unread:
            self._whole.update(self.read(range(len(self.lengths)), unread))
        for at in set(columns) - found.keys():
            found[at] = self._whole[at] if positions is None else self._whole[at].take(positions)
        return found


@dataclass(frozen=True)
class Chunk:
    """A column is read when it is first needed, so one that no picked row needs never is."""

    stored: StoredColumns
    derived: Mapping[int, Derived] = field(default_factory=dict)
    positions: np.ndarray | None = None  # of these rows among the stored ones; None is all

    @property
    def length(self) -> int:
        return sum(self.stored.lengths) if self.positions is None else len(self.positions)

    def table(self, columns: Iterable[int]) -> pa.Table:
        wanted = list(dict.fromkeys(columns))
        read = self.stored.take(inputs_of(wanted, self.derived), self.positions)
        return pa.table({column_name(at): self._values(read, at) for at in wanted})

    def _values(self, read: Mapping[int, Any], at: int) -> Any:
        """A closure that called itself would be a cycle, and keep each chunk's columns until the next collection."""
        if at not in self.derived:
            return read[at]
        inputs, make = self.derived[at]
        return make(self.length, *(self._values(read, needed) for needed in inputs))

    def may_have_nulls(self, columns: Iterable[int]) -> bool:
        return not all(map(self.stored.is_null_free, inputs_of(columns, self.derived)))

    def where(self, flags: np.ndarray) -> Chunk:
        if flags.all():
            return self
        positions = np.flatnonzero(flags) if self.positions is None else self.positions[flags]
        return replace(self, positions=positions)

    def passing(self, test: Test) -> Chunk:
        """Each part of an `AND` sees only the rows that have passed the parts before it."""
        if isinstance(test, Joined) and (not test.either or len(test.parts) == 1):
            return reduce(Chunk.passing, test.parts, self)
        return self.where(self.holds(test))

    def holds(self, test: Test) -> np.ndarray:
        if not (self.length and test.may_hold(self.stored.extremes)):
            return np.zeros(self.length, bool)
        if test.must_hold(self.stored.extremes) and not self.may_have_nulls(test.columns):
            return np.ones(self.length, bool)
        if not isinstance(test, Joined):
            return writable(test.on(self.table(test.columns)).fill_null(False), bool)
        flags = np.full(self.length, not test.either)
        for part in test.parts:
            if test.either:
                flags |= self.holds(part)
            else:
                flags[flags.copy()] = self.where(flags).holds(part)
        return flags
