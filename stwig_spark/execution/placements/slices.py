"""Slices: where all of a match's edges lie within a window, the edges are cut into slices of that column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import ONE_SLICE, Slices, slices_that_fit
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Broadcast, Persisted, Stage, Task
from stwig_spark.search.slice_searches import SliceTask, slice_searches
from stwig_spark.search.slices import EdgeRows, SliceRows, VertexRows, all_edges, all_vertices
from stwig_spark.search.walking import walk_symmetry
from stwig_spark.sources.id_check import IdCheck
from stwig_spark.sources.source import MatchSource


@dataclass(frozen=True)
class SliceSearch:
    """All that it takes to search the rows that a slice has received, from any source."""

    query: Query
    sink: Sink
    slices: Slices
    recorded: int
    id_check: IdCheck | None
    most_vertices: float

    @staticmethod
    def of(source: MatchSource, slices: Slices = ONE_SLICE) -> SliceSearch:
        return SliceSearch(source.query, source.sink, slices, source.recorded, source.id_check, source.most_vertices)

    def rows(self, pieces: list[Any], space: Workspace, number: int = 0) -> SliceRows:
        """It empties `pieces`, so that no row is held twice."""
        edges = all_edges([piece for piece in pieces if isinstance(piece, EdgeRows)], space)
        vertices = all_vertices([piece for piece in pieces if isinstance(piece, VertexRows)], space)
        pieces.clear()
        rows, end = SliceRows(edges, vertices, {}), self.slices.owned(number).end
        return self.id_check.checked(rows, end, space) if self.id_check else rows

    def searches(self, rows: SliceRows, space: Workspace, number: int = 0) -> Sequence[SliceTask]:
        given = (self.query, self.sink, rows.edges, rows.vertices)
        return slice_searches(*given, self.recorded, space, self.slices.owned(number), self.most_vertices)

    def of_input(self, vertices: Broadcast[VertexRows] | None, task: Task) -> Sequence[SliceTask]:
        task.shuffle_input += [task.read(vertices)] if vertices else []
        space = task.workspace()
        return self.searches(self.rows(task.shuffle_input, space, task.partition), space, task.partition)

    def packed(self, task: Task) -> list[Any]:
        return self.rows(task.shuffle_input, task.workspace(), task.partition).pieces()

    def of_packed(self, kept: Persisted, task: Task) -> Sequence[SliceTask]:
        return self.searches(SliceRows.read(task.open(kept)), task.workspace(), task.partition)


def _faults(kept: Persisted, task: Task) -> dict[str, Any]:
    return SliceRows.read(task.open(kept)).faults


def plan(source: MatchSource, bindings: Bindings) -> DistributedPlan:
    query, runtime, row_bytes = source.query, source.runtime, source.statistics(bindings).row_bytes
    slices = slices_that_fit(query, source.profile(bindings), row_bytes, source.budget)
    source.trace.note(slices=len(slices), largest_slice=slices.largest)
    (senders, shared), search = source.scan(source.requests(bindings), slices), SliceSearch.of(source, slices)
    width, symmetry = len(slices), walk_symmetry(query, source.sink)
    if not source.id_check:
        stage = Stage(partial(search.of_input, shared), width, (shared,) if shared else (), senders)
        return DistributedPlan([stage], symmetry, is_walked=True)
    # A fault must be known before any row is given, so these slices are kept, and are searched from there.
    with source.trace.timed(name := "cut the slices"):
        kept = runtime.persist(name, Stage(search.packed, width, senders=senders))
        source.held.append(kept)
        source.id_check.require_none(runtime.collect("check the ids", Stage(partial(_faults, kept), width, (kept,))))
    return DistributedPlan([Stage(partial(search.of_packed, kept), width, (kept,))], symmetry, is_walked=True)
