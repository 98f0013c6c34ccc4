"""From a scan's rows to slices whose ids are checked: on the executors or, for one small slice, on the driver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.planner.physical.bounds import times_of
from stwig_spark.planner.physical.query import Query, Window
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.planner.physical.slices import Slices
from stwig_spark.runtime.cleanup import return_free_memory
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.runtime.stages import Persisted, Task
from stwig_spark.search.slice_searches import SliceTask, slice_searches
from stwig_spark.search.slices import EdgeRows, VertexRows, all_edges, all_vertices, narrowed_roles
from stwig_spark.sources.request import KEYS, Request
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import (
    KeyTable,
    among,
    distinct,
    in_chunks,
    joined,
    owners_of,
    rows_by_group,
    writable,
)
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.names import names_of_keys, repetition_fault
from stwig_spark.storage.blocks.partition import Seeds


def _table(rows: pa.Table, columns: Sequence[int]) -> pa.Table | None:
    return rows.select(list(map(column_name, columns))) if columns else None


def route_edges(
    request: Request, columns: Sequence[int], window: Window | None, slices: Slices, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, EdgeRows]]:
    for rows in in_chunks(batches):
        times = np.zeros(len(rows), np.int64)
        if window:
            column = rows[column_name(window.column)]
            rows = rows.filter(column.is_valid()) if column.null_count else rows
            times = times_of(rows[column_name(window.column)], window)
        sources, targets = (writable(rows[name], np.int64) for name in KEYS)
        edges = EdgeRows(sources, targets, times, narrowed_roles(request.roles_of(rows)), _table(rows, columns))
        if len(slices) == 1:
            yield from [(0, edges)] * bool(len(rows))
        else:
            yield from ((number, edges.take(chosen)) for number, chosen in slices.holders(times))


def route_vertices(request: Request, width: int, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, VertexRows]]:
    for rows in in_chunks(batches):
        keys = writable(rows[KEYS[0]], np.int64)
        vertices = VertexRows(keys, request.roles_of(rows), _table(rows, request.columns))
        yield from ((owner, vertices.take(chosen)) for owner, chosen in rows_by_group(owners_of(keys, width), width))


def capped(share: float, per_row: float, route: Any, batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[int, Any]]:
    """A route to the driver, which sends None instead once this task has more than its share of bytes."""
    for number, rows in route(batches):
        share += per_row * len(rows) - rows.size
        yield number, rows if share >= 0 else None
        if share < 0:
            break
    # A worker that leaves input unread is not used again.
    for _ in batches:
        pass


class _Wanted(NamedTuple):
    asker: int
    keys: np.ndarray


def ask_for_vertices(width: int, task: Task) -> Iterator[tuple[int, _Wanted]]:
    keys = distinct(joined(distinct(ends) for own in task.shuffle_input for ends in (own.sources, own.targets)))
    for owner, chosen in rows_by_group(owners_of(keys, width), width):
        yield owner, _Wanted(task.partition, keys[chosen])


def answer_with_vertices(task: Task) -> Iterator[tuple[int, VertexRows]]:
    """With every row that has a key, so that the slice sees a repeated id or a collision."""
    vertices = all_vertices([own for own in task.shuffle_input if isinstance(own, VertexRows)], task.workspace())
    for wanted in (own for own in task.shuffle_input if isinstance(own, _Wanted) and len(vertices)):
        yield wanted.asker, vertices.take(np.flatnonzero(among(vertices.keys, wanted.keys)))


class CheckedSlice(NamedTuple):
    edges: EdgeRows
    vertices: VertexRows
    faults: dict[str, Any]  # as a block has them

    def pieces(self) -> list[Any]:
        vertices = {f"vertex {name}": value for name, value in vars(self.vertices).items()}
        return container.pack({**vars(self.edges), **vertices, "faults": self.faults})

    @staticmethod
    def read(data: memoryview) -> CheckedSlice:
        items = container.unpack(data)
        vertices = VertexRows(*(items.pop(f"vertex {name}") for name in ("keys", "roles", "table")))
        faults = items.pop("faults")
        return CheckedSlice(EdgeRows(**items), vertices, faults)


@dataclass(frozen=True)
class SliceSearch:
    """All that it takes to check and search the slices of one query."""

    query: Query
    sink: Sink
    slices: Slices
    edge_columns: Sequence[int]  # that the search reads
    names: tuple[int, ...]  # with hashed ids, the columns that hold them: an edge's two, and a vertex's
    implied_id: tuple[int, str] | None  # without a table of vertices, the id's column and Arrow type
    recorded: int  # a bit for each pattern vertex that needs a row
    seeds: Mapping[int, Seeds] = field(default_factory=dict)

    def checked(self, pieces: list[Any], space: Workspace, number: int = 0) -> CheckedSlice:
        edges = all_edges([piece for piece in pieces if isinstance(piece, EdgeRows)], space)
        vertices = all_vertices([piece for piece in pieces if isinstance(piece, VertexRows)], space)
        pieces.clear()
        return_free_memory()
        if not len(edges):
            return CheckedSlice(edges, vertices, {})
        table = KeyTable(2 * len(edges) + len(vertices), space.zeros)
        numbers = [table.add(keys) for keys in (edges.sources, edges.targets, vertices.keys)]
        names, collided = self._names(edges, vertices, numbers, table.count) if self.names else (None, False)
        mentions = np.bincount(numbers[2], minlength=table.count)
        faults: dict[str, Any] = {"collided": collided, **repetition_fault(mentions, table.keys, names)}
        if self.implied_id:
            ids = (pa.array(table.keys) if names is None else names).cast(pa.type_for_alias(self.implied_id[1]))
            every = np.full(table.count, self.recorded)
            vertices = VertexRows(table.keys, every, pa.table({column_name(self.implied_id[0]): ids}))
            numbers[2] = np.arange(table.count)
        else:
            is_whole = (mentions[numbers[0]] > 0) & (mentions[numbers[1]] > 0)
            faults["dangling"] = int(np.count_nonzero(~is_whole & (edges.times < self.slices.owned_before(number))))
        edges = replace(edges, table=edges.table and _table(edges.table, self.edge_columns))
        return CheckedSlice(edges, self._seeded(vertices, None if names is None else names.take(numbers[2])), faults)

    def _names(
        self, edges: EdgeRows, vertices: VertexRows, numbers: Sequence[np.ndarray], count: int
    ) -> tuple[pa.ChunkedArray, bool]:
        tables = (edges.table, edges.table, vertices.table)
        return names_of_keys(count, numbers, [own[column_name(at)] for own, at in zip(tables, self.names) if own])

    def _seeded(self, vertices: VertexRows, names: pa.ChunkedArray | None) -> VertexRows:
        roles = vertices.roles.copy()
        for vertex, seeds in self.seeds.items():
            is_seed = (
                among(vertices.keys, seeds.keys) if names is None else writable(pc.is_in(names, seeds.names), bool)
            )
            roles[~is_seed] &= ~(1 << vertex)
        return replace(vertices, roles=roles)

    def walks(self, checked: CheckedSlice, space: Workspace, number: int = 0) -> Sequence[SliceTask]:
        end = self.slices.owned_before(number)
        return slice_searches(self.query, self.sink, checked.edges, checked.vertices, self.recorded, space, number, end)

    def pack(self, task: Task) -> list[Any]:
        return self.checked(task.shuffle_input, task.workspace(), task.partition).pieces()

    def search(self, persisted: Persisted, task: Task) -> Sequence[SliceTask]:
        return self.walks(CheckedSlice.read(task.open(persisted)), task.workspace(), task.partition)


def faults_of(persisted: Persisted, task: Task) -> dict[str, Any]:
    return CheckedSlice.read(task.open(persisted)).faults
