"""What a path search tests beyond its lists: conditions, negated edges, and that a match is induced."""

from __future__ import annotations

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.checks import NEEDS, compares, keeps_bound
from stwig_spark.kernels.compiler import Flags, Ints, helper, kernel
from stwig_spark.kernels.path_program import PathProgram, PathState, between


@helper
def passes(program: PathProgram, state: PathState, leg: int, start: int, group: int) -> bool:
    """A group of checks, on the repetition of a leg that starts at this frame. With `NONE`, on bound slots alone."""
    loads, checks, is_later = program.loads, program.checks, leg != p.NONE and start > state.legs[leg, p.BASE]
    for load in range(len(loads)):
        if loads[load, p.OF_LEG] == leg:
            frame, which = start, loads[load, p.REPETITION]
            if which == p.BEFORE and is_later:
                frame = start - program.legs[leg, p.SIZE]
            elif which == p.OPENING:
                frame = state.legs[leg, p.BASE]
            elif which == p.CLOSING:
                frame = max(state.legs[leg, p.LAST] - program.legs[leg, p.SIZE], 0)
            state.bound[loads[load, p.SLOT]] = state.frames[frame + loads[load, p.OFFSET], loads[load, p.COLUMN]]
    least, most = 2 * group, 2 * group + is_later
    for index in range(len(checks.comparisons)):
        if least <= checks.comparisons[index, NEEDS] <= most and not compares(checks, state.bound, index):
            return False
    for index in range(len(checks.bounds)):
        if least <= checks.bounds[index, NEEDS] <= most and not keeps_bound(checks, state.bound, index):
            return False
    return True


@kernel
def try_ends(program: PathProgram, state: PathState, group: int, slot: int, ends: Ints, passing: Flags) -> None:
    """Whether each of the `ends`, in that slot, passes a group of checks that read no path."""
    for at in range(len(ends)):
        state.bound[slot] = ends[at]
        passing[at] = passes(program, state, p.NONE, 0, group)


@helper
def passes_last_checks(program: PathProgram, state: PathState, leg: int) -> bool:
    """Those that had to wait for the end of this leg."""
    for index in range(len(program.last_checks)):
        if program.last_checks[index, p.AFTER_LEG] == leg:
            checked_leg, first, last, size = program.last_checks[index, p.OF_LEG], 0, 1, 1
            if checked_leg != p.NONE:
                first, last, size = (
                    state.legs[checked_leg, p.BASE],
                    state.legs[checked_leg, p.LAST],
                    program.legs[checked_leg, p.SIZE],
                )
            for start in range(first, last, size):
                if not passes(program, state, checked_leg, start, program.last_checks[index, p.GROUP]):
                    return False
    negations = program.negations
    for index in range(len(negations)):
        if negations[index, p.AFTER_LEG] == leg:
            near, far = state.bound[negations[index, p.NEGATED_NEAR]], state.bound[negations[index, p.NEGATED_FAR]]
            start, end = between(program.lists, negations[index, p.NEGATED_LIST], near, far)
            if start < end:
                return False
    return True


@helper
def repeats_itself(program: PathProgram, state: PathState, leg: int, start: int) -> bool:
    """Whether the repetition that starts here has been taken before, where the walk was long enough already."""
    frames, size = state.frames, program.legs[leg, p.SIZE]
    for earlier in range(state.legs[leg, p.BASE] + program.legs[leg, p.LEAST] - size, start, size):
        is_same = True
        for offset in range(1, size + 1):
            is_same &= frames[earlier + offset, p.ROW] == frames[start + offset, p.ROW]
            is_same &= frames[earlier + offset, p.VERTEX] == frames[start + offset, p.VERTEX]
        if is_same:
            return True
    return False


@helper
def has_chord(program: PathProgram, state: PathState, depth: int) -> bool:
    """Whether a vertex inside a path touches one of the match, other than the one before it and the path's end."""
    lists, frames, leg = program.lists, state.frames, state.frames[depth, p.LEG]
    vertex = frames[depth, p.VERTEX]
    end = state.bound[program.legs[leg, p.FAR]] if program.legs[leg, p.FAR_IS_BOUND] else p.NONE
    for at in range(lists.offsets[program.all_touching, vertex], lists.offsets[program.all_touching, vertex + 1]):
        far = lists.fars[at]
        if state.taken[far] and far != end and far != frames[depth - 1, p.VERTEX]:
            return True
    return False


@helper
def _is_drawn(program: PathProgram, state: PathState, depth: int, source: int, target: int) -> bool:
    frames = state.frames
    for frame in range(1, depth + 1):
        if frames[frame, p.STEPS]:
            step = program.legs[frames[frame, p.LEG], p.FIRST_STEP] + frames[frame - 1, p.PHASE]
            near, far = frames[frame - 1, p.VERTEX], frames[frame, p.VERTEX]
            if program.steps[step, p.DRAWS_FORWARD] and near == source and far == target:
                return True
            if program.steps[step, p.DRAWS_BACKWARD] and near == target and far == source:
                return True
    return False


@helper
def is_induced(program: PathProgram, state: PathState, depth: int) -> bool:
    lists = program.lists
    for frame in range(1, depth + 1):
        vertex = state.frames[frame, p.VERTEX]
        if state.frames[frame, p.STEPS] and state.taken[vertex] == frame + 1:
            for at in range(lists.offsets[program.all_leaving, vertex], lists.offsets[program.all_leaving, vertex + 1]):
                if state.taken[lists.fars[at]] and not _is_drawn(program, state, depth, vertex, lists.fars[at]):
                    return False
    return True
