"""The first step of a build: rows on their way to the partitions that own them.

Rows have the columns `id` or `src` and `dst` (64-bit integers or binary), `label`, `digest`, `tie_breaker`, and the
attributes. Where an attribute holds the same as one of the first four, it comes only once, and has an *alias*.

Spark may read the input several times: to count it, to route it, to announce labels, and again after a failure. As
proof that all read the same rows, each carries a hash of its ids and label. Sums of those do not depend on how the rows
were ordered or split.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.storage.blocks.arrays import bucketed, in_chunks, keys_of_texts, owners_of, rows_by_group, writable
from stwig_spark.storage.blocks.container import stream_of
from stwig_spark.storage.blocks.layout import IN, LOOP, OUT, Layout

_MODULUS = 1 << 64
Aliases = Mapping[str, str]  # such as {"src": "c0"}
_CHUNK_BYTES = 32 << 20


class Digest(NamedTuple):
    vertices: int = 0
    sources: int = 0  # edges, as held at their sources
    targets: int = 0
    # These two are added on one side and taken away on the other, so over a whole graph they come to nothing.
    attributes: int = 0  # of the two halves of each edge
    announcements: int = 0  # of what a partition had when it announced, and has when it builds

    @property
    def folded(self) -> int:
        return self.vertices + 3 * self.sources + 5 * self.targets


def summed(digests: Iterable[Iterable[int]]) -> Digest:
    return Digest(*(sum(column) % _MODULUS for column in zip(*digests)))


def expected(vertices: int, edges: int) -> Digest:
    return summed([Digest(vertices, edges, edges)])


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
class Parcel:
    """Half-edges in flight, as one Arrow stream. The keys of text ids stay behind, since hashing is the cheaper."""

    stream: pa.Buffer
    ends: tuple[str, str]  # the columns with the ids
    digest: Digest


def _keys(ids: pa.ChunkedArray, layout: Layout) -> np.ndarray:
    return keys_of_texts(ids, layout.salt, layout.key_bits) if layout.hashed else writable(ids, np.int64)


def _label_codes(rows: pa.Table, labels: pa.Array, aliases: Aliases) -> np.ndarray:
    if (name := aliases.get("label", "label")) not in rows.column_names:
        return np.zeros(len(rows), np.int32)
    found = pc.index_in(rows[name].cast(pa.string()), value_set=labels)
    return writable(found.fill_null(-1), np.int32) + 1


def _attribute_names(rows: pa.Table) -> list[str]:
    return [name for name in rows.column_names if name[0] == "c"]


def _names(ids: pa.ChunkedArray) -> pa.Table:
    return pa.table({"name": ids.cast(pa.large_binary())})


def route_vertices(
    layout: Layout, labels: pa.Array, aliases: Aliases, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, Arrival]]:
    for rows in in_chunks(batches, _CHUNK_BYTES):
        keys, codes = _keys(rows["id"], layout), _label_codes(rows, labels, aliases)
        digests, attributes = writable(rows["digest"], np.int64), _attribute_names(rows)
        for owner, chosen in rows_by_group(owners_of(keys, layout.partitions), layout.partitions):
            names = _names(rows["id"].take(chosen)) if layout.hashed else None
            table = rows.select(attributes).take(chosen) if attributes else None
            yield owner, Arrival(keys[chosen], codes[chosen], names, table, Digest(int(digests[chosen].sum())))


def _digest_of_halves(digests: np.ndarray, directions: np.ndarray, tie_breakers: np.ndarray | None) -> Digest:
    at_source, at_target = directions != IN, directions != OUT
    balance = 0 if tie_breakers is None else int(tie_breakers @ (at_source.astype(np.int64) - at_target))
    return Digest(sources=int(digests @ at_source), targets=int(digests @ at_target), attributes=balance)


def route_edges(
    layout: Layout, labels: pa.Array, aliases: Aliases, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[int, Parcel]]:
    ends = aliases.get("src", "src"), aliases.get("dst", "dst")
    for rows in in_chunks(batches, _CHUNK_BYTES):
        sources, targets = (rows[name] for name in ends)
        loops = writable(pc.equal(sources.cast(targets.type), targets), bool)
        owners = np.concatenate([owners_of(_keys(ids, layout), layout.partitions) for ids in (sources, targets)])
        owners[len(rows) :][loops] = layout.partitions  # a loop has one half
        offsets, halves = bucketed(owners, layout.partitions + 1)
        directions = np.concatenate([np.where(loops, LOOP, OUT).astype(np.int8), np.full(len(rows), IN, np.int8)])
        digests = writable(rows["digest"], np.int64)
        codes = _label_codes(rows, labels, aliases).astype(np.min_scalar_type(len(labels)))
        sent = rows.drop_columns([name for name in ("digest", "label") if name in rows.column_names])
        sent = sent.append_column("label_code", [codes])
        for owner, (start, end) in enumerate(pairwise(offsets[:-1].tolist())):
            if start < end:
                chosen, ways = halves[start:end] % len(rows), directions[halves[start:end]]
                outgoing = pc.take(sent, chosen, boundscheck=False).append_column("direction", [ways])
                breakers = (
                    writable(outgoing["tie_breaker"], np.int64) if "tie_breaker" in outgoing.column_names else None
                )
                yield owner, Parcel(stream_of(outgoing), ends, _digest_of_halves(digests[chosen], ways, breakers))


def unpacked(layout: Layout, parcels: Sequence[Parcel]) -> Arrival:
    rows = pa.concat_tables(pa.ipc.open_stream(parcel.stream).read_all() for parcel in parcels).combine_chunks()
    directions, attributes = writable(rows["direction"], np.int8), _attribute_names(rows)
    sources, targets = (rows[name] for name in parcels[0].ends)
    arrives, source_keys, target_keys = directions == IN, _keys(sources, layout), _keys(targets, layout)
    return Arrival(
        np.where(arrives, target_keys, source_keys),
        writable(rows["label_code"], np.int32),
        _names(pc.if_else(arrives, targets, sources.cast(targets.type))) if layout.hashed else None,
        rows.select(attributes) if attributes else None,
        summed(parcel.digest for parcel in parcels),
        np.where(arrives, source_keys, target_keys),
        directions,
        writable(rows["tie_breaker"], np.int64) if "tie_breaker" in rows.column_names else None,
    )
