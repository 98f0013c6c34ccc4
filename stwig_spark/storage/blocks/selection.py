"""What a query asks of a partition, and the flat arrays that it gets back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from stwig_spark.storage.blocks.arrays import KeyMasks, KeyTable, spans
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT

LabelCodes = tuple[int, ...] | None  # None allows any label


def share_no_label(one: LabelCodes, other: LabelCodes) -> bool:
    return one is not None and other is not None and not set(one) & set(other)


@dataclass(frozen=True)
class EdgeTest:
    directions: int  # OUT, IN and LOOP bits
    labels: LabelCodes = None
    far_labels: LabelCodes = None
    filter: int | None = None  # the number of a pushed-down filter

    def reversed(self, near_labels: LabelCodes) -> EdgeTest:
        flipped = self.directions & LOOP | (OUT if self.directions & IN else 0) | (IN if self.directions & OUT else 0)
        return replace(self, directions=flipped, far_labels=near_labels)


@dataclass(frozen=True)
class VertexTest:
    labels: LabelCodes = None
    filter: int | None = None
    seeds: int | None = None
    negated_edges: frozenset[EdgeTest] = frozenset()  # edges that it must not have
    stand_ins: LabelCodes = None  # the only labels with which it may be one

    @property
    def needs_owner(self) -> bool:
        """Whether it takes more than the label, which a neighbour's partition knows too."""
        return self != VertexTest(self.labels)


@dataclass(frozen=True)
class LeafSet:
    """The keys that leaves may have. With marks, a leaf must also share a bit with its root."""

    table: KeyTable
    leaf_marks: np.ndarray | None = None
    root_marks: np.ndarray | None = None  # and a last one, for a root that is not in the table


@dataclass(frozen=True)
class Records:
    """Vertices, as their owner has tested them."""

    keys: np.ndarray
    table: pa.Table | None = None

    @property
    def roots(self) -> np.ndarray:
        return self.keys

    @property
    def size(self) -> int:
        return self.keys.nbytes + (self.table.nbytes if self.table is not None else 0)

    def root_sizes(self) -> np.ndarray:
        return np.full(len(self.keys), self.size / max(len(self.keys), 1))

    def of_roots(self, chosen: np.ndarray) -> Records:
        return Records(self.keys[chosen], None if self.table is None else self.table.take(chosen))


@dataclass(frozen=True)
class Relation:
    """Factorised matches of one pattern edge: root i has the next `counts[i]` leaves."""

    roots: np.ndarray
    counts: np.ndarray
    leaves: np.ndarray
    serials: np.ndarray | None = None  # tell apart the edges between two vertices, alike from both ends
    in_delta: np.ndarray | None = None  # which are delta edges
    table: pa.Table | None = None

    @property
    def size(self) -> int:
        return sum(item.nbytes for item in vars(self).values() if item is not None)

    def root_sizes(self) -> np.ndarray:
        return 12 + self.counts * ((self.size - 12 * len(self.roots)) / max(len(self.leaves), 1))

    def inherited(self, by_root: KeyMasks) -> KeyMasks:
        """Each leaf with the mask of its root, which is among the sorted keys."""
        masks = by_root.masks[np.searchsorted(by_root.keys, self.roots)]
        return KeyMasks(self.leaves, np.repeat(masks, self.counts, axis=0))

    def of_roots(self, chosen: np.ndarray) -> Relation:
        counts = self.counts[chosen]
        return self._taken(self.roots[chosen], counts, spans(np.cumsum(self.counts)[chosen] - counts, counts))

    def of_leaves(self, kept: np.ndarray) -> Relation:
        """With the flagged leaves alone, and the roots that have one."""
        counts = np.add.reduceat(kept, np.cumsum(self.counts) - self.counts, dtype=np.int32)
        return self._taken(self.roots[counts > 0], counts[counts > 0], np.flatnonzero(kept))

    def _taken(self, roots: np.ndarray, counts: np.ndarray, rows: np.ndarray) -> Relation:
        serials, in_delta = (None if column is None else column[rows] for column in (self.serials, self.in_delta))
        table = None if self.table is None else self.table.take(rows)
        return Relation(roots, counts, self.leaves[rows], serials, in_delta, table)
