"""Two edges that share one vertex: a window slides over that vertex's edges, and no match is listed."""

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
    walk: Walk
    anchor: int
    ways: tuple[int, int]  # how the anchor, and the other edge, lie at the shared vertex

    @staticmethod
    def of(walk: Walk, anchor: int, keys: Collection[int], counted: Collection[int]) -> Slide | None:
        """None unless nothing but the window ties the two, the anchor has the keys, and only the far end counts."""
        if len(walk.edges) != 2 or walk.injective or len(walk.checks.comparisons) or len(walk.checks.bounds):
            return None
        anchored, other = (walk.edges[edge, : w.SLOT].tolist() for edge in (anchor, 1 - anchor))
        shared, far = set(other) & set(anchored), set(other) - set(anchored)
        if walk.vertices != 3 or len(shared) != 1 or len(far) != 1 or not far >= set(counted):
            return None
        if not set(keys) <= {*anchored, int(walk.edges[anchor, w.SLOT])}:
            return None
        return Slide(walk, anchor, (anchored.index(*shared), other.index(*shared)))

    def _bound(self, edge: int, way: int, entries: np.ndarray) -> dict[int, np.ndarray]:
        slots, packed = self.walk.edges[edge].tolist(), entries[:, w.FAR_AND_ROW]
        return {slots[1 - way]: packed >> 32, slots[w.SLOT]: packed & 0xFFFFFFFF}

    def tallies(
        self, graph: TimedEdges, decoder: Any, may_start: np.ndarray, allowance: Allowance
    ) -> Iterator[Tallies]:
        """The walk must own its matches by their anchors' times."""
        walk, edges, space = self.walk, (self.anchor, 1 - self.anchor), allowance.workspace()
        anchors, others = (graph.offsets[2 * walk.edges[edge, w.RELATION] + way] for edge, way in zip(edges, self.ways))
        entries, slots = graph.entries[anchors[0] : anchors[-1]], walk.edges[self.anchor].tolist()
        found, held = space.zeros((4, len(entries)), np.int32), space.zeros(len(anchors), np.int32)
        slide_window(graph.entries, anchors, others, walk.gaps[edges[::-1]], walk.gaps[edges], held, found)
        for start in range(0, len(entries), allowance.batch_rows):
            allowance.check_deadline()
            part = slice(start, start + allowance.batch_rows)
            (nears, lows, highs, neighbours), times = found[:, part], entries[part, w.TIME]
            bound = {slots[self.ways[0]]: nears} | self._bound(self.anchor, self.ways[0], entries[part])
            kept = (walk.first_start <= times) & (times <= walk.last_start) & ((highs > lows) | walk.keeps_unmatched)
            if len(may_start):
                kept &= may_start[bound[slots[w.SOURCE]]]
            if not kept.any():
                continue
            first, beside = int(lows[0]), graph.entries[others[0] + lows[0] : others[0] + highs[-1]]
            yield Tallies(
                decoder,
                {slot: values[kept] for slot, values in bound.items()},
                self._bound(edges[1], self.ways[1], beside),
                lows[kept] - first,
                highs[kept] - first,
                neighbours[kept],
            )
