"""What a step does before it binds a candidate: ask for its lists, and pass over it if it can close no cycle.

In a sparse graph most candidates fail at their first intersection. A *sieve* is a small hash table of that
intersection's input, against which a candidate's neighbours are tested with none of a binding's bookkeeping.
"""

from __future__ import annotations

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.kernels.compiler import Ints, helper
from stwig_spark.kernels.prefetching import prefetch
from stwig_spark.kernels.program import Cursor, Program

# Where the lists have more entries than the caches hold, those of so many candidates are asked for at once.
_CACHED_ENTRIES, FETCHED_TOGETHER = 1 << 21, 16
_LINE_ENTRIES, _MOST_LINES = 16, 6
_MOST_SIEVED, _SIEVED_PER_CANDIDATE, _MOST_SCANNED = 128, 8, 128


@helper
def fetch_lists(program: Program, cursor: Cursor, step: int, candidates: Ints) -> None:
    """Ask for the lists that the step will read for these candidates, so that it waits for all of them but once."""
    sets, is_large = program.sets, len(program.targets) > _CACHED_ENTRIES
    for index in range(program.steps[step, p.SETS_START], program.steps[step, p.SETS_END] * is_large):
        if sets[index, p.STEP] == step and sets[index, p.OPERATION] not in p.RANGES:
            offsets = program.offsets[sets[index, p.ADJACENCY]]
            for vertex in candidates:
                prefetch(offsets, vertex)
            for vertex in candidates:
                first, last = offsets[np.uint32(vertex)], offsets[np.uint32(vertex) + 1] - 1
                for line in range(_MOST_LINES):
                    prefetch(program.targets, max(first, last - line * _LINE_ENTRIES))


@helper
def fill_sieve(cursor: Cursor, step: int, sieved: Ints) -> None:
    """For a step that has just been opened, unless that costs more than it can save."""
    frames = cursor.frames
    candidates = frames[step, p.END] - frames[step, p.NEXT]
    frames[step, p.IS_SIEVING] = len(sieved) <= min(_MOST_SIEVED, _SIEVED_PER_CANDIDATE * candidates)
    if frames[step, p.IS_SIEVING]:
        # An old entry with the same stamp only lets a candidate through.
        frames[step, p.STAMP] = (frames[step, p.STAMP] + 1) & 0x7FFFFFFF
        for vertex in sieved:
            cursor.sieves[step, np.uint32(vertex) % p.SIEVE_SIZE] = frames[step, p.STAMP]
        cursor.place[p.WORK] += len(sieved)


@helper
def _may_meet(program: Program, cursor: Cursor, step: int, vertex: int) -> bool:
    """Hubs have the highest ranks and are the likeliest to be shared, so the list is read from its end."""
    index, targets, sieve = program.steps[step, p.SIEVE], program.targets, cursor.sieves[step]
    offsets, stamp = program.offsets[program.sets[index, p.ADJACENCY]], cursor.frames[step, p.STAMP]
    first, last = offsets[np.uint32(vertex)], offsets[np.uint32(vertex) + 1]
    floor = vertex if program.steps[step, p.SIEVES_ABOVE] else -1
    at, stop = last - 1, max(first, last - _MOST_SCANNED)
    while at >= stop and targets[np.uint64(at)] > floor:
        if sieve[np.uint32(targets[np.uint64(at)]) % p.SIEVE_SIZE] == stamp:
            return True
        at -= 1
    cursor.place[p.WORK] += last - at
    return at >= first and targets[np.uint64(at)] > floor


@helper
def look_ahead(program: Program, cursor: Cursor, step: int, items: Ints) -> None:
    """Move a step's NEXT past the candidates that its sieve turns away. Its set is a range of `items`."""
    frames, first = cursor.frames, cursor.spans[program.steps[step, p.SOURCE], p.FIRST]
    at, end = frames[step, p.NEXT], frames[step, p.END]
    while at < end:
        if np.uint64(at - first) % FETCHED_TOGETHER == 0:
            fetch_lists(program, cursor, step, items[at : min(at + FETCHED_TOGETHER, end)])
        if not frames[step, p.IS_SIEVING] or _may_meet(program, cursor, step, items[np.uint64(at)]):
            break
        at += frames[step, p.STRIDE]
    if at != frames[step, p.NEXT]:
        frames[step, p.NEXT] = at
        frames[step, p.CONFLICTS] |= program.sets[program.steps[step, p.SIEVE], p.SET_CAUSES]
