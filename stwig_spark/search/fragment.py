"""The part of the graph that one search sees, with its vertices numbered from 0."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.adjacency import EdgeList
from stwig_spark.planner.physical.scans import ScanBatch, ScanList
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.storage.blocks.arrays import KeyTable, among, distinct, joined, joined_tables
from stwig_spark.storage.blocks.selection import Records, Relation


@dataclass(frozen=True)
class Fragment:
    """Everything is by the number of its scan. The rows of all named edges are numbered in one sequence."""

    table: KeyTable
    edges: dict[int, EdgeList]
    in_delta: dict[int, np.ndarray]
    records: dict[int, np.ndarray]
    vertex_table: pa.Table | None
    vertex_rows: np.ndarray
    first_edge_rows: dict[int, int]
    edge_table: pa.Table | None  # has the first rows; edges that carry no column come after
    serials: np.ndarray
    delta_rows: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        return self.table.keys


def _edge_list(pieces: list[Relation], table: KeyTable, mirrored: bool, space: Workspace) -> EdgeList:
    sources, targets = (space.zeros(sum(len(piece.leaves) for piece in pieces), np.int32) for _ in range(2))
    start = 0
    for piece in pieces:
        end = start + len(piece.leaves)
        sources[start:end] = np.repeat(table.add(piece.roots), piece.counts)
        table.add(piece.leaves, targets[start:end])
        start = end
    return EdgeList(sources, targets, mirrored)


def delta_flags(pieces: Iterable[Relation]) -> np.ndarray:
    return joined(
        (np.zeros(len(piece.leaves), bool) if piece.in_delta is None else piece.in_delta for piece in pieces), bool
    )


def number_fragment(scans: ScanList, batches: Iterable[ScanBatch], most_vertices: int, space: Workspace) -> Fragment:
    pieces: dict[int, list[Any]] = {number: [] for number in range(len(scans.scans))}
    mentions = 0
    for batch in batches:
        for number, piece in batch:
            pieces[number].append(piece)
            mentions += len(piece.roots) + (len(piece.leaves) if isinstance(piece, Relation) else 0)
    table = KeyTable(min(mentions, most_vertices), space.zeros)
    edges, in_delta, records = {}, {}, {}
    carrying: list[Records] = []
    for number, scan in enumerate(scans.scans):
        if scan.test is None:
            records[number] = joined((table.add(piece.keys) for piece in pieces[number]), np.int32)
            carrying += [piece for piece in pieces[number] if piece.table is not None]
        else:
            edges[number] = _edge_list(pieces[number], table, scan.options.upward, space)
            if scan.options.delta_filter is not None:
                in_delta[number] = delta_flags(pieces[number])
    vertex_rows = space.zeros(table.count if carrying else 0, np.int64)
    carried = joined(piece.keys for piece in carrying)
    vertex_rows[table.find(carried)] = np.arange(len(carried))

    named = [number for number in edges if scans.scans[number].options.columns is not None]
    named.sort(key=lambda number: not scans.scans[number].options.columns)
    rows = [piece for number in named for piece in pieces[number]]
    firsts = np.cumsum([0, *(len(edges[number].sources) for number in named)]).tolist()
    vertex_table, edge_table = (joined_tables(piece.table for piece in group) for group in (carrying, rows))
    return Fragment(
        table,
        edges,
        in_delta,
        records,
        None if vertex_table is None else vertex_table.combine_chunks(),
        vertex_rows,
        dict(zip(named, firsts)),
        None if edge_table is None else edge_table.combine_chunks(),
        joined(piece.serials for piece in rows),
        delta_flags(rows),
    )


def _pair_codes(edges: EdgeList, chosen: Any) -> np.ndarray:
    return edges.sources[chosen].astype(np.int64) << 32 | edges.targets[chosen]


def has_parallel_edges(edges: EdgeList) -> bool:
    return len(distinct(_pair_codes(edges, slice(None)))) < len(edges.sources)


def delta_pairs(edges: EdgeList, in_delta: np.ndarray, named: bool) -> EdgeList:
    """The pairs that a delta edge joins. An unnamed edge only has to exist, so an old one makes its pair old."""
    codes = distinct(_pair_codes(edges, in_delta))
    if not named and len(codes):
        touched = np.zeros(int(edges.sources.max()) + 1, bool)
        touched[codes >> 32] = True
        codes = codes[~among(codes, distinct(_pair_codes(edges, touched[edges.sources] & ~in_delta)))]
    return EdgeList((codes >> 32).astype(np.int32), codes.astype(np.int32), edges.mirrored)
