"""What the driver knows of a segment: counts and ranges, never vertices or edges."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import KeyTable, distinct, joined
from stwig_spark.storage.blocks.layout import IN, LOOP, Block, Layout, column_name

# Labels are taken modulo these, which bounds the table. A count may be too high, never too low.
VERTEX_FOLD, EDGE_FOLD = 512, 32
_DIGITS_IN_A_WORD = 18
Range = tuple[Any, Any]


@dataclass(frozen=True)
class Summary:
    label_counts: np.ndarray  # vertices, by label code
    triples: np.ndarray  # sorted codes of (source label, target label, edge label)
    triple_counts: np.ndarray
    edges: int
    loops: int
    degree_squares: float
    greatest_degree: int
    size: int  # bytes, all told
    vertex_widths: dict[str, int]  # bytes per stored column, all rows together
    edge_widths: dict[str, int]
    vertex_ranges: dict[str, Range]  # least and greatest, for columns that have an order
    edge_ranges: dict[str, Range]

    def ranges(self, side: Side) -> Mapping[str, Range]:
        return self.vertex_ranges if side is Side.VERTEX else self.edge_ranges

    @property
    def elements(self) -> int:
        return self.edges + int(self.label_counts.sum())


def _low_words(decimals: pa.Array) -> pa.Array:
    """Several times as fast as Arrow's cast."""
    words = np.frombuffer(decimals.buffers()[1] or b"", np.int64, 2 * (decimals.offset + len(decimals)))[::2].copy()
    buffers = [decimals.buffers()[0], pa.py_buffer(words)]
    return pa.Array.from_buffers(pa.int64(), len(decimals), buffers, offset=decimals.offset)


def exact_values(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Integers, dates, timestamps and decimals (without their point) as 64-bit integers."""
    if pa.types.is_decimal(column.type) and column.type.precision <= _DIGITS_IN_A_WORD:
        return pa.chunked_array(map(_low_words, column.chunks), pa.int64())
    if pa.types.is_decimal(column.type):
        whole = pa.decimal128(38, 0)
        column = pa.chunked_array([chunk.view(whole) for chunk in column.chunks], whole)
    elif pa.types.is_date32(column.type):
        column = column.cast(pa.int32())
    return column.cast(pa.int64())


def _range(column: pa.ChunkedArray) -> Range | None:
    kind, types = column.type, pa.types
    if types.is_integer(kind) or types.is_date32(kind) or types.is_timestamp(kind) or types.is_decimal(kind):
        try:
            column = exact_values(column)
        except pa.ArrowInvalid:
            return -(10**38), 10**38
    elif not (types.is_string(kind) or types.is_large_string(kind)):
        return None
    low, high = (
        value.as_py()
        for value in pc.min_max(column.cast(pa.large_binary()) if column.type != pa.int64() else column).values()
    )
    if isinstance(low, bytes):
        # Cut short and widened, so that long text cannot bloat the manifest. Latin-1 keeps the bytes' order.
        return low[:32].decode("latin-1"), high[:32].decode("latin-1") + ("\u0100" if len(high) > 32 else "")
    return None if low is None else (low, high)


def ranges_of(table: pa.Table | None) -> dict[str, Range]:
    found = {} if table is None else {name: _range(table[name]) for name in table.column_names}
    return {name: bounds for name, bounds in found.items() if bounds}


def _widths(table: pa.Table | None) -> dict[str, int]:
    return {} if table is None else {name: table[name].nbytes for name in table.column_names}


def _tallied(codes: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    known = distinct(codes)
    return known, np.bincount(KeyTable.of(known).find(codes), weights, len(known)).astype(np.int64)


def _counts(block: Block) -> dict[str, Any]:
    degrees = np.diff(block.offsets)
    directions, edge_labels, far_labels = block.tag_table.astype(np.int64)
    leaving = (directions != IN)[block.tags]
    if block.live is not None:
        leaving &= block.live_half_edges
    codes = np.repeat(block.labels % VERTEX_FOLD * (VERTEX_FOLD * EDGE_FOLD), degrees)[leaving]
    codes = codes + (far_labels % VERTEX_FOLD * EDGE_FOLD + edge_labels % EDGE_FOLD)[block.tags[leaving]]
    degrees = degrees if block.live is None else block.degrees_among(block.live_half_edges)
    return {
        "label_counts": np.bincount(block.labels[block.owned]),
        **dict(zip(("triples", "triple_counts"), _tallied(codes))),
        "edges": len(codes),
        "loops": int(np.count_nonzero((directions == LOOP)[block.tags] & leaving)),
        "degree_squares": float(np.square(degrees, dtype=float).sum()),
        "greatest_degree": int(degrees.max(initial=0)),
    }


def with_counts_of(summary: Summary, block: Block) -> Summary:
    return replace(summary, **_counts(block))


def summarise(block: Block, layout: Layout, size: int) -> Summary:
    vertex_ranges, edge_ranges = ranges_of(block.vertex_table), ranges_of(block.edge_table)
    vertex_widths = _widths(block.vertex_table)
    if layout.id_column and block.names is not None:
        vertex_widths[column_name(layout.id_column[0])] = block.names.nbytes
    elif layout.id_column and len(block.keys):
        vertex_ranges[column_name(layout.id_column[0])] = (int(block.keys.min()), int(block.keys.max()))
    return Summary(
        **_counts(block),
        size=size,
        vertex_widths=vertex_widths,
        edge_widths=_widths(block.edge_table),
        vertex_ranges=vertex_ranges,
        edge_ranges=edge_ranges,
    )


def _by_column(mappings: Iterable[dict[str, Any]]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for mapping in mappings:
        for name, value in mapping.items():
            columns.setdefault(name, []).append(value)
    return columns


def spanning(mappings: Iterable[dict[str, Range]]) -> dict[str, Range]:
    return {
        name: (min(low for low, _ in found), max(high for _, high in found))
        for name, found in _by_column(mappings).items()
    }


def combined(parts: Sequence[Summary], same_vertices: bool = False) -> Summary:
    """The summary of several partitions or, with `same_vertices`, of several segments."""
    label_counts = np.zeros(max(len(part.label_counts) for part in parts), np.int64)
    for part in parts:
        label_counts[: len(part.label_counts)] += part.label_counts
    degrees = [part.greatest_degree for part in parts]
    return Summary(
        label_counts,
        *_tallied(joined(part.triples for part in parts), joined(part.triple_counts for part in parts)),
        edges=sum(part.edges for part in parts),
        loops=sum(part.loops for part in parts),
        degree_squares=sum(part.degree_squares for part in parts),
        greatest_degree=sum(degrees) if same_vertices else max(degrees),
        size=sum(part.size for part in parts),
        vertex_widths={name: sum(sizes) for name, sizes in _by_column(part.vertex_widths for part in parts).items()},
        edge_widths={name: sum(sizes) for name, sizes in _by_column(part.edge_widths for part in parts).items()},
        vertex_ranges=spanning(part.vertex_ranges for part in parts),
        edge_ranges=spanning(part.edge_ranges for part in parts),
    )


def extremes_of(ranges: Mapping[str, Range], columns: Iterable[int]) -> dict[int, tuple[Any, Any]]:
    """For the pruner, which takes text as bytes. No UTF-8 has the byte that stands for what was cut off."""
    known: dict[int, tuple[Any, Any]] = {at: ranges[column_name(at)] for at in columns if column_name(at) in ranges}
    for at, (low, high) in known.items():
        if isinstance(low, str):
            known[at] = low.encode("latin-1"), high.replace("\u0100", "\xff").encode("latin-1")
    return known
