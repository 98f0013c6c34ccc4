"""Tables as a source, with no build: the rows that a `Match` can use go from the readers straight to its search."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, inf, prod
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.planner.lowering import query_of, sink_of
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.obstacles import (
    joins_share_null_ends,
    obstacle_to_joins,
    obstacle_to_role_graph,
    obstacle_to_walking_rows,
    slices_tell_edges_apart,
)
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.hops import next_hops
from stwig_spark.planner.physical.query import SERIAL
from stwig_spark.planner.physical.slices import KEY_BYTES, Profile, Slices, marked_columns
from stwig_spark.planner.route import Kernel, Statistics
from stwig_spark.planner.selections import Among, columns_at_end, listed_ids
from stwig_spark.runtime.pyspark_insides import arrow_type
from stwig_spark.runtime.stages import Intake, Persisted, Stage, Task
from stwig_spark.search.slices import EdgeRows, VertexRows, all_vertices, role
from stwig_spark.sides import Side
from stwig_spark.sources.id_check import IdCheck, VertexColumn
from stwig_spark.sources.lazy.pieces import Send
from stwig_spark.sources.lazy.relations import TableRelations
from stwig_spark.sources.lazy.statistics import TableStatistics, to_driver
from stwig_spark.sources.lazy.vertices import MatchVertices, VertexReads
from stwig_spark.sources.relations import Needs, Relation
from stwig_spark.sources.request import NULL_KEY, Piece, Role, ScanRequest
from stwig_spark.sources.source import MatchSource, SliceInput
from stwig_spark.storage.blocks.arrays import among, distinct, joined, owners_of, rows_by_group
from stwig_spark.storage.blocks.arrow_tests import OneOf, Test, every, some
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.runtime_filters import KeySet
from stwig_spark.storage.blocks.stand_ins import DROP, ERROR, NULL_NAME
from stwig_spark.storage.builds import guessed_width, partitions_for

_UNNUMBERED = "its edges must be told apart in several passes, and only the workers' own reading numbers them"
_HAS_ROW = 1 << 62  # the role of a vertex's row that is read only to show that it is not missing


class TableSource(MatchSource):
    id_check: IdCheck

    def __init__(self, statistics: TableStatistics, reads: VertexReads, match: Match, held: list[Persisted]) -> None:
        """`held` gets what the result needs, for the caller to release."""
        super().__init__(statistics.runtime, match, query_of(match), sink_of(match), statistics.trace.copy())
        self.held, self._tables, self._schema = held, statistics, match.catalog.schema
        self._reads, self._vertices = reads, MatchVertices(reads.rules, statistics.selections, match)
        self._readers, self._edges = statistics.readers[Side.EDGE], statistics.profiles[Side.EDGE]
        self._are_rare_vertices_hubs = False
        window, self.renames_null_ends = (self.query.core or self.query).window, self._schema.has_null_ids
        self.marks_times = bool(window and all(reader.can_mark_times(window) for reader in self._readers))
        self._tests = {at: pushed.test for at, pushed in self._vertices.tests.items()}
        self._read = {at for at in self._vertices.read if self._is_in_a_table(at)}
        self.id_check = self._id_check()

    @cached_property
    def _joins_need_numbers(self) -> bool:
        return self._tables.shares_rows or joins_share_null_ends(self.match, self._tables.null_at)

    @cached_property
    def obstacles(self) -> dict[Kernel, str]:
        match, schema, has_numbers = self.match, self._schema, self._tables.has_row_numbers
        inexact = (test.inexact for test in self._vertices.tests.values() if test.inexact)
        on_rows = next((f"a vertex may have no row, and {reason}" for reason in inexact), None)
        reasons = {
            Kernel.WALK: [
                on_rows,
                obstacle_to_walking_rows(self.query),
                not (has_numbers or slices_tell_edges_apart(self.query, self.sink)) and _UNNUMBERED,
            ],
            Kernel.JOIN: [on_rows, obstacle_to_role_graph(match), self._tables.shares_rows and _UNNUMBERED],
            Kernel.SQL: [
                obstacle_to_joins(match),
                self._joins_need_numbers and not has_numbers and _UNNUMBERED,
                schema.missing_ends == ERROR and "only a search looks for missing ends",
                schema.typed and schema.has_label_sets and "a stand-in has a list of labels",
            ],
        }
        return {kernel: reason for kernel, some in reasons.items() if (reason := next(filter(None, some), None))}

    def _is_in_a_table(self, vertex: int) -> bool:
        return any(self._vertices.numbers[vertex] in reader.selections for reader in self._tables.readers[Side.VERTEX])

    @cached_property
    def _recorded(self) -> set[int]:
        needed = {*self._vertices.columns, *dict(self.match.seeds), *self._read}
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
            dict(self.match.seeds),
            self._reads.missing_ends,
            self._needs_no_row,
        )

    @cached_property
    def seeds(self) -> Bindings:
        """Few seeds of a plain edge's end are not among them, since those are in that edge's conditions."""
        narrowing, rare = {end for use in self._tables.selections.uses for end in use.ends}, self._tables.rare.filters
        known = rare.keys() if self.query.paths else narrowing & rare.keys()
        bindings = Bindings({at: rare[number] for at, number in enumerate(self._vertices.numbers) if number in known})
        for vertex, starts in self.match.starts:
            bindings = bindings.narrowed({vertex: self.with_null_end(starts.keys)}, self.tuning.binding_keys)
            bindings = self.with_ids(bindings, vertex, starts.names)
        return bindings

    def with_null_end(self, keys: np.ndarray) -> np.ndarray:
        """A reader tests a null end before that has a key of its own, and so all of them must pass."""
        return distinct(np.append(keys, NULL_KEY)) if self.renames_null_ends and len(keys) else keys

    def with_ids(self, bindings: Bindings, vertex: int, names: pa.Array | pa.ChunkedArray | None) -> Bindings:
        """If the vertex has few keys. With hashed ids it takes the names of them all."""
        keys = bindings.keys(vertex)
        if keys is None or len(keys) > self.tuning.listed_seeds or (self._schema.hashed and names is None):
            return bindings
        texts = pc.unique(names) if self._schema.hashed else None
        if texts is not None and pc.any(pc.starts_with(texts, NULL_NAME)).as_py():
            return bindings
        return replace(bindings, ids={**bindings.ids, vertex: Seeds(keys, texts)})

    @property
    def recorded(self) -> int:
        return sum(1 << vertex for vertex in self._recorded)

    def roles(self, side: Side) -> Sequence[Role]:
        if side is Side.VERTEX:
            numbers = {at: self._vertices.numbers[at] for at in sorted(self._read)}
            wholes = ((at, self._reads.whole_tables(number)) for at, number in numbers.items())
            present = [Role(_HAS_ROW, whole, (at,)) for at, whole in wholes if whole is not None]
            return [*(Role(1 << at, number, (at,)) for at, number in numbers.items()), *present]
        return self._edge_roles

    @cached_property
    def _edge_roles(self) -> list[Role]:
        """The negations are numbered after the edges."""
        found = []
        for number, arrow in enumerate(self.match.pattern.arrows):
            ends = tuple(end if isinstance(end, int) else None for end in (arrow.source, arrow.target))
            uses = enumerate(self._tables.selections.of_edge(self.match, arrow))
            found += [Role(role(number, bool(back)), use.selection, ends[:: 1 - 2 * back]) for back, use in uses]
        return found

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
        (edges, timeless), query = self._sizes(self._edge_roles, bindings), self.query
        passing, readers = self._tables.profiles[Side.VERTEX].passing, self._readers
        sizes = (self._row_bytes(self.columns(Side.EDGE)), self._row_bytes(marked_columns(query.core or query)))
        candidates = [
            min(edges if at in self._tests else passing[number], edges, bindings.size(at)) if query.edges else inf
            for at, number in enumerate(self._vertices.numbers)
        ]
        rows = [0.0] * len(self.match.pattern.arrows)
        for one in self._edge_roles:
            rows[(one.bit.bit_length() - 1) // 2] += self._rows(one, bindings)
        is_counted = self._tables.is_counted and bool(query.edges)
        return Statistics(
            edges,
            *sizes,
            [0 if count == inf else count for count in candidates],
            sum(
                reader.size for reader in readers if any(one.condition in reader.selections for one in self._edge_roles)
            ),
            timeless,
            self.obstacles,
            is_counted,
            rows,
            is_counted and bool(next_hops(query, rows, bindings, self.tuning, ())),
            bool(bindings.filters),
            bindings.joined_rows,
            self.id_check.counts_lost,
        )

    def _rows(self, one: Role, bindings: Bindings) -> float:
        """A vertex that passes a runtime filter is taken to have twice the usual edges."""
        if (marks := bindings.marks) and one.bit & marks.roles:
            return marks.fingerprints.size
        rows = (
            self._edges.passing[one.condition] if self._tables.is_counted else self._tables.guessed_rows(one.condition)
        )
        if self._are_rare_vertices_hubs:
            return rows
        total = max(self._tables.profiles[Side.VERTEX].rows, self._edges.rows // 16, 1)
        rows *= prod(min(1, 2 * bindings.size(end) / total) for end in one.ends if end is not None)
        return min(rows, bindings.edges_seen.get((one.bit.bit_length() - 1) // 2, inf))

    def _sizes(self, roles: Sequence[Role], bindings: Bindings) -> tuple[int, int]:
        """How many edges have one of these roles, and how many of those are timeless."""
        if bindings.profile:
            return bindings.profile.edges, bindings.profile.timeless
        request = ScanRequest(Side.EDGE, roles, (), bindings, (self.query.core or self.query).window)
        marked = bindings.marks.roles if bindings.marks else 0
        kinds = {bits: [one for one in roles if one.bit & bits] for bits in request.conditions.values()}
        each = {
            bits: max(self._rows(one, bindings) for one in alike) for bits, alike in kinds.items() if bits & ~marked
        }
        edges = ceil(sum(each.values())) + (bindings.marks.fingerprints.size if bindings.marks else 0)
        edges = min(edges, self._edges.rows) if self._tables.is_counted else edges
        return edges, min(edges, ceil(sum(rows for bits, rows in each.items() if bits & request.timeless_roles)))

    def profile(self, bindings: Bindings) -> Profile:
        request = self.timed_request
        edges, timeless = self._sizes(request.roles, bindings)
        return bindings.profile or Profile(edges, self._tables.times(request.window), timeless)

    def requests(self, bindings: Bindings) -> list[ScanRequest]:
        edges, *vertices = super().requests(bindings)
        return [replace(edges, serials=edges.serials or self._tables.shares_rows), *vertices]

    def _for_readers(self, request: ScanRequest) -> ScanRequest:
        """A marked edge's ends need no test. A vertex's row that a filter turned away would pass for missing."""
        marks, schema, of_edges = request.bindings.marks, self._schema, self._tables.selections.of[Side.EDGE]
        if request.side is Side.VERTEX:
            ends = dict.fromkeys(range(len(self.query.vertices)), marks.ends) if marks and not self.query.core else {}
            return replace(request, bindings=Bindings(ends))
        roles = [one._replace(ends=(None, None)) if marks and one.bit & marks.roles else one for one in request.roles]

        def listed(one: Role) -> Iterator[Among]:
            for end, vertex in enumerate(one.ends):
                if vertex is not None and (ids := request.bindings.ids.get(vertex)):
                    among = listed_ids(
                        schema, ids, self._tables.selections.of[Side.VERTEX][self._vertices.numbers[vertex]].tables
                    )
                    if among and among.column in columns_at_end(schema, of_edges[one.condition].tables, end):
                        yield among._replace(column=schema.at_end(end, among.column))

        found = {one.bit: among for one in roles if (among := list(listed(one)))}
        return replace(request, roles=roles, bindings=Bindings(request.bindings.filters, marks), listed=found)

    def relations(self, bindings: Bindings, needs: Needs) -> list[Relation | None]:
        tables, pattern, rows = self._tables, self.match.pattern, self.statistics(bindings).edge_rows
        has_serials = any(SERIAL in columns for columns in needs.values())
        readers = self._readers if self._joins_need_numbers or has_serials else tables.spark_readers()
        request = self._for_readers(ScanRequest(Side.EDGE, self._edge_roles, bindings=bindings))
        made = TableRelations(
            self.match,
            tables.selections,
            self._reads.rules,
            readers,
            tables.vertex_tables,
            request,
            tables.keying,
            needs,
        )
        edges = sorted(range(len(pattern.edges)), key=rows.__getitem__)
        found = [made.of_arrow(number, rows[number]) for number in edges]
        found += [
            made.of_lone_vertex(at, inf) for at in range(len(pattern.vertices)) if at not in pattern.vertices_at_edges
        ]
        found += filter(None, (made.of_arrow(at, rows[at]) for at in range(len(pattern.edges), len(pattern.arrows))))
        for (_, selection), table in made.read.items():
            tables.require_unique_ids(table, selection)
        return found

    def scan(self, requests: Sequence[ScanRequest], slices: Slices) -> SliceInput:
        """Each slice asks the vertices' owners for the rows of its edges' ends."""
        edges, width = self._tables.intakes(self._for_readers(requests[0]), partial(_to_slices, slices)), len(slices)
        if not requests[1:]:
            return SliceInput(tuple(edges))
        asks = Stage(partial(_ask_for_vertices, width), width, senders=tuple(edges))
        vertices = self._tables.intakes(self._for_readers(requests[1]), partial(_to_owners, width))
        return SliceInput((*edges, Stage(_answer_with_vertices, width, senders=(asks, *vertices))))

    def scan_by_owner(self, requests: Sequence[ScanRequest], send: Send, width: int) -> tuple[Intake, ...]:
        """`send` deals out the edges, and each vertex goes to the owner of its key."""
        intakes = self._tables.intakes(self._for_readers(requests[0]), send)
        if requests[1:]:
            intakes += self._tables.intakes(self._for_readers(requests[1]), partial(_to_owners, width))
        return tuple(intakes)

    def partitions_for_lists(self, bindings: Bindings) -> int:
        rows = {Side.VERTEX: self._tables.profiles[Side.VERTEX].rows, Side.EDGE: self.statistics(bindings).edges}
        columns = {Side.VERTEX: self.columns(Side.VERTEX), Side.EDGE: self.id_check.edge_columns}
        widths = {side: sum(guessed_width(self._schema.field(side, at)) for at in columns[side]) for side in Side}
        return partitions_for(self.runtime, rows, widths)

    def gather(self, requests: Sequence[ScanRequest]) -> Sequence[Sequence[Piece] | None]:
        request = requests[0]
        is_counted = not self.query.core if request.bindings.marks else not request.bindings.filters
        share = request.most_bytes * min(1, 2 / max((reader.tasks for reader in self._readers), default=1))
        send = partial(_capped, share, self._row_bytes(request.columns) if is_counted else 0)
        edges = self._tables.fetch("gather the edges", self._for_readers(request), send, self.trace)
        if any(piece is None for piece in edges):
            self._are_rare_vertices_hubs = True
            return [None] * len(requests)
        self.trace.amend(results=sum(map(len, edges)), bytes_sent=sum(piece.size for piece in edges))
        if not (requests[1:] and edges):
            return [edges, []][: len(requests)]
        ends = KeySet(distinct(joined(keys for piece in edges for keys in (piece.sources, piece.targets))))
        request = replace(requests[1], bindings=Bindings(dict.fromkeys(range(len(self.query.vertices)), ends)))
        return [edges, self._tables.fetch("gather the vertices", request, to_driver, self.trace)]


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
