"""The cluster graph, the head STwig and load sets: Theorems 4 and 5 of Sun et al., section 5.3."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stwig_spark.planner.physical.decomposition import STwig
from stwig_spark.planner.physical.query import Query
from stwig_spark.storage.blocks.layout import IN, OUT
from stwig_spark.storage.blocks.selection import LabelCodes


def label_pairs(query: Query) -> list[tuple[LabelCodes, LabelCodes]]:
    """The source and target labels of the edges that make up the pattern's cluster graph."""
    pairs = []
    for edge in query.positive_edges:
        ends = (query.vertices[edge.source].labels, query.vertices[edge.target].labels)
        pairs += [pair for way, pair in ((OUT, ends), (IN, ends[::-1])) if edge.test.directions & way]
    return list(dict.fromkeys(pairs))


@dataclass(frozen=True)
class LoadSets:
    head: int  # the root of the head STwig
    hops: dict[int, int]  # in the pattern, from the head; a vertex of another component is absent
    within: tuple[np.ndarray, ...]  # `within[d][k, j]`: partitions k and j are at most d apart; the last holds on

    def of(self, vertex: int) -> np.ndarray:
        """Row k is partition k's load set for what is rooted at `vertex`. It is symmetric."""
        if vertex not in self.hops:
            return np.ones_like(self.within[0])
        return self.within[min(self.hops[vertex], len(self.within) - 1)]


def choose_head(query: Query, stwigs: Sequence[STwig], cluster_graph: np.ndarray, sizes: Sequence[float]) -> LoadSets:
    """`cluster_graph[k, j]` says whether k has a matching edge to j. Distances ignore direction.

    The cost T(s) of Theorem 5 grows with the distance d(s) to the farthest root, so the least d(s) wins.
    Other components go to every partition, so the head is in the largest.
    """
    within = [np.eye(len(cluster_graph), dtype=bool)]
    step = (cluster_graph | cluster_graph.T | within[0]).astype(np.float32)
    while len(within) < len(query.vertices) and not ((wider := within[-1] @ step > 0) == within[-1]).all():
        within.append(wider)
    largest = max(query.components, key=lambda component: sum(sizes[vertex] for vertex in component))
    roots = [stwig.root for stwig in stwigs if stwig.root in largest]
    head = min(roots, key=lambda root: max(map(query.distances([root]).__getitem__, roots)))
    return LoadSets(head, query.distances([head]), tuple(within))
