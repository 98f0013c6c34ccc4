"""The scan list: the relations and records that a search needs from the blocks, each read once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from stwig_spark.planner.physical.query import Operand, Query
from stwig_spark.planner.physical.sinks import Output, Sink
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import IN, OUT
from stwig_spark.storage.blocks.partition import ScanOptions
from stwig_spark.storage.blocks.selection import EdgeTest, Records, Relation


@dataclass(frozen=True)
class BlockScan:
    """The edges from `root`'s data vertices to `leaf`'s or, without a test, the records of `root`'s."""

    root: int
    leaf: int
    test: EdgeTest | None
    options: ScanOptions


class ScanResult(NamedTuple):
    """What one segment of one partition holds for the scan with this number."""

    scan: int
    data: Relation | Records


ScanBatch = list[ScanResult]


def batch_bytes(batch: ScanBatch) -> int:
    return sum(result.data.size for result in batch)


@dataclass(frozen=True)
class ScanList:
    scans: tuple[BlockScan, ...]
    roots: dict[int, int]  # per edge, the end that it is read from
    of_edges: dict[int, int]  # per edge, its scan
    of_vertices: dict[int, int]

    def rooted_at(self, vertex: int) -> list[int]:
        return [number for number, scan in enumerate(self.scans) if scan.root == vertex]


def carried_columns(query: Query, sink: Sink) -> dict[int, tuple[int, ...]]:
    """The columns that travel with each element that needs any. All such vertices carry the same; so do edges."""
    uses: list[Operand | Output] = [*query.operands, *sink.outputs]
    carried: dict[int, tuple[int, ...]] = {}
    for side in Side:
        of_side = [use for use in uses if use.column >= 0 and query.side_of(use.element) is side]
        carried |= dict.fromkeys((use.element for use in of_side), tuple(sorted({use.column for use in of_side})))
    return carried


def routed_classes(query: Query, roots: dict[int, int], classes: Sequence[Hashable]) -> list[Hashable]:
    """Classes for scans that go where their root sends them: only leaves with the same edges stay alike."""

    def edges_at(vertex: int) -> Hashable:
        arriving = (query.leaving(edge.other(vertex), edge) for edge in query.edges if vertex in edge.ends)
        return frozenset((edge.source, edge.test, edge.negated) for edge in arriving)

    return [
        vertex if vertex in roots.values() or not query.neighbours[vertex] else (kind, edges_at(vertex))
        for vertex, kind in enumerate(classes)
    ]


def list_scans(
    query: Query, sink: Sink, roots: dict[int, int], classes: Sequence[Hashable], all_records: bool = False
) -> ScanList:
    """`roots` has the edges to read, each with its root. Vertices of one class have the same test and binding
    and go to the same place, so they share their scans."""
    carried = carried_columns(query, sink)
    numbers: dict[Hashable, int] = {}
    scans: list[BlockScan] = []

    def number_of(scan: BlockScan) -> int:
        key = (classes[scan.root], classes[scan.leaf], scan.test, scan.options)
        if key not in numbers:
            numbers[key] = len(scans)
            scans.append(scan)
        return numbers[key]

    of_edges, tested = {}, set()
    for number, root in roots.items():
        edge = query.leaving(root, query.edges[number])
        either_way = edge.test.directions & (OUT | IN) == OUT | IN
        options = ScanOptions(
            columns=None if edge.element is None else carried.get(edge.element, ()),
            delta_filter=None if edge.negated else query.delta_filter,
            upward=either_way and edge.element is None and classes[root] == classes[edge.target],
        )
        of_edges[number] = number_of(BlockScan(root, edge.target, edge.test, options))
        # A relation's roots have passed their test, since their owner chose them; its leaves may not have.
        if not edge.negated and not options.upward:
            tested.add(root)
    of_vertices = {
        vertex: number_of(BlockScan(vertex, vertex, None, ScanOptions(carried.get(vertex, ()))))
        for vertex, test in enumerate(query.vertices)
        if all_records
        or vertex in carried
        or not query.neighbours[vertex]
        or (test.needs_owner and vertex not in tested)
    }
    return ScanList(tuple(scans), roots, of_edges, of_vertices)
