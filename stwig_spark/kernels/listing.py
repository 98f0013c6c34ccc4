"""The search that lists rows, a block at a time."""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.compiler import Ints, IntTable, helper, kernel
from stwig_spark.kernels.program import Cursor, Program, Starts
from stwig_spark.kernels.steps import advance, backjump, members, open_step, passes


@helper
def _keep_passing(program: Program, cursor: Cursor, step: int, check: int, column: Ints, first: int, last: int) -> int:
    """Close up those of a step's candidates in `column[first:last]` that pass a check. Returns where they end."""
    checks, kept = program.checks, first
    if checks[check, p.ARITHMETIC] != p.EXACT:
        for at in range(first, last):
            column[kept] = cursor.bound[step] = column[at]
            kept += passes(program, cursor, check)
        cursor.bound[step] = -1
        return kept
    is_left = checks[check, p.LEFT_STEP] == step
    ours_at, other = (p.LEFT_STEP, p.RIGHT_STEP) if is_left else (p.RIGHT_STEP, p.LEFT_STEP)
    start, theirs = checks[check, ours_at + 1], checks[check, other + 1] + cursor.bound[checks[check, other]]
    accepts, bound = checks[check, p.ACCEPTS] * (not program.missing[theirs]), program.values[theirs]
    below, above = accepts & (p.LESS if is_left else p.GREATER) != 0, accepts & (p.GREATER if is_left else p.LESS) != 0
    equal = accepts & p.EQUAL != 0
    for at in range(first, last):
        candidate = column[np.uint64(at)]
        place = np.uint64(start + candidate)
        value, column[np.uint64(kept)] = program.values[place], candidate
        holds = (below & (value < bound)) | (above & (value > bound)) | (equal & (value == bound))
        kept += holds & ~program.missing[place]
    return kept


@helper
def _drain_last_step(program: Program, cursor: Cursor, step: int, out: IntTable, filled: int) -> int:
    """Write a row per candidate of a last step that binds a vertex."""
    items, frames = members(program, cursor, program.steps[step, p.SOURCE]), cursor.frames
    at, first, column = frames[step, p.NEXT], filled, out[step]
    while at < frames[step, p.END] and filled < len(column):
        column[filled] = items[at]
        filled += not cursor.used[items[at]]
        at += frames[step, p.STRIDE]
    for check in range(program.steps[step, p.CHECKS_START], program.steps[step, p.CHECKS_END]):
        filled = _keep_passing(program, cursor, step, check, column, first, filled)
    frames[step, p.NEXT] = at
    frames[step, p.TOTAL] |= filled > first
    frames[step, p.CONFLICTS] = -1
    for earlier in range(step):
        out[earlier, first:filled] = cursor.bound[earlier]
    return filled


@kernel
def list_rows(program: Program, starts: Starts, cursor: Cursor, effort: int, out: IntTable) -> int:
    """Fill `out[step, row]` with ranks until it is full, `effort` moves are made, or the starts run out.

    Returns the number of rows. Called again with the same cursor, it goes on where it paused, so that each row comes
    once. The program's steps must form a chain.

    >>> from stwig_spark.search.kernel_state import new_cursor
    >>> from tests.support.searches import search_for, workspace
    >>> search = search_for("(a)-->(b)-->(c)", [(7, 8), (8, 9), (8, 6)])
    >>> out = np.zeros((3, 10), np.int32)
    >>> filled = list_rows(search.program, search.start_rows(), new_cursor(search.compiled, workspace()), 10**6, out)
    >>> steps = [search.compiled.step_of[vertex] for vertex in range(3)]
    >>> sorted(search.decoder.keys[out[steps, :filled]].T.tolist())
    [[7, 8, 6], [7, 8, 9]]
    """
    steps, frames = program.steps, cursor.frames
    last, step, filled = len(steps) - 1, cursor.place[p.AT_STEP], 0
    plain_last = steps[last, p.KIND] == p.VERTEX
    opening = False
    while opening or (effort > 0 and filled < out.shape[1] and cursor.place[p.AT_START] < len(starts.rows)):
        effort -= 1
        if opening or step < 0:
            step, opening = step + 1, False
            open_step(program, starts, cursor, step)
        if step == last and plain_last and frames[step, p.NEXT] < frames[step, p.END]:
            filled = _drain_last_step(program, cursor, step, out, filled)
        elif advance(program, starts, cursor, step):
            opening = step < last
            if step == last:
                for earlier in range(len(steps)):
                    out[earlier, filled] = cursor.bound[earlier]
                filled += 1
                frames[step, p.TOTAL] = 1
        else:
            step -= 1
            if step >= 0 and frames[step + 1, p.TOTAL]:
                frames[step, p.TOTAL] = 1
            elif step >= 0:
                backjump(program, cursor, step, frames[step + 1, p.CONFLICTS])
            cursor.place[p.AT_START] += step < 0
    cursor.place[p.AT_STEP] = step
    return filled
