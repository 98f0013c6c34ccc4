"""`colours`: where no host can hold the pattern's part, each task gets a cell of it that holds whole matches.

A hub's edges, and its work, are divided among all the cells that have its colour.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from math import ceil

import numpy as np

from stwig_spark.execution.placements.plan import DistributedPlan
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.colours import Colouring
from stwig_spark.planner.physical.costs import best_colouring
from stwig_spark.planner.physical.scans import ScanResult
from stwig_spark.planner.physical.sinks import SearchTask
from stwig_spark.planner.trace import Trace
from stwig_spark.runtime.stages import Broadcast, Stage, Task
from stwig_spark.search.cells import CellInput, Cells
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.arrays import NO_KEYS, owners_of, rows_by_group
from stwig_spark.storage.blocks.degrees import owned_hubs
from stwig_spark.storage.blocks.selection import Records, Relation

# Of a cell, for each hub whose degree it is told. That adds a few percent to what is sent.
_BYTES_PER_HUB = 200


def choose_colouring(source: BlockSource, bindings: Bindings) -> Colouring:
    colouring = best_colouring(source.estimate(bindings), source.budget)
    assert colouring, "the pattern is too large to be coloured"
    coloured = [source.query.names[vertex] for vertex in sorted(colouring.coloured)]
    source.trace.note(colours=colouring.colours, coloured=", ".join(coloured), cells=len(colouring))
    if colouring.tiered:
        source.trace.note(searched_by_cells="in tiers")
    elif source.sink.counts and colouring.counts_rainbows:
        source.trace.note(counted_by_cells="rainbow matches")
    return colouring


def plan(source: BlockSource, bindings: Bindings) -> DistributedPlan:
    colouring, estimates = choose_colouring(source, bindings), source.estimate(bindings)
    vertices = source.graph_statistics.vertex_total
    cells = Cells(source.query, source.sink, estimates.all_scans, colouring, vertices, estimates.join_graph)
    hubs_each = ceil(estimates.all_bytes * colouring.share / _BYTES_PER_HUB / source.partitions)
    if cells.shared_symmetry:
        source.trace.note(ranked_by_cells="alike, with the hubs last")
    sent = source.runtime.broadcast(cells)
    sending = source.stage(partial(_send, sent, hubs_each), bindings, sent)
    stage = Stage(partial(_search_cell, sent), len(colouring), (sent,), (sending,))
    return DistributedPlan([stage], cells.symmetry, (), partial(_record, source.trace), is_signed=source.sink.counts)


def _record(trace: Trace, metrics: list[list[int]]) -> None:
    sizes = [size for metric in metrics for size in metric]
    trace.note(bytes_to_cells=sum(sizes), largest_cell_bytes=max(sizes, default=0))


def _search_cell(sent: Broadcast[Cells], task: Task) -> Iterator[int | SearchTask]:
    yield sum(piece.size for piece in task.shuffle_input)
    yield from task.read(sent).search(task)


class _Piece:
    """The part of a scan's result whose roots have one colour."""

    def __init__(self, cells: Cells, scan: int, colour: int, data: Relation | Records) -> None:
        self.scan, self._colour, self._data, colouring = scan, colour, data, cells.colouring
        self._covers_only = colouring.covers_only
        self._leaf_colours = owners_of(data.leaves, colouring.colours) if isinstance(data, Relation) else NO_KEYS
        readers = {vertex for vertex, its_scan in cells.scans.of_vertices.items() if its_scan == scan}
        self._goes_everywhere = not readers <= colouring.coloured

    def within(self, has_colour: np.ndarray) -> Relation | Records | None:
        is_inside = has_colour[self._colour]
        if isinstance(self._data, Records):
            return self._data if is_inside or self._goes_everywhere else None
        if is_inside == self._covers_only:
            return self._data if is_inside else None
        return self._data.of_leaves(has_colour.take(self._leaf_colours))


def _send(sent: Broadcast[Cells], most_hubs: int, reader: PartitionReader) -> Iterator[tuple[int, CellInput]]:
    """A partition's vertices have few colours, since both come from one hash."""
    cells = reader.task.read(sent)
    count = cells.colouring.colours
    hubs = owned_hubs(reader.partition.blocks, most_hubs) if cells.shared_symmetry else None
    pieces = [
        _Piece(cells, scan, colour, data.of_roots(rows))
        for scan, data in reader.scan(cells.scans)
        for colour, rows in rows_by_group(owners_of(data.roots, count), count)
    ]
    for number, colours in enumerate(cells.colouring.cells):
        has_colour = np.zeros(count, bool)
        has_colour[list(colours)] = True
        parts = ((piece.scan, piece.within(has_colour)) for piece in pieces)
        batch = [ScanResult(scan, data) for scan, data in parts if data is not None and len(data.roots)]
        if batch or hubs:
            yield number, CellInput(batch, hubs)
