"""On the executors: picking a request's rows with Arrow. `spark_reader` does the same in SQL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from stwig_spark.sides import Side
from stwig_spark.sources.chunks import Chunk
from stwig_spark.sources.request import KEYS, ROLES, Keying, ScanRequest, fingerprints
from stwig_spark.storage.blocks.arrays import writable
from stwig_spark.storage.blocks.arrow_tests import Test, every, some
from stwig_spark.storage.blocks.layout import column_name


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
