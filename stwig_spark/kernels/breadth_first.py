"""Breadth-first searches over the lists of a path search: from one source, from both ends, and from 64 at once."""

from __future__ import annotations

from typing import NamedTuple

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.bundles import MOST_WEIGHT
from stwig_spark.kernels.compiler import Ints, IntTable, Longs, LongTable, helper, kernel
from stwig_spark.kernels.path_checks import passes
from stwig_spark.kernels.path_program import Lists, PathProgram, PathState, is_admitted, within
from stwig_spark.kernels.prefetching import prefetch

STEP, ENTRY, NEAR, FAR, GOES_ON, QUEUE_COLUMNS = range(6)  # a labelled entry; ENTRY is its place in the guide
EARLIEST, EARLIEST_BEFORE, ARRIVAL_COLUMNS = range(3)  # at a vertex, so far and before its last level
# What is asked. TARGET may be NONE, for all ENDS that the last leg admits; OPENING is the only entry to start with.
SOURCE, TARGET, ENDS, SKIPS_SOURCE, OPENING = range(5)
DISTANCE, RADIUS, BEHIND_BASE, VISITED = range(5, 9)  # what `meet` has found, if DISTANCE is not 0
QUEUED, ENDS_FOUND, DEEPEST_END, LENGTH, TASK_COLUMNS = range(9, 14)  # LENGTH is the deepest level
_WIDE = 16
_AHEAD = 4  # vertices, whose lists are prefetched


class Levels(NamedTuple):
    task: Longs
    leg_of: Longs  # per step
    queue: IntTable
    reached: Ints  # per step and vertex, its last level
    arrivals: LongTable
    ends: Ints  # those that this source has reached
    live: IntTable  # for even and odd levels, per vertex, the last level at which it leads to an end
    behind: Ints  # per vertex, its distance to the target, beyond a base
    is_exact: bool  # one leg of one step, whose times and conditions are then kept
    earlier_is_better: bool  # else a vertex goes on anew from each edge that arrives there


@helper
def _is_end(program: PathProgram, levels: Levels, step: int, vertex: int) -> bool:
    task = levels.task
    if step != len(program.steps) - 1 or (task[SKIPS_SOURCE] and vertex == task[SOURCE]):
        return False
    return is_admitted(program, len(program.legs) - 1, vertex) if task[TARGET] == p.NONE else vertex == task[TARGET]


@helper
def _arrives(program: PathProgram, levels: Levels, base: int, level: int, row: int, time: int) -> int:
    """`NONE` if no shortest path comes this way; else whether the search must go on from it."""
    arrivals = levels.arrivals
    if levels.reached[row] <= base:
        arrivals[row, EARLIEST] = arrivals[row, EARLIEST_BEFORE] = p.LATEST + 1
    elif levels.reached[row] < level:
        if time >= arrivals[row, EARLIEST]:
            return p.NONE
        arrivals[row, EARLIEST_BEFORE] = arrivals[row, EARLIEST]
    levels.reached[row] = level
    if time < arrivals[row, EARLIEST]:
        arrivals[row, EARLIEST] = time
        return 1
    return 0 if time < arrivals[row, EARLIEST_BEFORE] and not program.one_for_each_end else p.NONE


@helper
def _label(program: PathProgram, state: PathState, levels: Levels, step: int, near: int, length: int) -> None:
    """The entries of one step from one vertex. If the search is exact, frame 3 has the edge that came here."""
    lists, frames, legs, task = program.lists, state.frames, program.legs, levels.task
    scan, shift, base = program.steps[step, p.SCAN], program.steps[step, p.GUIDE_SHIFT], state.place[p.GUIDE_BASE]
    start, end, timed = lists.offsets[scan, near], lists.offsets[scan, near + 1], levels.is_exact and legs[0, p.TIMED]
    if length == 1 and task[OPENING] != p.NONE:
        start, end = task[OPENING], task[OPENING] + 1
    elif length > 1 and timed:
        high = frames[1, p.CEILING]
        if legs[0, p.STEP_CEILING] != p.NONE:
            high = min(high, program.ceilings[legs[0, p.STEP_CEILING] + frames[3, p.ROW]])
        start, end = within(lists, start, end, frames[3, p.TIME] + legs[0, p.RISE], high)
    checks, frame = legs[0, p.STEP_CHECKS] if levels.is_exact else p.NONE, 1 if length == 1 else 4
    to_go = task[DISTANCE] - length
    fars, reached = lists.fars, levels.reached[step * len(program.roles) :]
    # Without times, a vertex that has been reached is worth nothing more; under ALL SHORTEST, unless on this level.
    is_spent = levels.earlier_is_better and not timed
    still_open = p.NONE if program.one_for_each_end else base + length
    for at in range(start, end):
        far = fars[at]
        if is_spent and reached[far] > base and reached[far] != still_open:
            continue
        time = lists.times[at] if timed else 0
        if state.guide[shift + at] > base or (
            0 <= to_go <= task[RADIUS] and levels.behind[far] != task[BEHIND_BASE] + to_go
        ):
            continue
        if levels.is_exact and program.injective and far == task[SOURCE] and far != task[TARGET]:
            continue
        if length == 1 and timed:
            frames[1, p.CEILING] = p.LATEST
            if legs[0, p.FIRST_CEILING] != p.NONE:
                frames[1, p.CEILING] = program.ceilings[legs[0, p.FIRST_CEILING] + lists.rows[at]]
                if time == p.NO_TIME or time > frames[1, p.CEILING]:
                    continue
        if checks != p.NONE:
            frames[frame, p.VERTEX], frames[frame, p.ROW] = far, lists.rows[at]
            if not passes(program, state, 0, frame - 1, checks):
                continue
        goes_on = int(time != p.NO_TIME)
        if is_spent:
            goes_on, reached[far] = int(reached[far] <= base), base + length
        elif levels.earlier_is_better and goes_on:
            goes_on = _arrives(program, levels, base, base + length, far, time)
            if goes_on == p.NONE:
                continue
        state.guide[shift + at], queued = base + length, task[QUEUED]
        levels.queue[queued, STEP], levels.queue[queued, ENTRY] = step, shift + at
        levels.queue[queued, NEAR], levels.queue[queued, GOES_ON] = near, goes_on
        levels.queue[queued, FAR], task[QUEUED] = far, queued + 1
        if _is_end(program, levels, step, far):
            stamp = state.place[p.SOURCE_STAMP]
            if state.shortest[far] < stamp:
                levels.ends[task[ENDS_FOUND]], state.shortest[far] = far, stamp + length
                task[ENDS_FOUND], task[DEEPEST_END] = task[ENDS_FOUND] + 1, max(task[DEEPEST_END], length)
            state.shortest[far] = min(state.shortest[far], stamp + length)


@helper
def _unlabel_dead_ends(program: PathProgram, state: PathState, levels: Levels) -> None:
    base = state.place[p.GUIDE_BASE]
    for queued in range(levels.task[QUEUED] - 1, -1, -1):
        step, entry = levels.queue[queued, STEP], levels.queue[queued, ENTRY]
        far, level = levels.queue[queued, FAR], state.guide[entry]
        is_shortest = state.shortest[far] == state.place[p.SOURCE_STAMP] + level - base
        if (is_shortest and step == len(program.steps) - 1) or levels.live[level & 1, far] == level:
            levels.live[level - 1 & 1, levels.queue[queued, NEAR]] = level - 1
        else:
            state.guide[entry] = 0


@kernel
def label_levels(program: PathProgram, state: PathState, levels: Levels) -> None:
    """Write to the guide the entries that lie on shortest walks to the ends, each with its level.

    It passes over lower bounds and all but the simplest rule of the mode, so `shortest` is never too great.
    `follow_paths` then keeps to the guide, and tests everything.
    """
    task, frames, legs, lists = levels.task, state.frames, program.legs, program.lists
    most, length, head = min(legs[:, p.MOST].sum(), p.UNBOUNDED), 1, 0
    most = task[DISTANCE] or most
    frames[0, p.VERTEX], task[QUEUED] = task[SOURCE], 0
    _label(program, state, levels, 0, task[SOURCE], 1)
    while head < task[QUEUED] and length < most and (task[ENDS_FOUND] < task[ENDS] or length < task[DEEPEST_END]):
        level_end, length = task[QUEUED], length + 1
        for queued in range(head, level_end):
            step = levels.queue[queued, STEP]
            leg, at = levels.leg_of[step], levels.queue[queued, ENTRY] - program.steps[step, p.GUIDE_SHIFT]
            far, completes = levels.queue[queued, FAR], step + 1 == legs[leg, p.FIRST_STEP] + legs[leg, p.SIZE]
            if not levels.queue[queued, GOES_ON]:
                continue
            if legs[leg, p.TIMED] or not levels.earlier_is_better:
                frames[2, p.VERTEX], frames[3, p.ROW] = levels.queue[queued, NEAR], lists.rows[at]
                frames[3, p.TIME] = lists.times[at] if legs[leg, p.TIMED] else 0
            frames[3, p.VERTEX] = far
            if queued + 2 * _AHEAD < level_end:
                offsets = lists.offsets[program.steps[step, p.SCAN]]
                prefetch(offsets, levels.queue[queued + 2 * _AHEAD, FAR])
                prefetch(lists.fars, offsets[levels.queue[queued + _AHEAD, FAR]])
            for following in (step + 1, legs[leg, p.FIRST_STEP]):
                if following > step:
                    may_follow = not completes or (leg + 1 < len(legs) and is_admitted(program, leg, far))
                else:
                    may_follow = completes and legs[leg, p.MOST] > legs[leg, p.SIZE]
                if may_follow:
                    _label(program, state, levels, following, far, length)
        head = level_end
    _unlabel_dead_ends(program, state, levels)
    task[LENGTH] = length


@kernel
def add_up_ways(levels: Levels, ways: Longs) -> bool:
    """Per vertex, the walks along the entries of one step that have just been labelled. False if they do not fit."""
    queue = levels.queue
    for queued in range(levels.task[QUEUED]):
        ways[queue[queued, FAR]] = 0
    for queued in range(levels.task[QUEUED]):
        near, far = queue[queued, NEAR], queue[queued, FAR]
        ways[far] += 1 if near == levels.task[SOURCE] else ways[near]
        if ways[far] > MOST_WEIGHT:
            return False
    return True


@kernel
def meet(lists: Lists, both: Longs, most: int, distances: IntTable, queues: IntTable, task: Longs) -> None:
    """Search from the source and from the target, a level at a time on the side that has less to do, until they meet.

    `both` has the lists that lead forward and backward. `DISTANCE` stays 0 if there is no path of at most so many
    edges. The second row of `distances` is left complete up to `RADIUS`; all of it is below `BEHIND_BASE` at first.
    """
    base, heads, tails, depths = task[BEHIND_BASE], (0, 0), (1, 1), (0, 0)
    queues[0, 0], queues[1, 0], task[DISTANCE] = task[SOURCE], task[TARGET], 0
    distances[0, task[SOURCE]] = distances[1, task[TARGET]] = base
    while not task[DISTANCE] and heads[0] < tails[0] and heads[1] < tails[1] and depths[0] + depths[1] < most:
        side = int(tails[1] - heads[1] < tails[0] - heads[0])
        tail, depth, offsets = tails[side], depths[side] + 1, both[side]
        for queued in range(heads[side], tails[side]):
            near = queues[side, queued]
            for at in range(lists.offsets[offsets, near], lists.offsets[offsets, near + 1]):
                far = lists.fars[at]
                if distances[side, far] < base:
                    distances[side, far], queues[side, tail] = base + depth, far
                    tail += 1
                    if distances[1 - side, far] >= base:
                        task[DISTANCE] = depth + depths[1 - side]
        if side:
            heads, tails, depths = (heads[0], tails[1]), (tails[0], tail), (depths[0], depth)
        else:
            heads, tails, depths = (tails[0], heads[1]), (tail, tails[1]), (depth, depths[1])
    task[RADIUS], task[VISITED] = depths[1], tails[0] + tails[1]


@kernel
def spread(lists: Lists, scan: int, sources: Ints, most: int, masks: LongTable, active: IntTable, reached: Ints) -> int:
    """From up to 64 sources at once, a bit for each (Then et al., PVLDB 8(4)). Returns how many are `reached`.

    `masks` has, per vertex, the sources that have reached it by one edge or more; and then two columns of zeros.

    >>> import numpy as np
    >>> lists = Lists(np.int64([[0, 1, 2, 2]]), np.int32([1, 2]), np.int32([0, 1]), np.int64([]), np.int64([]))
    >>> masks, reached = np.zeros((3, 3), np.int64), np.zeros(3, np.int32)
    >>> spread(lists, 0, np.int32([0, 1]), 9, masks, np.zeros((2, 3), np.int32), reached), masks[:, 0].tolist()
    (2, [0, 1, 3])
    """
    count, total, length = len(sources), 0, 0
    for bit in range(count):
        active[0, bit], masks[sources[bit], 1] = sources[bit], 1 << bit
    while count:
        now, later, found = length & 1, ~length & 1, 0
        # A wide frontier is read in the order of the vertices, which is that of their lists.
        is_wide = count * _WIDE > len(masks)
        for index in range(len(masks) if is_wide else count):
            near = index if is_wide else active[now, index]
            if not masks[near, 1 + now]:
                continue
            frontier, masks[near, 1 + now] = masks[near, 1 + now], 0
            for at in range(lists.offsets[scan, near], lists.offsets[scan, near + 1] if length < most else 0):
                prefetch(masks[lists.fars[min(at + 4 * _AHEAD, len(lists.fars) - 1)]], 0)
                far = lists.fars[at]
                new = frontier & ~masks[far, 0]
                if new:
                    if not masks[far, 0]:
                        reached[total], total = far, total + 1
                    if not masks[far, 1 + later]:
                        active[later, found], found = far, found + 1
                    masks[far, 0] |= new
                    masks[far, 1 + later] |= new
        count, length = found, length + 1
    return total
