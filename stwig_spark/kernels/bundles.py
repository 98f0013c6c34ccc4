"""Counting parallel edges as bundles (Kumar and Calders, 2018).

The search takes only the earliest edge that it can from one vertex to the next. The paths through those vertices are
then counted: each edge of a bundle ends as many as the edges before it in the last bundle do, together.
"""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.compiler import helper
from stwig_spark.kernels.path_program import PathProgram, PathState, between, within

MOST_WEIGHT = 1 << 61


@helper
def weigh(program: PathProgram, state: PathState, depth: int) -> int:
    """The number of paths, or `NONE` if that or its running sums do not fit. Frames up to `WEIGHED` have theirs."""
    frames, lists, weights, leg = state.frames, program.lists, state.weights, state.frames[depth, p.LEG]
    base, timed, rise = state.legs[leg, p.BASE], program.legs[leg, p.TIMED], program.legs[leg, p.RISE]
    pairs = program.steps[program.legs[leg, p.FIRST_STEP], p.PAIRS]
    opening = base + program.legs[leg, p.NEEDS_FIRST] + 1
    for at in range(max(opening, state.place[p.WEIGHED] + 1), depth + 1):
        start, end = between(lists, pairs, frames[at - 1, p.VERTEX], frames[at, p.VERTEX])
        if timed:
            start, end = within(lists, start, end, frames[at, p.TIME], frames[at, p.CEILING])
        frames[at, p.BUNDLE_START], frames[at, p.BUNDLE_END] = start, end
    for at in range(max(opening, state.place[p.WEIGHED] + 1), depth + 1):
        start, end, total = frames[at, p.BUNDLE_START], frames[at, p.BUNDLE_END], 0
        before, before_end = frames[at - 1, p.BUNDLE_START], frames[at - 1, p.BUNDLE_END]
        filled = 0 if at == opening else frames[at - 1, p.WEIGHTS_END]
        if filled + end - start > len(weights):
            return p.NONE
        for entry in range(start, end):
            if at == opening:
                total += 1
            else:
                while before < before_end and (not timed or lists.times[before] + rise <= lists.times[entry]):
                    before += 1
                total += weights[filled - (before_end - before) - 1]
            if total > MOST_WEIGHT:
                return p.NONE
            weights[filled + entry - start] = total
        frames[at, p.WEIGHTS_END], state.place[p.WEIGHED] = filled + end - start, at
    return 1 if depth < opening else weights[frames[depth, p.WEIGHTS_END] - 1]


def weigh_exactly(program: PathProgram, state: PathState) -> int:
    """In Python's integers, for the path on which `weigh` has just given up."""
    depth, times = state.place[p.DEPTH], program.lists.times
    leg = state.frames[depth, p.LEG]
    opening = state.legs[leg, p.BASE] + program.legs[leg, p.NEEDS_FIRST] + 1
    (before, before_end), *later = state.frames[opening : depth + 1, p.BUNDLE_START : p.BUNDLE_END + 1]
    sums = np.arange(1, before_end - before + 1).astype(object)
    for start, end in later:
        usable = np.full(end - start, len(sums))
        if program.legs[leg, p.TIMED]:
            usable = np.searchsorted(times[before:before_end], times[start:end] - program.legs[leg, p.RISE], "right")
        sums, before, before_end = np.cumsum(sums[usable - 1]), start, end
    return int(sums[-1])
