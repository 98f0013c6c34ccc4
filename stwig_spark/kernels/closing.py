"""Counting the last two or three edges of a path without a frame for each, where no edges are parallel.

Once the backward search has passed its first level, it knows which vertices have an edge to the end. A hub is met
again and again on the way to one end, so those of its entries that lead to such a vertex are picked out just once.
"""

from __future__ import annotations

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.compiler import helper
from stwig_spark.kernels.path_program import PathProgram, PathState, within
from stwig_spark.kernels.reaching import CLOSERS_END, CLOSERS_EPOCH, first_in_reach, row_of

FAR, TIME, CLOSER_COLUMNS = range(3)


@helper
def _closers(program: PathProgram, state: PathState, leg: int, vertex: int) -> tuple[int, int]:
    """Where they are in `closers`, which has the shape of the leg's list."""
    lists, row, step = program.lists, row_of(program, leg, vertex), program.legs[leg, p.FIRST_STEP]
    scan = program.steps[step, p.SCAN]
    at, end = lists.offsets[scan, vertex], lists.offsets[scan, vertex + 1]
    first = filled = at - lists.offsets[scan, 0]
    if state.reach[row, CLOSERS_EPOCH] != state.legs[leg, p.EPOCH]:
        if program.legs[leg, p.TIMED]:
            at, end = within(lists, at, end, state.legs[leg, p.FLOOR], state.legs[leg, p.DEADLINE])
        at = first_in_reach(program, state, leg, at, end, 1)
        while at < end:
            state.closers[filled, FAR] = lists.fars[at]
            state.closers[filled, TIME] = lists.times[at] if program.legs[leg, p.TIMED] else 0
            at, filled = first_in_reach(program, state, leg, at + 1, end, 1), filled + 1
        state.reach[row, CLOSERS_EPOCH], state.reach[row, CLOSERS_END] = state.legs[leg, p.EPOCH], filled
    return first, state.reach[row, CLOSERS_END]


@helper
def _in_two(program: PathProgram, state: PathState, depth: int, vertex: int, low: int, steps: int) -> int:
    """From a vertex that so many edges have led to. The frame is the last that there is."""
    leg, closers, taken = state.frames[depth, p.LEG], state.closers, state.taken
    target, total = state.bound[program.legs[leg, p.FAR]], 0
    least = target if program.above_start else 0
    first, at = _closers(program, state, leg, vertex)
    while at > first and closers[at - 1, TIME] >= low:
        at -= 1
        far = closers[at, FAR]
        if far == target:
            total, state.frames[depth, p.LIVE] = total + (steps + 1 >= program.legs[leg, p.LEAST]), 1
        else:
            total += (taken[far] == 0) & (far != vertex) & (far >= least)
    return total


@helper
def count_to_the_end(program: PathProgram, state: PathState, depth: int) -> int:
    """All the paths that go on from a frame with two or three edges left, which then has no more entries to try."""
    frames, legs, lists, leg = state.frames, program.legs, program.lists, state.frames[depth, p.LEG]
    target, steps, end, total = state.bound[legs[leg, p.FAR]], frames[depth, p.STEPS], frames[depth, p.END], 0
    if frames[depth, p.LEFT] == 2:
        total = _in_two(program, state, depth, frames[depth, p.VERTEX], frames[depth, p.LOW], steps)
    else:
        at = first_in_reach(program, state, leg, frames[depth, p.AT], end, 2)
        while at < end:
            far, low = lists.fars[at], lists.times[at] + legs[leg, p.RISE] if legs[leg, p.TIMED] else 0
            if far == target:
                total, frames[depth, p.LIVE] = total + (steps + 1 >= legs[leg, p.LEAST]), 1
            elif not state.taken[far] and (far > target or not program.above_start):
                total += _in_two(program, state, depth, far, low, steps + 1)
            at = first_in_reach(program, state, leg, at + 1, end, 2)
    frames[depth, p.LIVE] |= total > 0
    frames[depth, p.AT] = end
    return total
