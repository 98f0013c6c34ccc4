"""Slices: overlapping ranges of a window's column, each of which can be searched by itself."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stwig_spark import limits
from stwig_spark.budget import Budget
from stwig_spark.planner.physical.query import TIMELESS, Operand, Query
from stwig_spark.planner.physical.sinks import MARKING, Output, Sink
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import NO_KEYS, rows_by_groups

NEVER = 2**63 - 1
KEY_BYTES = 24  # an edge's two keys and its time
SAMPLED_EDGES = 1 << 15
# A set of a pattern's vertices and edges is one 64-bit word, and so are the roles of an edge.
MOST_EDGES = 30
# Measured at the peak of a search: an edge's keys, ranks and share of the vertices; and its three list entries.
_BYTES_PER_EDGE, _BYTES_PER_LISTING = 72, 56


class Profile(NamedTuple):
    """How many edges take part, and the times of an even sample of them, sorted."""

    edges: int
    times: np.ndarray
    timeless: int = 0  # among those edges; they are not in the sample

    @staticmethod
    def of_sample(edges: int, times: np.ndarray) -> Profile:
        timed = np.sort(times[times != TIMELESS])
        return Profile(edges, timed, edges * (len(times) - len(timed)) // max(len(times), 1))


def obstacle_to_walking(query: Query) -> str | None:
    """Why the pattern cannot be matched edge by edge from its own edges alone, if it cannot."""
    has_negation = query.absent or len(query.positive_edges) < len(query.edges)
    if has_negation or any(test.negated_edges for test in query.vertices):
        return "a negation, or `induced`, must see the whole table"
    if query.paths:
        sees_all = query.paths.mode == "induced" or query.paths.chooses or not query.paths.is_held_by_edges
        return "a selector, `induced`, or a vertex with no edge must see the whole table" if sees_all else None
    if query.delta_filter is not None:
        return "new_edges reads only what lies near the new edges"
    if not query.edges or len(query.components) > 1:
        return "the pattern is not held together by edges"
    return f"the pattern has over {MOST_EDGES} edges" if len(query.edges) > MOST_EDGES else None


def obstacle_to_slicing(query: Query) -> str | None:
    timeless = query.window.timeless if query.window else ()
    if any(edge.element is None and edge.number not in timeless for edge in query.positive_edges):
        return "an unnamed edge may lie anywhere in the table"
    no_window = None if query.window else "`where` does not keep all the named edges within a window"
    return obstacle_to_walking(query) or no_window


def walked_columns(query: Query, sink: Sink) -> dict[int, set[int]]:
    """Per element, the columns that the walk or its sink reads. The window's travels by itself."""
    settled = query.window.settled if query.window else frozenset()
    compared = [side for test in query.comparisons if test not in settled for side in (test.left, test.right)]
    uses: list[Operand | Output] = [
        *compared,
        *(operand for bound in query.bounds for operand in bound.operands),
        *sink.outputs,
    ]
    found: dict[int, set[int]] = {}
    for use in uses:
        if use.column >= 0:
            found.setdefault(use.element, set()).add(use.column)
    return found


def columns_of_side(query: Query, sink: Sink, side: Side) -> tuple[int, ...]:
    """Those of `walked_columns` that any vertex reads, or else any edge."""
    read = walked_columns(query, sink).items()
    return tuple(sorted({at for element, columns in read if query.side_of(element) is side for at in columns}))


def relaxed(query: Query) -> Query:
    """For the search that marks edges: without what needs a vertex's row or its true id."""

    def on_edges(operands: Sequence[Operand]) -> bool:
        return all(operand.element >= len(query.vertices) for operand in operands)

    comparisons = tuple(test for test in query.comparisons if on_edges([test.left, test.right]))
    bounds = tuple(bound for bound in query.bounds if on_edges(bound.operands))
    paths = query.paths and replace(query.paths, starts_least=False)
    window = query.window and replace(query.window, anchor=None)
    return replace(query, comparisons=comparisons, bounds=bounds, unique=False, paths=paths, window=window)


def _edges_that_fit(query: Query, task_memory: int, row_bytes: float) -> int:
    """An edge's columns are there twice while its pieces are joined. No row is both a timed and a timeless edge."""
    assert query.window
    kinds = {
        (edge.number in query.window.timeless, edge.test, query.vertices[edge.source], query.vertices[edge.target])
        for edge in query.edges
    }
    relations = max(Counter(is_timeless for is_timeless, *_ in kinds).values())
    return max(1, int(task_memory // (_BYTES_PER_EDGE + _BYTES_PER_LISTING * min(relations, 3) + 2 * row_bytes)))


class Owned(NamedTuple):
    """A slice's number, and the cuts before it and after it."""

    number: int = 0
    start: int = -NEVER
    end: int = NEVER


@dataclass(frozen=True)
class Slices:
    """A slice owns the matches whose earliest edge lies between its cut and the next, so it holds `width` more."""

    cuts: np.ndarray
    width: int
    largest: int = 0  # edges, as estimated

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def owned(self, number: int) -> Owned:
        start, end = (
            self.cuts[number - 1] if number else -NEVER,
            self.cuts[number] if number < len(self.cuts) else NEVER,
        )
        return Owned(number, int(start), int(end))

    def holders(self, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each slice with the positions of the times that it holds. All hold `TIMELESS`.

        >>> [(number, rows.tolist()) for number, rows in Slices(np.array([10]), 3).holders(np.array([9, 12, 13]))]
        [(0, [0, 1]), (1, [1, 2])]
        """
        first, last = (np.searchsorted(self.cuts, moments, "right") for moments in (times - self.width, times))
        first[times == TIMELESS] = 0
        return rows_by_groups(first, last, len(self))


ONE_SLICE = Slices(NO_KEYS, 0)


def slices_that_fit(query: Query, profile: Profile, row_bytes: float, budget: Budget) -> Slices:
    assert query.window
    return cut_slices(profile, query.window.width, _edges_that_fit(query, budget.task, row_bytes), budget.cores)


def cut_slices(profile: Profile, width: int, most_edges: int, cores: int) -> Slices:
    """Slices of about equal size that keep the cores busy, and that hold `most_edges` at most where the window allows.

    A slice owns at least half of what its window and the timeless edges add, which keeps the whole cost linear.
    """
    times = profile.times
    if not len(times):
        return Slices(times, width)
    weight, most_edges = max(profile.edges - profile.timeless, 1) / len(times), max(most_edges - profile.timeless, 0)
    reach = np.searchsorted(times, times + width, "right")  # past the last sample that one's window holds

    def cut(count: int) -> list[int]:
        share, starts = -(-len(times) // count), [0]
        while starts[-1] < len(times):
            start = starts[-1]
            fitting = int(np.searchsorted(reach, start + most_edges / weight, "right"))
            least = (
                start
                + max(int(reach[start] - start + profile.timeless / weight) // 2, len(times) // limits.PARTITIONS)
                + 1
            )
            end = min(max(fitting, least), start + share, len(times))
            starts.append(int(np.searchsorted(times, times[end - 1], "right")))
        return starts

    starts = cut(cores)
    starts = cut(-(-(len(starts) - 1) // cores) * cores)
    largest = max(reach[end - 1] - start for start, end in pairwise(starts))
    return Slices(times[starts[1:-1]], width, int(largest * weight) + profile.timeless)


def marked_columns(query: Query) -> tuple[int, ...]:
    return columns_of_side(relaxed(query), MARKING, Side.EDGE)
