"""Late materialisation: a first pass over keys and compared columns marks the edges that are in some match.

Only those then travel with all their columns. An edge is known again by its ends and its time, so it needs no row
id, and rows that are alike in those are all fetched. The first pass may mark too many, but never too few.

Where only a pattern's core has a window, that alone is marked, and the rest is read at the marked edges' ends.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings, Marks
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import MARKING
from stwig_spark.planner.physical.slices import SAMPLED_EDGES, Owned, Profile, Slices, relaxed, slices_that_fit
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Stage, Task
from stwig_spark.search.slice_searches import slice_searches
from stwig_spark.search.slices import EdgeRows, all_edges
from stwig_spark.sources.request import NULL_KEY, ScanRequest, fingerprints
from stwig_spark.sources.source import MatchSource, NoRows
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, joined, union_of
from stwig_spark.storage.blocks.runtime_filters import KeySet


def marked_rows(query: Query, edges: EdgeRows, most: int, space: Workspace, owned: Owned) -> np.ndarray | None:
    """The positions of those edges. None if they are over `most`."""
    searches = slice_searches(relaxed(query), MARKING, edges, None, 0, space, owned) if len(edges) else ()
    found = union_of([search.marked_rows(len(edges), most, space) for search in searches])
    return found if found is not None and len(found) <= most else None


def _marked_among(query: Query, pieces: list[EdgeRows], most: int, space: Workspace, owned: Owned) -> EdgeRows | None:
    """It empties `pieces`."""
    edges = all_edges(pieces, space)
    pieces.clear()
    rows = marked_rows(query, edges, most, space, owned)
    return None if rows is None else EdgeRows(edges.sources[rows], edges.targets[rows], edges.times[rows], NO_KEYS)


def _mark_slice(query: Query, slices: Slices, most: int, task: Task) -> EdgeRows | None:
    """None if this slice has more than twice its share of `most`."""
    share = 2 * most // max(len(slices), 2)
    return _marked_among(query, task.shuffle_input, share, task.workspace(), slices.owned(task.partition))


def _marked(source: MatchSource, request: ScanRequest) -> list[EdgeRows | None]:
    query, known, bindings = source.query.core or source.query, source.statistics(request.bindings), request.bindings
    most, profile = source.tuning.binding_keys, source.profile(bindings)
    if source.query.core and profile.edges * known.key_bytes < request.most_bytes:
        (pieces,) = source.gather([request])
        if pieces is not None:
            return [
                _marked_among(query, list(pieces), most, DriverRuntime(source.runtime.settings).workspace(), Owned())
            ]
    slices = slices_that_fit(query, profile, known.key_bytes, source.budget)
    stage = Stage(
        partial(_mark_slice, query, slices, most), len(slices), senders=source.scan([request], slices).senders
    )
    with source.trace.timed(name := "mark the edges of the matches"):
        return source.runtime.collect(name, stage)


def mark_edges(source: MatchSource, bindings: Bindings) -> Bindings:
    """Of the query, or else of its core. It gives up if a slice has too many marks for the driver to pass on."""
    query, trace = source.query.core or source.query, source.trace
    request = replace(source.timed_request, bindings=bindings, most_bytes=source.budget.driver_table_rows)
    found = _marked(source, request)
    if len(pieces := [piece for piece in found if piece is not None]) < len(found):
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
    prints = KeySet(distinct(joined(fingerprints(*pair, marked) for pair in pairs)))
    ends = KeySet(distinct(joined(keys for pair in pairs for keys in pair)))
    window = query.window if source.marks_times else None
    bindings = replace(
        bindings, marks=Marks(sum(request.conditions.values()), prints, window, KeySet(distinct(marked)), ends)
    )
    if not source.query.core:
        sample = np.sort(times)[:: max(1, len(times) // SAMPLED_EDGES)]
        bindings = replace(bindings, profile=Profile.of_sample(len(times), sample))
    vertices = range(len(query.vertices)) if query.paths else {end for edge in query.edges for end in edge.ends}
    return source.narrow(bindings, dict.fromkeys(vertices, ends.keys))
