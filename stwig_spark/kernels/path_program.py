"""The arrays of a path search: its lists, its program, and its state between two pauses.

A pattern is a sequence of *legs*. Each leg starts at a vertex that is bound already, repeats its *steps* between a
least and a most number of edges, and ends at its far vertex. A plain edge is a leg that is taken once, and so is the
choice of a vertex to start from, whose one list has all the candidates. The search keeps a *frame* for the start of
each leg, and one for each edge that it has taken.
"""

from __future__ import annotations

from typing import NamedTuple

from stwig_spark.kernels.checks import Checks
from stwig_spark.kernels.compiler import Bytes, Flags, Ints, IntTable, Longs, LongTable, helper

NO_TIME, LATEST = -(2**63), 2**63 - 2  # the first is a null's
UNBOUNDED = 1 << 40  # edges
NONE = -1

# A leg. NEAR, FAR and EDGE are slots; LEAST and MOST count edges; the ceilings are places in `PathProgram.ceilings`.
NEAR, FAR, EDGE, FAR_IS_BOUND, FAR_ROLES, PICKS, FIRST_STEP, SIZE, LEAST, MOST = range(10)
TIMED, RISE, STEP_CEILING, FIRST_CEILING, STEP_CHECKS, PLANE, BLOCKS, NEEDS_FIRST, BUNDLES = range(10, 19)
COUNTS_TO_END, TRAVERSES, LEG_COLUMNS = range(19, 22)
ONCE, TWICE_IF_IT_RETURNS = 1, 2  # how a leg TRAVERSES, if it does
# A step. Its lists go by time, if the leg is TIMED; by far end and then time; and against the step, by time.
SCAN, PAIRS, BACK, BINDS_ROW, DRAWS_FORWARD, DRAWS_BACKWARD, GUIDE_SHIFT = range(7)
# A load fills a slot from a frame, which lies OFFSET beyond the start of one of the repetitions of its leg.
OF_LEG, SLOT, REPETITION, OFFSET, COLUMN = range(5)
CURRENT, BEFORE, OPENING, CLOSING = range(4)
# A leg's last checks, which range over the repetitions of OF_LEG, if any. A check's NEEDS is twice its group, and
# one more if it is skipped at the opening repetition.
AFTER_LEG, GROUP = 1, 2
# A negated edge, after AFTER_LEG.
NEGATED_LIST, NEGATED_NEAR, NEGATED_FAR = 0, 2, 3

# A frame. LEFT is how many more edges its leg may take, and AT and END are the entries that it has still to try.
VERTEX, ROW, TIME, LEG, STEPS, PHASE, LENGTH, STAGE, LEFT, LOW, AT, END, CEILING, MARKS, LIVE, LOGGED = range(16)
BUNDLE_START, BUNDLE_END, WEIGHTS_END, FRAME_COLUMNS = range(16, 20)
ARRIVED, ENDED, GOING = range(3)
# What a leg keeps while it is searched. BASE and LAST are its frames; the rest is for `reaching`.
BASE, LAST, TARGET, FLOOR, DEADLINE, EPOCH, HEAD, TAIL, LEVEL_END, LEVELS, CREDIT = range(11)
VISITS_FROM, VISITS_UP_TO, TRAVERSALS, STATE_COLUMNS = range(11, 15)  # for `traversals`
# The place.
DEPTH, FILLED, TRAILED, LOG_SIZE, WEIGHED, OVERFLOWED, MOST_LENGTH, FOUND_LENGTH, STOPS_AT_ONE = range(9)
GUIDE_BASE, SOURCE_STAMP, PLACE_COLUMNS = range(9, 12)
LIST, COUNT, MARK, PROBE = range(4)  # what becomes of the matches

_SCANNED = 8  # a list this short is not worth halving


class Lists(NamedTuple):
    """Vertex v's part of list i is `offsets[i, v]:offsets[i, v + 1]`. The lists that have times come first."""

    offsets: LongTable
    fars: Ints
    rows: Ints
    times: Longs
    earlier: Longs  # where edges are bundled, the time of the parallel edge before each


class PathProgram(NamedTuple):
    lists: Lists
    legs: LongTable
    steps: LongTable
    loads: LongTable
    last_checks: LongTable
    negations: LongTable
    checks: Checks
    ceilings: Longs  # per row, the latest time that may follow it
    roles: Longs  # per vertex
    marks: Bytes  # per row
    needed_marks: int  # a match's rows have all of these among them
    injective: bool
    distinct_rows: bool
    both_ways: bool  # some row can be taken from either end
    skips_repeats: bool  # a walk that takes one repetition twice is not a shortest one
    above_start: bool  # a ring starts at its least vertex
    one_for_each_end: bool
    all_leaving: int  # for `induced`, the list of all edges; and of all edges either way
    all_touching: int
    key: int  # the slot that a count goes by


class PathState(NamedTuple):
    place: Longs
    frames: LongTable
    legs: LongTable
    bound: Longs  # per slot, a vertex or a row
    taken: Ints  # per vertex, one more than the frame that has it
    used: Flags  # per row
    may_start: Flags  # per vertex, or empty for all
    reach: LongTable  # per plane and vertex
    queues: IntTable
    log: LongTable  # the blocks to undo
    weights: Longs
    closers: LongTable
    visits: LongTable  # per leg and vertex
    guide: Ints  # if not empty, the only entries to take, each at its own length
    shortest: Longs  # per end, its source's stamp plus the least length
    answered: Longs  # per end, its source's stamp


class Found(NamedTuple):
    """A column for each match. With a `trail`, the frames of each are laid end to end, and `starts` has its legs'."""

    slots: IntTable
    counts: Longs
    lengths: Longs
    marks: Bytes
    starts: LongTable
    trail: IntTable  # two rows: VERTEX and ROW
    marked: Flags  # per row


@helper
def first_from(values: Longs | Ints, start: int, end: int, least: int) -> int:
    while end - start > _SCANNED:
        middle = (start + end) >> 1
        if values[middle] < least:
            start = middle + 1
        else:
            end = middle
    while start < end and values[start] < least:
        start += 1
    return start


@helper
def between(lists: Lists, pairs: int, near: int, far: int) -> tuple[int, int]:
    """The entries from `near` to `far`, in a list that goes by far end."""
    end = lists.offsets[pairs, near + 1]
    start = first_from(lists.fars, lists.offsets[pairs, near], end, far)
    if start == end or lists.fars[start] != far:
        return start, start
    if start + 1 == end or lists.fars[start + 1] != far:
        return start, start + 1
    return start, first_from(lists.fars, start, end, far + 1)


@helper
def within(lists: Lists, start: int, end: int, low: int, high: int) -> tuple[int, int]:
    start = first_from(lists.times, start, end, low)
    if start == end or lists.times[end - 1] <= high:
        return start, end
    return start, first_from(lists.times, start, end, high + 1)


@helper
def is_admitted(program: PathProgram, leg: int, vertex: int) -> bool:
    wanted = program.legs[leg, FAR_ROLES]
    return wanted == 0 or program.roles[vertex] & wanted == wanted
