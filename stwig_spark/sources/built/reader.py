"""What a strategy works with in a task: one partition, read under a query's bindings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.scans import BlockScan, ScanBatch, ScanList, ScanResult
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.planning import plan_searches
from stwig_spark.search.running import Search
from stwig_spark.storage.blocks.arrays import owners_of
from stwig_spark.storage.blocks.layout import Layout
from stwig_spark.storage.blocks.partition import Bitmaps, Partition, Seeds
from stwig_spark.storage.blocks.runtime_filters import BloomFilter, KeySet
from stwig_spark.storage.blocks.segments import open_blocks
from stwig_spark.storage.blocks.selection import LeafSet, Records, Relation


@dataclass(frozen=True)
class Conditions:
    """What Spark has worked out for a query before any search."""

    bitmaps: Bitmaps = field(default_factory=dict)
    passing: dict[int, int] = field(default_factory=dict)  # per pushed-down filter
    seeds: Sequence[Seeds] = ()


@dataclass(frozen=True)
class QuerySetup:
    """All that tasks need and that never changes. It is broadcast once."""

    query: Query
    sink: Sink
    layout: Layout
    blocks: tuple[Persisted, ...]
    conditions: Conditions
    most_vertices: int


class PartitionReader:
    def __init__(self, task: Task, setup: QuerySetup, bindings: Bindings) -> None:
        self.task, self.setup, self.bindings = task, setup, bindings
        self.query, self.sink, self.partitions = setup.query, setup.sink, setup.layout.partitions
        self._roots: dict[int, np.ndarray | None] = {}

    @cached_property
    def partition(self) -> Partition:
        setup, conditions = self.setup, self.setup.conditions
        blocks = open_blocks(self.task, setup.blocks)
        return Partition(self.task.partition, setup.layout, blocks, conditions.bitmaps, conditions.seeds)

    def memoised(self, what: str, keys: np.ndarray, make: Callable[[], Any]) -> Any:
        # The entry holds the keys too, so that no other array can take their id.
        if (what, id(keys)) not in self.task.memo:
            self.task.memo[what, id(keys)] = (keys, make())
        _, value = self.task.memo[what, id(keys)]
        return value

    def owns(self, keys: np.ndarray) -> np.ndarray:
        return self.memoised("owners", keys, lambda: owners_of(keys, self.partitions)) == self.task.partition

    def roots(self, vertex: int, within: np.ndarray | None = None) -> np.ndarray | None:
        """This partition's candidates; None stands for all that have the label."""
        test, known = self.query.vertices[vertex], self.bindings.filters.get(vertex)
        if within is not None:
            within = within if known is None else within[known.contains(within)]
            return self.partition.vertices(test, within) if test.needs_owner else within
        if vertex not in self._roots:
            keys = None
            if isinstance(known, KeySet):
                keys = known.keys[self.owns(known.keys)]
            elif known:
                labelled = self.partition.records(test.labels, None, ()).keys
                keys = labelled[known.contains(labelled)]
            self._roots[vertex] = self.partition.vertices(test, keys) if test.needs_owner else keys
        return self._roots[vertex]

    def candidates(self, vertex: int) -> np.ndarray:
        return self.partition.records(self.query.vertices[vertex].labels, self.roots(vertex), ()).keys

    def leaves(self, vertex: int) -> LeafSet | BloomFilter | None:
        known, near = self.bindings.filters.get(vertex), self.bindings.delta_neighbourhood
        if not isinstance(known, KeySet):
            return known
        if near is None or near.masks is None:
            return LeafSet(known.table)
        # Roots look their marks up here too, so the whole neighbourhood is in the table.
        marks = near.masks
        return self.memoised(
            "leaves", known.keys, lambda: LeafSet(near.table, marks * known.contains(near.keys), np.append(marks, 0))
        )

    def _scan(self, scan: BlockScan, roots: np.ndarray | None) -> Iterator[Relation | Records]:
        labels = self.query.vertices[scan.root].labels
        if scan.test is not None:
            yield from self.partition.edges(labels, roots, scan.test, self.leaves(scan.leaf), scan.options)
        elif len((records := self.partition.records(labels, roots, scan.options.columns or ())).keys):
            yield records

    def scan(
        self, scans: ScanList, numbers: Iterable[int] | None = None, within: np.ndarray | None = None
    ) -> ScanBatch:
        """All the scans or those with these numbers, from all their roots or those `within` some keys."""
        return [
            ScanResult(number, data)
            for number in (range(len(scans.scans)) if numbers is None else numbers)
            for data in self._scan(scans.scans[number], self.roots(scans.scans[number].root, within))
        ]

    def searches(
        self,
        scans: ScanList,
        batches: Iterable[ScanBatch],
        symmetry: SymmetryConstraints,
        order: Sequence[int] | None = None,
    ) -> Sequence[Search]:
        """For every match among what has been received."""
        space = self.task.workspace()
        fragment = number_fragment(scans, batches, self.setup.most_vertices, space)
        candidates = Candidates(self.query, scans, fragment, space)
        return plan_searches(self.query, self.sink, candidates, space, symmetry, order).searches
