"""SPath's view of a pattern (Zhao and Han, VLDB 2010): its signatures, and section 5.2's path-at-a-time order."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from math import log

import numpy as np

from stwig_spark.kernels.neighbourhoods import SATURATED
from stwig_spark.planner.physical.decomposition import STwig
from stwig_spark.planner.physical.query import Query

Path = tuple[int, ...]


def _shortest_paths(query: Query, longest: int) -> list[Path]:
    found: list[Path] = []
    for start in range(len(query.vertices)):
        paths: dict[int, Path] = {start: (start,)}
        for vertex, hops in query.distances([start]).items():
            if 0 < hops <= longest:
                paths[vertex] = (
                    *paths[min(near for near in query.neighbours[vertex] if len(paths.get(near, ())) == hops)],
                    vertex,
                )
        found += [path for path in paths.values() if path[0] < path[-1] or not query.neighbours[start]]
    return found


def cover_with_paths(query: Query, sizes: Sequence[float], longest: int) -> list[Path]:
    """Edge-disjoint shortest paths, greedily by selectivity, 2^length / Π candidates (Equation 3).

    Each meets an earlier one wherever it can.
    """
    waiting = _shortest_paths(query, longest)
    waiting.sort(key=lambda path: sum(log(max(sizes[vertex], 1) / 2) for vertex in path))
    cover: list[Path] = []
    seen: set[int] = set()
    while waiting:
        cover.append(next((path for path in waiting if seen.intersection(path)), waiting[0]))
        seen.update(cover[-1])
        edges = {*pairwise(cover[-1]), *pairwise(cover[-1][::-1])}
        waiting = [path for path in waiting if path != cover[-1] and edges.isdisjoint(pairwise(path))]
    return cover


def join_order(cover: Sequence[Path], sizes: Sequence[float]) -> list[int]:
    """Along each path in turn, outward from where it meets the earlier ones."""
    order: dict[int, None] = {}
    for path in cover:
        at = path.index(min(path, key=lambda vertex: (vertex not in order, sizes[vertex])))
        order |= dict.fromkeys(path[at:] + path[:at][::-1])
    return list(order)


def stwigs_in_order(query: Query, order: Sequence[int]) -> tuple[STwig, ...]:
    """The blocks' adjacency serves as the paper's ID-lists: each edge is read at its earlier end."""
    stwigs = (STwig(root, tuple(sorted(query.neighbours[root] - set(order[:at])))) for at, root in enumerate(order))
    return tuple(stwig for stwig in stwigs if stwig.leaves or not query.neighbours[stwig.root])


def pattern_signatures(query: Query, buckets: np.ndarray, radius: int) -> list[np.ndarray]:
    """Per pattern vertex, [distance, bucket]. A vertex whose label could be in several buckets is not counted."""
    choices = [{int(buckets[code]) for code in test.labels or ()} for test in query.vertices]
    signatures = []
    for vertex in range(len(query.vertices)):
        needed = np.zeros((radius, buckets.max() + 1), np.int64)
        for other, hops in query.distances([vertex]).items():
            if hops and len(choices[other]) == 1:
                needed[hops - 1 :, list(choices[other])] += 1
        signatures.append(np.minimum(needed, SATURATED if query.injective else 1))
    return signatures
