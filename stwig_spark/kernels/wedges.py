"""Counting the last two vertices of a cycle together.

Trying each member d of a set S, and then counting the members of a set T that d neighbours, costs |S|
intersections. If S hardly changes between visits, it is cheaper to keep, for every vertex, how many members of S
it neighbours: the count is then one pass over T. `Wedges.counts` always holds that for the vertices in `held`.

If S = [1, 2], 1 neighbours 5 and 6, and 2 neighbours 6, then counts[5] = 1 and counts[6] = 2. For T = [5, 6, 7] the
count is 1 + 2 + 0. If an earlier step has taken 2, it stays held, and its one neighbour in T is taken off the count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.compiler import Ints, Longs, helper
from stwig_spark.kernels.program import Cursor, Program
from stwig_spark.kernels.steps import MOVE_COST, SEARCH_COST, contains, members

# Entries of `Wedges.state`: the range of `held` that is in use, and the range and version of the set that it equals;
# then what trying each candidate has cost since, and the version of the set that it was spent on.
HELD_START, HELD_END, SET_FIRST, SET_LAST, SET_VERSION, SPENT, SPENT_ON, WEDGE_STATE = range(8)


class Wedges(NamedTuple):
    counts: Ints  # per vertex, how many of the held vertices it neighbours
    held: Ints  # sorted
    state: Longs


@helper
def _add_neighbours(program: Program, cursor: Cursor, wedges: Wedges, start: int, end: int, sign: int) -> None:
    cursor.place[p.WORK] += end - start
    for at in range(start, end):
        wedges.counts[np.uint32(program.targets[np.uint64(at)])] += sign


@helper
def _change(program: Program, cursor: Cursor, wedges: Wedges, items: Ints, adjacency: int, apply: bool) -> int:
    """What it costs to hold `items` instead; with `apply`, also update the counts."""
    old, held_end, new, cost = wedges.state[HELD_START], wedges.state[HELD_END], 0, 0
    while old < held_end or new < len(items):
        if new == len(items) or (old < held_end and wedges.held[old] < items[new]):
            vertex, sign, old = wedges.held[old], -1, old + 1
        elif old == held_end or items[new] < wedges.held[old]:
            vertex, sign, new = items[new], 1, new + 1
        else:
            old, new = old + 1, new + 1
            continue
        start, end = program.offsets[adjacency, vertex], program.offsets[adjacency, vertex + 1]
        # What is held must be dropped some time, so only taking on a vertex is a cost to weigh.
        cost += (end - start) * (sign > 0)
        _add_neighbours(program, cursor, wedges, start, end if apply else start, sign)
    return cost


@helper
def _drops_a_prefix(program: Program, cursor: Cursor, wedges: Wedges, step: int, adjacency: int) -> bool:
    """If the step's set is the end of the one that is held, drop the rest. At a hub, to compare the two would cost
    the square of its degree."""
    source, state = program.steps[step, p.SOURCE], wedges.state
    first, last = cursor.spans[source, p.FIRST], cursor.spans[source, p.LAST]
    is_same = state[SET_VERSION] == cursor.spans[program.sets[source, p.BASE], p.VERSION] and state[SET_LAST] == last
    if not is_same or first < state[SET_FIRST]:
        return False
    for vertex in wedges.held[state[HELD_START] : state[HELD_START] + first - state[SET_FIRST]]:
        start, end = program.offsets[adjacency, vertex], program.offsets[adjacency, vertex + 1]
        _add_neighbours(program, cursor, wedges, start, end, -1)
    state[HELD_START] += first - state[SET_FIRST]
    return True


@helper
def _unused_in_both(cursor: Cursor, one: Ints, other: Ints) -> int:
    few, many = (one, other) if len(one) < len(other) else (other, one)
    cursor.place[p.WORK] += SEARCH_COST * len(few)
    count = 0
    for vertex in few:
        count += not cursor.used[np.uint32(vertex)] and contains(many, 0, len(many), vertex)
    return count


@helper
def count_wedges(program: Program, cursor: Cursor, wedges: Wedges, step: int) -> int:
    """The count of a step and of the one vertex below it, or -1 if trying each candidate is cheaper."""
    source, closing, state = program.steps[step, p.SOURCE], program.steps[step, p.SETS_START], wedges.state
    other, adjacency, spans = program.sets[closing, p.INPUT], program.sets[closing, p.ADJACENCY], cursor.spans
    items = members(program, cursor, source)[spans[source, p.FIRST] : spans[source, p.LAST]]
    ends = members(program, cursor, other)[spans[other, p.FIRST] : spans[other, p.LAST]]
    cursor.place[p.WORK] += len(ends)
    version = spans[program.sets[source, p.BASE], p.VERSION]
    if not _drops_a_prefix(program, cursor, wedges, step, adjacency):
        # Visits that are each too small to pay for the counts add up. At a hub they would cost its degree squared.
        state[SPENT] *= state[SPENT_ON] == version
        state[SPENT] += len(items) * (2 * MOVE_COST + SEARCH_COST * len(ends))
        state[SPENT_ON] = version
        cursor.place[p.WORK] += 4 * (len(items) + state[HELD_END] - state[HELD_START])
        for apply in (False, True):
            if _change(program, cursor, wedges, items, adjacency, apply) > state[SPENT]:
                return -1
        for at in range(len(items)):
            wedges.held[at] = items[at]
        state[HELD_START], state[HELD_END], state[SPENT] = 0, len(items), 0
    state[SET_FIRST], state[SET_LAST] = spans[source, p.FIRST], spans[source, p.LAST]
    state[SET_VERSION], count = version, 0
    for vertex in ends:
        count += wedges.counts[np.uint32(vertex)] * (not cursor.used[np.uint32(vertex)])
    for earlier in range(step * program.injective):
        taken = cursor.bound[earlier]
        if program.steps[earlier, p.KIND] != p.EDGE and contains(items, 0, len(items), taken):
            start, end = program.offsets[adjacency, taken], program.offsets[adjacency, taken + 1]
            count -= _unused_in_both(cursor, program.targets[start:end], ends)
    return count
