"""Groups that a sliding window gives with no row for each match: for each edge, those beside it in time."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stwig_spark.kernels import walking as w
from stwig_spark.kernels.sliding import slide_window
from stwig_spark.kernels.walking import TimedEdges, Walk
from stwig_spark.planner.physical.sinks import Allowance, Tallies


@dataclass(frozen=True)
class Slide:
    """Two edges that share one vertex, with no condition between them but their window."""

    walk: Walk
    anchor: int
    ways: tuple[int, int]  # how the anchor, and the other edge, lie at the shared vertex

    @staticmethod
    def of(walk: Walk, anchor: int, keys: Collection[int], counted: Collection[int]) -> Slide | None:
        """None unless the groups are the anchor's rows, and only the other edge's far end is counted."""
        if len(walk.edges) != 2 or walk.injective or len(walk.checks.comparisons) or len(walk.checks.bounds):
            return None
        anchored, other = (walk.edges[edge, : w.SLOT].tolist() for edge in (anchor, 1 - anchor))
        shared, far = set(other) & set(anchored), set(other) - set(anchored)
        if walk.vertices != 3 or len(shared) != 1 or len(far) != 1 or not far >= set(counted):
            return None
        if set(keys) != {*anchored, int(walk.edges[anchor, w.SLOT])}:
            return None
        return Slide(walk, anchor, (anchored.index(*shared), other.index(*shared)))

    def tallies(
        self, graph: TimedEdges, decoder: Any, may_start: np.ndarray, allowance: Allowance
    ) -> Iterator[Tallies]:
        """The anchor must be the earliest edge, unless the slice is the only one."""
        walk, edges, space = self.walk, (self.anchor, 1 - self.anchor), allowance.workspace()
        anchors, others = (graph.offsets[2 * walk.edges[edge, w.RELATION] + way] for edge, way in zip(edges, self.ways))
        entries, slots = graph.entries[anchors[0] : anchors[-1]], walk.edges[self.anchor].tolist()
        found, held = space.zeros((3, len(entries)), np.int32), space.zeros(len(anchors), np.int32)
        slide_window(graph.entries, anchors, others, walk.gaps[edges[::-1]], walk.gaps[edges], held, found)
        for start in range(0, len(entries), allowance.batch_rows):
            allowance.check_deadline()
            part = slice(start, start + allowance.batch_rows)
            packed, (nears, rows, neighbours) = entries[part, w.FAR_AND_ROW], found[:, part]
            bound = {slots[self.ways[0]]: nears, slots[1 - self.ways[0]]: packed >> 32}
            bound[slots[w.SLOT]] = packed & 0xFFFFFFFF
            kept = (rows > 0) & (entries[part, w.TIME] < walk.owned_before)
            if len(may_start):
                kept &= may_start[bound[slots[w.SOURCE]]]
            yield Tallies(decoder, {slot: values[kept] for slot, values in bound.items()}, rows[kept], neighbours[kept])
