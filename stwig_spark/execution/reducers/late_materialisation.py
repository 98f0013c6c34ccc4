"""Late materialisation: a first pass over keys and compared columns marks the edges that are in some match.

Only those then travel with all their columns. An edge is known again by its ends and its time, so it needs no row
id, and rows that are alike in those are all fetched. The first pass may mark too many, but never too few.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import MARKING
from stwig_spark.planner.physical.slices import (
    NEVER,
    SAMPLED_EDGES,
    Profile,
    Slices,
    marked_columns,
    relaxed,
    slices_that_fit,
)
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Stage, Task
from stwig_spark.search.slice_searches import slice_searches
from stwig_spark.search.slices import EdgeRows, all_edges
from stwig_spark.sources.request import NULL_KEY, fingerprints
from stwig_spark.sources.source import MatchSource, NoRows
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, joined
from stwig_spark.storage.blocks.runtime_filters import KeySet


def marked_rows(
    query: Query, edges: EdgeRows, most: int, space: Workspace, number: int = 0, end: int = NEVER
) -> np.ndarray | None:
    """The positions of those edges. None if they are over `most`."""
    searches = slice_searches(relaxed(query), MARKING, edges, None, 0, space, number, end) if len(edges) else ()
    return searches[0].marked_rows(len(edges), most, space) if searches else NO_KEYS


def _mark_slice(query: Query, slices: Slices, most: int, task: Task) -> EdgeRows | None:
    """None if this slice has more than twice its share of `most`."""
    space, number = task.workspace(), task.partition
    edges = all_edges(task.shuffle_input, space)
    task.shuffle_input.clear()
    rows = marked_rows(query, edges, 2 * most // max(len(slices), 2), space, number, slices.owned_before(number))
    return None if rows is None else EdgeRows(edges.sources[rows], edges.targets[rows], edges.times[rows], NO_KEYS)


def mark_edges(source: MatchSource, bindings: Bindings) -> Bindings:
    """It gives up if a slice has too many marks for the driver to pass on."""
    query, trace, known = source.query, source.trace, source.statistics(bindings)
    slices = slices_that_fit(query, source.profile(bindings), known.key_bytes, source.budget)
    keys_only = replace(source.requests(bindings)[0], columns=marked_columns(query), serials=False)
    step = partial(_mark_slice, query, slices, source.tuning.binding_keys)
    stage = Stage(step, len(slices), senders=source.scan([keys_only], slices).senders)
    with trace.timed(name := "mark the edges of the matches"):
        pieces = source.runtime.collect(name, stage)
    if any(piece is None for piece in pieces):
        trace.note(late_fetch="none, since too many edges are in matches")
        return bindings
    sources, targets, times = map(joined, zip(*((piece.sources, piece.targets, piece.times) for piece in pieces)))
    trace.amend(results=len(times))
    trace.note(late_fetch=f"{len(times):,} edges")
    if not len(times):
        raise NoRows
    marked, null = times if source.marks_times else np.zeros_like(times), np.full_like(times, NULL_KEY)
    # A table's null end has another key in each pass, and is known again by having none.
    pairs = [(sources, targets), *([(null, targets), (sources, null)] if source.renames_null_ends else [])]
    marks = KeySet(distinct(joined(fingerprints(*pair, marked) for pair in pairs)))
    profile = Profile.of_sample(len(times), np.sort(times)[:: max(1, len(times) // SAMPLED_EDGES)])
    ends = dict.fromkeys(range(len(query.vertices)), distinct(joined([sources, targets])))
    return source.narrow(replace(bindings, marks=marks, profile=profile), ends)
