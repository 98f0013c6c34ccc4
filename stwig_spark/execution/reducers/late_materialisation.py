"""The late fetch: a first pass over keys and compared columns marks the edges that are in some match.

Only those then travel with all their columns. An edge is known again by its ends and its time, so it needs no row
id, and rows that are alike in those are all fetched. The first pass may mark too many, but never too few.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stwig_spark.planner.physical.query import Operand, Query
from stwig_spark.planner.physical.sinks import MARKING, Sink
from stwig_spark.planner.physical.slices import Profile, Slices
from stwig_spark.planner.physical.trace import Trace
from stwig_spark.runtime.stages import Intake, Runtime, Stage, Task
from stwig_spark.search.slice_searches import slice_searches
from stwig_spark.search.slices import EdgeRows, all_edges
from stwig_spark.settings import Tuning
from stwig_spark.sources.built.source import NoRows
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, joined

KEY_BYTES = 24  # an edge's two keys and its time
SAMPLED_EDGES = 1 << 15


class Marks(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    times: np.ndarray

    @property
    def fingerprints(self) -> np.ndarray:
        return fingerprints(*self)

    @property
    def keys(self) -> np.ndarray:
        return distinct(joined([self.sources, self.targets]))


def fingerprints(sources: np.ndarray, targets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Edges that share one are fetched together, which does no harm. `lazy.spark_scan` makes the same in SQL."""
    return sources ^ targets << 21 ^ targets >> 43 ^ times << 42 ^ times >> 22


def marking_pays(query: Query, sink: Sink, edges: int, key_bytes: float, row_bytes: float, tuning: Tuning) -> bool:
    """Under a limit the search itself stops early, which marking cannot. Most edges are in a tree that is grouped."""
    if sink.kept is not None and not query.paths and len(query.edges) < len(query.vertices):
        return False
    return sink.limit is None and edges >= tuning.marked_edges and row_bytes > tuning.marking_gain * key_bytes


def relaxed(query: Query) -> Query:
    """Without what needs a vertex's row or its true id."""

    def on_edges(operands: Sequence[Operand]) -> bool:
        return all(operand.element >= len(query.vertices) for operand in operands)

    comparisons = tuple(test for test in query.comparisons if on_edges([test.left, test.right]))
    bounds = tuple(bound for bound in query.bounds if on_edges(bound.operands))
    paths = query.paths and replace(query.paths, starts_least=False)
    return replace(query, comparisons=comparisons, bounds=bounds, unique=False, paths=paths)


def _mark_slice(query: Query, slices: Slices, most: int, task: Task) -> Marks | None:
    """None if this slice has more than twice its share of `most`."""
    space, number = task.workspace(), task.partition
    edges = all_edges([piece for piece in task.shuffle_input if isinstance(piece, EdgeRows)], space)
    task.shuffle_input.clear()
    searches = slice_searches(query, MARKING, edges, None, 0, space, number, slices.owned_before(number))
    rows = searches[0].marked_rows(len(edges), 2 * most // max(len(slices), 2), space) if searches else NO_KEYS
    return None if rows is None else Marks(edges.sources[rows], edges.targets[rows], edges.times[rows])


def find_marks(runtime: Runtime, trace: Trace, query: Query, slices: Slices, keys: Stage | Intake) -> Marks | None:
    """Search what `keys` sends to the slices.

    Gives None if a slice has too many marks for the driver to pass on. Raises `NoRows` if there are none.
    """
    step = partial(_mark_slice, relaxed(query), slices, runtime.settings.tuning.binding_keys)
    stage = Stage(step, len(slices), senders=(keys,))
    with trace.timed("mark the edges of the matches"):
        pieces = runtime.collect("mark the edges of the matches", stage)
    if any(piece is None for piece in pieces):
        trace.note(late_fetch="none, since too many edges are in matches")
        return None
    marks = Marks(*map(joined, zip(*pieces)))
    trace.amend(results=len(marks.times))
    trace.note(late_fetch=f"{len(marks.times):,} edges")
    if not len(marks.times):
        raise NoRows
    return marks


def profile_of(marks: Marks) -> Profile:
    return Profile(len(marks.times), np.sort(marks.times)[:: max(1, len(marks.times) // SAMPLED_EDGES)])
