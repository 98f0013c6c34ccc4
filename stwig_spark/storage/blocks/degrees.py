"""Vertices' degrees, and the coarse classes by which they are ordered."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.storage.blocks.arrays import KeyTable, joined
from stwig_spark.storage.blocks.layout import Block

# The least degree of each class, three to each doubling.
CLASS_DEGREES = np.append(0.0, np.unique(np.floor(2 ** (np.arange(92) / 3))))


def degree_classes(degrees: Any) -> np.ndarray:
    return np.searchsorted(CLASS_DEGREES, degrees, "right") - 1


def owned_degrees(blocks: Sequence[Block]) -> tuple[KeyTable, np.ndarray]:
    """One partition's vertices, and their degrees over all its segments. Edges that were removed still count."""
    table = KeyTable.of(joined(block.keys[block.owned] for block in blocks))
    degrees = np.zeros(table.count + 1, np.int64)  # the last is for the vertices that were removed
    for block in blocks:
        degrees[table.find(block.keys)] += np.diff(block.offsets)
    return table, degrees[:-1]


class Hubs(NamedTuple):
    keys: np.ndarray
    classes: np.ndarray  # of their degrees

    @property
    def size(self) -> int:
        return self.keys.nbytes + self.classes.nbytes


def owned_hubs(blocks: Sequence[Block], most: int) -> Hubs:
    """Up to so many of one partition's vertices, those with the greatest degrees. The same blocks give the same."""
    table, degrees = owned_degrees(blocks)
    classes = degree_classes(degrees).astype(np.uint8)
    chosen = np.argsort(classes, kind="stable")[::-1][:most]
    return Hubs(table.keys[chosen], classes[chosen])


def hub_classes(table: KeyTable, hubs: Sequence[Hubs]) -> np.ndarray:
    """Per vertex of the table, its class of degree if it is among the hubs, and otherwise 0."""
    classes = np.zeros(table.count + 1, np.uint8)  # the last is for the hubs that the table lacks
    for hub in hubs:
        classes[table.find(hub.keys)] = hub.classes
    return classes[:-1]
