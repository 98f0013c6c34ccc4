"""`Source`: what the engine asks for rows, whether they lie in blocks, in tables or in a scan's logs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stwig_spark.budget import Budget
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import SERIAL, Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import Profile, Slices, columns_of_side, marked_columns
from stwig_spark.planner.route import Statistics
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.stages import Broadcast, Intake, Persisted, Runtime, Stage
from stwig_spark.search.slices import VertexRows, both_ways
from stwig_spark.sides import Side
from stwig_spark.sources.id_check import IdCheck
from stwig_spark.sources.request import Role, ScanRequest

if TYPE_CHECKING:  # the workers import this module, and are spared the SQL parser
    from stwig_spark.planner.nodes import Match, Node
    from stwig_spark.runtime.cluster import ClusterRuntime
    from stwig_spark.sources.built.plan import BlockPlan
    from stwig_spark.sources.relations import Needs, Relation


class NoRows(Exception):
    """A reducer or a placement has found that there is nothing to search."""


class SliceInput(NamedTuple):
    senders: tuple[Stage | Intake, ...]
    vertices: Broadcast[VertexRows] | None = None  # that every slice gets besides


class Source(ABC):
    runtime: Runtime

    @abstractmethod
    def gather(self, requests: Sequence[ScanRequest]) -> Sequence[Sequence[Any] | None]:
        """The rows of each request, in pieces on the driver. None where they are over its `most_bytes`."""


class MatchSource(Source):
    """A source that is exact, as one `Match` reads it. Reducers and placements get one, and `Bindings` beside it."""

    id_check: IdCheck | None = None  # for rows whose ids no build has checked
    marks_times = True  # whether it can tell a marked edge by its time, and not just by its ends
    renames_null_ends = False
    most_vertices: float = inf

    def __init__(self, runtime: Runtime, match: Match, query: Query, sink: Sink, trace: Trace) -> None:
        self.runtime, self.match, self.query, self.sink, self.trace = runtime, match, query, sink, trace
        self.strategy = match.strategy
        self.tuning = runtime.settings.tuning
        self.held: list[Persisted] = []  # what a result needs for as long as it lives

    @property
    def on_executors(self) -> MatchSource:
        """Itself, unless it reads the driver's copy of the graph."""
        return self

    @cached_property
    def budget(self) -> Budget:
        return self.on_executors.runtime.budget

    @property
    @abstractmethod
    def seeds(self) -> Bindings:
        """The bindings that the search starts from."""

    @abstractmethod
    def statistics(self, bindings: Bindings) -> Statistics:
        """It starts no job."""

    @abstractmethod
    def profile(self, bindings: Bindings) -> Profile:
        """Of the window's times, unless the bindings have it already."""

    @abstractmethod
    def roles(self, side: Side) -> Sequence[Role]:
        """Of the edges that can be in a match, or of the vertices whose rows the search needs."""

    @abstractmethod
    def scan(self, requests: Sequence[ScanRequest], slices: Slices) -> SliceInput:
        """Each edge goes to the slices that hold its time, and each vertex to those that can use it."""

    @abstractmethod
    def relations(self, bindings: Bindings, needs: Needs) -> Sequence[Relation | None]:
        """Whose joins are the matches. None is one that can have no row."""

    @property
    def timed_request(self) -> ScanRequest:
        """For the keys, the times and the compared columns of the edges of the query, or else of its core."""
        query = self.query.core or self.query
        bits = sum(both_ways(edge.number) for edge in query.edges)
        roles = [one for one in self.roles(Side.EDGE) if one.bit & bits]
        return ScanRequest(Side.EDGE, roles, marked_columns(query), window=query.window)

    def columns(self, side: Side) -> tuple[int, ...]:
        """That travel."""
        return columns_of_side(self.query, self.sink, side)

    @property
    def recorded(self) -> int:
        """A bit for each pattern vertex whose rows the search needs."""
        return sum(role.bit for role in self.roles(Side.VERTEX))

    def requests(self, bindings: Bindings) -> list[ScanRequest]:
        """For a search that goes edge by edge: the edges, and then any vertices."""
        serials = any(output.column == SERIAL for output in self.sink.outputs)
        edges = ScanRequest(Side.EDGE, self.roles(Side.EDGE), self.columns(Side.EDGE), bindings, self.query.window)
        vertices = ScanRequest(Side.VERTEX, self.roles(Side.VERTEX), self.columns(Side.VERTEX), bindings)
        edges = replace(edges, serials=serials, most_bytes=self.budget.driver_table_rows)
        return [edges, vertices] if vertices.roles else [edges]

    def narrow(self, bindings: Bindings, found: Mapping[int, np.ndarray | None]) -> Bindings:
        """The bindings, intersected with sorted keys per pattern vertex. Raises `NoRows` if one is left empty."""
        bindings = bindings.narrowed(found, self.tuning.binding_keys)
        sizes = self.statistics(bindings).candidates
        self.trace.amend(bindings=dict(zip(self.query.names, map(int, sizes))))
        if not all(sizes):
            raise NoRows
        return bindings


class PlannedQuestion(ABC):
    """A question that has been bound to one graph, and optimised with what is known of that."""

    runtime: ClusterRuntime
    bound: Node
    plan: Node

    @property
    def needs_blocks(self) -> bool:
        """Of tables, it makes the first pass. A source may still find that its rows will not do."""
        return False

    @abstractmethod
    def source(self, match: Match) -> MatchSource: ...

    def is_wide(self, match: Match) -> bool:
        """Whether it is known to bind too many vertices to narrow another by."""
        return False

    @abstractmethod
    def blocks(self) -> BlockPlan:
        """The same question on the graph's blocks, or on a build of the rows that it can use."""
