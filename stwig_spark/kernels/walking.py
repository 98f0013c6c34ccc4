"""Matching a pattern edge by edge, over edges in time order (after Mackey et al., IEEE Big Data 2018).

Each step looks at every unbound pattern edge that touches a bound vertex, finds by binary search the data edges that
lie in what is left of its window, and goes on with the one that has fewest. So a hub costs what its window holds,
and is passed by if another edge has less to try.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from stwig_spark.kernels.checks import NEEDS, Checks, compares, keeps_bound
from stwig_spark.kernels.compiler import Flags, Ints, IntTable, Longs, LongTable, helper, kernel
from stwig_spark.kernels.prefetching import prefetch

LEAVING, ARRIVING, BETWEEN = range(3)  # a relation's lists: by source; by target; by source and then target
TIME, FAR_AND_ROW = range(2)  # an entry
SOURCE, TARGET, SLOT, RELATION, LEAST = range(5)  # a pattern edge; it needs `LEAST` candidates beside the first edge
EDGE, WAY, AT, END, BOUND, EARLIEST = range(6)  # a level
DEPTH, NEAR, UNMATCHED, FOUND = range(4)  # the place; `UNMATCHED` has the slots of a start that is in no match yet
LIST, COUNT, MARK = range(3)  # what becomes of the matches
_ROW = 0xFFFFFFFF
_NEVER = 2**63 - 1
_AHEAD = 12  # entries; so many cover the wait for memory


class TimedEdges(NamedTuple):
    """Vertex v's list is `entries[offsets[r, way, v]:offsets[r, way, v + 1]]`, in time order.

    A `BETWEEN` list is the `LEAVING` one again, `shifts[r]` further on, and sorted by target and then time.
    """

    offsets: LongTable  # row 2 r + way
    shifts: Longs
    entries: LongTable


class Walk(NamedTuple):
    """A slot is a pattern vertex or, after those, a pattern edge. A set of slots is a bit mask."""

    edges: LongTable
    gaps: LongTable
    vertices: int
    injective: bool
    owned_before: int  # only a match with an edge before this time is given
    first_start: int  # the times that the first edge may have
    last_start: int
    keeps_unmatched: bool  # a first edge that is in no match is given once, with -1 in all other slots
    checks: Checks


class Progress(NamedTuple):
    place: Longs
    levels: LongTable  # a row for each depth; the first says which edge the walk starts from
    lows: LongTable  # per depth and pattern edge, what is left of its window
    highs: LongTable
    bound: Longs  # per slot, a vertex or a row
    binders: Longs  # per pattern vertex, the row that bound it
    may_start: Flags  # per data vertex, or empty for all


@kernel
def fill_lists(nears: Ints, fars: Ints, times: Longs, rows: Ints, offsets: Longs, entries: LongTable) -> None:
    """A stable counting sort by `nears`. `offsets` starts as the place in `entries` and then zeros.

    >>> offsets, entries = np.zeros(3, np.int64), np.zeros((3, 2), np.int64)
    >>> fill_lists(np.int32([1, 0, 1]), np.int32([0, 0, 0]), np.int64([5, 6, 7]), np.int32([0, 1, 2]), offsets, entries)
    >>> offsets.tolist(), entries.tolist()
    ([0, 1, 3], [[6, 1], [5, 0], [7, 2]])
    """
    for near in nears:
        offsets[near] += 1
    for vertex in range(1, len(offsets)):
        offsets[vertex] += offsets[vertex - 1]
    for edge in range(len(nears) - 1, -1, -1):
        if edge >= 2 * _AHEAD:
            prefetch(offsets, nears[edge - 2 * _AHEAD])
            prefetch(entries, 2 * offsets[nears[edge - _AHEAD]] - 1)
        at = offsets[nears[edge]] - 1
        offsets[nears[edge]] = at
        entries[at, TIME], entries[at, FAR_AND_ROW] = times[edge], fars[edge] << 32 | rows[edge]


@kernel
def fill_pairs(arriving: Longs, cursors: Longs, entries: LongTable) -> None:
    """Deal the `ARRIVING` lists out by source, each source's from its cursor on. That sorts by target and then time.

    >>> entries = np.int64([[9, 1 << 32], [5, 1 << 32 | 1], [0, 0], [0, 0]])
    >>> fill_pairs(np.int64([0, 1, 2]), np.int64([2, 2]), entries)
    >>> entries[2:, TIME].tolist(), (entries[2:, FAR_AND_ROW] >> 32).tolist()
    ([9, 5], [0, 1])
    """
    for target in range(len(arriving) - 1):
        for entry in range(arriving[target], arriving[target + 1]):
            if entry + 2 * _AHEAD < arriving[-1]:
                prefetch(cursors, entries[entry + 2 * _AHEAD, FAR_AND_ROW] >> 32)
                prefetch(entries, 2 * cursors[entries[entry + _AHEAD, FAR_AND_ROW] >> 32])
            source = entries[entry, FAR_AND_ROW] >> 32
            at = cursors[source]
            cursors[source] = at + 1
            entries[at, TIME] = entries[entry, TIME]
            entries[at, FAR_AND_ROW] = target << 32 | entries[entry, FAR_AND_ROW] & _ROW


@helper
def _first_from(entries: LongTable, column: int, start: int, end: int, least: int) -> int:
    """With no branch that depends on the entries, since none could be predicted."""
    size = end - start
    while size > 1:
        half = size >> 1
        start += half * (entries[np.uint64(start + half - 1), column] < least)
        size -= half
    return start + (entries[np.uint64(start), column] < least) if size else start


@helper
def _candidates(graph: TimedEdges, relation: int, way: int, near: int, far: int, low: int, high: int) -> Any:
    offsets, entries = 2 * relation + (way == ARRIVING), graph.entries
    start, end = graph.offsets[offsets, near], graph.offsets[offsets, near + 1]
    if way == BETWEEN:
        start, end = start + graph.shifts[relation], end + graph.shifts[relation]
        start = _first_from(entries, FAR_AND_ROW, start, end, far << 32)
        if start == end or entries[start, FAR_AND_ROW] >> 32 != far:
            return start, start
        end = _first_from(entries, FAR_AND_ROW, start, end, far + 1 << 32)
    start = _first_from(entries, TIME, start, end, low)
    if start == end or entries[start, TIME] > high:
        return start, start
    return start, _first_from(entries, TIME, start, end, high + 1)


@helper
def _descend(graph: TimedEdges, walk: Walk, progress: Progress, depth: int, time: int, bound: int) -> bool:
    """Make the next level from the unbound edge with the fewest candidates. False if one has too few."""
    levels, edges, last = progress.levels, walk.edges, progress.levels[depth, EDGE]
    fewest = _NEVER
    for edge in range(len(edges)):
        if bound >> edges[edge, SLOT] & 1:
            continue
        low = max(progress.lows[depth, edge], time - walk.gaps[edge, last])
        high = min(progress.highs[depth, edge], time + walk.gaps[last, edge])
        progress.lows[depth + 1, edge], progress.highs[depth + 1, edge] = low, high
        source, target = edges[edge, SOURCE], edges[edge, TARGET]
        has_source, has_target = bound >> source & 1, bound >> target & 1
        if has_source or has_target:
            way = ARRIVING if not has_source else BETWEEN if has_target else LEAVING
            near = progress.bound[source if has_source else target]
            start, end = _candidates(graph, edges[edge, RELATION], way, near, progress.bound[target], low, high)
            if end - start < (1 if depth else edges[edge, LEAST]):
                return False
            if end - start < fewest:
                fewest = end - start
                levels[depth + 1, EDGE], levels[depth + 1, WAY] = edge, way
                levels[depth + 1, AT], levels[depth + 1, END] = start, end
    levels[depth + 1, BOUND], levels[depth + 1, EARLIEST] = bound, min(time, levels[depth, EARLIEST])
    return True


@helper
def _passes(walk: Walk, bound: Longs, before: int, now: int) -> bool:
    """The tests whose last slot has just been bound."""
    for index in range(len(walk.checks.comparisons)):
        needs = walk.checks.comparisons[index, NEEDS]
        if needs & now == needs and needs & before != needs and not compares(walk.checks, bound, index):
            return False
    for index in range(len(walk.checks.bounds)):
        needs = walk.checks.bounds[index, NEEDS]
        if needs & now == needs and needs & before != needs and not keeps_bound(walk.checks, bound, index):
            return False
    return True


@helper
def _is_taken(walk: Walk, progress: Progress, before: int, vertex: int, row: int, marks: Flags) -> bool:
    """Whether another slot has the vertex. With `marks`, two rows that seem to share it are both marked, since
    keys that are hashes may only make it seem so."""
    for other in range(walk.vertices):
        if before >> other & 1 and progress.bound[other] == vertex:
            if len(marks):
                for slot in range(walk.vertices, len(progress.bound)):
                    if before >> slot & 1 and progress.bound[slot] == row:
                        return True
                marks[row] = marks[progress.binders[other]] = True
            return True
    return False


@helper
def _is_tested_last(walk: Walk, slot: int) -> bool:
    for index in range(len(walk.checks.comparisons)):
        if walk.checks.comparisons[index, NEEDS] >> slot & 1:
            return True
    return len(walk.checks.bounds) > 0


@helper
def _prefetch_lists(graph: TimedEdges, walk: Walk, first: int, at: int) -> None:
    """Those at the far ends of the next starts: where they lie, and for nearer starts the lists themselves."""
    vertex, vertices = walk.edges[first, TARGET], graph.offsets.shape[1]
    later, soon = graph.entries[at + 2 * _AHEAD, FAR_AND_ROW] >> 32, graph.entries[at + _AHEAD, FAR_AND_ROW] >> 32
    for edge in range(len(walk.edges)):
        if edge != first and vertex in (walk.edges[edge, SOURCE], walk.edges[edge, TARGET]):
            lists = 2 * walk.edges[edge, RELATION] + (walk.edges[edge, SOURCE] != vertex)
            prefetch(graph.offsets, lists * vertices + later)
            prefetch(graph.entries, 2 * graph.offsets[lists, soon])


@kernel
def walk_edges(
    graph: TimedEdges, walk: Walk, progress: Progress, purpose: int, moves: int, out: IntTable, marks: Flags
) -> int:
    """Go on for about so many moves, or until `out` is full. Returns how many of its columns were filled.

    `LIST` writes each match's slots to a column of `out`, `COUNT` adds to `place[FOUND]`, and `MARK` flags the
    matches' rows. The walk has ended when `place[DEPTH]` is negative. `search.walking` has an example.
    """
    levels, bound, edges, entries = progress.levels, progress.bound, walk.edges, graph.entries
    depth, near, filled, deepest = progress.place[DEPTH], progress.place[NEAR], 0, len(edges) - 1
    while depth >= 0 and moves > 0 and filled < out.shape[1]:
        if depth == 0 and progress.place[UNMATCHED]:
            if purpose == LIST:
                for each in range(len(bound)):
                    out[each, filled] = bound[each] if progress.place[UNMATCHED] >> each & 1 else -1
                filled += 1
            progress.place[FOUND] += 1
            progress.place[UNMATCHED] = 0
            continue
        at = levels[depth, AT]
        if at == levels[depth, END]:
            depth -= 1
            continue
        edge, way, before = levels[depth, EDGE], levels[depth, WAY], levels[depth, BOUND]
        slot, is_owned = edges[edge, SLOT], levels[depth, EARLIEST] < walk.owned_before
        moves -= 1
        # Parallel edges that close the pattern are counted by where their window begins and ends.
        if purpose == COUNT and depth == deepest and way == BETWEEN and is_owned and not _is_tested_last(walk, slot):
            progress.place[FOUND] += levels[depth, END] - at
            progress.place[UNMATCHED] = 0
            depth -= 1
            continue
        levels[depth, AT] = at + 1
        time, far, row = entries[at, TIME], entries[at, FAR_AND_ROW] >> 32, entries[at, FAR_AND_ROW] & _ROW
        now = before
        if depth == 0:
            while graph.offsets[2 * edges[edge, RELATION], near + 1] <= at:
                near += 1
            if at + 2 * _AHEAD < levels[0, END]:
                _prefetch_lists(graph, walk, edge, at)
            if not walk.first_start <= time <= walk.last_start:
                continue
            if len(progress.may_start) and not progress.may_start[near]:
                continue
            bound[edges[edge, SOURCE]], progress.binders[edges[edge, SOURCE]] = near, row
            now |= 1 << edges[edge, SOURCE]
        if way != BETWEEN:
            if walk.injective and _is_taken(walk, progress, now, far, row, marks):
                continue
            vertex = edges[edge, TARGET if way == LEAVING else SOURCE]
            bound[vertex], progress.binders[vertex] = far, row
            now |= 1 << vertex
        bound[slot] = row
        now |= 1 << slot
        if depth == 0 and walk.keeps_unmatched:
            progress.place[UNMATCHED] = now
        if not _passes(walk, bound, before, now):
            continue
        if depth < deepest:
            depth += _descend(graph, walk, progress, depth, time, now)
        elif is_owned or time < walk.owned_before:
            progress.place[FOUND] += 1
            progress.place[UNMATCHED] = 0
            if purpose == LIST:
                for each in range(len(bound)):
                    out[each, filled] = bound[each]
                filled += 1
            elif purpose == MARK:
                for each in range(len(edges)):
                    marks[bound[edges[each, SLOT]]] = True
    progress.place[DEPTH], progress.place[NEAR] = depth, near
    return filled
