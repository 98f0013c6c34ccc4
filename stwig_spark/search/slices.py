"""What a slice receives, and the time-ordered lists that are made of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.walking import TimedEdges, fill_lists, fill_pairs
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.slices import MOST_EDGES, Slices
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.storage.blocks import container
from stwig_spark.storage.blocks.arrays import KeyTable, joined, joined_tables, sorting_order
from stwig_spark.storage.blocks.container import write_stream


def role(edge: int, backward: bool = False) -> int:
    """The bit of a row that may be the pattern edge with this number, as it is or with its ends swapped."""
    return 1 << 2 * edge + backward


def both_ways(edge: int) -> int:
    return role(edge) | role(edge, backward=True)


# Beyond those of the most edges that a pattern may have: of every row that `induced` must see, and of a delta edge.
ANY_ROLE, DELTA_ROLE = role(MOST_EDGES), role(MOST_EDGES, True)


def narrowed_roles(roles: np.ndarray) -> np.ndarray:
    """In the fewest bytes. One value stands for all, if they are alike."""
    if len(roles) and roles.min() == roles.max():
        return roles[:1].astype(np.int64)
    return roles.astype(np.min_scalar_type(roles.max(initial=0)))


@dataclass(frozen=True)
class EdgeRows:
    sources: np.ndarray  # keys
    targets: np.ndarray
    times: np.ndarray  # empty without a window
    roles: np.ndarray
    table: pa.Table | None = None
    serials: np.ndarray | None = None  # if the result has them, or an edge may come as two rows, one from each end

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def size(self) -> int:
        return sum(item.nbytes for item in vars(self).values() if item is not None)

    def take(self, rows: np.ndarray) -> EdgeRows:
        sources, targets, times = self.sources[rows], self.targets[rows], self.times[rows]
        roles = self.roles if len(self.roles) == 1 else self.roles[rows]
        table = None if self.table is None else self.table.take(rows)
        return EdgeRows(sources, targets, times, roles, table, None if self.serials is None else self.serials[rows])

    def by_slice(self, slices: Slices) -> Iterator[tuple[int, EdgeRows]]:
        if len(slices) > 1:
            yield from ((number, self.take(chosen)) for number, chosen in slices.holders(self.times))
        elif len(self):
            yield 0, self


@dataclass(frozen=True)
class VertexRows:
    keys: np.ndarray
    roles: np.ndarray  # a bit for each pattern vertex that the row may be
    table: pa.Table | None = None

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def size(self) -> int:
        return self.keys.nbytes + self.roles.nbytes + (0 if self.table is None else self.table.nbytes)

    def take(self, rows: np.ndarray) -> VertexRows:
        roles = self.roles if len(self.roles) == 1 else self.roles[rows]
        return VertexRows(self.keys[rows], roles, None if self.table is None else self.table.take(rows))


class SliceRows(NamedTuple):
    edges: EdgeRows
    vertices: VertexRows
    faults: dict[str, Any]  # of the ids, as a block has them

    def pieces(self) -> list[Any]:
        vertices = {f"vertex {name}": value for name, value in vars(self.vertices).items()}
        return container.pack({**vars(self.edges), **vertices, "faults": self.faults})

    @staticmethod
    def read(data: memoryview) -> SliceRows:
        items = container.unpack(data)
        vertices = VertexRows(*(items.pop(f"vertex {name}") for name in ("keys", "roles", "table")))
        faults = items.pop("faults")
        return SliceRows(EdgeRows(**items), vertices, faults)


def _concatenated(arrays: Sequence[np.ndarray], space: Workspace) -> np.ndarray:
    whole = space.zeros(sum(map(len, arrays)), np.int64)
    return np.concatenate(arrays, out=whole, casting="unsafe") if arrays else whole


def one_table(tables: Iterable[pa.Table | None], space: Workspace) -> pa.Table | None:
    """With one chunk a column, since Arrow joins the chunks anew for each `take`. Beyond the budget it is mapped."""
    table = joined_tables(tables)
    if table is None:
        return None
    columns = []
    for name in table.column_names:
        column = table.select([name]).combine_chunks()
        if not space.claim(column.nbytes):
            size = pa.MockOutputStream()
            write_stream(size, column)
            mapped = pa.py_buffer(space.zeros(size.size(), np.uint8))
            write_stream(pa.FixedSizeBufferWriter(mapped), column)
            column = pa.ipc.open_stream(mapped).read_all()
        columns.append(column[name])
    return pa.table(columns, names=table.column_names)


def all_edges(pieces: Sequence[EdgeRows], space: Workspace) -> EdgeRows:
    roles = [np.broadcast_to(piece.roles, len(piece)) for piece in pieces]
    alike = len({piece.roles.tobytes() if len(piece.roles) == 1 else at for at, piece in enumerate(pieces)}) == 1
    serials = [piece.serials for piece in pieces if piece.serials is not None]
    return EdgeRows(
        _concatenated([piece.sources for piece in pieces], space),
        _concatenated([piece.targets for piece in pieces], space),
        _concatenated([piece.times for piece in pieces], space),
        pieces[0].roles.astype(np.int64) if alike else _concatenated(roles, space),
        one_table((piece.table for piece in pieces), space),
        _concatenated(serials, space) if serials else None,
    )


def all_vertices(pieces: Sequence[VertexRows], space: Workspace) -> VertexRows:
    roles = joined(np.broadcast_to(piece.roles, len(piece.keys)).astype(np.int64) for piece in pieces)
    return VertexRows(
        joined(piece.keys for piece in pieces), roles, one_table((piece.table for piece in pieces), space)
    )


class Slice(NamedTuple):
    """Edges between vertices that are numbered in the order of `keys`."""

    edges: EdgeRows
    keys: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    vertex_roles: np.ndarray  # per vertex; empty if no pattern vertex needs a row
    vertex_rows: np.ndarray  # per vertex, its row of `vertex_table`
    vertex_table: pa.Table | None

    @staticmethod
    def of(edges: EdgeRows, vertices: VertexRows | None, space: Workspace, table: KeyTable | None = None) -> Slice:
        """A `table` that is given has room for all the keys, and may have some."""
        table = table or KeyTable(2 * len(edges.times), space.zeros)
        sources, targets = (
            table.add(keys, space.zeros(len(keys), np.int32)) for keys in (edges.sources, edges.targets)
        )
        roles, rows = np.zeros((2, 0 if vertices is None else table.count), np.int64)
        if vertices is not None:
            numbers = table.find(vertices.keys)
            used = np.flatnonzero(numbers >= 0)
            rows[numbers[used]] = used
            for bits in np.unique(vertices.roles[used]).tolist():
                roles[numbers[used[vertices.roles[used] == bits]]] |= bits
        return Slice(edges, table.keys, sources, targets, roles, rows, None if vertices is None else vertices.table)


class Taken(NamedTuple):
    """The rows that one pattern edge may take, in time order."""

    rows: np.ndarray
    sources: np.ndarray
    targets: np.ndarray


def _allowed(data: Slice, vertex: int, recorded: int) -> np.ndarray | None:
    """The slice's vertices that may be this pattern vertex. None if they all may."""
    if not recorded >> vertex & 1:
        return None
    flags = (data.vertex_roles >> vertex & 1).astype(bool)
    return None if flags.all() else flags


def relation_of(data: Slice, query: Query, number: int, recorded: int, by_time: np.ndarray) -> Taken:
    edge, roles = query.edges[number], data.edges.roles

    def taking(backward: bool) -> np.ndarray:
        ends = (data.targets, data.sources) if backward else (data.sources, data.targets)
        taken = np.broadcast_to(roles & role(edge.number, backward) != 0, len(by_time))
        if not taken.any():
            return taken
        for vertex, numbers in zip(edge.ends, ends):
            if (allowed := _allowed(data, vertex, recorded)) is not None:
                taken = taken & allowed[numbers]
        # A loop goes both ways at once.
        if backward:
            taken = taken & (data.sources != data.targets)
        return taken & (data.sources == data.targets) if edge.is_loop else taken

    forward, backward = taking(False), taking(True)
    if backward.any():
        places, turned = np.nonzero(np.stack([forward[by_time], backward[by_time]], axis=1))
        rows, ends = by_time[places], np.stack([data.sources, data.targets])
        return Taken(rows, ends[turned, rows], ends[1 - turned, rows])
    rows = by_time if forward.all() else by_time[forward[by_time]]
    return Taken(rows, data.sources[rows], data.targets[rows])


def _one_for_each_pair(found: Taken) -> Taken:
    """An unnamed edge only has to exist, so one row stands for its pair."""
    _, firsts = np.unique(found.sources.astype(np.int64) << 32 | found.targets, return_index=True)
    return Taken(*(column[firsts] for column in found))


def relation_key(data: Slice, query: Query, number: int, recorded: int) -> object:
    """Equal for pattern edges that take the same rows."""
    edge = query.edges[number]
    flags = [data.edges.roles & role(edge.number, backward) != 0 for backward in (False, True)]
    allowed = [_allowed(data, end, recorded) for end in edge.ends]
    flags += [np.zeros(0, bool) if of_end is None else of_end for of_end in allowed]
    return edge.is_loop, edge.element is None, *(np.packbits(flag).tobytes() for flag in flags)


def timed_edges(data: Slice, query: Query, recorded: int, space: Workspace) -> tuple[TimedEdges, list[int]]:
    """And for each pattern edge the number of its relation. `recorded` has a bit for each vertex that needs a row."""
    by_time = sorting_order(data.edges.times)
    keys = [relation_key(data, query, number, recorded) for number in range(len(query.edges))]
    distinct = list(dict.fromkeys(keys))
    relations = []
    for number in map(keys.index, distinct):
        found = relation_of(data, query, number, recorded, by_time)
        relations.append(_one_for_each_pair(found) if query.edges[number].element is None else found)
    # Only a cycle asks for edges between two vertices.
    lists = 3 if len(query.edges) >= len({end for edge in query.edges for end in edge.ends}) else 2
    offsets = space.zeros((2 * len(relations), len(data.keys) + 1), np.int64)
    entries = space.zeros((lists * sum(len(relation.rows) for relation in relations), 2), np.int64)
    shifts, start = np.array([2 * len(relation.rows) for relation in relations], np.int64), 0
    for number, (rows, sources, targets) in enumerate(relations):
        leaving, arriving, times = offsets[2 * number], offsets[2 * number + 1], data.edges.times[rows]
        leaving[0], arriving[0] = start, start + len(rows)
        fill_lists(sources, targets, times, rows, leaving, entries)
        fill_lists(targets, sources, times, rows, arriving, entries)
        if lists == 3:
            fill_pairs(arriving, leaving + shifts[number], entries)
        start += lists * len(rows)
    return TimedEdges(offsets, shifts, entries), [distinct.index(key) for key in keys]


def has_role(rows: EdgeRows | VertexRows, bits: int) -> np.ndarray:
    """For each row, whether it has one of these."""
    return np.broadcast_to(rows.roles.astype(np.int64) & bits != 0, len(rows))
