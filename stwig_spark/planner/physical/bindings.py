"""Bindings: what reducers have found out about the rows that can be in a match."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import NamedTuple

import numpy as np

from stwig_spark.planner.physical.decomposition import STwig
from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.physical.slices import Profile
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.runtime_filters import BloomFilter, KeySet, RuntimeFilter


class Explored(NamedTuple):
    stwigs: Sequence[STwig]
    cluster_graph: np.ndarray
    order: Sequence[int] | None  # of the join, if SPath has chosen it


class Marks(NamedTuple):
    """The only edges that are needed in some roles."""

    roles: int
    fingerprints: KeySet
    window: Window | None  # None if a fingerprint is of the ends alone
    times: KeySet  # most rows fail by these, before their ids are hashed
    ends: KeySet


@dataclass(frozen=True, eq=False)
class Bindings:
    # The runtime filters, which every scan gets. A pattern vertex has one once something is known of its keys.
    filters: Mapping[int, RuntimeFilter] = field(default_factory=dict)
    marks: Marks | None = None
    # The vertices near delta edges, each with a bit for every such edge; a match's vertices have a bit in common.
    delta_neighbourhood: KeySet | None = None
    # The statistics, which stay on the driver.
    edges_seen: Mapping[int, int] = field(default_factory=dict)  # per pattern edge; later there are no more
    ids: Mapping[int, Seeds] = field(default_factory=dict)  # of a vertex that has few, for a table's own pruning
    joined_rows: float | None = None  # the most that a chain of joins would have at any step
    explored: Explored | None = None
    profile: Profile | None = None

    def narrowed(self, found: Mapping[int, np.ndarray | None], most_keys: int) -> Bindings:
        """Intersected with sorted keys, of which over `most_keys` become a Bloom filter. None narrows nothing."""
        bindings = self
        for vertex, keys in found.items():
            if keys is None:
                continue
            old = self.filters.get(vertex)
            keys = keys if old is None else keys[old.contains(keys)]
            is_exact = isinstance(old, KeySet) or len(keys) <= most_keys
            bindings = bindings.with_filter(vertex, KeySet(keys) if is_exact else BloomFilter.of(keys))
        return bindings

    def with_filter(self, vertex: int, new: RuntimeFilter) -> Bindings:
        """Equal filters are kept as one object, so that vertices which have them stay alike."""
        alike = (known for known in self.filters.values() if type(known) is type(new))
        same = next((known for known in alike if np.array_equal(_contents(known), _contents(new))), new)
        return replace(self, filters={**self.filters, vertex: same})

    def keys(self, vertex: int) -> np.ndarray | None:
        """Sorted, if they are known exactly."""
        known = self.filters.get(vertex)
        return known.keys if isinstance(known, KeySet) else None

    def size(self, vertex: int) -> float:
        return self.filters[vertex].size if vertex in self.filters else inf


def _contents(known: RuntimeFilter) -> np.ndarray:
    return known.keys if isinstance(known, KeySet) else known.words
