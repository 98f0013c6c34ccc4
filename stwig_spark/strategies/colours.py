"""`colours`: where no host can hold the pattern's part, each task gets a cell of it that holds whole matches.

A cell is searched as if it were the whole graph, with its own order and its own ranks by degree. A hub's edges and
its work are divided among all the cells that have its colour.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stwig_spark.blocks.arrays import exact_sum, owners_of, rows_by_group
from stwig_spark.blocks.selection import Records
from stwig_spark.pattern.symmetry import symmetry_count
from stwig_spark.physical.bindings import Bindings
from stwig_spark.physical.choice import exploration_pays
from stwig_spark.physical.colours import Colouring
from stwig_spark.physical.costs import colouring_for
from stwig_spark.physical.query import Query
from stwig_spark.physical.scans import ScanBatch, ScanList, ScanResult, batch_bytes
from stwig_spark.physical.sinks import Budget, Groups, Matches, SearchTask, Sink
from stwig_spark.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.physical.trace import Trace
from stwig_spark.runtime.stages import Broadcast, Stage, Task
from stwig_spark.search.candidates import Candidates
from stwig_spark.search.fragment import number_fragment
from stwig_spark.search.planning import plan_searches
from stwig_spark.search.running import Search
from stwig_spark.strategies.context import Context, DistributedPlan
from stwig_spark.strategies.exploration import explore
from stwig_spark.strategies.reader import PartitionReader

_ENOUGH = "a cell has found enough"


@dataclass(frozen=True)
class _Cells:
    query: Query
    sink: Sink
    scans: ScanList
    colouring: Colouring
    most_vertices: int


def plan(context: Context, bindings: Bindings) -> DistributedPlan:
    """The query must have no obstacle to colouring."""
    if exploration_pays(context.estimate(bindings), context.hosts.memory, context.settings):
        bindings = explore(context, bindings).bindings
    estimates = context.estimate(bindings)
    colouring, scans = colouring_for(estimates, context.hosts), estimates.all_scans
    context.trace.note(colours=colouring.colours, cells=len(colouring))
    cells = context.runtime.broadcast(
        _Cells(context.query, context.sink, scans, colouring, context.statistics.vertex_total)
    )
    sending = context.stage(partial(_send, cells), bindings, cells)
    stage = Stage(partial(_search_cell, cells), len(colouring), (cells,), (sending,))
    symmetry = SymmetryConstraints(divisor=_divisor(context.query, context.sink))
    return DistributedPlan([stage], symmetry, (), partial(_record, context.trace), is_signed=context.sink.counts)


def _divisor(query: Query, sink: Sink) -> int:
    """A key's count is divided only once it is whole. Each search's own divisor is a factor of this one."""
    return symmetry_count(query.shape) if query.unique and query.injective and isinstance(sink, Groups) else 1


def _record(trace: Trace, metrics: list[list[int]]) -> None:
    sizes = [size for own in metrics for size in own]
    trace.note(bytes_to_cells=sum(sizes), largest_cell_bytes=max(sizes, default=0))


def _send(cells: Broadcast[_Cells], reader: PartitionReader) -> Iterator[tuple[int, ScanBatch]]:
    """A partition's vertices have few colours, since both come from one hash."""
    setup = reader.task.read(cells)
    count, by_colour = setup.colouring.colours, dict[int, list[tuple[ScanResult, np.ndarray | None]]]()
    for number, data in reader.scan(setup.scans):
        for colour, rows in rows_by_group(owners_of(data.roots, count), count):
            piece = data.of_roots(rows)
            leaf_colours = None if isinstance(piece, Records) else owners_of(piece.leaves, count).astype(np.uint8)
            by_colour.setdefault(colour, []).append((ScanResult(number, piece), leaf_colours))
    for cell, colours in enumerate(setup.colouring.cells):
        is_here = np.zeros(count, bool)
        is_here[list(colours)] = True
        batch = [
            ScanResult(number, piece if isinstance(piece, Records) else piece.of_leaves(is_here[leaf_colours]))
            for colour in colours
            for (number, piece), leaf_colours in by_colour.get(colour, ())
        ]
        if batch := [result for result in batch if len(result.data.roots)]:
            yield cell, batch


@dataclass(frozen=True)
class _WeightedCount(SearchTask):
    """The true count among some colours, times their weight."""

    searches: Sequence[Search]
    weight: int
    colouring: Colouring
    memo: dict[object, object]

    @property
    def order(self) -> tuple[int, ...]:
        return self.searches[0].order

    def run(self, budget: Budget) -> Iterator[Matches]:
        symmetry, sink = self.searches[0].symmetry, self.searches[0].sink
        budget = replace(budget, wanted=symmetry.needed_for(sink.limit))
        blocks = (matches for search in self.searches for matches in search.run(budget))
        if sink.gives_batches:
            factor = self.weight * symmetry.true_count(_divisor(self.searches[0].query, sink))
            yield from (own._replace(counts=_scaled(own.counts, factor)) for own in blocks)
            return
        found, weight = symmetry.true_count(sum(exact_sum(own.counts) for own in blocks)), self.weight
        if sink.limit is not None and found >= sink.limit:
            # The whole has at least as many. This outweighs all that the other sets, each below the limit, take off.
            colouring, self.memo[_ENOUGH] = self.colouring, True
            weight = 1 + colouring.searches * max(abs(colouring.weight(1 + at)) for at in range(colouring.width))
        yield Matches(np.array([found * weight], object), partial(self.searches[0].decoder.batch, sink, {}))


def _scaled(counts: np.ndarray, factor: int) -> np.ndarray:
    return (counts.astype(object) if int(counts.max()) * abs(factor) >= 2**63 else counts) * factor


def _search_cell(cells: Broadcast[_Cells], task: Task) -> Iterator[int | SearchTask]:
    setup, space = task.read(cells), task.workspace()
    query, colouring = setup.query, setup.colouring
    yield sum(map(batch_bytes, task.shuffle_input))
    if _ENOUGH in task.memo:
        return
    fragment = number_fragment(setup.scans, task.shuffle_input, setup.most_vertices, space)
    task.shuffle_input.clear()
    if not setup.sink.counts:
        required = colouring.required(task.partition)
        local = plan_searches(query, setup.sink, Candidates(query, setup.scans, fragment, space), space)
        for search in local.searches:
            bits = 1 << owners_of(search.decoder.keys, colouring.colours).astype(np.int64)
            yield replace(search, owns=partial(_uses_colours, bits, required) if required else None)
        return
    vertex_colours = owners_of(fragment.keys, colouring.colours)
    for colours, weight in colouring.counted_in(task.partition):
        space = task.workspace()
        candidates = Candidates(query, setup.scans, fragment, space, among=np.isin(vertex_colours, colours))
        if _ENOUGH not in task.memo and (searches := plan_searches(query, setup.sink, candidates, space).searches):
            yield _WeightedCount(searches, weight, colouring, task.memo)


def _uses_colours(bits: np.ndarray, required: np.int64, ranks: np.ndarray) -> np.ndarray:
    return np.bitwise_or.reduce(bits[ranks]) & required == required
