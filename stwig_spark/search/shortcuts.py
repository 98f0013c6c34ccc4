"""Where a search can avoid trying each candidate: by a cache, a running sum or a sieve."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.planner.physical.matching_order import dependent_context, is_worth_memoising, members, pendant_path
from stwig_spark.search.encoding import Encoding
from stwig_spark.search.joins import OrderedJoin, Step


class PendantPath(NamedTuple):
    """The first fields of `kernels.pendants.Pendants`."""

    to_forks: int = 0
    to_leaves: int = 0
    from_leaves: int = 0
    stem_is_leaf: int = 0


def listed_steps(ordered: OrderedJoin, elements: int, lists: list[int]) -> tuple[int, int]:
    """Add the steps of these elements to `Program.lists`, and give their range there."""
    lists += [ordered.step_of[element] for element in members(elements)]
    return len(lists) - elements.bit_count(), len(lists)


def mark_caches(ordered: OrderedJoin, steps: np.ndarray, lists: list[int]) -> None:
    """A subtree that depends on few earlier steps is memoised. Failing that, its step may cache its nogoods."""
    for row, (node, bound) in zip(steps[2:], ordered.steps[2:]):
        if is_worth_memoising(node, bound):
            context, row[p.MEMOISED] = node.context, 1
        elif row[p.KIND] == p.VERTEX and len(steps) < p.LAST_BIT and not node.is_kept:
            context = dependent_context(ordered.graph, node.elements[0], bound)
            if context == bound:
                continue
            # The latest step of the context changes too often for a list to rely on all that came before it.
            settled = sorted([0, 0, *(ordered.step_of[element] for element in members(context))])[-2]
            row[p.NOGOOD_CACHE] = steps[:, p.NOGOOD_CACHE].max() + 1
            row[p.LASTING] = ordered.step_bits(context) | (1 << settled) - 1
        else:
            continue
        row[p.CONTEXT_START], row[p.CONTEXT_END] = listed_steps(ordered, context, lists)
        row[p.CONTEXT_BITS] = ordered.step_bits(context)


def _pendant_at(ordered: OrderedJoin, step: Step, encoder: Encoding) -> PendantPath | None:
    path = pendant_path(ordered.graph, step.node, step.bound)
    edges = [edge for pair in pairwise(path) for edge in ordered.join.edges if set(edge.ends) == set(pair)]
    if not path or len(edges) != len(path) - 1 or any(edge.negated for edge in edges) or ordered.join.allowed:
        return None
    if any(set(pair) <= set(path) for pair in ordered.symmetry.pairs):
        return None
    stem, fork, leaf = path[0], *path[-2:]
    stem_is_leaf = stem != fork and bool(ordered.graph.all_different[stem] >> leaf & 1)
    if stem_is_leaf and not encoder.leads_within(edges[0], edges[1], fork):
        return None
    return PendantPath(
        to_forks=-1 if stem == fork else encoder.adjacency(edges[0], stem),
        to_leaves=encoder.adjacency(edges[-1], fork),
        from_leaves=encoder.adjacency(edges[-1], leaf),
        stem_is_leaf=int(stem_is_leaf),
    )


def mark_pendant(ordered: OrderedJoin, steps: np.ndarray, encoder: Encoding) -> PendantPath | None:
    """Find a hanging path. A search keeps one sum, so only one path can be counted by it."""
    for row, step in zip(steps[2:], ordered.steps[2:]):
        if found := _pendant_at(ordered, step, encoder):
            row[p.SHORTCUT] = p.PENDANT
            return found
    return None


def mark_wedge(steps: np.ndarray, sets: np.ndarray, groups: np.ndarray) -> None:
    """Find a vertex whose set outlives its parent's candidates, and that only narrows one last vertex."""
    for row in steps[2:]:
        child, closing = steps[row[p.CHILD]], row[p.SETS_START]
        plain = row[p.KIND] == p.VERTEX and row[p.CHECKS_START] == row[p.CHECKS_END] and not row[p.MEMOISED]
        if not plain or row[p.KEPT] or row[p.CHILD] < 0 or child[p.KIND] != p.TAIL or child[p.SIBLING] >= 0:
            continue
        last = groups[child[p.GROUPS_START] : child[p.GROUPS_END], [p.GROUP_SET, p.GROUP_SIZE]].tolist()
        narrows = row[p.SETS_END] == closing + 1 and sets[closing, p.OPERATION] == p.WITH and last == [[closing, 1]]
        if narrows and sets[row[p.SOURCE], p.BASE] < steps[row[p.PARENT], p.SETS_START]:
            row[p.SHORTCUT] = p.WEDGE
            return


def mark_sieves(steps: np.ndarray, sets: np.ndarray) -> None:
    """Find, for each vertex, the first earlier set that its neighbours must meet."""
    for step, row in enumerate(steps.tolist()):
        for index in range(row[p.SETS_START], row[p.SETS_END] if row[p.KIND] == p.VERTEX else 0):
            source, is_above = sets[index, p.INPUT], False
            if sets[index, p.OPERATION] != p.WITH or sets[index, p.STEP] != step:
                continue
            while row[p.SETS_START] <= source and sets[source, p.OPERATION] in (p.ABOVE, p.BELOW):
                is_above |= sets[source, p.OPERATION] == p.ABOVE and sets[source, p.STEP] == step
                source = sets[source, p.INPUT]
            if source < row[p.SETS_START]:
                steps[step, [p.SIEVE, p.SIEVED, p.SIEVES_ABOVE]] = index, source, is_above
                break
