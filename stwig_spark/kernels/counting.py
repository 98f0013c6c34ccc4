"""The search that counts, without listing.

Independent parts multiply, the last vertices (a *tail*) are counted by arithmetic, and a part that depends on few
earlier vertices is memoised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.compiler import Ints, IntTable, Longs, LongTable, helper, kernel
from stwig_spark.kernels.distinct import NEEDED, OWN, Choices, arrangements, count_choices, plus, times
from stwig_spark.kernels.nogoods import context_hash
from stwig_spark.kernels.pendants import Pendants, count_pendants
from stwig_spark.kernels.program import Cursor, Program, Starts
from stwig_spark.kernels.steps import MOVE_COST, SEARCH_COST, advance, backjump, contains, members, open_step
from stwig_spark.kernels.wedges import Wedges, count_wedges

MOST_CONTEXT = 14


class Tally(NamedTuple):
    counts: Longs  # per start row
    modulus: int  # or 0, and then a count saturates at TOO_MANY
    enough: int  # a step tries no more candidates once its count has reached this
    memo: LongTable  # rows of step, count and context; their number is a power of two
    memberships: Ints  # per vertex, all zero between tails
    touched: Ints
    choices: Choices
    wedges: Wedges
    pendants: Pendants
    rows: IntTable  # per step, its bindings in the rows of the kept steps
    weights: Longs  # the count of each of those rows


@helper
def _unused_members(program: Program, cursor: Cursor, group: int) -> int:
    index = program.groups[group, p.GROUP_SET]
    items, first, last = (members(program, cursor, index), cursor.spans[index, p.FIRST], cursor.spans[index, p.LAST])
    start, end = program.groups[group, p.DIFFERENT_START], program.groups[group, p.DIFFERENT_END]
    size = last - first
    cursor.place[p.WORK] += min(size, (end - start) * 8)
    if size <= (end - start) * 8:
        for at in range(first, last):
            size -= cursor.used[np.uint32(items[at])]
    else:
        for other in range(start, end):
            size -= contains(items, first, last, cursor.bound[program.lists[other]])
    return size


@helper
def _count_tail(program: Program, cursor: Cursor, tally: Tally, step: int) -> int:
    groups, spans, choices, memberships = program.groups, cursor.spans, tally.choices, tally.memberships
    start, end = program.steps[step, p.GROUPS_START], program.steps[step, p.GROUPS_END]
    largest, largest_size = start, 0
    for group in range(start, end):
        size = spans[groups[group, p.GROUP_SET], p.LAST] - spans[groups[group, p.GROUP_SET], p.FIRST]
        if size > largest_size:
            largest, largest_size = group, size
    unused = _unused_members(program, cursor, largest)
    if end - start == 1:
        return arrangements(unused, groups[start, p.GROUP_SIZE], tally.modulus)
    touched, states = 0, 1
    for group in range(start, end):
        choices.groups[group - start, NEEDED] = groups[group, p.GROUP_SIZE]
        index, candidates_left = groups[group, p.GROUP_SET], 0
        states *= groups[group, p.GROUP_SIZE] + 1
        if group != largest:
            for vertex in members(program, cursor, index)[spans[index, p.FIRST] : spans[index, p.LAST]]:
                if not cursor.used[vertex]:
                    tally.touched[touched] = vertex
                    touched += memberships[vertex] == 0
                    memberships[vertex] |= 1 << (group - start)
                    candidates_left += 1
        choices.groups[group - start, OWN] = unused if group == largest else candidates_left
    # The largest set matters only where it meets the others, so a hub's list is searched, not scanned.
    index, bit = groups[largest, p.GROUP_SET], 1 << (largest - start)
    items, first, last = members(program, cursor, index), spans[index, p.FIRST], spans[index, p.LAST]
    if largest_size > SEARCH_COST * touched:
        for vertex in tally.touched[:touched]:
            memberships[vertex] |= bit * contains(items, first, last, vertex)
    else:
        for vertex in items[first:last]:
            memberships[np.uint32(vertex)] |= bit * (memberships[np.uint32(vertex)] != 0)
    shared = 0
    for vertex in tally.touched[:touched]:
        sets = memberships[vertex]
        memberships[vertex] = 0
        if sets & (sets - 1):
            choices.shared[shared] = sets
            shared += 1
            for group in range(end - start):
                choices.groups[group, OWN] -= sets >> group & 1
    cursor.place[p.WORK] += MOVE_COST * (end - start) + 4 * touched + min(largest_size, SEARCH_COST * touched)
    cursor.place[p.WORK] += shared * states
    return count_choices(choices, end - start, shared, tally.modulus)


@helper
def _tail_conflicts(program: Program, cursor: Cursor, step: int) -> int:
    conflicts = 0
    for group in range(program.steps[step, p.GROUPS_START], program.steps[step, p.GROUPS_END]):
        index = program.groups[group, p.GROUP_SET]
        conflicts |= program.sets[index, p.SET_CAUSES]
        first, last = cursor.spans[index, p.FIRST], cursor.spans[index, p.LAST]
        # A set with room for the whole pattern is not the one that ran out.
        if last - first < program.elements:
            for vertex in members(program, cursor, index)[first:last]:
                conflicts |= np.int64(cursor.used[vertex]) << np.int64(cursor.users[vertex])
    return conflicts


@helper
def _memo_row(program: Program, cursor: Cursor, tally: Tally, step: int) -> np.int64:
    return context_hash(program, cursor, step) & len(tally.memo) - 1


@helper
def _recall(program: Program, cursor: Cursor, tally: Tally, step: int) -> int:
    """The subtree's count under the current context, or -1."""
    row, start = _memo_row(program, cursor, tally, step), program.steps[step, p.CONTEXT_START]
    if tally.memo[row, 0] != step:
        return -1
    for at in range(start, program.steps[step, p.CONTEXT_END]):
        if tally.memo[row, 2 + at - start] != cursor.bound[program.lists[at]]:
            return -1
    return tally.memo[row, 1]


@helper
def _memoise(program: Program, cursor: Cursor, tally: Tally, step: int, count: int) -> None:
    row, start = _memo_row(program, cursor, tally, step), program.steps[step, p.CONTEXT_START]
    tally.memo[row, 0], tally.memo[row, 1] = step, count
    for at in range(start, program.steps[step, p.CONTEXT_END]):
        tally.memo[row, 2 + at - start] = cursor.bound[program.lists[at]]


@helper
def _emit(program: Program, cursor: Cursor, tally: Tally, step: int, count: int) -> None:
    """A kept step is the last child of its parent, whose other parts have been counted by now."""
    row, above = cursor.place[p.FILLED], program.steps[step, p.PARENT]
    tally.rows[step, row] = cursor.bound[step]
    while above >= 0:
        tally.rows[above, row], count = cursor.bound[above], times(count, cursor.frames[above, p.PRODUCT], 0)
        above = program.steps[above, p.PARENT]
    tally.weights[row], cursor.place[p.FILLED] = count, row + 1


@kernel
def count_rows(program: Program, starts: Starts, cursor: Cursor, effort: int, tally: Tally) -> None:
    """Count the matches of each start row into `tally.counts`, and pause after `effort` more work.

    Called again with the same cursor, it goes on. The counts before `cursor.place[AT_START]` are final: each is exact,
    or else at least `tally.enough` and at most the exact one. That holds for every subtree too, and so for products.

    If some steps are `KEPT`, each of their bindings that has matches is also written to `tally.rows` with its count,
    and the kernel pauses when those are full.

    >>> from tests.support.searches import search_for, workspace
    >>> search = search_for("(hub)-->(x), (hub)-->(y)", [(0, 1), (0, 2), (0, 3), (4, 1), (4, 2)], counts=True)
    >>> counting = search.begin_count(workspace())
    >>> count_rows(search.program, counting.starts, counting.cursor, 10**6, counting.tally)
    >>> dict(zip(search.decoder.keys[search.starts[:, 0]].tolist(), counting.tally.counts.tolist()))
    {4: 2, 0: 6}
    """
    steps, frames, modulus = program.steps, cursor.frames, tally.modulus
    step, entering, pause_at = cursor.place[p.AT_STEP], False, cursor.place[p.WORK] + effort
    while entering or (cursor.place[p.WORK] < pause_at and cursor.place[p.AT_START] < len(starts.rows)):
        if cursor.place[p.FILLED] == len(tally.weights):
            break
        cursor.place[p.WORK] += MOVE_COST
        if step < 0:
            step, entering = 0, True
        count, conflicts, memoised = -1, steps[step, p.CONTEXT_BITS], steps[step, p.MEMOISED]
        if entering and memoised:
            count = _recall(program, cursor, tally, step)
        if count < 0 and entering and steps[step, p.SHORTCUT]:
            if steps[step, p.SHORTCUT] == p.WEDGE:
                count = count_wedges(program, cursor, tally.wedges, step)
            else:
                count = count_pendants(program, cursor, tally.pendants, step)
            count, conflicts = count if count < 0 else times(count, 1, modulus), -1
        if count < 0:
            if steps[step, p.KIND] == p.TAIL:
                sliced_away = step == 1 and starts.slices[cursor.place[p.AT_START], 0] > 0
                count = 0 if sliced_away else _count_tail(program, cursor, tally, step)
                conflicts = -1 if count else _tail_conflicts(program, cursor, step)
            else:
                if entering:
                    open_step(program, starts, cursor, step)
                elif frames[step, p.TOTAL] >= tally.enough and not steps[step, p.KEPT]:
                    frames[step, p.NEXT] = frames[step, p.END]
                if advance(program, starts, cursor, step):
                    entering = steps[step, p.CHILD] >= 0
                    ways = program.class_ends[cursor.bound[step]] - cursor.bound[step] if len(program.class_ends) else 1
                    if entering:
                        frames[step, p.PRODUCT] = ways
                        step = steps[step, p.CHILD]
                    else:
                        frames[step, p.TOTAL] += ways
                        if steps[step, p.KEPT]:
                            _emit(program, cursor, tally, step, 1)
                    continue
                count, conflicts = frames[step, p.TOTAL], frames[step, p.CONFLICTS]
            if memoised:
                _memoise(program, cursor, tally, step, count)
        parent, entering = steps[step, p.PARENT], False
        if parent < 0:
            tally.counts[cursor.place[p.AT_START]] = count
            cursor.place[p.AT_START] += 1
            step = -1
            continue
        if not count and not modulus:
            backjump(program, cursor, parent, conflicts)
        product = times(frames[parent, p.PRODUCT], count, modulus)
        if product and steps[step, p.SIBLING] >= 0:
            frames[parent, p.PRODUCT] = product
            step, entering = steps[step, p.SIBLING], True
        else:
            frames[parent, p.TOTAL] = plus(frames[parent, p.TOTAL], product, modulus)
            if product and steps[parent, p.KEPT] == p.LAST_KEPT:
                _emit(program, cursor, tally, parent, product)
            step = parent
    cursor.place[p.AT_STEP] = step
