"""The rows of a role graph: edges as keys and roles, and a row for each end, with the pattern vertices that it may be.

On the executors an id's text goes to its owner once for each batch of edges, and not with every edge.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.planner.physical.query import Query
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.search.slices import EdgeRows, Slice, SliceRows, VertexRows, all_edges, all_vertices, has_role, role
from stwig_spark.sources.id_check import IdCheck
from stwig_spark.storage.blocks.arrays import NO_KEYS, distinct, joined, joined_tables, owners_of, rows_by_group
from stwig_spark.storage.blocks.layout import column_name

_BATCH_ROWS = 1 << 18
_ROW_BITS = 40


class _Ends(NamedTuple):
    loops: EdgeRows  # as `IdCheck.ends_of` gives them
    places: np.ndarray  # as `RoleRows.places` does
    faults: dict[str, Any]


class Census(NamedTuple):
    """Of one partition."""

    vertices: int
    edges: int
    vertex_kinds: np.ndarray  # the distinct sets of roles
    edge_kinds: np.ndarray
    faults: dict[str, Any]


@dataclass(frozen=True)
class RoleRows:
    query: Query
    recorded: int
    id_check: IdCheck

    def places(self, edges: EdgeRows, sources: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
        """For each numbered key, a bit for each end of a pattern edge that it is at, of those that go either way."""
        places = np.zeros(count, np.int64)
        for edge in (edge for edge in self.query.positive_edges if edge.goes_either_way):
            for backward, ends in ((False, (sources, targets)), (True, (targets, sources))):
                taken = has_role(edges, role(edge.number, backward))
                for end, numbers in enumerate(ends):
                    places[numbers[taken]] |= role(edge.number, bool(end))
        return places

    def _vertices(self, data: Slice, places: np.ndarray) -> VertexRows:
        """An edge that goes either way is one label, so its ends must say which way round each row may be taken."""
        roles = np.full(len(data.keys), (1 << len(self.query.vertices)) - 1 & ~self.recorded)
        roles |= data.vertex_roles & self.recorded
        for edge in (edge for edge in self.query.positive_edges if edge.goes_either_way):
            for end, vertex in enumerate(edge.ends):
                roles[places & role(edge.number, bool(end)) == 0] &= ~(1 << vertex)
        kinds = {column_name(at): column.kind for at, column in self.id_check.vertex_columns.items()}
        if not (self.recorded and kinds):
            return VertexRows(data.keys, roles)
        # An end that has no row takes any, since no role reads it.
        rows = data.vertex_table or pa.table({name: pa.nulls(1, kind) for name, kind in kinds.items()})
        return VertexRows(data.keys, roles, rows.select(list(kinds)).take(data.vertex_rows))

    def of_whole(self, rows: SliceRows, space: Workspace) -> list[Any]:
        """The bytes of the one partition, from all the rows, whose ids have been checked."""
        data = Slice.of(rows.edges, rows.vertices, space)
        places = self.places(rows.edges, data.sources, data.targets, len(data.keys))
        return SliceRows(rows.edges, self._vertices(data, places), {}).pieces()

    def to_owners(self, width: int, batch_bytes: int, pieces: Iterator[Any]) -> Iterator[tuple[int, EdgeRows | _Ends]]:
        waiting: list[EdgeRows] = []
        for piece in pieces:
            bare = self.id_check.without_ends(piece)
            for owner, rows in rows_by_group(owners_of(piece.sources, width), width):
                yield owner, replace(bare.take(rows), times=NO_KEYS)
            waiting.append(piece)
            if sum(piece.size for piece in waiting) > batch_bytes:
                yield from self._ends_to_owners(width, waiting)
        yield from self._ends_to_owners(width, waiting) if waiting else ()

    def _ends_to_owners(self, width: int, pieces: list[EdgeRows]) -> Iterator[tuple[int, _Ends]]:
        """It empties `pieces`."""
        edges = EdgeRows(
            joined(piece.sources for piece in pieces),
            joined(piece.targets for piece in pieces),
            NO_KEYS,
            joined(np.broadcast_to(piece.roles, len(piece)).astype(np.int64) for piece in pieces),
            joined_tables(piece.table for piece in pieces),
        )
        pieces.clear()
        loops, (sources, targets), faults = self.id_check.ends_of(edges)
        places = self.places(edges, sources, targets, len(loops))
        for owner, rows in rows_by_group(owners_of(loops.sources, width), width):
            yield owner, _Ends(loops.take(rows), places[rows], faults)

    def of_owner(self, task: Task) -> list[Any]:
        """The bytes of one partition, from what `to_owners` has sent it and from the rows of its vertices."""
        space, given = task.workspace(), task.shuffle_input
        ends = [item for item in given if isinstance(item, _Ends)]
        edges = all_edges([item for item in given if isinstance(item, EdgeRows)], space)
        vertices = all_vertices([item for item in given if isinstance(item, VertexRows)], space)
        given.clear()
        loops = SliceRows(all_edges([item.loops for item in ends], space), vertices, {})
        loops = self.id_check.for_loops.checked(loops, 0, space)
        data = Slice.of(loops.edges, loops.vertices, space)
        places, mentioned = np.zeros(len(data.keys), np.int64), joined(item.places for item in ends)
        for bits in filter(None, distinct(mentioned).tolist()):
            places[data.sources[mentioned == bits]] |= bits
        reports = [*(item.faults for item in ends), loops.faults]
        faults = {name: fault for report in reports for name, fault in report.items() if fault is not False}
        return SliceRows(edges, self._vertices(data, places), faults).pieces()


def census(kept: Persisted, task: Task) -> Census:
    edges, vertices, faults = SliceRows.read(task.open(kept))
    edge_kinds = distinct(edges.roles[: len(edges)].astype(np.int64))
    return Census(len(vertices), len(edges), distinct(vertices.roles), edge_kinds, faults)


def _batches(rows: EdgeRows | VertexRows, is_labelled: bool, **columns: np.ndarray) -> Sequence[pa.RecordBatch]:
    """As `blocks.messages` takes them. A digest would prove nothing, since the rows are sealed."""
    columns["digest"] = np.zeros(len(rows), np.int64)
    columns |= {"label": np.broadcast_to(rows.roles, len(rows)).astype(np.int64)} if is_labelled else {}
    columns |= {name: rows.table[name] for name in rows.table.column_names} if rows.table else {}
    return pa.table(columns).to_batches(_BATCH_ROWS) if len(rows) else ()


def vertex_batches(kept: Persisted, is_labelled: bool, task: Task) -> Sequence[pa.RecordBatch]:
    vertices = SliceRows.read(task.open(kept)).vertices
    return _batches(vertices, is_labelled, id=vertices.keys)


def edge_batches(kept: Persisted, is_labelled: bool, task: Task) -> Sequence[pa.RecordBatch]:
    edges = SliceRows.read(task.open(kept)).edges
    order = {"tie_breaker": np.arange(len(edges)) + (task.partition << _ROW_BITS)} if edges.table else {}
    return _batches(edges, is_labelled, src=edges.sources, dst=edges.targets, **order)
