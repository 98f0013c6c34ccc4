"""A compiled search, which the listing and the counting kernel interpret, and the state that lets them pause.

The algorithm is Generic Join. A program is a tree of *steps*. Each binds one element of the pattern: a vertex,
taken from a candidate *set*, or a named edge. Once a step has bound its vertex, the sets that depend on it are
computed; if one is too small, the branch has failed. Siblings are independent, so their counts multiply.

For the triangle `(a)-->(b)-->(c)-->(a)`, with adjacency 0 for outgoing edges and 1 for incoming ones:

    step 0 binds a to a start row    then  set 0 = NEIGHBOURS of step 0 in adjacency 0
                                           set 1 = NEIGHBOURS of step 0 in adjacency 1
    step 1 binds b in set 0          then  set 2 = set 1 WITH the neighbours of step 1 in adjacency 0
    step 2 binds c in set 2

Vertices are ranks, from 0. Every neighbour list and every set is sorted, and a set is a range of either
`Program.targets` or `Cursor.scratch`.

A step that finds nothing has a *conflict set*: a bit for each earlier step whose binding had a part in that. A step
outside it cannot mend the failure, so its other candidates are skipped (conflict-directed backjumping).
"""

from __future__ import annotations

from typing import NamedTuple

from stwig_spark.kernels.compiler import Bytes, ByteTable, Flags, Ints, IntTable, Longs, LongTable, Reals

# Kinds of step. GIVEN reads a column of the start rows; a TAIL counts several last vertices at once.
GIVEN, VERTEX, EDGE, TAIL = range(4)

# Columns of `steps`. Each `*_START`, `*_END` pair is a range in the table or in the `lists` of that name.
(
    KIND,
    SOURCE,  # the start column, the set, or an edge's adjacency
    FROM_STEP,  # the ends of an edge
    TO_STEP,
    SETS_START,
    SETS_END,
    CHECKS_START,
    CHECKS_END,
    GROUPS_START,
    GROUPS_END,
    CONTEXT_START,  # the earlier steps by which the subtree's count, or the list of survivors, is looked up
    CONTEXT_END,
    MEMOISED,
    CONTEXT_BITS,
    PARENT,
    CHILD,
    SIBLING,
    CAUSES,  # bits of the steps that decide its candidates and its checks
    SHORTCUT,  # how it can be counted together with all that is below it
    NOGOOD_CACHE,  # unless negative, which of the cursor's lists of survivors are its own
    LASTING,  # bits of the steps that such a list may rely on
    SIEVE,  # unless negative, a set WITH its vertex's neighbours, which `kernels.lookahead` tries first
    SIEVED,  # the earlier set that this one cuts
    SIEVES_ABOVE,  # whether it keeps only what is above its vertex
    KEPT,  # whether a count is made for each of its candidates, and whether it is the last such step
    STEP_COLUMNS,
) = range(26)
COUNTED, ON_THE_WAY, LAST_KEPT = range(3)
SIEVE_SIZE = 4096
NO_SHORTCUT, WEDGE, PENDANT = range(3)
LAST_BIT = 62  # later steps share it

# Kinds of set: a vertex's neighbours, or an earlier set cut by a bound, by a vertex's neighbours, to those to which
# it has an edge that passes a check, or at the end of the tier after a vertex's own.
FIXED, NEIGHBOURS, ABOVE, BELOW, WITH, WITHOUT, PASSING, TO_NEXT_TIER = range(8)
RANGES = (ABOVE, BELOW, TO_NEXT_TIER)

# Columns of `sets`.
(
    OPERATION,
    INPUT,
    ADJACENCY,
    STEP,
    CHECK,
    FLOOR,  # the least rank that ABOVE keeps
    BASE,  # the nearest set that is not merely a range of another
    PLACE,  # its scratch
    SET_CAUSES,
    INTERSECTION_CACHE,
    DEMAND,  # how many later vertices each need a member of their own
    SET_COLUMNS,
) = range(12)
# A set that is cut by the same vertex again and again keeps its results in this much more scratch.
# Its INTERSECTION_CACHE, unless negative, says where they are.
CACHED_MEMBERS, CACHE_ROWS = 1 << 15, 1 << 12

# Columns of `groups`: tail vertices that share a set, and the earlier steps that they must differ from.
GROUP_SET, GROUP_SIZE, DIFFERENT_START, DIFFERENT_END, GROUP_COLUMNS = range(5)

# Columns of `checks`. ACCEPTS has a bit for each of less, equal and greater.
LEFT_STEP, LEFT_VALUES, RIGHT_STEP, RIGHT_VALUES, ARITHMETIC, ACCEPTS, CHECK_COLUMNS = range(7)
EXACT, REAL, REAL_DIFFERENCE = range(3)
LESS, EQUAL, GREATER = 1, 2, 4

# Columns of `Cursor.frames` (one row per step) and of `Cursor.spans` (one per set), and `Cursor.place`.
NEXT, END, STRIDE, TOTAL, PRODUCT, CONFLICTS, LIST_ROW, LISTS_FILLED, IS_SIEVING, STAMP, FRAME_COLUMNS = range(11)
FIRST, LAST, IN_SCRATCH, MARKED, VERSION, SEARCHED, CACHE_VERSION, CACHED, SPAN_COLUMNS = range(9)
# WORK is all that the search has done, in units of about one neighbour scanned. It stands in for a clock.
AT_START, AT_STEP, WORK, FILLED, PLACE_COLUMNS = range(5)
# The columns after FIRST and LAST, in `Cursor.intersections` and in `Cursor.survivor_lists`.
CUT_BY, INPUT_VERSION, FILLING, INTERSECTION_COLUMNS = range(2, 6)
RELIES_ON, SURVIVOR_COLUMNS = range(2, 4)


class Program(NamedTuple):
    steps: LongTable
    sets: LongTable
    groups: LongTable
    checks: LongTable
    constants: Reals  # per check
    lists: Longs
    offsets: LongTable  # adjacency a gives vertex v the neighbours `targets[offsets[a, v]:offsets[a, v + 1]]`
    targets: Ints
    slots: Ints  # beside `targets`, for named edges: the edge's row
    values: Longs  # operands of checks, per vertex or edge row
    reals: Reals  # the same bytes
    missing: Flags
    class_ends: Ints  # unless it is empty, vertex v stands for `v:class_ends[v]` in a count
    tier_ends: Ints  # where each range of ranks ends, if a match must use them all but the first
    elements: int
    injective: bool


class Starts(NamedTuple):
    """Rows for the GIVEN steps. Row i takes every `slices[i, 1]`th candidate of step 1, from `slices[i, 0]`."""

    rows: IntTable
    slices: IntTable


class Cursor(NamedTuple):
    place: Longs
    frames: LongTable  # per step, the candidates left (NEXT to END) and the count so far (TOTAL)
    bound: Longs  # per step, or -1
    spans: LongTable  # per set, where its members are
    scratch: Ints
    intersections: LongTable  # per intersection cache, CACHE_ROWS ranges of `scratch`
    marks: ByteTable  # a bit per set and vertex
    sieves: IntTable  # per step, SIEVE_SIZE stamps
    used: Flags  # per vertex, whether a step holds it; only in an injective search
    users: Bytes  # the bit of the step that has used a vertex
    survivors: IntTable  # per nogood cache, its lists, each after the earlier steps' bindings
    survivor_lists: LongTable  # per nogood cache, a power of two of rows
