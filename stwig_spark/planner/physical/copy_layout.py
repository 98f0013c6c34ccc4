"""What a host's copy of a pattern's part holds: classes of vertices, and the adjacencies between them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from stwig_spark.budget import Budget
from stwig_spark.planner.physical.estimates import Estimates
from stwig_spark.planner.physical.query import IDENTITY, SERIAL, Query, QueryEdge
from stwig_spark.planner.physical.scans import carried_columns
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.selection import EdgeTest

_MOST_NUMBERED = 2**31 - 1


class Adjacency(NamedTuple):
    """From the vertices of the class `root` to those of the class `leaf`."""

    root: int
    leaf: int
    test: EdgeTest
    columns: tuple[int, ...] | None  # of each edge's row; None lists each neighbour once


@dataclass(frozen=True)
class CopyLayout:
    """Patterns whose `contents` are equal read the same copy."""

    class_of: tuple[int, ...]  # per pattern vertex
    adjacencies: tuple[Adjacency, ...]  # first those whose rows have columns, then the others with rows
    numbers: dict[tuple[int, int, bool], int]  # by pattern edge, the end that it leads from, and whether with rows
    vertex_columns: tuple[int, ...]
    has_serials: bool
    has_isolated: bool  # vertices without any edge
    contents: Hashable

    @staticmethod
    def of(estimates: Estimates) -> CopyLayout:
        query, sink, carried = estimates.query, estimates.sink, carried_columns(estimates.query, estimates.sink)
        kinds = [(kind, loops_at(query, vertex)) for vertex, kind in enumerate(estimates.classes)]
        class_of = tuple(map(list(dict.fromkeys(kinds)).index, kinds))
        wanted = {}
        for edge in (query.leaving(end, drawn) for drawn in query.edges for end in drawn.ends):
            plain = Adjacency(class_of[edge.source], class_of[edge.target], edge.test, None)
            wanted[edge.number, edge.source, False] = plain
            if edge.element is not None:
                wanted[edge.number, edge.source, True] = plain._replace(columns=carried.get(edge.element, ()))
        adjacencies = sorted(
            set(wanted.values()),
            key=lambda vertex_class: (vertex_class.columns is None, not vertex_class.columns, repr(vertex_class)),
        )
        vertex_columns = next((columns for element, columns in carried.items() if element < len(query.vertices)), ())
        outputs = [output.column for output in sink.outputs] + [test.left.column for test in query.comparisons]
        has_serials = bool({SERIAL, IDENTITY} & set(outputs)) or sink.canonical is not None
        has_serials |= query.unique and not sink.counts
        has_isolated = not all(query.neighbours)
        tests = tuple((query.vertices[at], kinds[at][1]) for at in map(class_of.index, range(max(class_of) + 1)))
        return CopyLayout(
            class_of,
            tuple(adjacencies),
            {use: adjacencies.index(adjacency) for use, adjacency in wanted.items()},
            vertex_columns,
            has_serials,
            has_isolated,
            (tests, tuple(adjacencies), vertex_columns, has_serials, has_isolated),
        )

    @property
    def members(self) -> list[int]:
        """One pattern vertex of each class."""
        return [self.class_of.index(number) for number in range(max(self.class_of) + 1)]

    def number(self, edge: QueryEdge, start: int, with_rows: bool = False) -> int:
        return self.numbers[edge.number, start, with_rows]


def loops_at(query: Query, vertex: int) -> frozenset[tuple[EdgeTest, bool]]:
    """The search follows no loop, so they are tests of a candidate. Each comes with whether it is negated."""
    return frozenset((edge.test, edge.negated) for edge in query.edges if edge.ends == (vertex, vertex))


def _entries(estimates: Estimates, layout: CopyLayout) -> dict[Adjacency, float]:
    edges = estimates.query.edges
    return {layout.adjacencies[at]: estimates.pairs(edges[edge]) for (edge, _, _), at in layout.numbers.items()}


def _vertices(estimates: Estimates, layout: CopyLayout) -> float:
    return min(sum(estimates.candidates[vertex] for vertex in layout.members), estimates.statistics.vertex_total)


def copy_bytes(estimates: Estimates) -> float:
    """At most, but for attributes, whose mean size is taken. The values that the query compares are included."""
    layout, statistics, query = CopyLayout.of(estimates), estimates.statistics, estimates.query
    operands = {(query.side_of(operand.element), operand.column, operand.arithmetic) for operand in query.operands}
    per_vertex, of_row = (9 * [side for side, _, _ in operands].count(wanted) for wanted in Side)
    per_vertex += 8 * len(layout.adjacencies) + 16 + int(statistics.row_bytes(Side.VERTEX, layout.vertex_columns))
    size = _vertices(estimates, layout) * per_vertex
    for adjacency, count in _entries(estimates, layout).items():
        row = 0 if adjacency.columns is None else statistics.row_bytes(Side.EDGE, adjacency.columns) - 4 + of_row
        size += count * (4 + (row and row + (8 if layout.has_serials else 0)))
    return size


def obstacle_to_copying(estimates: Estimates, budget: Budget) -> str | None:
    """Why the pattern cannot be searched in a host's copy, whatever its size."""
    if estimates.query.delta_filter is not None:
        return "new_edges reads only what lies near the new edges"
    if not budget.keeps_files:
        return "the executors keep no files"
    layout = CopyLayout.of(estimates)
    rows = sum(count for adjacency, count in _entries(estimates, layout).items() if adjacency.columns is not None)
    is_too_many = max(rows, _vertices(estimates, layout)) > _MOST_NUMBERED
    return "a copy numbers its vertices, and its named edges, in 31 bits" if is_too_many else None
