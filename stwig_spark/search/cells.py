"""The search of one cell of a colouring. As a rule it is planned as if the cell were the whole graph."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from math import inf
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels.adjacency import EdgeList, keep_by_colour
from stwig_spark.kernels.program import GREATER, LESS
from stwig_spark.language.symmetry import symmetry_count
from stwig_spark.planner.physical.colours import Colouring, has_plain_edges
from stwig_spark.planner.physical.join_graph import JoinGraph
from stwig_spark.planner.physical.matching_order import members, with_edges
from stwig_spark.planner.physical.query import KEY, Comparison, Operand, Query
from stwig_spark.planner.physical.scans import ScanBatch, ScanList, batch_bytes
from stwig_spark.planner.physical.sinks import Allowance, Matches, SearchTask, Sink
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints, constraints_for_order
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import Fragment, number_fragment
from stwig_spark.search.planning import plan_searches, plan_tiered_searches
from stwig_spark.search.running import Search
from stwig_spark.storage.blocks.arrays import exact_sum, owners_of
from stwig_spark.storage.blocks.degrees import Hubs, hub_classes
from stwig_spark.tuning import TUNING

_ENOUGH, _ORDER = "a cell has found enough", "the cells' matching order"


class CellInput(NamedTuple):
    """What one partition sends to one cell."""

    batch: ScanBatch
    hubs: Hubs | None  # where the cells have a `shared_symmetry`

    @property
    def size(self) -> int:
        return batch_bytes(self.batch) + (self.hubs.size if self.hubs else 0)


class _Cell(NamedTuple):
    fragment: Fragment
    colours: np.ndarray  # per vertex, as is the next
    hub_classes: np.ndarray | None


@dataclass(frozen=True)
class Cells:
    query: Query
    sink: Sink
    scans: ScanList
    colouring: Colouring
    most_vertices: int
    graph: JoinGraph  # as estimated

    @cached_property
    def symmetry(self) -> SymmetryConstraints:
        """Cells count mappings, since the mappings of one occurrence may lie in different cells."""
        counts_occurrences = self.sink.counts and self.query.unique and self.query.injective
        return SymmetryConstraints(divisor=symmetry_count(self.query.shape) if counts_occurrences else 1)

    @cached_property
    def _cell_query(self) -> Query:
        """A symmetry must keep the coloured vertices among themselves."""
        shape, coloured = self.query.shape, self.colouring.coloured
        marked = replace(shape, colours=tuple(2 * colour + (at in coloured) for at, colour in enumerate(shape.colours)))
        return replace(self.query, shape=marked, unique=self.query.unique and not self.sink.counts)

    @cached_property
    def shared_symmetry(self) -> SymmetryConstraints | None:
        """A symmetry that moves a cover takes a match to another cell. To break it, all cells must rank alike."""
        query = replace(self.query, unique=False)
        moves_cover = symmetry_count(self._cell_query.shape) < symmetry_count(query.shape)
        if not (self.sink.counts and query.injective and moves_cover and self._order):
            return None
        return constraints_for_order(query, self.sink, self.graph, with_edges(self.graph, self._order))

    @cached_property
    def _rainbow_query(self) -> Query:
        """For a cover. A clique's edges see to it by themselves."""
        query, colouring = self._cell_query, self.colouring
        colours = [Operand(vertex, KEY, colours=colouring.colours) for vertex in sorted(colouring.coloured)]
        differing = (Comparison(left, right, LESS | GREATER) for left, right in combinations(colours, 2))
        return replace(query, comparisons=(*query.comparisons, *differing)) if colouring.covers_only else query

    @cached_property
    def _order(self) -> list[int] | None:
        """A cover's vertices come early, since work that depends on no colour is repeated in every cell."""
        query, coloured = self.query, self.colouring.coloured
        if not self.colouring.covers_only or len(query.components) > 1:
            return None
        degrees = [len(near) for near in query.neighbours]
        first = max(sorted(coloured), key=degrees.__getitem__)
        inner, hops = query.distances([first], within=coloured), query.distances([first])
        return sorted(
            hops, key=lambda vertex: (inner.get(vertex, inf), hops[vertex], vertex not in coloured, -degrees[vertex])
        )

    @property
    def _filter_pays(self) -> bool:
        """A small pattern whose vertices are all alike loses few candidates, and its classes would each need lists."""
        return len(self.query.vertices) >= TUNING.large_pattern or len(set(self.query.vertices)) > 1

    def _partners(self, colours: Sequence[int], rainbow: bool) -> np.ndarray:
        """For each colour, a bit for every one that it may share an edge with, in a search of these colours."""
        inside, every = sum(1 << colour for colour in colours), range(self.colouring.colours)
        if self.colouring.covers_only:
            return np.array([-1 if colour in colours else inside for colour in every], np.int64)
        return np.array([inside & ~(rainbow << colour) if colour in colours else 0 for colour in every], np.int64)

    def _searches(self, task: Task, cell: _Cell, colours: Sequence[int], space: Workspace) -> Sequence[Search]:
        """Cells are alike, so the order that a task chooses for its first one serves for the rest."""
        fragment, colouring, is_whole = cell.fragment, self.colouring, len(colours) == self.colouring.width
        rainbow = self.sink.counts and is_whole and colouring.counts_rainbows
        query = self._rainbow_query if rainbow else self._cell_query
        if has_plain_edges(query) and (not is_whole or (rainbow and not colouring.covers_only)):
            fragment = _with_edges_between(fragment, cell.colours, self._partners(colours, rainbow), space)
        is_inside = np.zeros(colouring.colours, bool)
        is_inside[list(colours)] = True
        among = dict.fromkeys(colouring.coloured, is_inside[cell.colours])
        candidates = Candidates(query, self.scans, fragment, space, among, self._filter_pays)
        symmetry, order = self.shared_symmetry, task.memo.get(_ORDER, self._order)
        sink = self.sink.for_whole_rows()
        searches = plan_searches(query, sink, candidates, space, symmetry, order, cell.hub_classes).searches
        searches = [replace(search, sees_all=False) for search in searches]
        if searches and _ORDER not in task.memo and query.delta_filter is None:
            task.memo[_ORDER] = [element for element in searches[0].order if element < len(query.vertices)]
        return searches

    def _tiered_searches(self, task: Task, cell: _Cell) -> Sequence[Search]:
        """Each colour that the cell's own matches must have is a tier. Its other colours share the first."""
        colouring, query, space = self.colouring, self._cell_query, task.workspace()
        required = list(members(colouring.required(task.partition)))
        tiers = np.zeros(colouring.colours, np.uint8)
        tiers[required] = 1 + np.arange(len(required))
        candidates = Candidates(query, self.scans, cell.fragment, space, filters_by_degree=self._filter_pays)
        return plan_tiered_searches(query, self.sink, candidates, space, tiers[cell.colours], len(required))

    def _received(self, task: Task, space: Workspace) -> _Cell:
        inputs: list[CellInput] = task.shuffle_input
        fragment = number_fragment(self.scans, (given.batch for given in inputs), self.most_vertices, space)
        hubs = [given.hubs for given in inputs if given.hubs]
        inputs.clear()
        classes = hub_classes(fragment.table, hubs) if hubs else None
        return _Cell(fragment, owners_of(fragment.keys, self.colouring.colours), classes)

    def search(self, task: Task) -> Iterator[SearchTask]:
        """Of the cell whose scan results are the task's input."""
        colouring, number, space = self.colouring, task.partition, task.workspace()
        if _ENOUGH in task.memo:
            return
        cell = self._received(task, space)
        if colouring.tiered:
            searches = self._tiered_searches(task, cell)
            if not self.sink.counts:
                yield from searches
            elif searches:
                yield _WeightedCount(self, searches, 1, task.memo)
            return
        if not self.sink.counts:
            for search in self._searches(task, cell, colouring.cells[number], space):
                bits = 1 << owners_of(search.decoder.keys, colouring.colours).astype(np.int64)
                yield replace(search, owns=partial(_uses, bits, list(colouring.coloured), colouring.required(number)))
            return
        for colours, weight in colouring.counted_in(number):
            if _ENOUGH in task.memo:
                return
            if searches := self._searches(task, cell, colours, task.workspace()):
                yield _WeightedCount(self, searches, weight, task.memo)


def _with_edges_between(fragment: Fragment, colours: np.ndarray, partners: np.ndarray, space: Workspace) -> Fragment:
    lists = {}
    for scan, edges in fragment.edges.items():
        sources, targets = space.zeros((2, len(edges.sources)), np.int32)
        size = keep_by_colour(edges, colours, partners, EdgeList(sources, targets, edges.mirrored))
        lists[scan] = EdgeList(sources[:size], targets[:size], edges.mirrored)
    return replace(fragment, edges=lists)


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

    def run(self, allowance: Allowance) -> Iterator[Matches]:
        symmetry, sink, colouring = self.searches[0].symmetry, self.cells.sink, self.cells.colouring
        limit = None if sink.limit is None else sink.limit * self.cells.symmetry.divisor
        allowance = replace(allowance, wanted=symmetry.needed_for(limit))
        blocks = (matches for search in self.searches for matches in search.run(allowance))
        if sink.gives_batches:
            yield from (
                block._replace(counts=_scaled(block.counts, symmetry.true_count(self.weight))) for block in blocks
            )
            return
        found, weight = symmetry.true_count(sum(exact_sum(block.counts) for block in blocks)), self.weight
        if limit is not None and found >= limit:
            # The whole has at least as many. This outweighs all that the other sets, each below the limit, take off.
            weight = 1 + colouring.searches * max(abs(colouring.weight(1 + at)) for at in range(colouring.width))
            self.memo[_ENOUGH] = True
        yield Matches(np.array([found * weight], object), partial(self.searches[0].decoder.batch, sink, {}))


def _scaled(counts: np.ndarray, factor: int) -> np.ndarray:
    return (counts.astype(object) if int(counts.max()) * abs(factor) >= 2**63 else counts) * factor
