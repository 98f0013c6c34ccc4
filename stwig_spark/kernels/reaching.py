"""Which vertices can still reach the end of a leg: known ahead by a backward search, and learned from failures.

The backward search gives each vertex the latest time at which a path may arrive there, for each number of edges
left. It takes one move for each that the forward search has taken, so a start that dies at once costs nothing.

A vertex from which the end was not reached is *blocked* for later times and fewer edges (Johnson, 1975; with times,
Kumar and Calders, 2018). What stood in its way may have been a vertex of the path. If that one fails too, the block
still holds; if not, all the blocks that were made beneath it are undone.
"""

from __future__ import annotations

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.compiler import helper
from stwig_spark.kernels.path_program import PathProgram, PathState, is_admitted, within

# A vertex's row of a plane. STAMP is the epoch plus its fewest edges to the end; the last ARRIVAL is for any number.
STAMP, BLOCKED_FROM, BLOCKED_LEFT, ARRIVALS = range(4)
_KEPT_LEVELS = 5
QUEUED = ARRIVALS + _KEPT_LEVELS
SCANNED_TO, CLOSERS_EPOCH, CLOSERS_END, REACH_COLUMNS = range(QUEUED + 1, QUEUED + 5)
LOG_COLUMNS = 3
_FREE_MOVES = 24  # a forward search this short has no backward one
_ALL_LEVELS = 1 << 62


@helper
def row_of(program: PathProgram, leg: int, vertex: int) -> int:
    return program.legs[leg, p.PLANE] * (program.lists.offsets.shape[1] - 1) + vertex


@helper
def aim(state: PathState, leg: int, target: int, floor: int, deadline: int) -> None:
    """At a vertex or, with `NONE`, at all that the leg admits. What is known of the same aim is kept."""
    legs = state.legs
    is_same = legs[leg, p.TARGET] == target and legs[leg, p.FLOOR] == floor and legs[leg, p.DEADLINE] == deadline
    if not (is_same and legs[leg, p.EPOCH]):
        legs[leg, p.TARGET], legs[leg, p.FLOOR], legs[leg, p.DEADLINE] = target, floor, deadline
        legs[leg, p.EPOCH] += 1 << 31
        legs[leg, p.HEAD] = legs[leg, p.TAIL] = legs[leg, p.LEVELS] = 0
        legs[leg, p.CREDIT] = -_FREE_MOVES


@helper
def _relax(program: PathProgram, state: PathState, leg: int, vertex: int, level: int, arrival: int) -> None:
    reach, row, stamp = state.reach, row_of(program, leg, vertex), state.legs[leg, p.EPOCH] + level
    if reach[row, STAMP] < state.legs[leg, p.EPOCH]:
        reach[row, STAMP], reach[row, SCANNED_TO] = stamp, p.NO_TIME
        for column in range(ARRIVALS, QUEUED):
            reach[row, column] = p.NO_TIME
    if arrival > reach[row, QUEUED - 1]:
        for column in range(ARRIVALS + min(max(level, 1), _KEPT_LEVELS) - 1, QUEUED):
            reach[row, column] = arrival
        if reach[row, QUEUED] != stamp:
            reach[row, QUEUED] = stamp
            state.queues[program.legs[leg, p.PLANE], state.legs[leg, p.TAIL] % state.queues.shape[1]] = vertex
            state.legs[leg, p.TAIL] += 1


@helper
def _arrival(state: PathState, row: int, left: int) -> int:
    return state.reach[row, ARRIVALS + min(max(left, 1), _KEPT_LEVELS) - 1]


@helper
def search_backward(program: PathProgram, state: PathState, leg: int) -> None:
    """For as long as the leg has credit. A queue holds each vertex at most once for each of two levels."""
    legs, lists, timed = state.legs, program.lists, program.legs[leg, p.TIMED]
    back = program.steps[program.legs[leg, p.FIRST_STEP], p.BACK]
    while legs[leg, p.CREDIT] > 0 and legs[leg, p.LEVELS] < program.legs[leg, p.MOST] - 1:
        if legs[leg, p.TAIL] == 0:
            target = legs[leg, p.TARGET]
            for end in range(max(target, 0), len(program.roles) if target == p.NONE else target + 1):
                if target != p.NONE or is_admitted(program, leg, end):
                    _relax(program, state, leg, end, 0, legs[leg, p.DEADLINE])
            legs[leg, p.LEVEL_END] = legs[leg, p.TAIL]
        if legs[leg, p.HEAD] == legs[leg, p.TAIL]:
            legs[leg, p.LEVELS] = _ALL_LEVELS
            return
        vertex = state.queues[program.legs[leg, p.PLANE], legs[leg, p.HEAD] % state.queues.shape[1]]
        row, level = row_of(program, leg, vertex), legs[leg, p.LEVELS]
        start, end, latest = lists.offsets[back, vertex], lists.offsets[back, vertex + 1], _arrival(state, row, level)
        if timed:
            start, end = within(lists, start, end, max(legs[leg, p.FLOOR], state.reach[row, SCANNED_TO] + 1), latest)
            state.reach[row, SCANNED_TO] = latest
        for at in range(start, end):
            arrival = lists.times[at] - program.legs[leg, p.RISE] if timed else 0
            _relax(program, state, leg, lists.fars[at], level + 1, arrival)
        legs[leg, p.CREDIT] -= end - start + 1
        legs[leg, p.HEAD] += 1
        if legs[leg, p.HEAD] == legs[leg, p.LEVEL_END]:
            legs[leg, p.LEVELS], legs[leg, p.LEVEL_END] = level + 1, legs[leg, p.TAIL]


@helper
def latest_arrival(program: PathProgram, state: PathState, leg: int, vertex: int, left: int) -> int:
    """With so many edges left, as far as is known."""
    if left == 0 or left > state.legs[leg, p.LEVELS]:
        return p.LATEST
    row = row_of(program, leg, vertex)
    fewest = state.reach[row, STAMP] - state.legs[leg, p.EPOCH]
    return _arrival(state, row, left) if 0 <= fewest <= left else p.NO_TIME


@helper
def has_last_edge(program: PathProgram, leg: int, target: int, low: int, high: int) -> bool:
    """Whether any edge arrives at the end between these times."""
    lists, back = program.lists, program.steps[program.legs[leg, p.FIRST_STEP], p.BACK]
    start, end = within(lists, lists.offsets[back, target], lists.offsets[back, target + 1], low, high)
    return start < end


@helper
def first_in_reach(program: PathProgram, state: PathState, leg: int, start: int, end: int, left: int) -> int:
    """The first of some entries that `latest_arrival` lets pass, or their end. Most of a search is spent here."""
    if left == 0 or left > state.legs[leg, p.LEVELS]:
        return start
    fars, times, reach, timed = program.lists.fars, program.lists.times, state.reach, program.legs[leg, p.TIMED]
    plane, epoch, column = row_of(program, leg, 0), state.legs[leg, p.EPOCH], ARRIVALS + min(left, _KEPT_LEVELS) - 1
    for at in range(start, end):
        row = plane + fars[at]
        if (0 <= reach[row, STAMP] - epoch <= left) & ((times[at] if timed else 0) <= reach[row, column]):
            return at
    return end


@helper
def is_blocked(program: PathProgram, state: PathState, leg: int, vertex: int, time: int, left: int) -> bool:
    row = row_of(program, leg, vertex)
    return 0 < left <= state.reach[row, BLOCKED_LEFT] and time >= state.reach[row, BLOCKED_FROM]


@helper
def block(program: PathProgram, state: PathState, leg: int, vertex: int, time: int, left: int) -> None:
    """Once the log is full nothing more is blocked, which only costs time."""
    reach, row, size = state.reach, row_of(program, leg, vertex), state.place[p.LOG_SIZE]
    if size < len(state.log):
        state.log[size, 0] = row
        state.log[size, 1], state.log[size, 2] = reach[row, BLOCKED_FROM], reach[row, BLOCKED_LEFT]
        reach[row, BLOCKED_FROM], reach[row, BLOCKED_LEFT] = time, left
        state.place[p.LOG_SIZE] = size + 1


@helper
def unblock(state: PathState, log_size: int) -> None:
    for at in range(state.place[p.LOG_SIZE] - 1, log_size - 1, -1):
        row = state.log[at, 0]
        state.reach[row, BLOCKED_FROM], state.reach[row, BLOCKED_LEFT] = state.log[at, 1], state.log[at, 2]
    state.place[p.LOG_SIZE] = log_size
