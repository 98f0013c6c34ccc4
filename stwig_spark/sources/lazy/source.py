"""A query that needs no build: the rows that it can use go from the scan straight into slices, and are walked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stwig_spark.errors import warn
from stwig_spark.execution.reducers import late_materialisation
from stwig_spark.execution.reducers.late_materialisation import KEY_BYTES, Marks
from stwig_spark.planner.choice import Choice, gather_room
from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match, Node, matches
from stwig_spark.planner.physical.query import SERIAL, Query
from stwig_spark.planner.physical.sinks import MARKING, Sink
from stwig_spark.planner.physical.slices import (
    ONE_SLICE,
    Profile,
    Slices,
    obstacle_to_slicing,
    obstacle_to_walking,
    slices_that_fit,
    walked_columns,
)
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Intake, Persisted, Stage
from stwig_spark.search.planning import LocalPlan
from stwig_spark.search.slices import role
from stwig_spark.search.walking import walk_symmetry
from stwig_spark.sources.built.source import DistributedPlan, NoRows
from stwig_spark.sources.lazy.id_check import (
    SliceSearch,
    answer_with_vertices,
    ask_for_vertices,
    capped,
    faults_of,
    route_edges,
    route_vertices,
)
from stwig_spark.sources.lazy.profiles import Survey
from stwig_spark.sources.lazy.reader import id_columns
from stwig_spark.sources.lazy.spark_reader import can_mark_times
from stwig_spark.sources.request import Marked, Request, Role
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.segments import check_faults
from stwig_spark.storage.builds import guessed_width
from stwig_spark.storage.tables.schema import INTEGERS

_MOST_EDGES_WITHOUT_WINDOW = 4  # of a pattern with a cycle; for a larger one the search of a built graph is worth it
_GATHERED_PER_DRIVER_MEMORY = 4


class NeedsBuild(Exception):
    """Neither slices nor one gather can answer the query."""


def walkable(plan: Node, strategy: str) -> tuple[Match, Query, Sink] | None:
    """The plan's one `Match`, if slices or one small gather might answer it. Its query has a window only for slices."""
    if len(matches(plan)) != 1 or strategy not in ("auto", "sliced"):
        return None
    (match,) = matches(plan)
    query, sink = query_of(match, {own: at for at, own in enumerate(filters_of(match))}), sink_of(match)
    # A selector breaks ties by a built graph's keys, and only a built graph tells the new edges apart.
    if match.pattern.selector or match.new_edges:
        return None
    if not _tells_edges_apart(query, sink):
        return None
    if len(query.edges) != len(match.pattern.edges) or match.pattern.zero_is_unlabelled or obstacle_to_walking(query):
        return None
    if obstacle_to_slicing(query) is None:
        return match, query, sink
    # Without a window nothing bounds the matches, and a built graph counts them without listing them.
    is_plain = not sink.factorises and (not query.is_cyclic or len(query.edges) <= _MOST_EDGES_WITHOUT_WINDOW)
    is_plain |= match.searches_paths
    return (match, replace(query, window=None), sink) if is_plain and strategy == "auto" else None


def _tells_edges_apart(query: Query, sink: Sink) -> bool:
    """Each slice numbers its own edges, so the result may have the serials only of a match's earliest one."""
    numbered = {output.element for output in sink.outputs if output.column == SERIAL}
    if not (numbered and query.window) or obstacle_to_slicing(query):
        return True
    edge = min(numbered) - len(query.vertices)
    return len(numbered) == 1 and not query.paths and all(gaps[edge] <= 0 for gaps in query.window.gaps)


@dataclass(eq=False)
class SourceWalk:
    survey: Survey
    match: Match
    query: Query
    sink: Sink
    may_gather: bool
    held: list[Persisted]  # gets what the result needs, for the caller to release
    analyze: bool = False

    def __post_init__(self) -> None:
        self.runtime, self.trace, self._schema = self.survey.runtime, self.survey.trace, self.survey.source.schema
        selections = self.survey.selections
        self._roles = [
            self.survey.role(role(number, bool(backward)), use)
            for number, edge in enumerate(self.match.pattern.edges)
            for backward, use in enumerate(selections.of_edge(self.match, edge))
        ]
        self.vertex_selections = [selections.of_vertex(self.match, at) for at in range(len(self.query.vertices))]
        self.edges = self.survey.edges_with(self._roles)

    def _columns(self, query: Query, sink: Sink, of_vertex: bool) -> list[int]:
        read = walked_columns(query, sink)
        return sorted({at for element, own in read.items() if self.match.is_vertex(element) == of_vertex for at in own})

    def _travelling(self, of_vertex: bool) -> list[int]:
        """Text ids go with their hashes, so that a collision is found."""
        names = id_columns(self._schema, of_vertex) if self._schema.hashed else ()
        return sorted({*self._columns(self.query, self.sink, of_vertex), *names})

    def _row_bytes(self, columns: Sequence[int]) -> float:
        fields = self._schema.edge
        return KEY_BYTES + sum(guessed_width(fields[min(at, len(fields) - 1)]) for at in columns)

    @property
    def _room(self) -> int:
        settings = self.runtime.settings
        return min(gather_room(settings), _GATHERED_PER_DRIVER_MEMORY * settings.driver_memory) * self.may_gather

    @cached_property
    def gathers(self) -> bool:
        return self.edges * self._row_bytes(self._travelling(False)) < self._room

    def choose(self) -> None:
        self.trace.choice = Choice("sliced", "all of a match's edges lie within a window")
        if not self.query.window:
            self.trace.choice = Choice("replicated", "the rows that the pattern can use are few")
        self.trace.note(built="nothing", edges_read=self.edges)

    def plan(self) -> DistributedPlan | LocalPlan:
        """Raises `KeyCollision`; and without a window, `NeedsBuild`."""
        self.choose()
        try:
            if not self.survey.profiles[False].rows or self.sink.limit == 0:
                raise NoRows
            if self.gathers and (local := self._gathered(None)):
                return local
            if not self.query.window:
                raise NeedsBuild
            return self._sliced()
        except NoRows:
            return DistributedPlan()

    def _sliced(self) -> DistributedPlan | LocalPlan:
        found = self.survey.profiles[False]
        # Where the key sets were thought to leave few edges and did not, nothing is known of how many.
        profile = Profile(found.rows if self.gathers else self.edges, np.sort(found.times))
        row_bytes = self._row_bytes(self._travelling(False))
        marks = self._marks(profile, row_bytes)
        if marks:
            profile = late_materialisation.profile_of(marks)
            if profile.edges * row_bytes < self._room and (local := self._gathered(marks)):
                return local
        slices = self._cut(profile, row_bytes)
        self.trace.note(slices=len(slices), largest_slice=slices.largest)
        search, width = self._search(slices), len(slices)
        senders: list[Stage | Intake] = [self._edge_intake(self._travelling(False), slices, marks)]
        if not self._schema.implied:
            asks = Stage(partial(ask_for_vertices, width), width, senders=(senders[0],))
            vertices = self._vertex_intake(width, marks and marks.keys)
            senders.append(Stage(answer_with_vertices, width, senders=(asks, vertices)))
        with self.trace.timed("cut the slices"):
            self.held.append(self.runtime.persist("cut the slices", Stage(search.pack, width, senders=tuple(senders))))
            kept = self.held[-1]
            self._check(self.runtime.collect("check the ids", Stage(partial(faults_of, kept), width, (kept,))))
        return DistributedPlan([Stage(partial(search.search, kept), width, (kept,))], self._symmetry)

    @property
    def _symmetry(self) -> SymmetryConstraints:
        return walk_symmetry(self.query, self.sink)

    def _cut(self, profile: Profile, row_bytes: float) -> Slices:
        runtime = self.runtime
        return slices_that_fit(self.query, profile, row_bytes, runtime.settings.task_memory, runtime.parallelism)

    def _marks(self, profile: Profile, row_bytes: float) -> Marks | None:
        tuning = self.runtime.settings.tuning
        columns = self._columns(late_materialisation.relaxed(self.query), MARKING, False)
        key_bytes = self._row_bytes(columns)
        is_much = profile.edges * row_bytes > tuning.rescan_cost * self.survey.scans[False].size
        if not is_much or not late_materialisation.marking_pays(
            self.query, self.sink, profile.edges, key_bytes, row_bytes, tuning
        ):
            return None
        slices = self._cut(profile, key_bytes)
        keys = self._edge_intake(columns, slices, None)
        return late_materialisation.find_marks(self.runtime, self.trace, self.query, slices, keys)

    def _edge_intake(self, columns: Sequence[int], slices: Slices, marks: Marks | None, cap: Any = None) -> Intake:
        window, marked = self.query.window, None
        if marks and window:
            is_timed = can_mark_times(self._schema.edge[window.column].dataType)
            marks = marks if is_timed else marks._replace(times=np.zeros_like(marks.times))
            marked = Marked(distinct(marks.fingerprints), window if is_timed else None)
        read = sorted({*columns, *([window.column] if window else [])})
        request = Request(self.survey.keying, self._roles, read)
        route = partial(route_edges, request, columns, window, slices)
        request = replace(request, key_sets=self.survey.key_sets, marked=marked)
        return self.survey.scans[False].intake(request, partial(cap, route) if cap else route)

    def _vertex_intake(self, width: int, keys: np.ndarray | None) -> Intake:
        ends = (None if keys is None else 0,)
        roles = [Role(1 << at, selection, ends) for at, selection in enumerate(self.vertex_selections)]
        request = Request(self.survey.keying, roles, self._travelling(True))
        route = partial(route_vertices, request, width)
        return self.survey.scans[True].intake(replace(request, key_sets={} if keys is None else {0: keys}), route)

    def _search(self, slices: Slices) -> SliceSearch:
        schema, vertices = self._schema, range(len(self.query.vertices))
        names = (*id_columns(schema, False), *id_columns(schema, True)) if schema.hashed else ()
        implied_id = (schema.id, INTEGERS.get(schema.id_type, "string")) if schema.implied else None
        seeds, read = dict(self.match.seeds), walked_columns(self.query, self.sink)
        recorded = sum(1 << at for at in vertices if not schema.implied or at in read or at in seeds)
        columns = self._columns(self.query, self.sink, False)
        return SliceSearch(self.query, self.sink, slices, columns, names, implied_id, recorded, seeds)

    def _gathered(self, marks: Marks | None) -> LocalPlan | None:
        """None if there turn out to be too many."""
        scan, columns = self.survey.scans[False], self._travelling(False)
        is_counted = marks is not None or all(own.key_sets == (None, None) for own in self._roles)
        cap = partial(capped, self._room * min(1, 2 / scan.tasks), self._row_bytes(columns) * is_counted)
        with self.trace.timed("gather the edges"):
            pieces = self.runtime.fetch("gather the edges", self._edge_intake(columns, ONE_SLICE, marks, cap))
        if any(piece is None for piece in pieces):
            return None
        self.trace.amend(results=sum(map(len, pieces)), bytes_sent=sum(piece.size for piece in pieces))
        if pieces and not self._schema.implied:
            keys = distinct(joined(ends for piece in pieces for ends in (piece.sources, piece.targets)))
            with self.trace.timed("gather the vertices"):
                pieces += self.runtime.fetch("gather the vertices", self._vertex_intake(1, keys))
        search, space = self._search(ONE_SLICE), DriverRuntime(self.runtime.settings).workspace()
        with self.trace.timed("check the ids, and sort"):
            checked = search.checked(pieces, space)
            self._check([checked.faults])
            walks = list(search.walks(checked, space))
        self.trace.note(slices=1)
        self.trace.add_orders(walk.order for walk in walks)
        self.trace.searches = list(map(str, walks))
        return LocalPlan(walks, self._symmetry)

    def _check(self, faults: Sequence[Mapping[str, Any]]) -> None:
        dangling = check_faults(faults)
        # A vertex without a row may else be one that a condition turned away.
        if dangling and any(selection.takes_all for selection in self.survey.selections.of[True]):
            warn(f"left out {dangling:,} edges with an end that is not among the vertices")
