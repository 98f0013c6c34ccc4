"""The search of one cell of a colouring. It is planned as if the cell were the whole graph, with its own ranks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from stwig_spark.blocks.arrays import exact_sum, owners_of
from stwig_spark.pattern.symmetry import symmetry_count
from stwig_spark.physical.colours import Colouring
from stwig_spark.physical.query import Query
from stwig_spark.physical.scans import ScanList
from stwig_spark.physical.sinks import Budget, Matches, SearchTask, Sink
from stwig_spark.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import Fragment, number_fragment
from stwig_spark.search.planning import plan_searches
from stwig_spark.search.running import Search

_ENOUGH = "a cell has found enough"


@dataclass(frozen=True)
class Cells:
    query: Query
    sink: Sink
    scans: ScanList
    colouring: Colouring
    most_vertices: int

    @cached_property
    def symmetry(self) -> SymmetryConstraints:
        """Cells count mappings, since the mappings of one occurrence may lie in different cells."""
        counts_occurrences = self.sink.counts and self.query.unique and self.query.injective
        return SymmetryConstraints(divisor=symmetry_count(self.query.shape) if counts_occurrences else 1)

    @cached_property
    def _cell_query(self) -> Query:
        """A symmetry must keep the coloured vertices among themselves."""
        shape, coloured = self.query.shape, self.colouring.coloured
        marked = replace(shape, colours=tuple(2 * own + (at in coloured) for at, own in enumerate(shape.colours)))
        return replace(self.query, shape=marked, unique=self.query.unique and not self.sink.counts)

    def _searches(self, fragment: Fragment, among: np.ndarray, space: Workspace) -> Sequence[Search]:
        query = self._cell_query
        candidates = Candidates(query, self.scans, fragment, space, dict.fromkeys(self.colouring.coloured, among))
        return plan_searches(query, self.sink, candidates, space, order=self._order).searches

    @cached_property
    def _order(self) -> list[int] | None:
        """Breadth first from a coloured vertex, since work that depends on no colour is repeated in every cell."""
        query, coloured = self.query, self.colouring.coloured
        if not self.colouring.covers_only or len(query.components) > 1:
            return None
        hops = query.distances([max(sorted(coloured), key=lambda vertex: len(query.neighbours[vertex]))])
        return sorted(hops, key=lambda vertex: (hops[vertex], vertex not in coloured))

    def search(self, task: Task) -> Iterator[SearchTask]:
        """Of the cell whose scan results are the task's input."""
        colouring, number, space = self.colouring, task.partition, task.workspace()
        if _ENOUGH in task.memo:
            return
        fragment = number_fragment(self.scans, task.shuffle_input, self.most_vertices, space)
        task.shuffle_input.clear()
        vertex_colours = owners_of(fragment.keys, colouring.colours)
        if not self.sink.counts:
            for search in self._searches(fragment, np.isin(vertex_colours, colouring.cells[number]), space):
                bits = 1 << owners_of(search.decoder.keys, colouring.colours).astype(np.int64)
                yield replace(search, owns=partial(_uses, bits, list(colouring.coloured), colouring.required(number)))
            return
        for colours, weight in colouring.counted_in(number):
            if _ENOUGH in task.memo:
                return
            if searches := self._searches(fragment, np.isin(vertex_colours, colours), task.workspace()):
                yield _WeightedCount(self, searches, weight, task.memo)


def _uses(bits: np.ndarray, coloured: list[int], required: int, ranks: np.ndarray) -> np.ndarray:
    return np.bitwise_or.reduce(bits[ranks[coloured]]) & required == required


@dataclass(frozen=True)
class _WeightedCount(SearchTask):
    """The mappings among some colours, times their weight."""

    cells: Cells
    searches: Sequence[Search]
    weight: int
    memo: dict[object, object]

    @property
    def order(self) -> tuple[int, ...]:
        return self.searches[0].order

    def run(self, budget: Budget) -> Iterator[Matches]:
        symmetry, sink, colouring = self.searches[0].symmetry, self.cells.sink, self.cells.colouring
        limit = None if sink.limit is None else sink.limit * self.cells.symmetry.divisor
        budget = replace(budget, wanted=symmetry.needed_for(limit))
        blocks = (matches for search in self.searches for matches in search.run(budget))
        if sink.gives_batches:
            yield from (own._replace(counts=_scaled(own.counts, symmetry.true_count(self.weight))) for own in blocks)
            return
        found, weight = symmetry.true_count(sum(exact_sum(own.counts) for own in blocks)), self.weight
        if limit is not None and found >= limit:
            # The whole has at least as many. This outweighs all that the other sets, each below the limit, take off.
            weight = 1 + colouring.searches * max(abs(colouring.weight(1 + at)) for at in range(colouring.width))
            self.memo[_ENOUGH] = True
        yield Matches(np.array([found * weight], object), partial(self.searches[0].decoder.batch, sink, {}))


def _scaled(counts: np.ndarray, factor: int) -> np.ndarray:
    return (counts.astype(object) if int(counts.max()) * abs(factor) >= 2**63 else counts) * factor
