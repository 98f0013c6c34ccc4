"""Vertices' degrees, and the coarse classes by which they are ordered."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from stwig_spark.blocks.arrays import KeyTable, joined
from stwig_spark.blocks.layout import Block

# The least degree of each class, three to each doubling.
CLASS_DEGREES = np.append(0.0, np.unique(np.floor(2 ** (np.arange(92) / 3))))


def degree_classes(degrees: Any) -> np.ndarray:
    return np.searchsorted(CLASS_DEGREES, degrees, "right") - 1


def owned_degrees(blocks: Sequence[Block]) -> tuple[KeyTable, np.ndarray]:
    """One partition's vertices, and their degrees over all its segments."""
    table = KeyTable.of(joined(block.keys[block.owned] for block in blocks))
    degrees = np.zeros(table.count, np.int64)
    for block in blocks:
        degrees[table.find(block.keys)] += np.diff(block.offsets)
    return table, degrees
