"""The steps that turn rows into blocks.

1. `route_vertices` and `route_edges` send each row to the partitions that own it.
2. `announce` tells each partition the labels of its vertices' neighbours, and so that they exist.
3. `build_block` sorts what has arrived.

Rows have the columns `id` or `src` and `dst` (64-bit integers or binary), `label`, `digest`, `tie_breaker`, and the
attributes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.blocks.arrays import (
    KeyTable,
    distinct,
    in_chunks,
    joined,
    joined_tables,
    keys_of_texts,
    owners_of,
    rows_by_group,
    writable,
)
from stwig_spark.blocks.assembly import HalfEdgeRows, VertexRows, assemble, tag_codes
from stwig_spark.blocks.digests import Digest, summed
from stwig_spark.blocks.layout import IN, LOOP, OUT, Block, Layout, VertexIndex


@dataclass(frozen=True)
class Arrival:
    """Vertices, or half-edges at their near end."""

    keys: np.ndarray
    labels: np.ndarray
    names: pa.Table | None
    table: pa.Table | None
    digest: Digest
    neighbours: np.ndarray | None = None
    directions: np.ndarray | None = None
    tie_breakers: np.ndarray | None = None


@dataclass(frozen=True)
class Announcement:
    keys: np.ndarray
    labels: np.ndarray
    digest: int  # of all that had arrived at its sender


def _keys(ids: pa.ChunkedArray, layout: Layout) -> np.ndarray:
    return keys_of_texts(ids, layout.salt, layout.key_bits) if layout.hashed else writable(ids, np.int64)


def _label_codes(rows: pa.Table, labels: pa.Array) -> np.ndarray:
    if "label" not in rows.column_names:
        return np.zeros(len(rows), np.int32)
    found = pc.index_in(rows["label"].cast(pa.string()), value_set=labels)
    return writable(found.fill_null(-1), np.int32) + 1


def _attributes(rows: pa.Table, chosen: np.ndarray) -> pa.Table | None:
    names = [name for name in rows.column_names if name[0] == "c"]
    return rows.select(names).take(chosen) if names else None


def _names(ids: pa.ChunkedArray, chosen: np.ndarray, layout: Layout) -> pa.Table | None:
    return pa.table({"name": ids.take(chosen).cast(pa.large_binary())}) if layout.hashed else None


def route_vertices(
    layout: Layout, labels: pa.Array, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, Arrival]]:
    for rows in in_chunks(batches):
        keys, codes = _keys(rows["id"], layout), _label_codes(rows, labels)
        digests = writable(rows["digest"], np.int64)
        for owner, chosen in rows_by_group(owners_of(keys, layout.partitions), layout.partitions):
            names, digest = _names(rows["id"], chosen, layout), Digest(vertices=int(digests[chosen].sum()))
            yield owner, Arrival(keys[chosen], codes[chosen], names, _attributes(rows, chosen), digest)


def _digest_of_halves(digests: np.ndarray, directions: np.ndarray, tie_breakers: np.ndarray | None) -> Digest:
    at_source, at_target = directions != IN, directions != OUT
    balance = 0 if tie_breakers is None else int(tie_breakers @ (at_source.astype(np.int64) - at_target))
    return Digest(sources=int(digests @ at_source), targets=int(digests @ at_target), attributes=balance)


def route_edges(layout: Layout, labels: pa.Array, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Arrival]]:
    for rows in in_chunks(batches):
        count, codes = len(rows), _label_codes(rows, labels)
        sources, targets = _keys(rows["src"], layout), _keys(rows["dst"], layout)
        loops = writable(pc.equal(rows["src"], rows["dst"]), bool)
        tie_breakers = writable(rows["tie_breaker"], np.int64) if "tie_breaker" in rows.column_names else None
        digests = writable(rows["digest"], np.int64)
        near, far = np.concatenate([sources, targets]), np.concatenate([targets, sources])
        ids = pa.chunked_array([*rows["src"].chunks, *rows["dst"].chunks], rows["src"].type)
        directions = np.concatenate([np.where(loops, LOOP, OUT), np.full(count, IN)]).astype(np.int8)
        owners = owners_of(near, layout.partitions)
        owners[count:][loops] = layout.partitions
        for owner, halves in rows_by_group(owners, layout.partitions + 1):
            if owner < layout.partitions:
                chosen = np.where(halves < count, halves, halves - count)
                ways, own_breakers = directions[halves], None if tie_breakers is None else tie_breakers[chosen]
                yield (
                    owner,
                    Arrival(
                        near[halves],
                        codes[chosen],
                        _names(ids, halves, layout),
                        _attributes(rows, chosen),
                        _digest_of_halves(digests[chosen], ways, own_breakers),
                        far[halves],
                        ways,
                        own_breakers,
                    ),
                )


class _Residents:
    """The vertices that a partition's arrivals mention, and which of them exist.

    One exists if it is in an earlier segment or among the arriving vertices, or, with `implied`, at an edge.
    """

    def __init__(self, shuffle_input: Sequence[Any], earlier: Sequence[VertexIndex], implied: bool) -> None:
        arrivals = [item for item in shuffle_input if isinstance(item, Arrival)]
        self.given = [item for item in arrivals if item.neighbours is None]
        self.halves = [item for item in arrivals if item.neighbours is not None]
        self.earlier = earlier
        self.digest = summed(item.digest for item in arrivals)
        table = KeyTable.of(distinct(joined(distinct(item.keys) for item in arrivals)))
        self.keys = table.keys
        self.given_numbers = joined((table.find(item.keys) for item in self.given), np.int32)
        self.roots = [table.find(item.keys) for item in self.halves]
        self.labels = np.zeros(len(self.keys), np.int32)
        self.labels[self.given_numbers] = joined((item.labels for item in self.given), np.int32)
        self.mentions = np.bincount(self.given_numbers, minlength=len(self.keys))
        self.owned = (self.mentions > 0) | implied
        self.positions = [vertex_index.locate(self.keys) for vertex_index in earlier]
        self.exists = self.owned.copy()
        for vertex_index, positions in zip(earlier, self.positions):
            found = np.flatnonzero(positions >= 0)
            self.labels[found] = vertex_index.labels[positions[found]]
            self.mentions[found] += vertex_index.owned[positions[found]]
            self.owned[found], self.exists[found] = False, True

    def names(self) -> tuple[pa.Table, bool]:
        """A name for each key, and whether two different names share a key."""
        numbers, tables = ([self.given_numbers, *self.roots], [item.names for item in (*self.given, *self.halves)])
        for vertex_index, positions in zip(self.earlier, self.positions):
            numbers.append(np.flatnonzero(positions >= 0))
            tables.append(None if vertex_index.names is None else vertex_index.names.take(positions[positions >= 0]))
        every = joined_tables([pa.table({"name": pa.array([], pa.large_binary())}), *tables])
        assert every is not None
        mentioned = joined(numbers)
        chosen = np.zeros(len(self.keys), np.int64)
        chosen[mentioned] = np.arange(len(mentioned))
        names = every.take(chosen)
        return names, not names["name"].take(mentioned).equals(every["name"])


def announce(
    layout: Layout, shuffle_input: Sequence[Any], earlier: Sequence[VertexIndex], implied: bool
) -> Iterator[tuple[int, Announcement]]:
    residents = _Residents(shuffle_input, earlier, implied)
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


def _half_edges(residents: _Residents, announcements: list[Announcement] | None) -> tuple[HalfEdgeRows, int]:
    """The half-edges whose ends both exist, and how many edges that leaves out."""
    halves: list[Any] = residents.halves
    roots, neighbours = joined(residents.roots, np.int32), joined(item.neighbours for item in halves)
    directions = joined((item.directions for item in halves), np.int8)
    whole, far_labels = residents.exists[roots], np.zeros(1, np.int32)
    if announcements is not None:
        numbers = KeyTable.of(joined(item.keys for item in announcements)).find(neighbours)
        whole &= numbers >= 0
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
    layout: Layout, shuffle_input: Sequence[Any], earlier: Sequence[VertexIndex], implied: bool, announced: bool
) -> Block:
    residents = _Residents(shuffle_input, earlier, implied)
    names, collided = residents.names() if layout.hashed else (None, False)
    announcements = [item for item in shuffle_input if isinstance(item, Announcement)] if announced else None
    edges, dangling = _half_edges(residents, announcements)
    heard = sum(item.digest - residents.digest.folded for item in announcements or ())
    digest = residents.digest._replace(announcements=heard)
    faults: dict[str, Any] = {"dangling": dangling, "collided": collided, "digest": digest}
    if len(repeated := np.flatnonzero(residents.mentions > 1)):
        at = int(repeated[0])
        faults["repeated"] = names["name"][at].as_py().decode(errors="replace") if names else int(residents.keys[at])
    table_rows = np.zeros(len(residents.keys), np.int64)
    table_rows[residents.given_numbers] = np.arange(len(residents.given_numbers))
    exists = residents.exists
    vertices = VertexRows(
        residents.keys[exists],
        residents.labels[exists],
        residents.owned[exists],
        None if names is None else names.filter(exists),
        joined_tables(item.table for item in residents.given),
        table_rows[exists],
    )
    del residents
    return assemble(vertices, edges, layout.partitions, faults)
