"""Upper bounds from a graph's summary, whatever the query."""

from __future__ import annotations

from math import sqrt

import numpy as np

from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import spans
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, column_name
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes
from stwig_spark.storage.blocks.summary import EDGE_FOLD, VERTEX_FOLD, Summary


class GraphStatistics:
    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        self.vertex_total = int(summary.label_counts.sum())
        self._between: dict[tuple[LabelCodes, LabelCodes, LabelCodes], int] = {}

    @property
    def skew(self) -> float:
        """The root of the mean square of the degrees, over their mean."""
        return max(1, sqrt(self.summary.degree_squares * self.vertex_total) / max(2 * self.summary.edges, 1))

    def vertices(self, labels: LabelCodes) -> int:
        counts = self.summary.label_counts
        return self.vertex_total if labels is None else sum(int(counts[code]) for code in labels if code < len(counts))

    def _edges(self, sources: LabelCodes, targets: LabelCodes, labels: LabelCodes) -> int:
        if (sources, targets, labels) not in self._between:
            codes, counts = self.summary.triples, self.summary.triple_counts
            if sources is not None:
                firsts = np.array(sorted({code % VERTEX_FOLD for code in sources}), np.int64) * VERTEX_FOLD * EDGE_FOLD
                starts = np.searchsorted(codes, firsts)
                rows = spans(starts, np.searchsorted(codes, firsts + VERTEX_FOLD * EDGE_FOLD) - starts)
                codes, counts = codes[rows], counts[rows]
            for wanted, place, fold in ((targets, EDGE_FOLD, VERTEX_FOLD), (labels, 1, EDGE_FOLD)):
                if wanted is not None:
                    allowed = np.zeros(fold, bool)
                    allowed[[code % fold for code in wanted]] = True
                    counts = counts * allowed[codes // place % fold]
            self._between[sources, targets, labels] = int(counts.sum())
        return self._between[sources, targets, labels]

    def half_edges(self, near: LabelCodes, test: EdgeTest) -> int:
        """At most this many half-edges pass."""
        outward = self._edges(near, test.far_labels, test.labels)
        if test.directions == LOOP:
            return min(outward, self.summary.loops)
        inward = self._edges(test.far_labels, near, test.labels) if test.directions & IN else 0
        return inward + (outward if test.directions & OUT else 0)

    def row_bytes(self, side: Side, columns: tuple[int, ...]) -> float:
        """The mean size of an element with these columns."""
        if side is Side.VERTEX:
            widths, rows = self.summary.vertex_widths, self.vertex_total
        else:
            widths, rows = self.summary.edge_widths, 2 * self.summary.edges
        stored = (widths.get(column_name(column)) for column in columns)
        return 8 + sum(8 if width is None else width / max(rows, 1) for width in stored)
