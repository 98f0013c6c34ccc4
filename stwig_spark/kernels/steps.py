"""What listing and counting share: computing candidate sets, and binding one step to its next candidate.

When a step is opened, its set has been computed from the current bindings of the steps above it. `cursor.used` is
true for just the vertices that steps hold, and a set whose MARKED is 1 has its bit in `cursor.marks` at its members.

To cut the set [2, 5, 9] by the neighbours [1, 5, 7, 9], `_filter` marks 2, 5 and 9, scans the neighbours, and writes
[5, 9]. The marks stay for the next list. Against 10,000 neighbours it would make three binary searches instead.
"""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.compiler import Ints, Longs, helper, view
from stwig_spark.kernels.lookahead import FETCHED_TOGETHER, fetch_lists, fill_sieve, look_ahead
from stwig_spark.kernels.nogoods import drop_nogood, open_survivors
from stwig_spark.kernels.program import Cursor, Program, Starts

# A binary search, and the fixed part of any move, each cost about as much as scanning this many neighbours.
SEARCH_COST, MOVE_COST = 16, 16


@helper
def lower_bound(items: Ints | Longs, start: int, end: int, value: int) -> int:
    """The first place in a sorted range that holds at least `value`, found without branching."""
    size = end - start
    while size > 1:
        half = size >> 1
        start += half * (items[np.uint64(start + half - 1)] < value)
        size -= half
    return start + (size == 1 and items[np.uint64(start)] < value)


@helper
def contains(items: Ints | Longs, start: int, end: int, value: int) -> bool:
    at = lower_bound(items, start, end, value)
    return at < end and items[at] == value


@view
def members(program: Program, cursor: Cursor, index: int) -> Ints:
    """The array that a set is a range of."""
    return cursor.scratch if cursor.spans[index, p.IN_SCRATCH] else program.targets


@helper
def _flip_marks(program: Program, cursor: Cursor, index: int) -> None:
    items, marks, bit = members(program, cursor, index), cursor.marks[index >> 3], np.uint8(1 << (index & 7))
    for at in range(cursor.spans[index, p.FIRST], cursor.spans[index, p.LAST]):
        marks[np.uint32(items[np.uint64(at)])] ^= bit
    cursor.spans[index, p.MARKED] ^= 1
    cursor.place[p.WORK] += cursor.spans[index, p.LAST] - cursor.spans[index, p.FIRST]


@helper
def _searched(few: Ints, many: Ints, wanted: bool, cursor: Cursor, out: int) -> int:
    at, scratch = 0, cursor.scratch
    cursor.place[p.WORK] += SEARCH_COST * len(few)
    for vertex in few:
        at = lower_bound(many, at, len(many), vertex)
        scratch[np.uint64(out)] = vertex
        out += (at < len(many) and many[np.uint64(at)] == vertex) == wanted
    return out


@helper
def _filter(program: Program, cursor: Cursor, index: int, start: int, end: int, out: int) -> int:
    """Write the input set with, or without, the neighbours `start:end` to scratch. Returns where it ends."""
    source = program.sets[index, p.INPUT]
    items, targets, scratch = members(program, cursor, source), program.targets, cursor.scratch
    first, last = cursor.spans[source, p.FIRST], cursor.spans[source, p.LAST]
    wanted = program.sets[index, p.OPERATION] == p.WITH
    start = lower_bound(targets, start, end, items[first])
    if not wanted or end - start > SEARCH_COST * (last - first):
        return _searched(items[first:last], targets[start:end], wanted, cursor, out)
    # An input that outlives many neighbour lists is marked once, and each list is then only scanned.
    base, spans = program.sets[source, p.BASE], cursor.spans
    if not spans[base, p.MARKED]:
        spans[base, p.SEARCHED] += SEARCH_COST // 2 * (end - start)
        if spans[base, p.SEARCHED] < spans[base, p.LAST] - spans[base, p.FIRST]:
            return _searched(targets[start:end], items[first:last], True, cursor, out)
        _flip_marks(program, cursor, base)
    marks, shift, greatest = cursor.marks[base >> 3], base & 7, items[last - 1]
    cursor.place[p.WORK] += end - start
    for at in range(start, end):
        vertex = targets[np.uint64(at)]
        if vertex > greatest:
            break
        scratch[np.uint64(out)] = vertex
        out += (marks[np.uint32(vertex)] >> shift) & 1
    return out


@helper
def _cached_filter(program: Program, cursor: Cursor, index: int, vertex: int, start: int, end: int) -> tuple[int, int]:
    """The range of `_filter`'s result, from the set's cache if it has one and the result is there."""
    spans, intersections, cache = cursor.spans, cursor.intersections, program.sets[index, p.INTERSECTION_CACHE]
    first, source = program.sets[index, p.PLACE], program.sets[index, p.INPUT]
    # A vertex's neighbours are the same set whenever they come again.
    again = program.sets[source, p.OPERATION] == p.NEIGHBOURS
    version = cursor.bound[program.sets[source, p.STEP]] if again else spans[source, p.VERSION]
    row = cache * p.CACHE_ROWS + (vertex + version * 0x9E5 & p.CACHE_ROWS - 1)
    if cache >= 0:
        if spans[index, p.CACHED] > p.CACHED_MEMBERS:
            spans[index, p.CACHED] = 0
            spans[index, p.CACHE_VERSION] += 1
        same = intersections[row, p.CUT_BY] == vertex and intersections[row, p.INPUT_VERSION] == version
        if same and intersections[row, p.FILLING] == spans[index, p.CACHE_VERSION] + 1:
            return intersections[row, p.FIRST], intersections[row, p.LAST]
        first += spans[index, p.CACHED]
    last = _filter(program, cursor, index, start, end, first)
    if cache >= 0:
        spans[index, p.CACHED] += last - first + 1
        intersections[row, p.FIRST], intersections[row, p.LAST] = first, last
        intersections[row, p.CUT_BY], intersections[row, p.INPUT_VERSION] = vertex, version
        intersections[row, p.FILLING] = spans[index, p.CACHE_VERSION] + 1
    return first, last


@helper
def outcome_of_whole_numbers(x: int, y: int) -> int:
    return p.LESS if x < y else p.GREATER if x > y else p.EQUAL


@helper
def outcome_of_reals(x: float, y: float) -> int:
    """In Spark, NaN equals itself and is greater than everything else."""
    return p.LESS if x < y or (y != y and x == x) else p.GREATER if x > y or (x != x and y == y) else p.EQUAL


@helper
def outcome_of(arithmetic: int, wholes: tuple[int, int], reals: tuple[float, float], difference: float) -> int:
    """Of two values, which are given as both kinds of number."""
    if arithmetic == p.EXACT:
        return outcome_of_whole_numbers(wholes[0], wholes[1])
    if arithmetic == p.REAL_DIFFERENCE:
        return outcome_of_reals(reals[0] - reals[1], difference)
    return outcome_of_reals(reals[0], reals[1])


@helper
def passes(program: Program, cursor: Cursor, index: int) -> bool:
    checks = program.checks
    left = checks[index, p.LEFT_VALUES] + cursor.bound[checks[index, p.LEFT_STEP]]
    right = checks[index, p.RIGHT_VALUES] + cursor.bound[checks[index, p.RIGHT_STEP]]
    if program.missing[left] or program.missing[right]:
        return False
    wholes, reals = (program.values[left], program.values[right]), (program.reals[left], program.reals[right])
    outcome = outcome_of(checks[index, p.ARITHMETIC], wholes, reals, program.constants[index])
    return checks[index, p.ACCEPTS] & outcome != 0


@helper
def _seek(targets: Ints, start: int, end: int, vertex: int) -> int:
    """`lower_bound`, for a vertex that is often the very next."""
    return start if start < end and targets[np.uint64(start)] >= vertex else lower_bound(targets, start, end, vertex)


@helper
def _filter_by_check(program: Program, cursor: Cursor, index: int, start: int, end: int) -> int:
    """As `_filter`, for those with an edge in `start:end` that would pass the check of a later step."""
    source, out, check = program.sets[index, p.INPUT], program.sets[index, p.PLACE], program.sets[index, p.CHECK]
    edge_step = max(program.checks[check, p.LEFT_STEP], program.checks[check, p.RIGHT_STEP])
    for vertex in members(program, cursor, source)[cursor.spans[source, p.FIRST] : cursor.spans[source, p.LAST]]:
        start, passing = _seek(program.targets, start, end, vertex), False
        while start < end and program.targets[np.uint64(start)] == vertex:
            cursor.bound[edge_step] = program.slots[np.uint64(start)]
            passing |= passes(program, cursor, check)
            start += 1
        cursor.place[p.WORK] += SEARCH_COST
        cursor.scratch[np.uint64(out)] = vertex
        out += passing
    return out


@helper
def _cutting_rank(program: Program, index: int, vertex: int) -> int:
    """The first rank that ABOVE keeps, or that one of the other `RANGES` drops."""
    if program.sets[index, p.OPERATION] == p.ABOVE:
        return max(vertex + 1, program.sets[index, p.FLOOR])
    if program.sets[index, p.OPERATION] == p.BELOW:
        return vertex
    last = len(program.tier_ends) - 1
    return program.tier_ends[min(lower_bound(program.tier_ends, 0, last, vertex + 1) + 1, last)]


@helper
def _compute_set(program: Program, cursor: Cursor, index: int) -> int:
    """Compute one set. Returns the conflict set if it has too few unused members, and otherwise 0."""
    sets, spans = program.sets, cursor.spans
    operation, vertex = sets[index, p.OPERATION], cursor.bound[sets[index, p.STEP]]
    cursor.place[p.WORK] += MOVE_COST
    if operation in p.RANGES:
        source = sets[index, p.INPUT]
        first, last = spans[source, p.FIRST], spans[source, p.LAST]
        cut = lower_bound(members(program, cursor, source), first, last, _cutting_rank(program, index, vertex))
        first, last = (cut, last) if operation == p.ABOVE else (first, cut)
    else:
        if spans[index, p.MARKED]:
            _flip_marks(program, cursor, index)
        adjacency = sets[index, p.ADJACENCY]
        first, last = program.offsets[adjacency, vertex], program.offsets[adjacency, vertex + 1]
        if operation == p.PASSING:
            first, last = sets[index, p.PLACE], _filter_by_check(program, cursor, index, first, last)
        elif operation != p.NEIGHBOURS:
            first, last = _cached_filter(program, cursor, index, vertex, first, last)
    spans[index, p.FIRST], spans[index, p.LAST] = first, last
    spans[index, p.VERSION], spans[index, p.SEARCHED] = spans[index, p.VERSION] + 1, 0
    items, lacking, conflicts = members(program, cursor, index), sets[index, p.DEMAND], sets[index, p.SET_CAUSES]
    if last - first > lacking + program.elements:
        return 0
    while 0 < lacking <= last - first:
        member = np.uint32(items[np.uint64(first)])
        conflicts |= np.int64(cursor.used[member]) << np.int64(cursor.users[member])
        lacking, first = lacking - (not cursor.used[member]), first + 1
    return conflicts if lacking else 0


@helper
def open_step(program: Program, starts: Starts, cursor: Cursor, step: int) -> None:
    """Point a step at its first candidate."""
    steps, start_row = program.steps, cursor.place[p.AT_START]
    source, first, last, stride = steps[step, p.SOURCE], 0, 1, 1
    if steps[step, p.KIND] == p.VERTEX:
        first, last = cursor.spans[source, p.FIRST], cursor.spans[source, p.LAST]
    elif steps[step, p.KIND] == p.EDGE:
        near, far = cursor.bound[steps[step, p.FROM_STEP]], cursor.bound[steps[step, p.TO_STEP]]
        first, end, before = (
            program.offsets[source, near],
            program.offsets[source, near + 1],
            cursor.frames[step, p.END],
        )
        # The far end's candidates rise, so its edges tend to come soon after the last one's.
        first = before if first < before <= end and program.targets[before - 1] < far else first
        first = last = _seek(program.targets, first, end, far)
        while last < end and program.targets[last] == far:
            last += 1
    if step == 1:
        first, stride = first + starts.slices[start_row, 0], starts.slices[start_row, 1]
    frames = cursor.frames
    frames[step, p.NEXT], frames[step, p.END], frames[step, p.STRIDE] = first, last, stride
    frames[step, p.TOTAL], frames[step, p.CONFLICTS] = 0, steps[step, p.CAUSES]
    if steps[step, p.NOGOOD_CACHE] >= 0:
        open_survivors(program, cursor, step, members(program, cursor, source)[first:last])
    elif steps[step, p.SIEVE] >= 0:
        index = steps[step, p.SIEVED]
        first, last = cursor.spans[index, p.FIRST], cursor.spans[index, p.LAST]
        fill_sieve(cursor, step, members(program, cursor, index)[first:last])
    elif step == 0 and starts.rows.shape[1] == 1 and start_row % FETCHED_TOGETHER == 0:
        fetch_lists(program, cursor, step, starts.rows[start_row : start_row + FETCHED_TOGETHER, 0])


@helper
def backjump(program: Program, cursor: Cursor, step: int, conflicts: int) -> None:
    """Tell a step that its candidate has failed, and why."""
    if program.steps[step, p.NOGOOD_CACHE] >= 0:
        drop_nogood(program, cursor, step, conflicts)
    if conflicts >> min(step, p.LAST_BIT) & 1:
        cursor.frames[step, p.CONFLICTS] |= conflicts
    else:
        cursor.frames[step, p.NEXT], cursor.frames[step, p.CONFLICTS] = cursor.frames[step, p.END], conflicts


@helper
def advance(program: Program, starts: Starts, cursor: Cursor, step: int) -> bool:
    """Bind a step to its next good candidate; when there is none, leave it unbound."""
    steps, frames = program.steps, cursor.frames
    kind, source, cache, class_ends = (
        steps[step, p.KIND],
        steps[step, p.SOURCE],
        steps[step, p.NOGOOD_CACHE],
        program.class_ends,
    )
    exclusive = program.injective and kind != p.EDGE
    if exclusive and cursor.bound[step] >= 0:
        cursor.used[cursor.bound[step]] = False
    while True:
        if kind == p.VERTEX and cache < 0:
            look_ahead(program, cursor, step, members(program, cursor, source))
        at = frames[step, p.NEXT]
        if at >= frames[step, p.END]:
            break
        frames[step, p.NEXT] = at + frames[step, p.STRIDE]
        cursor.place[p.WORK] += MOVE_COST // 2
        if cache >= 0:
            candidate = cursor.survivors[cache, at]
            # The list has the first vertex of each equivalence class, which stands for the first unused one.
            while len(class_ends) and cursor.used[candidate] and candidate + 1 < class_ends[candidate]:
                frames[step, p.CONFLICTS] |= 1 << np.int64(cursor.users[candidate])
                candidate += 1
        elif kind == p.VERTEX:
            candidate = members(program, cursor, source)[at]
        elif kind == p.EDGE:
            candidate = program.slots[at]
        else:
            candidate = starts.rows[cursor.place[p.AT_START], source]
        if exclusive and cursor.used[candidate]:
            frames[step, p.CONFLICTS] |= 1 << np.int64(cursor.users[candidate])
            continue
        # Equivalent vertices are used in order of rank, so only the first unused one is tried.
        if (
            len(class_ends)
            and candidate > 0
            and not cursor.used[candidate - 1]
            and class_ends[candidate - 1] > candidate
        ):
            continue
        cursor.bound[step] = candidate
        check, index = steps[step, p.CHECKS_START], steps[step, p.SETS_START]
        while check < steps[step, p.CHECKS_END] and passes(program, cursor, check):
            check += 1
        if check < steps[step, p.CHECKS_END]:
            continue
        conflicts = 0
        while index < steps[step, p.SETS_END] and not conflicts:
            conflicts, index = _compute_set(program, cursor, index), index + 1
        if not conflicts:
            if exclusive:
                cursor.used[candidate], cursor.users[candidate] = True, min(step, p.LAST_BIT)
            return True
        backjump(program, cursor, step, conflicts | 1 << min(step, p.LAST_BIT))
    cursor.bound[step] = -1
    return False
