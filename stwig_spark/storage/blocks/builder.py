"""The steps that turn the rows that have arrived at a partition into its block.

1. `blocks.messages` sends each row to the partitions that own it.
2. `announce` tells each partition the labels of its vertices' neighbours, and so that they exist.
3. `build_block` sorts what has arrived.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.storage.blocks.arrays import (
    NO_KEYS,
    KeyTable,
    distinct,
    joined,
    joined_tables,
    owners_of,
    rows_by_group,
    writable,
)
from stwig_spark.storage.blocks.assembly import HalfEdgeRows, VertexRows, assemble, tag_codes
from stwig_spark.storage.blocks.layout import IN, Block, Layout, VertexIndex, column_name
from stwig_spark.storage.blocks.messages import Arrival, Parcel, summed, unpacked
from stwig_spark.storage.blocks.names import example_fault, names_of_keys
from stwig_spark.storage.blocks.stand_ins import NULL_NAME, StandIns


@dataclass(frozen=True)
class Announcement:
    keys: np.ndarray
    labels: np.ndarray
    digest: int  # of all that had arrived at its sender, or else `of_vertices` alone
    of_vertices: bool = False


class _Residents:
    """The vertices that a partition's arrivals mention, and which of them exist.

    One exists if it is in an earlier segment or among the arriving vertices, or if its end gets a stand-in.
    """

    def __init__(
        self, layout: Layout, shuffle_input: list[Any], earlier: Sequence[VertexIndex], stand_ins: StandIns | None
    ) -> None:
        self.given = [item for item in shuffle_input if isinstance(item, Arrival)]
        parcels = [item for item in shuffle_input if isinstance(item, Parcel)]
        self.halves = [unpacked(layout, parcels)] if parcels else []
        # Their bytes have been copied, and a partition has no room for both.
        shuffle_input[:] = [item for item in shuffle_input if not isinstance(item, Parcel)]
        parcels.clear()
        arrivals = [*self.given, *self.halves]
        self.earlier = earlier
        self.digest = summed(item.digest for item in arrivals)
        table = KeyTable(sum(len(item.keys) for item in arrivals))
        self.given_numbers = joined((table.add(item.keys) for item in self.given), np.int32)
        self.roots = [table.add(item.keys) for item in self.halves]
        self.keys = table.keys
        self.labels = np.zeros(len(self.keys), np.int32)
        self.labels[self.given_numbers] = joined((item.labels for item in self.given), np.int32)
        self.mentions = np.bincount(self.given_numbers, minlength=len(self.keys))
        self.owned = self.mentions > 0
        self.positions = [vertex_index.locate(self.keys) for vertex_index in earlier]
        self.exists = self.owned.copy()
        for vertex_index, positions in zip(earlier, self.positions):
            found = np.flatnonzero(positions >= 0)
            self.labels[found] = vertex_index.labels[positions[found]]
            self.mentions[found] += vertex_index.owned[positions[found]]
            self.owned[found], self.exists[found] = False, True
        self.made, self.made_of = NO_KEYS, None
        if stand_ins and not self.exists.all():
            self._add_stand_ins(stand_ins)

    def _add_stand_ins(self, stand_ins: StandIns) -> None:
        """`made` gets their numbers, and `made_of` their ends if those are needed."""
        self.made = np.flatnonzero(~self.exists)
        if stand_ins.ends:
            (halves,), (roots,), mention = self.halves, self.roots, np.zeros(len(self.keys), np.int64)
            assert halves.table is not None and halves.directions is not None
            mention[roots] = np.arange(len(roots))
            rows = mention[self.made]
            sources, targets = (halves.table[column_name(at)].take(rows) for at in stand_ins.ends)
            both = pa.chunked_array([*sources.chunks, *targets.cast(sources.type).chunks])
            self.made_of = both.take(np.arange(len(rows)) + np.where(halves.directions[rows] == IN, len(rows), 0))
        if stand_ins.identity and self.made_of is not None:
            codes = stand_ins.codes(self.made_of)
            self.made, self.made_of = self.made[codes >= 0], self.made_of.filter(codes >= 0)
            self.labels[self.made] = codes[codes >= 0]
        self.owned[self.made] = self.exists[self.made] = True

    def names(self) -> tuple[pa.ChunkedArray, bool]:
        """A name for each key, and whether two different names share a key."""
        numbers = [self.given_numbers, *self.roots]
        tables = [joined_tables(item.names for item in self.given), *(item.names for item in self.halves)]
        for vertex_index, positions in zip(self.earlier, self.positions):
            numbers.append(np.flatnonzero(positions >= 0))
            tables.append(None if vertex_index.names is None else vertex_index.names.take(positions[positions >= 0]))
        named = [(number, table["name"]) for number, table in zip(numbers, tables) if table is not None]
        return names_of_keys(len(self.keys), [numbers for numbers, _ in named], [column for _, column in named])


def announce(
    layout: Layout, shuffle_input: list[Any], earlier: Sequence[VertexIndex], stand_ins: StandIns | None
) -> Iterator[tuple[int, Announcement]]:
    residents = _Residents(layout, shuffle_input, earlier, stand_ins)
    size = max(len(residents.keys), 1)
    wanted = joined(
        owners_of(item.neighbours, layout.partitions).astype(np.int64) * size + roots
        for item, roots in zip(residents.halves, residents.roots)
        if item.neighbours is not None
    )
    listeners, numbers = np.divmod(distinct(wanted), size)
    # Even an empty one is sent, so that each partition hears from just those that it tells.
    for partition, chosen in rows_by_group(listeners, layout.partitions):
        known = numbers[chosen][residents.exists[numbers[chosen]]]
        yield partition, Announcement(residents.keys[known], residents.labels[known], residents.digest.folded)


def announce_to_all(layout: Layout, shuffle_input: list[Any]) -> Iterator[tuple[int, Announcement]]:
    """Where the vertices are few, that costs less than reading the edges to learn who must be told."""
    residents = _Residents(layout, shuffle_input, (), None)
    announcement = Announcement(residents.keys, residents.labels, residents.digest.vertices, of_vertices=True)
    return ((partition, announcement) for partition in range(layout.partitions))


def _half_edges(
    residents: _Residents, announcements: list[Announcement] | None, all_exist: bool
) -> tuple[HalfEdgeRows, int]:
    """The half-edges whose ends both exist, and how many edges that leaves out."""
    halves: list[Any] = residents.halves
    roots, neighbours = joined(residents.roots, np.int32), joined(item.neighbours for item in halves)
    directions = joined((item.directions for item in halves), np.int8)
    whole, far_labels = residents.exists[roots], np.zeros(1, np.int32)
    if announcements is not None:
        numbers = KeyTable.of(joined(item.keys for item in announcements)).find(neighbours)
        whole &= (numbers >= 0) | all_exist
        far_labels = np.append(joined((item.labels for item in announcements), np.int32), np.int32(0))[numbers]
    tags = tag_codes(directions, joined((item.labels for item in halves), np.int32), far_labels)
    table = joined_tables(item.table for item in halves)
    tie_breakers = (
        joined(item.tie_breakers for item in halves) if halves and halves[0].tie_breakers is not None else None
    )
    positions = (np.cumsum(residents.exists, dtype=np.int32) - 1)[roots]
    if whole.all():
        return HalfEdgeRows(positions, neighbours, tags, tie_breakers, table), 0
    rows = HalfEdgeRows(
        positions[whole],
        neighbours[whole],
        tags[whole],
        None if tie_breakers is None else tie_breakers[whole],
        None if table is None else table.filter(whole),
    )
    return rows, int(np.count_nonzero(directions[~whole] != IN))


def build_block(
    layout: Layout,
    shuffle_input: list[Any],
    earlier: Sequence[VertexIndex],
    stand_ins: StandIns | None,
    announced: bool,
) -> Block:
    residents = _Residents(layout, shuffle_input, earlier, stand_ins)
    names, collided = residents.names() if layout.hashed else (None, False)
    announcements = [item for item in shuffle_input if isinstance(item, Announcement)] if announced else None
    edges, dangling = _half_edges(residents, announcements, bool(stand_ins and stand_ins.are_all_kept))
    digest = residents.digest
    heard = (item.digest - (digest.vertices if item.of_vertices else digest.folded) for item in announcements or ())
    digest = digest._replace(announcements=sum(heard))
    faults: dict[str, Any] = {"dangling": dangling, "collided": collided, "digest": digest}
    faults |= example_fault("repeated", residents.mentions > 1, residents.keys, names)
    faults |= example_fault("missing", ~residents.exists, residents.keys, names)
    tables, lacks_row = [item.table for item in residents.given], np.zeros(len(residents.keys), bool)
    if stand_ins and len(made := residents.made):
        tables.append(stand_ins.rows(len(made), residents.made_of))
        is_null = names is not None and writable(pc.starts_with(names.take(made), NULL_NAME), bool)
        lacks_row[made] = is_null if stand_ins.are_the_only_vertices else True
    if lacks_row.any():
        faults["stand_ins"] = True
    table_rows = np.zeros(len(residents.keys), np.int64)
    with_rows = joined([residents.given_numbers, residents.made])
    table_rows[with_rows] = np.arange(len(with_rows))
    exists = residents.exists
    vertices = VertexRows(
        residents.keys[exists],
        residents.labels[exists],
        residents.owned[exists],
        None if names is None else pa.table({"name": names.filter(exists)}),
        joined_tables(tables),
        table_rows[exists],
        lacks_row[exists],
    )
    del residents, tables
    return assemble(vertices, edges, layout.partitions, faults)
