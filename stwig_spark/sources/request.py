"""`ScanRequest`: the rows and columns that are asked of a source, and the form in which a table's come back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.xxhash import xxhash_texts
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Window
from stwig_spark.search.slices import EdgeRows, VertexRows, narrowed_roles
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import keys_of_texts, writable
from stwig_spark.storage.blocks.arrow_tests import Test, every
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import RuntimeFilter

KEYS = ("key", "far_key")  # a scan's columns for a vertex's id, or for an edge's source and target
ROLES = "roles"  # and for the roles of each row, unless all rows have all of them
Piece = EdgeRows | VertexRows


@dataclass(frozen=True)
class Keying:
    """How ids become keys. The JVM and Python must agree on it."""

    hashed: bool
    salt: int = 0
    bits: int = 64

    def keys(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return keys_of_texts(ids, self.salt, self.bits, xxhash_texts) if self.hashed else writable(ids, np.int64)


class Role(NamedTuple):
    """A row has it if the row passes the condition, and each of its keys the runtime filter of that end."""

    bit: int
    condition: Any  # in the source's terms: an element of the query for blocks, else a `Selection` or its `Test`
    ends: tuple[int | None, ...] = ()  # numbers in the request's `bindings`


@dataclass(frozen=True)
class ScanRequest:
    """For the keys, the roles and these columns of each row that has a role."""

    side: Side
    roles: Sequence[Role]
    columns: tuple[int, ...] = ()
    bindings: Bindings = field(default_factory=Bindings)
    window: Window | None = None  # its times come too, and an edge that has none is left out
    serials: bool = False  # the result has them, so they must be the same in every slice and search
    where: Test = field(default_factory=every)  # of a log's bookkeeping, whatever the row's role
    most_bytes: float = inf  # if more pass, a gather gives up

    @property
    def read_columns(self) -> list[int]:
        return sorted({*self.columns, *([self.window.column] if self.window else [])})

    @property
    def conditions(self) -> dict[tuple[Any, tuple[RuntimeFilter | None, ...]], int]:
        """The bits of the roles that have each condition and runtime filters."""
        found: dict[Any, int] = {}
        for bit, condition, ends in self.roles:
            key = condition, tuple(None if end is None else self.bindings.filters.get(end) for end in ends)
            found[key] = found.get(key, 0) | bit
        return found

    def rows_of(self, batch: pa.Table) -> Piece:
        """From the columns `KEYS`, `ROLES`, and the request's under their `column_name`s."""
        times = np.zeros(len(batch), np.int64)
        if self.window:
            timed = batch[column_name(self.window.column)]
            batch = batch.filter(timed.is_valid()) if timed.null_count else batch
            times = times_of(batch[column_name(self.window.column)], self.window)
        all_roles = np.array([sum(self.conditions.values())])
        roles = writable(batch[ROLES], np.int64) if ROLES in batch.column_names else all_roles
        keys = [writable(batch[name], np.int64) for name in KEYS if name in batch.column_names]
        table = batch.select(list(map(column_name, self.columns))) if self.columns else None
        if self.side is Side.VERTEX:
            return VertexRows(keys[0], roles, table)
        return EdgeRows(keys[0], keys[1], times, narrowed_roles(roles), table)


def fingerprints(sources: np.ndarray, targets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """What an edge is marked by. Those that share one are fetched together. `spark_reader` makes the same in SQL."""
    return sources ^ targets << 21 ^ targets >> 43 ^ times << 42 ^ times >> 22


class Unsupported(Exception):
    """Spark must do this, for the reason given."""
