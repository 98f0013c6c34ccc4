"""What a strategy works with on the driver: one query on one graph, and the means to run stages of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.statistics import Statistics
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.planner.physical.trace import Trace
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.stages import Broadcast, Hosts, Persisted, Stage, Task
from stwig_spark.sources.built.reader import Conditions, PartitionReader, QuerySetup
from stwig_spark.storage.blocks.segments import BuiltGraph


class NoRows(Exception):
    """Narrowing has shown that there is nothing to find."""


@dataclass(frozen=True)
class DistributedPlan:
    """What is left of a query once it is narrowed: rounds of a stage that yields `SearchTask`s."""

    rounds: Sequence[Stage] = ()
    symmetry: SymmetryConstraints = field(default_factory=SymmetryConstraints)
    temporary: Sequence[Persisted] = ()
    # A stage may yield metrics among its tasks; once they have run, this gets each partition's.
    record_metrics: Callable[[list[list[Any]]], None] | None = None
    # Its tasks' counts may be negative, so only their whole sum means anything. They see to a limit themselves.
    is_signed: bool = False


@dataclass(eq=False)
class Context:
    """It never changes. What supersteps find out is in the `Bindings` that they return."""

    graph: BuiltGraph
    statistics: Statistics
    query: Query
    sink: Sink
    conditions: Conditions
    trace: Trace = field(default_factory=Trace)
    analyze: bool = False  # measure more, at a cost
    on_executors: Context | None = None  # if `graph` is the driver's copy, the same query on the graph itself

    def __post_init__(self) -> None:
        self.runtime, self.partitions = self.graph.runtime, self.graph.layout.partitions
        self.settings = self.runtime.settings
        self.tuning = self.settings.tuning
        self._estimates: Estimates | None = None
        self._broadcasts: dict[Bindings, Broadcast[Bindings]] = {}

    @property
    def graph_is_remote(self) -> bool:
        return not isinstance(self.runtime, DriverRuntime)

    @cached_property
    def hosts(self) -> Hosts:
        return (self.on_executors or self).runtime.hosts

    @cached_property
    def seeds(self) -> Bindings:
        """The bindings that a query starts from."""
        given = self.conditions.seeds
        return Bindings(tuple(None if test.seeds is None else given[test.seeds].keys for test in self.query.vertices))

    def estimate(self, bindings: Bindings) -> Estimates:
        if self._estimates is None or self._estimates.bindings is not bindings:
            self._estimates = Estimates(self.statistics, self.query, self.sink, self.conditions.passing, bindings)
        return self._estimates

    @cached_property
    def _setup(self) -> Broadcast[QuerySetup]:
        graph, vertices = self.graph, self.statistics.vertex_total
        return self.runtime.broadcast(
            QuerySetup(self.query, self.sink, graph.layout, graph.blocks, self.conditions, vertices)
        )

    def _sent(self, bindings: Bindings) -> Broadcast[Bindings]:
        """The latest bindings are broadcast once, however many stages read them."""
        if bindings not in self._broadcasts:
            self._broadcasts = {bindings: self.runtime.broadcast(bindings)}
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
        setup, unbound = self._setup, Bindings((None,) * len(self.query.vertices))
        sent = self._sent(bindings) if bindings and bindings.narrow_anything else None

        def run(task: Task) -> Any:
            return step(PartitionReader(task, task.read(setup), task.read(sent) if sent else unbound))

        used = (*(self.graph.blocks if bindings else ()), *uses, setup, *([sent] if sent else ()))
        return Stage(run, self.partitions, used, tuple(senders), input_fits)

    def superstep(self, name: str, step: Callable[[PartitionReader], Any], bindings: Bindings, *uses: Any) -> list[Any]:
        with self.trace.timed(name):
            return self.runtime.collect(name, self.stage(step, bindings, *uses))

    @property
    def keys_per_partition(self) -> int:
        """How many one partition may send for one binding."""
        return self.tuning.binding_keys * 8 // max(self.partitions, 8)

    def narrow(self, bindings: Bindings, found: Mapping[int, np.ndarray | None]) -> Bindings:
        """The bindings, intersected with sorted keys per pattern vertex. Raises `NoRows` if one is left empty."""
        bindings = bindings.narrowed(found, self.tuning.binding_keys)
        sizes = self.estimate(bindings).candidates
        self.trace.amend(bindings=dict(zip(self.query.names, map(int, sizes))))
        if not all(sizes):
            raise NoRows
        return bindings
