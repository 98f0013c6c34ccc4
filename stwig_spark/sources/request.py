"""What a pass over a source table asks for, and what a first pass finds out. Both kinds of scan speak in these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.xxhash import xxhash_texts
from stwig_spark.planner.physical.query import Window
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyMasks, joined, keys_of_texts, merged_masks, writable
from stwig_spark.storage.blocks.summary import Range, spanning

KEYS = ("key", "far_key")  # a scan's columns for a vertex's id, or for an edge's source and target
ROLES = "roles"  # and for the roles of each row, unless all rows have all of them


@dataclass(frozen=True)
class Keying:
    """How ids become keys. The JVM and Python must agree on it."""

    hashed: bool
    salt: int = 0
    bits: int = 64

    def keys(self, ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        return keys_of_texts(ids, self.salt, self.bits, xxhash_texts) if self.hashed else writable(ids, np.int64)


class Role(NamedTuple):
    """A row has the role if it passes the selection with this number, and each of its keys is in the key set given."""

    bit: int
    selection: int
    key_sets: tuple[int | None, ...]


class Marked(NamedTuple):
    fingerprints: np.ndarray
    window: Window | None  # None if times are no part of them


@dataclass(frozen=True)
class Request:
    """The keys, the roles and these columns of each row that has a role."""

    keying: Keying
    roles: Sequence[Role]
    columns: Sequence[int] = ()
    key_sets: Mapping[int, np.ndarray] = field(default_factory=dict)
    marked: Marked | None = None

    @property
    def memberships(self) -> KeyMasks:
        """Each key of the key sets that the roles name, with a bit for each that it is in."""
        used = {number for role in self.roles for number in role.key_sets if number is not None}
        sets = {number: self.key_sets[number] for number in sorted(used)}
        return merged_masks([KeyMasks(keys, np.full((len(keys), 1), 1 << number)) for number, keys in sets.items()])

    @property
    def conditions(self) -> dict[tuple[int, tuple[int | None, ...]], int]:
        """The bits of the roles that have each selection and key sets."""
        found: dict[tuple[int, tuple[int | None, ...]], int] = {}
        for bit, selection, key_sets in self.roles:
            found[selection, key_sets] = found.get((selection, key_sets), 0) | bit
        return found

    def roles_of(self, rows: pa.Table) -> np.ndarray:
        if ROLES in rows.column_names:
            return writable(rows[ROLES], np.int64)
        return np.array([sum(self.conditions.values())])


class TableProfile(NamedTuple):
    rows: int  # edges that pass some selection; or vertices, whether they do or not
    passing: tuple[int, ...]  # per selection
    ranges: Mapping[str, Range]
    times: np.ndarray = NO_KEYS  # of an even sample


def combined_profile(parts: Sequence[TableProfile], selections: int) -> TableProfile:
    return TableProfile(
        sum(part.rows for part in parts),
        tuple(sum(part.passing[number] for part in parts) for number in range(selections)),
        spanning(dict(part.ranges) for part in parts),
        joined(part.times for part in parts),
    )
