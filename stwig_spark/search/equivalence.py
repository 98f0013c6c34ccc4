"""Equivalent data vertices, which have the same neighbours and the same parts to play. A count tries one of each
class, and multiplies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.language.symmetry import full_chain
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.search.candidates import Candidates
from stwig_spark.storage.blocks.arrays import distinct, spans

# A smaller pattern is counted in about the time that it takes to find the classes.
LEAST_VERTICES = 7
# With this share of the vertices that lead anywhere merged away, merging beats breaking symmetry.
PLENTY = 0.03
_BYTES_PER_EDGE = 100


class Equivalence(NamedTuple):
    classes: np.ndarray  # per vertex
    merged_share: float


def classes_to_merge(query: Query, sink: Sink, candidates: Candidates, budget: int) -> np.ndarray | None:
    """Each vertex's class, if nothing but edges tells vertices apart, there is room to look, and merging pays."""
    lists = candidates.fragment.edges.values()
    is_plain = not (query.named_edges or query.comparisons) and query.delta_filter is None and sink.group_key is None
    fits = sum(len(edges.sources) for edges in lists) * _BYTES_PER_EDGE <= budget
    codes_fit = len(candidates.fragment.keys) * (2 * len(lists) + 1) < 2**31
    if not (sink.counts and is_plain and fits and codes_fit and len(query.vertices) >= LEAST_VERTICES):
        return None
    classes, share = find_equivalence(candidates)
    is_symmetric = query.injective and full_chain(query.shape)
    return classes if share >= PLENTY or (share and not is_symmetric) else None


def _traits(candidates: Candidates) -> np.ndarray:
    """Sorted codes of a vertex and either a neighbour along one list, or a pattern vertex that it can play."""
    alive, pieces = candidates.alive, []
    count = len(alive)
    for number, edges in enumerate(candidates.fragment.edges.values()):
        kept = alive[edges.sources] & alive[edges.targets]
        sources, targets = edges.sources[kept].astype(np.int64), edges.targets[kept].astype(np.int64)
        pieces.append(sources << 32 | targets + 2 * number * count)
        pieces.append(targets << 32 | sources + (2 * number + (not edges.mirrored)) * count)
    for vertex in dict(zip(candidates.classes, range(len(candidates.classes)))).values():
        pieces.append(np.flatnonzero(candidates.mask(vertex)) << 32 | 2**31 + vertex)
    return distinct(np.concatenate(pieces))


def find_equivalence(candidates: Candidates) -> Equivalence:
    """A hash of their traits puts equivalent vertices side by side, and the traits themselves then decide."""
    codes = _traits(candidates)
    firsts = np.flatnonzero(np.diff(codes >> 32, prepend=-1))
    sizes, traits = np.diff(firsts, append=len(codes)), codes & 0xFFFFFFFF
    mixed = (traits + 1) * 0x1E3779B97F4A7C15
    hashes = np.add.reduceat((mixed ^ mixed >> 29) * 0x3F58476D1CE4E5B9, firsts)
    order = np.argsort(hashes)
    likely = np.flatnonzero((np.diff(hashes[order]) == 0) & (np.diff(sizes[order]) == 0))
    left, right = order[likely], order[likely + 1]
    differing = traits[spans(firsts[left], sizes[left])] != traits[spans(firsts[right], sizes[left])]
    begins = np.ones(len(order), bool)
    begins[likely + 1] = False
    begins[np.repeat(likely + 1, sizes[left])[differing]] = True
    classes = np.zeros(len(candidates.alive), np.int64)
    classes[codes[firsts[order]] >> 32] = np.cumsum(begins)
    leading = np.add.reduceat(traits < 2**31, firsts, dtype=np.int64)[order] > 1
    return Equivalence(classes, float((~begins)[leading].mean()) if leading.any() else 0)
