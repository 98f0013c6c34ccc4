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
from stwig_spark.planner.physical.slices import KEY_BYTES, Profile, Slices, marked_columns
from stwig_spark.planner.route import Statistics
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.stages import Persisted, Stage, Task
from stwig_spark.search.slices import EdgeRows, VertexRows, all_vertices, role
from stwig_spark.sides import Side
from stwig_spark.sources.id_check import IdCheck, VertexColumn
from stwig_spark.sources.lazy.statistics import TableStatistics, to_driver
from stwig_spark.sources.lazy.vertices import MatchVertices, VertexReads
from stwig_spark.sources.request import Piece, Role, ScanRequest
from stwig_spark.sources.source import MatchSource, SliceInput
from stwig_spark.storage.blocks.arrays import among, distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.blocks.arrow_tests import OneOf, Test, every, some
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.stand_ins import DROP, ERROR
from stwig_spark.storage.builds import guessed_width

_HAS_ROW = 1 << 62  # the role of a vertex's row that is read only to show that it is not missing


class TableSource(MatchSource):
    def __init__(self, statistics: TableStatistics, reads: VertexReads, match: Match, held: list[Persisted]) -> None:
        """`held` gets what the result needs, for the caller to release."""
        super().__init__(statistics.runtime, query_of(match), sink_of(match), match.strategy, statistics.trace)
        self.held, self._match, self._tables, self._schema = held, match, statistics, match.catalog.schema
        self._reads, self._vertices = reads, MatchVertices(reads.rules, statistics.selections, match)
        self._readers, self._edges = statistics.readers[Side.EDGE], statistics.profiles[Side.EDGE]
        self._are_rare_vertices_hubs = False
        window, self.renames_null_ends = self.query.window, self._schema.has_null_ids
        self.marks_times = bool(window and all(reader.can_mark_times(window) for reader in self._readers))
        self._tests = {at: pushed.test for at, pushed in self._vertices.tests.items()}
        self._read = {at for at in self._vertices.read if self._is_in_a_table(at)}
        self.id_check = self._id_check()

    def _is_in_a_table(self, vertex: int) -> bool:
        return any(self._vertices.numbers[vertex] in reader.selections for reader in self._tables.readers[Side.VERTEX])

    @cached_property
    def _recorded(self) -> set[int]:
        needed = {*self._vertices.columns, *dict(self._match.seeds), *self._read}
        return {
            at
            for at in range(len(self.query.vertices))
            if at in needed or at not in self._tests or self._tests[at].columns
        }

    @cached_property
    def _needs_no_row(self) -> Test:
        schema = self._schema
        rowless = tuple(table.tag.encode() for table in schema.vertex_tables if not table.has_rows)
        return (
            every()
            if schema.implied
            else OneOf(0, rowless)
            if rowless and schema.missing_ends in (DROP, ERROR)
            else some()
        )

    @cached_property
    def _vertex_columns(self) -> dict[int, VertexColumn]:
        """Those that a vertex's row needs, each with the columns of the edges that have it."""
        schema, of_ends = self._schema, self._recorded & self._tests.keys()
        tested = self._needs_no_row.columns.union(*(self._tests[at].columns for at in of_ends))
        from_ends = tested.union(*(self._vertices.columns.get(at, ()) for at in of_ends))
        found = {}
        for at in sorted(tested.union(super().columns(Side.VERTEX))):
            is_told = at in from_ends and (schema.typed or at == schema.id) and at not in schema.names(Side.VERTEX)
            places = (schema.at_end(end, at) for end in (0, 1))
            source, target = (
                held if is_told and any(one.table.has(held) for one in self._readers) else None for held in places
            )
            found[at] = VertexColumn(arrow_type(schema.field(Side.VERTEX, at).dataType), (source, target))
        return found

    def _id_check(self) -> IdCheck:
        schema, tests = self._schema, {at: test for at, test in self._tests.items() if at in self._recorded}
        return IdCheck(
            super().columns(Side.EDGE),
            (*schema.names(Side.EDGE), *schema.names(Side.VERTEX)) if schema.hashed else (),
            None if schema.has_made_names else schema.id,
            schema.typed,
            self._vertex_columns,
            {at: test for at, test in tests.items() if at not in self._read},
            {at: test for at, test in tests.items() if at in self._read},
            [(role(edge), end) for edge, end in self._vertices.carried.values()],
            dict(self._match.seeds),
            self._reads.missing_ends,
            self._needs_no_row,
        )

    @cached_property
    def seeds(self) -> Bindings:
        """Few seeds are not among them, since those are in the edges' conditions."""
        narrowing, rare = {end for use in self._tables.selections.uses for end in use.ends}, self._tables.rare.filters
        numbers = enumerate(self._vertices.numbers)
        return Bindings({at: rare[number] for at, number in numbers if number in narrowing & {*rare}})

    @property
    def recorded(self) -> int:
        return sum(1 << vertex for vertex in self._recorded)

    def roles(self, side: Side) -> Sequence[Role]:
        if side is Side.VERTEX:
            numbers = {at: self._vertices.numbers[at] for at in sorted(self._read)}
            wholes = ((at, self._reads.whole_tables(number)) for at, number in numbers.items())
            present = [Role(_HAS_ROW, whole, (at,)) for at, whole in wholes if whole is not None]
            return [*(Role(1 << at, number, (at,)) for at, number in numbers.items()), *present]
        return [
            Role(role(number, bool(backward)), use.selection, (edge.source, edge.target)[:: -1 if backward else 1])
            for number, edge in enumerate(self._match.pattern.edges)
            for backward, use in enumerate(self._tables.selections.of_edge(self._match, edge))
        ]

    def columns(self, side: Side) -> tuple[int, ...]:
        """Text ids go with their hashes, so that a collision is found."""
        names = self._schema.names(side) if self._schema.hashed else ()
        if side is Side.VERTEX:
            return tuple(sorted({*self._vertex_columns, *names}))
        of_ends = (at for column in self._vertex_columns.values() for at in column.at_ends if at is not None)
        return tuple(sorted({*super().columns(side), *names, *of_ends}))

    def _row_bytes(self, columns: Sequence[int]) -> float:
        return KEY_BYTES + sum(guessed_width(self._schema.field(Side.EDGE, at)) for at in columns)

    def statistics(self, bindings: Bindings) -> Statistics:
        (edges, _, timeless), passing = self.profile(bindings), self._tables.profiles[Side.VERTEX].passing
        sizes = (self._row_bytes(self.columns(Side.EDGE)), self._row_bytes(marked_columns(self.query)))
        candidates = [
            edges if at in self._tests else min(passing[number], edges)
            for at, number in enumerate(self._vertices.numbers)
        ]
        return Statistics(edges, *sizes, candidates, sum(reader.size for reader in self._readers), timeless)

    def profile(self, bindings: Bindings) -> Profile:
        """A vertex that passes a runtime filter is taken to have twice the usual edges."""
        found, request = self._edges, ScanRequest(Side.EDGE, self.roles(Side.EDGE), (), bindings, self.query.window)
        total = max(self._tables.profiles[Side.VERTEX].rows or found.rows // 16, 1)
        each = {
            bits: found.passing[selection] * prod(min(1, 2 * known.size / total) for known in filters if known)
            for (selection, filters), bits in request.conditions.items()
        }
        edges = found.rows if self._are_rare_vertices_hubs else min(found.rows, ceil(sum(each.values())))
        timeless = min(edges, ceil(sum(rows for bits, rows in each.items() if bits & request.timeless_roles)))
        return bindings.profile or Profile(edges, np.sort(found.times), timeless)

    def _unbound(self, request: ScanRequest) -> ScanRequest:
        """A marked edge's ends need no test, and a vertex's selection says all that its runtime filter would."""
        if (request.side is Side.EDGE) == bool(request.bindings.marks):
            return replace(request, bindings=Bindings(marks=request.bindings.marks))
        return request

    def scan(self, requests: Sequence[ScanRequest], slices: Slices) -> SliceInput:
        """Each slice asks the vertices' owners for the rows of its edges' ends."""
        edges, width = self._tables.intakes(self._unbound(requests[0]), partial(_to_slices, slices)), len(slices)
        if not requests[1:]:
            return SliceInput(tuple(edges))
        asks = Stage(partial(_ask_for_vertices, width), width, senders=tuple(edges))
        vertices = self._tables.intakes(self._unbound(requests[1]), partial(_to_owners, width))
        return SliceInput((*edges, Stage(_answer_with_vertices, width, senders=(asks, *vertices))))

    def gather(self, requests: Sequence[ScanRequest]) -> Sequence[Sequence[Piece] | None]:
        request = requests[0]
        is_counted = request.bindings.marks or not request.bindings.filters
        share = request.most_bytes * min(1, 2 / max(reader.tasks for reader in self._readers))
        send = partial(_capped, share, self._row_bytes(request.columns) if is_counted else 0)
        edges = self._tables.fetch("gather the edges", self._unbound(request), send)
        if any(piece is None for piece in edges):
            self._are_rare_vertices_hubs = True
            return [None] * len(requests)
        self.trace.amend(results=sum(map(len, edges)), bytes_sent=sum(piece.size for piece in edges))
        if not (requests[1:] and edges):
            return [edges, []][: len(requests)]
        ends = KeySet(distinct(joined(keys for piece in edges for keys in (piece.sources, piece.targets))))
        request = replace(requests[1], bindings=Bindings(dict.fromkeys(range(len(self.query.vertices)), ends)))
        return [edges, self._tables.fetch("gather the vertices", request, to_driver)]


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
