"""The arrays that the search kernels work in. The kernels allocate nothing, so the memory bound is kept here."""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.counting import MOST_CONTEXT, Tally
from stwig_spark.kernels.distinct import CHOICE_COLUMNS, MOST_GROUPS, MOST_STATES, TOO_MANY, Choices
from stwig_spark.kernels.pendants import STATE_ENTRIES, VERTEX_COLUMNS, Pendants
from stwig_spark.kernels.program import Cursor
from stwig_spark.kernels.wedges import WEDGE_STATE, Wedges
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.compiling import Compiled
from stwig_spark.search.shortcuts import PendantPath

_MOST_MEMO_ROWS = 1 << 17
_MOST_SURVIVOR_LISTS, _BYTES_PER_SURVIVOR_LIST = 1 << 14, 160


def _power_of_two(*most: int) -> int:
    return 1 << max(min(most), 1).bit_length() - 1


def new_choices(most_shared: int, space: Workspace) -> Choices:
    groups = np.zeros((MOST_GROUPS, CHOICE_COLUMNS), np.int64)
    return Choices(groups, space.zeros(most_shared, np.int64), *np.zeros((2, MOST_STATES), np.int64))


def new_cursor(compiled: Compiled, space: Workspace) -> Cursor:
    program, sets = compiled.program, compiled.sets
    steps, vertices = len(program.steps), program.offsets.shape[1] - 1
    intersection_caches = int(program.sets[:, p.INTERSECTION_CACHE].max(initial=-1)) + 1
    nogood_caches = int(program.steps[:, p.NOGOOD_CACHE].max()) + 1
    room = space.budget // 4 // max(nogood_caches, 1) // _BYTES_PER_SURVIVOR_LIST
    lists = _power_of_two(room, vertices, _MOST_SURVIVOR_LISTS)
    place = np.zeros(p.PLACE_COLUMNS, np.int64)
    place[p.AT_STEP] = -1
    return Cursor(
        place=place,
        frames=np.zeros((steps, p.FRAME_COLUMNS), np.int64),
        bound=np.full(steps, -1, np.int64),
        spans=sets.spans.copy(),
        scratch=space.zeros(sets.scratch_size, np.int32),
        intersections=space.zeros((intersection_caches * p.CACHE_ROWS, p.INTERSECTION_COLUMNS), np.int64),
        marks=space.zeros((len(sets.spans) // 8 + 1, vertices), np.uint8),
        sieves=np.zeros((steps, p.SIEVE_SIZE), np.int32),
        used=space.zeros(vertices, bool),
        users=space.zeros(vertices, np.uint8),
        survivors=space.zeros((nogood_caches, lists * _BYTES_PER_SURVIVOR_LIST // 5 + steps + sets.largest), np.int32),
        survivor_lists=space.zeros((nogood_caches * lists, p.SURVIVOR_COLUMNS), np.int64),
    )


def new_tally(compiled: Compiled, starts: int, wanted: float, modulus: int, space: Workspace, rows: int = 1) -> Tally:
    steps, vertices = compiled.program.steps, compiled.program.offsets.shape[1] - 1
    room = space.budget // 4 // (8 * (MOST_CONTEXT + 2)) if steps[:, p.MEMOISED].any() else 1
    memo_rows = _power_of_two(room, 8 * len(compiled.program.targets), _MOST_MEMO_ROWS)
    # Each of these is the number of vertices if the program needs those arrays, and otherwise 0.
    in_tails = vertices + 1 if (steps[:, p.GROUPS_END] - steps[:, p.GROUPS_START]).max() > 1 else 0
    in_wedges = vertices + 1 if p.WEDGE in steps[:, p.SHORTCUT] else 0
    in_pendants = vertices if compiled.pendant else 0
    return Tally(
        counts=np.zeros(starts, np.int64),
        modulus=modulus,
        enough=int(min(wanted, TOO_MANY)),
        memo=space.zeros((memo_rows, MOST_CONTEXT + 2), np.int64),
        memberships=space.zeros(in_tails, np.int32),
        touched=space.zeros(in_tails, np.int32),
        choices=new_choices(in_tails, space),
        wedges=Wedges(
            space.zeros(in_wedges, np.int32), space.zeros(in_wedges, np.int32), np.zeros(WEDGE_STATE, np.int64)
        ),
        pendants=Pendants(
            *(compiled.pendant or PendantPath()),
            space.zeros((in_pendants, VERTEX_COLUMNS), np.int32),
            space.zeros(min(in_pendants, compiled.sets.largest), np.int32),
            np.zeros(len(steps), np.int64),
            np.zeros(STATE_ENTRIES, np.int64),
        ),
        rows=np.empty((len(steps), rows), np.int32),
        weights=np.empty(rows, np.int64),
    )
