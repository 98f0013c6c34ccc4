"""Blocks as a source. Beside what every source gives, it runs supersteps, for the placements that need those."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.copy_layout import CopyLayout
from stwig_spark.planner.physical.estimates import Estimates, GraphStatistics
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.slices import KEY_BYTES, SAMPLED_EDGES, Profile, Slices, marked_columns
from stwig_spark.planner.physical.spath import pattern_signatures
from stwig_spark.planner.route import Kernel, Statistics
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime import wire
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Broadcast, Stage, Task
from stwig_spark.search.slices import VertexRows, all_vertices
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import Conditions, PartitionReader, QuerySetup
from stwig_spark.sources.built.rows import edge_roles, requested_rows, rows_to_slices, sample_times, vertex_roles
from stwig_spark.sources.request import Role, ScanRequest
from stwig_spark.sources.source import MatchSource, NoRows, SliceInput
from stwig_spark.storage.blocks.arrays import joined
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.segments import BuiltGraph
from stwig_spark.storage.spath_index import buckets_of

if TYPE_CHECKING:  # the workers import this module, and are spared PySpark and the SQL parser
    from stwig_spark.planner.nodes import Match
    from stwig_spark.sources.relations import Needs, Relation

_ROWS_PER_EDGE = 4  # looking up a row that a slice does not use costs about a quarter of sending one


class BlockSource(MatchSource):
    most_vertices: int

    def __init__(
        self,
        graph: BuiltGraph,
        graph_statistics: GraphStatistics,
        match: Match,
        query: Query,
        conditions: Conditions,
        trace: Trace,
        original: BlockSource | None = None,
    ) -> None:
        """If `graph` is the driver's copy, the `original` has the same query on the graph itself."""
        from stwig_spark.planner.lowering import sink_of

        super().__init__(graph.runtime, match, query, sink_of(match), trace)
        self.graph = graph
        self.graph_statistics = graph_statistics
        self.conditions = conditions
        self._original = original
        self.partitions, self.most_vertices = graph.layout.partitions, graph_statistics.vertex_total
        self._estimates: Estimates | None = None
        self._broadcasts: dict[Bindings, Broadcast[Bindings]] = {}

    @property
    def on_executors(self) -> BlockSource:
        return self._original or self

    @cached_property
    def seeds(self) -> Bindings:
        given, tests = [KeySet(seeds.keys) for seeds in self.conditions.seeds], enumerate(self.query.vertices)
        return Bindings({vertex: given[test.seeds] for vertex, test in tests if test.seeds is not None})

    def estimate(self, bindings: Bindings) -> Estimates:
        if self._estimates is None or self._estimates.bindings is not bindings:
            self._estimates = Estimates(self.graph_statistics, self.query, self.sink, self.conditions.passing, bindings)
        return self._estimates

    def statistics(self, bindings: Bindings) -> Statistics:
        from stwig_spark.planner.obstacles import obstacle_to_joins

        query, estimates, row_bytes = self.query, self.estimate(bindings), self.graph_statistics.row_bytes
        of_vertex = 8 + row_bytes(Side.VERTEX, self.columns(Side.VERTEX)) if self.recorded else 0
        return Statistics(
            bindings.profile.edges if bindings.profile else max(map(estimates.pairs, query.edges), default=0),
            KEY_BYTES + row_bytes(Side.EDGE, self.columns(Side.EDGE)) + of_vertex,
            KEY_BYTES + row_bytes(Side.EDGE, marked_columns(query.core or query)),
            estimates.candidates,
            timeless_edges=bindings.profile.timeless if bindings.profile else 0,
            obstacles={Kernel.SQL: obstacle} if (obstacle := obstacle_to_joins(self.match)) else {},
            estimates=estimates,
            partitions=self.partitions,
            is_on_driver=isinstance(self.runtime, DriverRuntime),
            signature_share=self._signature_share,
            has_host_copy=partial(self.on_executors._has_copy, bindings),
        )

    @cached_property
    def _signature_share(self) -> float:
        if "spath" not in self.graph.indexes:
            return 1
        presence = self.graph.indexes["spath"].details["presence"]
        return float(np.mean([presence ** np.count_nonzero(needed[-1]) for needed in self.signatures]))

    @cached_property
    def signatures(self) -> list[np.ndarray]:
        """What each pattern vertex needs of the SPath index."""
        return pattern_signatures(self.query, buckets_of(self.graph), self.graph.indexes["spath"].details["radius"])

    def copy_key(self, bindings: Bindings, layout: CopyLayout) -> Hashable:
        """Filters and seeds are numbered anew by each query, so what they let through must be compared."""
        conditions, digest = self.conditions, hashlib.blake2b()
        narrowing = [bindings.filters.get(vertex) for vertex in layout.members]
        for piece in wire.dump((narrowing, sorted(conditions.bitmaps.items()), conditions.seeds)):
            digest.update(piece)
        return self.graph.blocks, layout.contents, digest.digest()

    def _has_copy(self, bindings: Bindings) -> bool:
        copies = self.runtime.copies
        return bool(copies) and self.copy_key(bindings, CopyLayout.of(self.estimate(bindings))) in copies

    def roles(self, side: Side) -> Sequence[Role]:
        return list(edge_roles(self.query) if side is Side.EDGE else vertex_roles(self.query, self.sink))

    def profile(self, bindings: Bindings) -> Profile:
        if bindings.profile:
            return bindings.profile
        most = max(map(self.estimate(bindings).edges, self.query.edges))
        filters = {edge.test.filter for edge in self.query.edges}
        if None not in filters:
            most = min(most, sum(self.conditions.passing[number] for number in filters if number is not None))
        step = partial(sample_times, replace(self.timed_request, columns=()), max(1, most // SAMPLED_EDGES))
        counts, times = zip(*self.superstep("sample the times", step, bindings))
        return Profile.of_sample(sum(counts), joined(times))

    def relations(self, bindings: Bindings, needs: Needs) -> list[Relation]:
        from stwig_spark.sources.built.relations import block_relations

        return list(block_relations(self, bindings, needs))

    def rows_stage(self, requests: Sequence[ScanRequest]) -> Stage:
        """Each partition returns its pieces of each request."""
        return self.stage(partial(requested_rows, _unbound(requests)), requests[0].bindings)

    def gather(self, requests: Sequence[ScanRequest]) -> list[list[Any]]:
        """It never gives up, since the statistics bound what comes."""
        with self.trace.timed(name := "gather the pattern's part"):
            found = self.runtime.collect(name, self.rows_stage(requests))
        return [list(chain.from_iterable(parts)) for parts in zip(*found)]

    def scan(self, requests: Sequence[ScanRequest], slices: Slices) -> SliceInput:
        shared = self._shared_vertices(requests[1], len(slices)) if requests[1:] else None
        step = partial(rows_to_slices, _unbound(requests[:1] if shared else requests), slices)
        return SliceInput((self.stage(step, requests[0].bindings),), shared)

    def _shared_vertices(self, request: ScanRequest, slices: int) -> Broadcast[VertexRows] | None:
        """If each slice would get much of the vertices' rows, they are broadcast once instead."""
        known = self.statistics(request.bindings)
        edges, rows = known.edges // slices, sum(known.candidates[role.condition] for role in request.roles)
        size = rows * (16 + self.graph_statistics.row_bytes(Side.VERTEX, request.columns))
        if edges < self.tuning.shared_vertex_edges or rows > _ROWS_PER_EDGE * edges or size > self.budget.task // 4:
            return None
        (pieces,) = self.gather([request])
        if not pieces and not self.query.keeps_unmatched:
            raise NoRows
        self.trace.note(vertex_rows="broadcast")
        return self.runtime.broadcast(all_vertices(pieces, DriverRuntime(self.runtime.settings).workspace()))

    @cached_property
    def _setup(self) -> Broadcast[QuerySetup]:
        graph = self.graph
        setup = QuerySetup(self.query, self.sink, graph.layout, graph.blocks, self.conditions, self.most_vertices)
        return self.runtime.broadcast(setup)

    def _sent(self, bindings: Bindings) -> Broadcast[Bindings]:
        """The latest runtime filters are broadcast once, however many stages read them."""
        if bindings not in self._broadcasts:
            filters = Bindings(bindings.filters, bindings.marks, bindings.delta_neighbourhood)
            self._broadcasts = {bindings: self.runtime.broadcast(filters)}
        return self._broadcasts[bindings]

    def stage(
        self,
        step: Callable[[PartitionReader], Any],
        bindings: Bindings | None,
        *uses: Any,
        senders: Sequence[Stage] = (),
        input_fits: bool = False,
    ) -> Stage:
        """A stage that reads the blocks under these bindings. With None it must not read them."""
        setup, sent = self._setup, self._sent(bindings) if bindings and bindings.filters else None

        def run(task: Task) -> Any:
            return step(PartitionReader(task, task.read(setup), task.read(sent) if sent else Bindings()))

        used = (*(self.graph.blocks if bindings else ()), *uses, setup, *([sent] if sent else ()))
        return Stage(run, self.partitions, used, tuple(senders), input_fits)

    def superstep(self, name: str, step: Callable[[PartitionReader], Any], bindings: Bindings, *uses: Any) -> list[Any]:
        with self.trace.timed(name):
            return self.runtime.collect(name, self.stage(step, bindings, *uses))

    @property
    def keys_per_partition(self) -> int:
        """How many one partition may send for one binding."""
        return self.tuning.binding_keys * 8 // max(self.partitions, 8)


def _unbound(requests: Sequence[ScanRequest]) -> list[ScanRequest]:
    """For a task, which gets their bindings by broadcast."""
    return [replace(request, bindings=Bindings()) for request in requests]
