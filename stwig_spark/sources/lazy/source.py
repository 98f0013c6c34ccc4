"""Tables as a source, with no build: the rows that a `Match` can use go from the readers straight to its search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.slices import KEY_BYTES, Profile, Slices, marked_columns, walked_columns
from stwig_spark.planner.route import Statistics
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.stages import Intake, Persisted, Stage, Task
from stwig_spark.search.slices import EdgeRows, VertexRows, all_vertices, role
from stwig_spark.sides import Side
from stwig_spark.sources.id_check import IdCheck
from stwig_spark.sources.lazy.reader import Send, id_columns
from stwig_spark.sources.lazy.statistics import TableStatistics, to_driver
from stwig_spark.sources.request import Piece, Role, ScanRequest
from stwig_spark.sources.source import MatchSource, SliceInput
from stwig_spark.storage.blocks.arrays import among, distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.builds import guessed_width
from stwig_spark.storage.tables.schema import INTEGERS


class TableSource(MatchSource):
    def __init__(self, statistics: TableStatistics, match: Match, held: list[Persisted]) -> None:
        """`held` gets what the result needs, for the caller to release."""
        super().__init__(statistics.runtime, query_of(match), sink_of(match), match.strategy, statistics.trace)
        self.held, self._match, self._tables, self._schema = held, match, statistics, match.catalog.schema
        self._reader, self._edges = statistics.readers[Side.EDGE], statistics.profiles[Side.EDGE]
        self._selected = [statistics.selections.of_vertex(match, at) for at in range(len(self.query.vertices))]
        self._are_rare_vertices_hubs = False
        self.marks_times = bool(self.query.window and self._reader.can_mark_times(self.query.window))
        schema, selections = self._schema, statistics.selections.of[Side.VERTEX]
        self.id_check = IdCheck(
            super().columns(Side.EDGE),
            (*id_columns(schema, Side.EDGE), *id_columns(schema, Side.VERTEX)) if schema.hashed else (),
            (schema.id, INTEGERS.get(schema.id_type, "string")) if schema.implied else None,
            dict(match.seeds),
            Selection() in selections,
        )

    @cached_property
    def seeds(self) -> Bindings:
        """Few seeds are not among them, since those are in the edges' conditions."""
        narrowing, rare = {end for use in self._tables.selections.uses for end in use.ends}, self._tables.rare.filters
        return Bindings({at: rare[number] for at, number in enumerate(self._selected) if number in narrowing & {*rare}})

    def roles(self, side: Side) -> Sequence[Role]:
        if side is Side.VERTEX:
            needed = {*walked_columns(self.query, self.sink), *dict(self._match.seeds)}
            vertices = (at for at in range(len(self._selected)) if at in needed or not self._schema.implied)
            return [Role(1 << at, self._selected[at], (at,)) for at in vertices]
        return [
            Role(role(number, bool(backward)), use.selection, (edge.source, edge.target)[:: -1 if backward else 1])
            for number, edge in enumerate(self._match.pattern.edges)
            for backward, use in enumerate(self._tables.selections.of_edge(self._match, edge))
        ]

    def columns(self, side: Side) -> tuple[int, ...]:
        """Text ids go with their hashes, so that a collision is found."""
        names = id_columns(self._schema, side) if self._schema.hashed else ()
        return tuple(sorted({*super().columns(side), *names}))

    def _row_bytes(self, columns: Sequence[int]) -> float:
        fields = self._schema.edge
        return KEY_BYTES + sum(guessed_width(fields[min(at, len(fields) - 1)]) for at in columns)

    def statistics(self, bindings: Bindings) -> Statistics:
        edges, vertices = self.profile(bindings).edges, self._tables.profiles.get(Side.VERTEX)
        sizes = (self._row_bytes(self.columns(Side.EDGE)), self._row_bytes(marked_columns(self.query)))
        candidates = [min(vertices.passing[number], edges) if vertices else edges for number in self._selected]
        return Statistics(edges, *sizes, candidates, self._reader.size)

    def profile(self, bindings: Bindings) -> Profile:
        """A vertex that passes a runtime filter is taken to have twice the usual edges."""
        found, vertices = self._edges, self._tables.profiles.get(Side.VERTEX)
        total = max(vertices.rows if vertices else found.rows // 16, 1)
        edges = sum(
            found.passing[selection] * prod(min(1, 2 * known.size / total) for known in filters if known)
            for selection, filters in ScanRequest(Side.EDGE, self.roles(Side.EDGE), (), bindings).conditions
        )
        edges = found.rows if self._are_rare_vertices_hubs else min(found.rows, ceil(edges))
        return bindings.profile or Profile(edges, np.sort(found.times))

    def _intake(self, request: ScanRequest, send: Send) -> Intake:
        """A marked edge's ends need no test, and a vertex's selection says all that its runtime filter would."""
        if (request.side is Side.EDGE) == bool(request.bindings.marks):
            request = replace(request, bindings=Bindings(marks=request.bindings.marks))
        return self._tables.readers[request.side].intake(request, send)

    def scan(self, requests: Sequence[ScanRequest], slices: Slices) -> SliceInput:
        """Each slice asks the vertices' owners for the rows of its edges' ends."""
        edges, width = self._intake(requests[0], partial(_to_slices, slices)), len(slices)
        if self._schema.implied or not requests[1:]:
            return SliceInput((edges,))
        asks = Stage(partial(_ask_for_vertices, width), width, senders=(edges,))
        vertices = self._intake(requests[1], partial(_to_owners, width))
        return SliceInput((edges, Stage(_answer_with_vertices, width, senders=(asks, vertices))))

    def gather(self, requests: Sequence[ScanRequest]) -> Sequence[Sequence[Piece] | None]:
        request = requests[0]
        is_counted = request.bindings.marks or not request.bindings.filters
        share = request.most_bytes * min(1, 2 / self._reader.tasks)
        send = partial(_capped, share, self._row_bytes(request.columns) if is_counted else 0)
        with self.trace.timed(name := "gather the edges"):
            edges = self.runtime.fetch(name, self._intake(request, send))
        if any(piece is None for piece in edges):
            self._are_rare_vertices_hubs = True
            return [None] * len(requests)
        self.trace.amend(results=sum(map(len, edges)), bytes_sent=sum(piece.size for piece in edges))
        if self._schema.implied or not edges:
            return [edges, []][: len(requests)]
        ends = KeySet(distinct(joined(keys for piece in edges for keys in (piece.sources, piece.targets))))
        request = replace(requests[1], bindings=Bindings(dict.fromkeys(range(len(self._selected)), ends)))
        with self.trace.timed(name := "gather the vertices"):
            return [edges, self.runtime.fetch(name, self._tables.readers[Side.VERTEX].intake(request, to_driver))]


def _to_slices(slices: Slices, pieces: Iterator[Any]) -> Iterator[tuple[int, EdgeRows]]:
    return (message for piece in pieces for message in piece.by_slice(slices))


def _to_owners(width: int, pieces: Iterator[Any]) -> Iterator[tuple[int, VertexRows]]:
    for piece in pieces:
        yield from ((owner, piece.take(rows)) for owner, rows in rows_by_group(owners_of(piece.keys, width), width))


def _capped(share: float, per_row: float, pieces: Iterator[Piece]) -> Iterator[tuple[int, Piece | None]]:
    """To the driver; or None instead, once this task has more than its share of bytes."""
    for piece in pieces:  # a worker that leaves input unread is not used again
        if share >= 0 and len(piece):
            share += per_row * len(piece) - piece.size
            yield 0, piece if share >= 0 else None


class _Wanted(NamedTuple):
    asker: int
    keys: np.ndarray


def _ask_for_vertices(width: int, task: Task) -> Iterator[tuple[int, _Wanted]]:
    keys = distinct(joined(distinct(ends) for edges in task.shuffle_input for ends in (edges.sources, edges.targets)))
    for owner, chosen in rows_by_group(owners_of(keys, width), width):
        yield owner, _Wanted(task.partition, keys[chosen])


def _answer_with_vertices(task: Task) -> Iterator[tuple[int, VertexRows]]:
    """With every row that has a key, so that the slice sees a repeated id or a collision."""
    vertices = all_vertices([item for item in task.shuffle_input if isinstance(item, VertexRows)], task.workspace())
    for wanted in (item for item in task.shuffle_input if isinstance(item, _Wanted) and len(vertices)):
        yield wanted.asker, vertices.take(np.flatnonzero(among(vertices.keys, wanted.keys)))
