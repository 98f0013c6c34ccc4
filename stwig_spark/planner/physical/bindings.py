"""Bindings: what supersteps have found out about the data vertices that each pattern vertex can take."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from stwig_spark.storage.blocks.arrays import KeyMasks, among
from stwig_spark.storage.blocks.runtime_filters import KeyFilter


@dataclass(frozen=True, eq=False)
class Bindings:
    # Per pattern vertex, sorted keys that include all its matches; or None, where they are unknown or too many.
    keys: tuple[np.ndarray | None, ...]
    # The vertices near delta edges, each with a bit for every such edge; a match's vertices have a bit in common.
    delta_neighbourhood: KeyMasks | None = None
    # Per pattern edge, the data edges that exploration saw; later there are no more.
    edges_seen: Mapping[int, int] = field(default_factory=dict)
    # For a pattern vertex whose keys are too many, a filter that all its matches pass.
    filters: Mapping[int, KeyFilter] = field(default_factory=dict)

    def narrowed(self, found: Mapping[int, np.ndarray | None], most_keys: int) -> Bindings:
        """Intersected with sorted keys, of which over `most_keys` become a filter. None narrows nothing."""
        keys, filters = list(self.keys), dict(self.filters)
        for vertex, new in found.items():
            if new is None:
                continue
            if (old := keys[vertex]) is not None:
                new = new[among(new, old)]
            elif vertex in filters:
                new = filters.pop(vertex).passing(new)
            if old is None and len(new) > most_keys:
                filters[vertex] = _known(filters, KeyFilter.of(new))
            else:
                keys[vertex] = next((known for known in keys if known is not None and np.array_equal(known, new)), new)
        return replace(self, keys=tuple(keys), filters=filters)

    def filtered(self, found: Mapping[int, KeyFilter]) -> Bindings:
        filters = dict(self.filters)
        for vertex, new in found.items():
            filters[vertex] = _known(filters, new)
        return replace(self, filters=filters)

    def identity(self, vertex: int) -> Hashable:
        """Equal for equal bindings, since those are kept as one object."""
        return id(self.filters.get(vertex, self.keys[vertex]))

    def size(self, vertex: int) -> float:
        keys = self.keys[vertex]
        return self.filters[vertex].keys if vertex in self.filters else inf if keys is None else len(keys)

    @property
    def narrow_anything(self) -> bool:
        return bool(self.filters) or any(keys is not None for keys in self.keys)


def _known(filters: Mapping[int, KeyFilter], new: KeyFilter) -> KeyFilter:
    return next((known for known in filters.values() if np.array_equal(known.words, new.words)), new)
