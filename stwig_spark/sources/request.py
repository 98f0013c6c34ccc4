"""`ScanRequest`: the rows and columns that are asked of a source, and the form in which a table's come back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.xxhash import xxhash_texts
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import TIMELESS, Window
from stwig_spark.search.slices import EdgeRows, VertexRows, both_ways, narrowed_roles, role
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import keys_of_texts, writable
from stwig_spark.storage.blocks.arrow_tests import Test, every
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.runtime_filters import RuntimeFilter

KEYS = ("key", "far_key")  # a scan's columns for a vertex's id, or for an edge's source and target
ROLES = "roles"  # and for the roles of each row, unless all rows have all of them
NUMBERS = "serial"  # and for its number in the files, if the reader knows that
Piece = EdgeRows | VertexRows
NULL_KEY = -1  # of every null end, until `lazy.pieces` gives each its own


@dataclass(frozen=True)
class Keying:
    """How ids become keys. The JVM and Python must agree on it."""

    hashed: bool
    salt: int = 0
    bits: int = 64
    keeps_null_ends: bool = False

    def keys(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        if not self.hashed:
            return writable(ids.fill_null(0) if ids.null_count else ids, np.int64)
        keys = keys_of_texts(ids, self.salt, self.bits, xxhash_texts)
        return np.where(writable(ids.is_null(), bool), NULL_KEY, keys) if ids.null_count else keys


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
    window: Window | None = None  # its times come too, and an edge that lacks one is left out unless it is timeless
    serials: bool = False  # the result has them, so they must be the same in every slice and search
    where: Test = field(default_factory=every)  # of a log's bookkeeping, whatever the row's role
    listed: Mapping[int, Sequence[Any]] = field(default_factory=dict)  # per role's bit, `Among`s that its filters imply
    share: float = 1  # of the rows, taken at random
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

    @property
    def timeless_roles(self) -> int:
        return sum(map(both_ways, self.window.timeless)) if self.window else 0

    def times(self, values: pa.ChunkedArray, roles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the window's column; and flags for the rows that have one."""
        assert self.window
        times, has_time = times_of(values, self.window), writable(values.is_valid(), bool)
        if self.window.keeps_unmatched and self.window.anchor is not None:
            return np.where(has_time, times, -TIMELESS), has_time | (roles & role(self.window.anchor) != 0)
        if not self.window.timeless:
            return times, has_time
        is_timeless = roles & self.timeless_roles != 0
        return np.where(is_timeless, TIMELESS, times), has_time | is_timeless

    def rows_of(self, batch: pa.Table) -> Piece:
        """From the columns `KEYS`, `ROLES`, and the request's under their `column_name`s."""
        all_roles, times = np.array([sum(self.conditions.values())]), np.zeros(len(batch), np.int64)
        roles = writable(batch[ROLES], np.int64) if ROLES in batch.column_names else all_roles
        if self.window:
            times, has_time = self.times(batch[column_name(self.window.column)], roles)
            if not has_time.all():
                return self.rows_of(batch.filter(has_time))
        keys = [writable(batch[name], np.int64) for name in KEYS if name in batch.column_names]
        table = batch.select(list(map(column_name, self.columns))) if self.columns else None
        if self.side is Side.VERTEX:
            return VertexRows(keys[0], roles, table)
        serials = writable(batch[NUMBERS], np.int64) if NUMBERS in batch.column_names else None
        return EdgeRows(keys[0], keys[1], times, narrowed_roles(roles), table, serials)


def fingerprints(sources: np.ndarray, targets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """What an edge is marked by. Those that share one are fetched together. `spark_reader` makes the same in SQL."""
    return sources ^ targets << 21 ^ targets >> 43 ^ times << 42 ^ times >> 22


class Unsupported(Exception):
    """Spark must do this, for the reason given."""
