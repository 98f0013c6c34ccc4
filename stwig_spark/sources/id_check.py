"""Checking the ids of rows that come straight from tables, as a build would: for collisions, repeats and lost ends.

It also makes the rows of the vertices that no table was asked for, or that none has, of the edges' ends.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.runtime.cleanup import return_free_memory
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.slices import EdgeRows, SliceRows, VertexRows, has_role, narrowed_roles
from stwig_spark.storage.blocks.arrays import NO_KEYS, KeyTable, among, joined, joined_tables, writable
from stwig_spark.storage.blocks.arrow_tests import Test
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.names import example_fault, names_of_keys
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import check_faults
from stwig_spark.storage.blocks.stand_ins import IGNORE, KEEP, report_left_out, warn_of_left_out


class VertexColumn(NamedTuple):
    kind: pa.DataType
    at_ends: tuple[int | None, int | None] = (None, None)  # the edges' columns that have it


class _Numbered(NamedTuple):
    keys: np.ndarray
    numbers: list[np.ndarray]  # of the edges' sources, of their targets, and of the vertices
    names: pa.ChunkedArray | None
    mentions: list[np.ndarray]  # of each key among the vertices, and then among each kind of own row
    faults: dict[str, Any]


@dataclass(frozen=True)
class IdCheck:
    edge_columns: Sequence[int]  # that the search reads
    names: tuple[int, ...]  # with hashed ids, the columns that hold them: an edge's two, and a vertex's
    id: int | None  # the vertices' column that the keys or the names give
    is_typed: bool
    vertex_columns: Mapping[int, VertexColumn]  # that the search or a test reads
    unread: Mapping[int, Test]  # per pattern vertex that is made of ends alone, what those must pass
    stand_ins: Mapping[int, Test]  # and the same for one that is read, of the ends that have no row
    own_rows: Sequence[tuple[int, int]]  # a role and an end at which an edge is that vertex's own row
    seeds: Mapping[int, Seeds]
    missing_ends: str  # `IGNORE` if a vertex without a row may be one that a condition turned away
    needs_no_row: Test  # of an end, whatever becomes of those that are missing

    @property
    def counts_lost(self) -> bool:
        return self.missing_ends not in (KEEP, IGNORE)

    def _numbered(self, edges: EdgeRows, vertices: VertexRows, zeros: Callable[..., np.ndarray]) -> _Numbered:
        table = KeyTable(2 * len(edges) + len(vertices), zeros)
        numbers = [table.add(keys) for keys in (edges.sources, edges.targets, vertices.keys)]
        names, collided = None, False
        if self.names:
            tables = zip((edges.table, edges.table, vertices.table), self.names)
            names, collided = names_of_keys(table.count, numbers, [ids[column_name(at)] for ids, at in tables if ids])
        owners = [numbers[2], *(numbers[at][has_role(edges, bit)] for bit, at in self.own_rows)]
        mentions = [np.bincount(owner, minlength=table.count) for owner in owners]
        is_repeated = np.any([counts > 1 for counts in mentions], axis=0)
        faults = {"collided": collided, **example_fault("repeated", is_repeated, table.keys, names)}
        return _Numbered(table.keys, numbers, names, mentions, faults)

    def ends_of(self, edges: EdgeRows) -> tuple[EdgeRows, list[np.ndarray], dict[str, Any]]:
        """Each distinct end as a loop with all that its edges say of it, which `for_loops` checks as those would be.

        With them, the place among them of each edge's source and target, and the faults among these edges.
        """
        keys, numbers, names, (_, *own_row_counts), faults = self._numbered(
            edges, VertexRows(NO_KEYS, NO_KEYS), np.zeros
        )
        of_ends = self._of_ends(edges, numbers, keys, names)
        columns = {name: of_ends[name] for name in map(column_name, self.vertex_columns)}
        columns |= {column_name(at): names for at in self.names[2:]}
        roles = sum((np.sign(counts) << bit for bit, counts in enumerate(own_row_counts)), np.zeros_like(keys))
        table = pa.table(columns).combine_chunks() if columns else None
        return EdgeRows(keys, keys, np.zeros(len(keys), np.int8), narrowed_roles(roles), table), numbers[:2], faults

    @property
    def for_loops(self) -> IdCheck:
        """It cannot count the edges that are lost."""
        return replace(
            self,
            edge_columns=(),
            names=self.names[2:] * 3,
            vertex_columns={at: column._replace(at_ends=(at, at)) for at, column in self.vertex_columns.items()},
            own_rows=[(1 << bit, 0) for bit in range(len(self.own_rows))],
        )

    def without_ends(self, edges: EdgeRows) -> EdgeRows:
        """With just the columns that the search reads."""
        read = list(map(column_name, self.edge_columns))
        return replace(edges, table=edges.table.select(read) if edges.table and read else None)

    def checked(self, rows: SliceRows, end: int, space: Workspace) -> SliceRows:
        """Of the slice that owns the edges before `end`."""
        edges, vertices, _ = rows
        return_free_memory()
        if not len(edges):
            return rows
        keys, numbers, names, (mentions, *_), faults = self._numbered(edges, vertices, space.zeros)
        if self.unread or self.stand_ins or self.counts_lost:
            of_ends = self._of_ends(edges, numbers, keys, names)
            if self.counts_lost:
                is_lost = (mentions == 0) & ~_holds(self.needs_no_row, of_ends)
                is_dangling = is_lost[numbers[0]] | is_lost[numbers[1]]
                faults["dangling"] = int(np.count_nonzero(is_dangling & (edges.times < end)))
                faults |= example_fault("missing", is_lost, keys, names)
            vertices, numbers[2] = self._completed(vertices, numbers[2], mentions == 0, keys, of_ends)
        vertices = self._seeded(vertices, None if names is None or not self.seeds else names.take(numbers[2]))
        return SliceRows(self.without_ends(edges), vertices, faults)

    def _of_ends(
        self, edges: EdgeRows, numbers: Sequence[np.ndarray], keys: np.ndarray, names: pa.ChunkedArray | None
    ) -> pa.Table:
        """A row for each key. One that no edge has gets that of some other, which nothing reads."""
        count, places = len(edges), np.zeros(len(keys), np.int64)
        if any(at is not None for column in self.vertex_columns.values() for at in column.at_ends):
            for end in (0, 1):
                places[numbers[end]] = np.arange(count) + end * count
            for bit, end in self.own_rows:
                chosen = np.flatnonzero(has_role(edges, bit))
                places[numbers[end][chosen]] = chosen + end * count

        def values(at: int, kind: pa.DataType, at_ends: tuple[int | None, int | None]) -> Any:
            if at == self.id or at in self.names[2:]:
                return (pa.array(keys) if names is None else names).cast(kind)
            if at_ends == (None, None) or edges.table is None:
                return pa.nulls(len(keys), kind)
            ends = (
                pa.chunked_array([pa.nulls(count, kind)]) if held is None else edges.table[column_name(held)]
                for held in at_ends
            )
            return pa.chunked_array([chunk for end in ends for chunk in end.cast(kind).chunks], kind).take(places)

        found = {column_name(at): values(at, *column) for at, column in self.vertex_columns.items()}
        return pa.table(found or {"": pa.nulls(len(keys))})

    def _completed(
        self, given: VertexRows, numbers: np.ndarray, has_no_row: np.ndarray, keys: np.ndarray, of_ends: pa.Table
    ) -> tuple[VertexRows, np.ndarray]:
        """With the number of each one's key."""
        roles = np.zeros(len(keys), np.int64)
        for tests, takes_part in ((self.unread, True), (self.stand_ins, has_no_row)):
            for vertex, test in tests.items():
                roles[_holds(test, of_ends) & takes_part] |= 1 << vertex
        made, columns = np.flatnonzero(has_no_row & (roles != 0)), list(map(column_name, self.vertex_columns))
        tables = [given.table, of_ends.take(made)] if columns else []
        table = joined_tables(rows.select(columns) for rows in tables if rows is not None)
        numbers, roles = joined([numbers, made]), joined([given.roles | roles[numbers], roles[made]])
        return VertexRows(keys[numbers], roles, table and table.combine_chunks()), numbers

    def _seeded(self, vertices: VertexRows, names: pa.ChunkedArray | None) -> VertexRows:
        roles = vertices.roles.copy()
        for vertex, seeds in self.seeds.items():
            is_seed = (
                among(vertices.keys, seeds.keys) if names is None else writable(pc.is_in(names, seeds.names), bool)
            )
            roles[~is_seed] &= ~(1 << vertex)
        return replace(vertices, roles=roles)

    def require_none(self, faults: Sequence[Mapping[str, Any]]) -> None:
        """On the driver. Raises `KeyCollision`, or the error for a repeated id or a missing end."""
        warn_of_left_out(report_left_out(self.missing_ends, check_faults(faults, self.is_typed)))


def _holds(test: Test, rows: pa.Table) -> np.ndarray:
    return writable(test.on(rows).fill_null(False), bool)
