"""One depth-first search for all the lengths of a pattern's paths. `path_program` describes its arrays.

At each frame it first tries to end the leg there, and then each edge that goes on. A frame is *live* once the end of
its leg has been reached beneath it, or something has failed there that might not fail on another way to the same
vertex. One that is left without being live is blocked.
"""

from __future__ import annotations

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.bundles import MOST_WEIGHT, weigh
from stwig_spark.kernels.closing import count_to_the_end
from stwig_spark.kernels.compiler import helper, kernel
from stwig_spark.kernels.path_checks import has_chord, is_induced, passes, passes_last_checks, repeats_itself
from stwig_spark.kernels.path_program import Found, PathProgram, PathState, between, is_admitted, within
from stwig_spark.kernels.prefetching import prefetch
from stwig_spark.kernels.reaching import (
    aim,
    block,
    first_in_reach,
    has_last_edge,
    is_blocked,
    latest_arrival,
    search_backward,
    unblock,
)
from stwig_spark.kernels.traversals import begin_traversal, visit_number

_AHEAD = 4  # entries


@helper
def _ends_leg(program: PathProgram, state: PathState, depth: int, leg: int) -> bool:
    frames, legs, vertex = state.frames, program.legs, state.frames[depth, p.VERTEX]
    if frames[depth, p.STEPS] == 0 or frames[depth, p.PHASE]:
        return False
    if legs[leg, p.FAR_IS_BOUND]:
        if vertex != state.bound[legs[leg, p.FAR]]:
            return False
    elif not is_admitted(program, leg, vertex):
        return False
    frames[depth, p.LIVE] = 1
    if frames[depth, p.STEPS] < legs[leg, p.LEAST]:
        return False
    state.bound[legs[leg, p.FAR]], state.legs[leg, p.LAST] = vertex, depth
    if legs[leg, p.EDGE] != p.NONE:
        state.bound[legs[leg, p.EDGE]] = frames[depth, p.ROW]
    return passes_last_checks(program, state, leg)


@helper
def _begin_leg(program: PathProgram, state: PathState, depth: int, leg: int) -> None:
    frames = state.frames
    frames[depth, p.VERTEX] = 0 if program.legs[leg, p.PICKS] else state.bound[program.legs[leg, p.NEAR]]
    frames[depth, p.LEG], frames[depth, p.STAGE], frames[depth, p.CEILING] = leg, p.ENDED, p.LATEST
    frames[depth, p.STEPS] = frames[depth, p.PHASE] = frames[depth, p.LIVE] = 0
    frames[depth, p.LENGTH], frames[depth, p.MARKS] = frames[depth - 1, p.LENGTH], frames[depth - 1, p.MARKS]
    frames[depth, p.LOGGED], state.legs[leg, p.BASE] = state.place[p.LOG_SIZE], depth


@helper
def _is_chosen(program: PathProgram, state: PathState, depth: int) -> bool:
    """Under a selector, whether this is a path to give for its ends. `new_edges` then filters what is chosen."""
    place, end, length = state.place, state.frames[depth, p.VERTEX], state.frames[depth, p.LENGTH]
    if len(state.guide):
        is_answered = program.one_for_each_end and state.answered[end] == place[p.SOURCE_STAMP]
        if is_answered or state.shortest[end] != place[p.SOURCE_STAMP] + length:
            return False
        state.answered[end] = place[p.SOURCE_STAMP]
    place[p.FOUND_LENGTH] = length
    if place[p.STOPS_AT_ONE]:
        place[p.MOST_LENGTH] = 0
    return state.frames[depth, p.MARKS] & program.needed_marks == program.needed_marks


@helper
def _count(program: PathProgram, state: PathState, found: Found, weight: int) -> None:
    """Matches that follow each other with one key share a column."""
    if weight == p.NONE:
        state.place[p.OVERFLOWED] = 1
        return
    last, key = state.place[p.FILLED] - 1, max(program.key, 0)
    is_same = last >= 0 and (program.key == p.NONE or found.slots[key, last] == state.bound[key])
    if is_same and found.counts[last] < MOST_WEIGHT:
        found.counts[last] += weight
    else:
        found.slots[key, last + 1], found.counts[last + 1] = state.bound[key], weight
        state.place[p.FILLED] = last + 2


@helper
def _list(state: PathState, found: Found, depth: int) -> None:
    frames, filled, trailed = state.frames, state.place[p.FILLED], state.place[p.TRAILED]
    for slot in range(len(found.slots)):
        found.slots[slot, filled] = state.bound[slot]
    found.lengths[filled], found.marks[filled] = frames[depth, p.LENGTH], frames[depth, p.MARKS]
    state.place[p.FILLED] = filled + 1
    if found.trail.shape[1]:
        for leg in range(len(state.legs)):
            found.starts[leg, filled] = trailed + state.legs[leg, p.BASE]
        for frame in range(depth + 1):
            found.trail[p.VERTEX, trailed + frame] = frames[frame, p.VERTEX]
            found.trail[p.ROW, trailed + frame] = frames[frame, p.ROW]
        found.starts[len(state.legs), filled] = state.place[p.TRAILED] = trailed + depth + 1


@helper
def _give(program: PathProgram, state: PathState, found: Found, purpose: int, depth: int) -> None:
    if program.all_leaving != p.NONE and not is_induced(program, state, depth):
        return
    if not _is_chosen(program, state, depth):
        return
    if purpose == p.COUNT:
        is_bundled = program.legs[state.frames[depth, p.LEG], p.BUNDLES]
        _count(program, state, found, weigh(program, state, depth) if is_bundled else 1)
    elif purpose == p.LIST:
        _list(state, found, depth)
    elif purpose == p.MARK:
        for frame in range(depth + 1):
            if state.frames[frame, p.STEPS] and state.frames[frame, p.ROW] != p.NONE:
                found.marked[state.frames[frame, p.ROW]] = True


@helper
def _uses_reach(program: PathProgram, leg: int, steps: int) -> bool:
    """Under a window, what can reach the end depends on the first edge."""
    return program.legs[leg, p.PLANE] != p.NONE and (steps > 0 or program.legs[leg, p.FIRST_CEILING] == p.NONE)


@helper
def _open(program: PathProgram, state: PathState, depth: int, leg: int) -> None:
    """Find the entries that can go on from a frame."""
    frames, legs, lists, place = state.frames, program.legs, program.lists, state.place
    vertex, steps, time = frames[depth, p.VERTEX], frames[depth, p.STEPS], frames[depth, p.TIME]
    target = state.bound[legs[leg, p.FAR]] if legs[leg, p.FAR_IS_BOUND] else p.NONE
    # Without a bound, every frame has as many edges left as any other, so that one block holds for all.
    left = min(legs[leg, p.MOST] - steps, place[p.MOST_LENGTH] - frames[depth, p.LENGTH])
    left = p.UNBOUNDED if left > p.UNBOUNDED // 2 else left
    frames[depth, p.AT] = frames[depth, p.END] = frames[depth, p.LEFT] = 0
    if steps + 1 == legs[leg, p.LEAST]:
        state.legs[leg, p.TRAVERSALS] = 0
    if left <= 0 or (steps and (time == p.NO_TIME or (program.injective and vertex == target))):
        return
    if steps and program.all_touching != p.NONE and has_chord(program, state, depth):
        return
    timed, low, high = legs[leg, p.TIMED], 0, frames[depth, p.CEILING]
    if timed:
        low = time + legs[leg, p.RISE] if steps else p.NO_TIME + 1 - legs[leg, p.NEEDS_FIRST]
        if steps and legs[leg, p.STEP_CEILING] != p.NONE:
            high = min(high, program.ceilings[legs[leg, p.STEP_CEILING] + frames[depth, p.ROW]])
    if _uses_reach(program, leg, steps):
        if steps == 0 or (steps == 1 and legs[leg, p.FIRST_CEILING] != p.NONE):
            is_windowed = steps == 1 and target != p.NONE
            floor, deadline = (low, frames[depth, p.CEILING]) if is_windowed else (p.NO_TIME + 1, p.LATEST)
            aim(state, leg, target, floor, deadline)
        search_backward(program, state, leg)
        latest = latest_arrival(program, state, leg, vertex, left)
        if latest < p.LATEST:
            high = min(high, latest + legs[leg, p.RISE])
    step = legs[leg, p.FIRST_STEP] + frames[depth, p.PHASE]
    if left == 1 and target != p.NONE and not len(state.guide):
        start, end = between(lists, program.steps[step, p.PAIRS], vertex, target)
    else:
        scan = program.steps[step, p.SCAN]
        start, end = lists.offsets[scan, vertex], lists.offsets[scan, vertex + 1]
    if low <= high:
        frames[depth, p.AT], frames[depth, p.END] = within(lists, start, end, low, high) if timed else (start, end)
        frames[depth, p.LEFT], frames[depth, p.LOW] = left, low
        state.legs[leg, p.CREDIT] += frames[depth, p.END] - frames[depth, p.AT] + 1


@helper
def _mark_meeting(state: PathState, found: Found, depth: int, vertex: int, row: int) -> None:
    """Two rows that seem to share a vertex are both marked, since keys that are hashes may only make it seem so."""
    frame = state.taken[vertex] - 1
    while frame <= depth and (state.frames[frame, p.STEPS] == 0 or state.frames[frame, p.ROW] == p.NONE):
        frame += 1
    found.marked[row] = found.marked[state.frames[frame, p.ROW]] = True


@helper
def _keeps_mode(program: PathProgram, state: PathState, found: Found, depth: int, leg: int, completes: bool) -> bool:
    """For the edge that has been written to the next frame."""
    frames, legs = state.frames, program.legs
    far, row = frames[depth + 1, p.VERTEX], frames[depth + 1, p.ROW]
    if program.injective and state.taken[far]:
        if len(found.marked):
            _mark_meeting(state, found, depth, far, row)
        if not (completes and legs[leg, p.FAR_IS_BOUND] and far == state.bound[legs[leg, p.FAR]]):
            return False
    if program.above_start and not legs[leg, p.PICKS] and far < state.bound[legs[leg, p.NEAR]]:
        return False
    binds_row = program.steps[legs[leg, p.FIRST_STEP] + frames[depth, p.PHASE], p.BINDS_ROW]
    if program.distinct_rows and binds_row and state.used[row]:
        frames[depth, p.LIVE] |= program.both_ways
        return False
    may_repeat = program.skips_repeats and completes and legs[leg, p.MOST] == p.UNBOUNDED and not len(state.guide)
    if may_repeat and repeats_itself(program, state, leg, depth + 1 - legs[leg, p.SIZE]):
        frames[depth, p.LIVE] = 1
        return False
    return True


@helper
def _prefetch_openings(program: PathProgram, leg: int, at: int) -> None:
    """Under a window most first edges lead nowhere, and their time goes to waiting for memory."""
    lists, offsets = program.lists, program.lists.offsets[program.steps[program.legs[leg, p.FIRST_STEP], p.SCAN]]
    if offsets[0] <= at < offsets[-1] - 2 * _AHEAD:
        prefetch(program.ceilings, program.legs[leg, p.FIRST_CEILING] + lists.rows[at + 2 * _AHEAD])
        prefetch(offsets, lists.fars[at + 2 * _AHEAD])
        following = offsets[lists.fars[at + _AHEAD]]
        prefetch(lists.times, following)
        prefetch(lists.fars, following)
        prefetch(lists.rows, following)


@helper
def _next_entry(program: PathProgram, state: PathState, found: Found, depth: int, leg: int) -> int:
    """The next that can be taken, whose vertex, row, time and ceiling are then in the next frame; or `NONE`."""
    frames, legs, lists, steps = state.frames, program.legs, program.lists, state.frames[depth, p.STEPS]
    timed, size, end = legs[leg, p.TIMED], legs[leg, p.SIZE], frames[depth, p.END]
    completes, low = frames[depth, p.PHASE] + 1 == size, frames[depth, p.LOW]
    left = frames[depth, p.LEFT] - (frames[depth, p.LEFT] < p.UNBOUNDED)
    bundled = legs[leg, p.BUNDLES] and steps >= legs[leg, p.NEEDS_FIRST]
    prunes, blocks = _uses_reach(program, leg, steps), legs[leg, p.BLOCKS] and steps > 0
    shift = program.steps[legs[leg, p.FIRST_STEP] + frames[depth, p.PHASE], p.GUIDE_SHIFT]
    level = state.place[p.GUIDE_BASE] + frames[depth, p.LENGTH] + 1
    at, visit = frames[depth, p.AT] - 1, 0
    if legs[leg, p.TRAVERSES] and steps + 1 >= legs[leg, p.LEAST]:
        if steps + 1 == legs[leg, p.LEAST]:
            begin_traversal(program, state, depth, leg)
        visit = visit_number(state, depth, leg)
    while True:
        at = first_in_reach(program, state, leg, at + 1, end, left) if prunes else at + 1
        while len(state.guide) and at < end and state.guide[shift + at] != level:
            at += 1
        if at == end:
            return p.NONE
        far, time = lists.fars[at], lists.times[at] if timed else 0
        if (visit and state.visits[leg, far] >= visit) or (bundled and timed and lists.earlier[at] >= low):
            continue
        if blocks and is_blocked(program, state, leg, far, time, left):
            continue
        if depth == 0 and len(state.may_start) and not state.may_start[far]:
            continue
        row, ceiling = lists.rows[at], frames[depth, p.CEILING]
        if steps == 0 and legs[leg, p.FIRST_CEILING] != p.NONE:
            _prefetch_openings(program, leg, at)
            ceiling = program.ceilings[legs[leg, p.FIRST_CEILING] + row]
            if time > ceiling or time == p.NO_TIME:
                continue
            is_aimed = legs[leg, p.FAR_IS_BOUND] and legs[leg, p.PLANE] != p.NONE
            if is_aimed and not has_last_edge(program, leg, state.bound[legs[leg, p.FAR]], time, ceiling):
                continue
        frames[depth + 1, p.VERTEX], frames[depth + 1, p.ROW] = far, row
        checks = legs[leg, p.STEP_CHECKS]
        if completes and checks != p.NONE and not passes(program, state, leg, depth + 1 - size, checks):
            continue
        if _keeps_mode(program, state, found, depth, leg, completes):
            frames[depth + 1, p.TIME], frames[depth + 1, p.CEILING], following = time, ceiling, at + 1
            while bundled and not timed and following < end and lists.fars[following] == far:
                following += 1
            if len(state.guide) and program.one_for_each_end:
                state.guide[shift + at] = 0
            if visit:
                state.visits[leg, far] = visit
            frames[depth, p.AT] = following
            return at


@helper
def _advance(program: PathProgram, state: PathState, depth: int, leg: int) -> None:
    """To the frame that `_next_entry` has begun."""
    frames, legs, phase = state.frames, program.legs, state.frames[depth - 1, p.PHASE]
    vertex, row = frames[depth, p.VERTEX], frames[depth, p.ROW]
    frames[depth, p.LEG], frames[depth, p.STAGE], frames[depth, p.LIVE] = leg, p.ARRIVED, 0
    frames[depth, p.STEPS], frames[depth, p.LOGGED] = frames[depth - 1, p.STEPS] + 1, state.place[p.LOG_SIZE]
    frames[depth, p.PHASE] = 0 if phase + 1 == legs[leg, p.SIZE] else phase + 1
    frames[depth, p.LENGTH] = frames[depth - 1, p.LENGTH] + (row != p.NONE)
    frames[depth, p.MARKS] = frames[depth - 1, p.MARKS]
    if len(program.marks) and row != p.NONE:
        frames[depth, p.MARKS] |= program.marks[row]
    if program.injective and not state.taken[vertex]:
        state.taken[vertex] = depth + 1
    if program.distinct_rows and program.steps[legs[leg, p.FIRST_STEP] + phase, p.BINDS_ROW]:
        state.used[row] = True
    state.place[p.WEIGHED] = min(state.place[p.WEIGHED], depth - 1)


@helper
def _retreat(program: PathProgram, state: PathState, depth: int, leg: int) -> None:
    frames, legs, steps = state.frames, program.legs, state.frames[depth, p.STEPS]
    vertex = frames[depth, p.VERTEX]
    if steps:
        if program.injective and state.taken[vertex] == depth + 1:
            state.taken[vertex] = 0
        if program.distinct_rows and program.steps[legs[leg, p.FIRST_STEP] + frames[depth - 1, p.PHASE], p.BINDS_ROW]:
            state.used[frames[depth, p.ROW]] = False
        frames[depth - 1, p.LIVE] |= frames[depth, p.LIVE]
    if legs[leg, p.BLOCKS]:
        if frames[depth, p.LIVE] or steps <= legs[leg, p.NEEDS_FIRST]:
            unblock(state, frames[depth, p.LOGGED])
        elif frames[depth, p.LEFT]:
            block(program, state, leg, vertex, frames[depth, p.TIME], frames[depth, p.LEFT])


@kernel
def follow_paths(program: PathProgram, state: PathState, found: Found, purpose: int, moves: int) -> None:
    """Go on for about so many moves, or until the frames or `found` are full, or a count has `OVERFLOWED`.

    The search has ended when `place[DEPTH]` is negative. `search.paths.running` has an example.
    """
    frames, place, depth = state.frames, state.place, state.place[p.DEPTH]
    while 0 <= depth < len(frames) - 1 and moves > 0:
        leg = frames[depth, p.LEG]
        if frames[depth, p.STAGE] == p.ARRIVED:
            if place[p.FILLED] == len(found.counts) or 0 < found.trail.shape[1] <= place[p.TRAILED] + depth:
                break
            frames[depth, p.STAGE] = p.ENDED
            if _ends_leg(program, state, depth, leg):
                if leg + 1 < len(program.legs):
                    depth += 1
                    _begin_leg(program, state, depth, leg + 1)
                    continue
                _give(program, state, found, purpose, depth)
                if place[p.OVERFLOWED]:
                    break
        if frames[depth, p.STAGE] == p.ENDED:
            frames[depth, p.STAGE] = p.GOING
            _open(program, state, depth, leg)
            moves -= 1 + (frames[depth, p.END] - frames[depth, p.AT] >> 3)
            is_near_end = 2 <= frames[depth, p.LEFT] <= 3 and frames[depth, p.STEPS] and state.legs[leg, p.LEVELS]
            if is_near_end and program.legs[leg, p.COUNTS_TO_END] and place[p.FILLED] < len(found.counts):
                total = count_to_the_end(program, state, depth)
                if total:
                    _count(program, state, found, total)
        has_more = frames[depth, p.AT] < frames[depth, p.END] and place[p.MOST_LENGTH] > 0
        if has_more and _next_entry(program, state, found, depth, leg) != p.NONE:
            depth += 1
            _advance(program, state, depth, leg)
        else:
            _retreat(program, state, depth, leg)
            depth -= 1
    place[p.DEPTH] = depth
