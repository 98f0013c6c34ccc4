"""Sorting one partition's vertices and half-edges into a block, and merging blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.grouping import sort_groups
from stwig_spark.storage.blocks.arrays import KeyTable, bucketed, distinct, joined, joined_tables, owners_of
from stwig_spark.storage.blocks.layout import IN, Block, label_fold

_LABEL_BITS = 24


@dataclass(frozen=True)
class VertexRows:
    keys: np.ndarray
    labels: np.ndarray
    owned: np.ndarray
    names: pa.Table | None
    table: pa.Table | None
    table_rows: np.ndarray  # each vertex's row of `table`, if it is owned
    stand_ins: np.ndarray


@dataclass(frozen=True)
class HalfEdgeRows:
    roots: np.ndarray  # positions in the vertex rows
    neighbours: np.ndarray
    tags: np.ndarray  # from `tag_codes`
    tie_breakers: np.ndarray | None  # orders parallel edges, alike at both ends and however the input was ordered
    table: pa.Table | None


def tag_codes(directions: np.ndarray, edge_labels: np.ndarray, far_labels: np.ndarray) -> np.ndarray:
    return (directions.astype(np.int64) << _LABEL_BITS | edge_labels) << _LABEL_BITS | far_labels


def assemble(vertices: VertexRows, edges: HalfEdgeRows, partitions: int, faults: dict[str, Any]) -> Block:
    order = np.lexsort((vertices.keys, vertices.labels))
    positions = np.empty(len(order), np.int32)
    positions[order] = np.arange(len(order))
    keys, labels, owned = vertices.keys[order], vertices.labels[order], vertices.owned[order]

    codes = distinct(edges.tags)
    mask = (1 << _LABEL_BITS) - 1
    tag_table = np.array([codes >> 2 * _LABEL_BITS, codes >> _LABEL_BITS & mask, codes & mask], np.int32)
    offsets, edge_order = bucketed(positions[edges.roots], len(order))
    columns = [
        edges.neighbours,
        KeyTable.of(codes).find(edges.tags),
        *([] if edges.tie_breakers is None else [edges.tie_breakers]),
    ]
    rows = np.empty((len(edge_order), len(columns) + (edges.table is not None)), np.int64)
    for number, column in enumerate(columns):
        rows[:, number] = column[edge_order]
    if edges.table is not None:
        rows[:, -1] = edge_order
    del edge_order, columns
    sort_groups(offsets, rows)
    neighbours, tags = rows[:, 0].copy(), rows[:, 1].astype(np.int32)
    edge_table = None if edges.table is None else edges.table.take(rows[:, -1].copy())
    del rows

    leaving = (tag_table[0] != IN)[tags]
    fold = label_fold(partitions)
    pairs = np.repeat((labels % fold).astype(np.uint32) * fold, np.diff(offsets))[leaving]
    pairs += (tag_table[2] % fold).astype(np.uint32)[tags[leaving]]
    pairs *= partitions
    pairs += owners_of(neighbours[leaving], partitions).astype(np.uint32)
    vertex_rows = pa.array(vertices.table_rows[order], mask=~owned)
    return Block(
        keys=keys,
        labels=labels,
        by_key=np.argsort(keys).astype(np.int32),
        owned=owned,
        names=None if vertices.names is None else vertices.names.take(order),
        offsets=offsets,
        neighbours=neighbours,
        tags=tags,
        tag_table=tag_table,
        label_pairs=distinct(pairs),
        vertex_table=None if vertices.table is None else vertices.table.take(vertex_rows),
        edge_table=edge_table,
        faults=faults,
        stand_ins=vertices.stand_ins[order] if vertices.stand_ins.any() else None,
    )


def _purged(block: Block) -> Block:
    """Without what has been removed. It is good for `merge` alone."""
    if block.live is None:
        return block
    vertices, half_edges = block.present, block.live_half_edges
    return replace(
        block,
        keys=block.keys[vertices],
        labels=block.labels[vertices],
        owned=block.owned[vertices],
        stand_ins=block.lacks_row[vertices],
        names=block.names and block.names.filter(vertices),
        vertex_table=block.vertex_table and block.vertex_table.filter(vertices),
        offsets=np.append(0, np.cumsum(block.degrees_among(half_edges)[vertices])),
        neighbours=block.neighbours[half_edges],
        tags=block.tags[half_edges],
        edge_table=block.edge_table and block.edge_table.filter(half_edges),
    )


def merge(blocks: Sequence[Block], partitions: int) -> Block:
    """One block from the same partition's blocks of consecutive segments, oldest first."""
    blocks = list(map(_purged, blocks))
    every_key = joined(block.keys for block in blocks)
    # The first mention of a vertex is the one that owns it, if any does.
    keys, first, numbers = np.unique(every_key, return_index=True, return_inverse=True)
    starts = np.cumsum([0, *(len(block.keys) for block in blocks)])
    has_row = joined(np.full(len(block.keys), block.vertex_table is not None) for block in blocks)
    names = joined_tables(block.names for block in blocks)
    vertices = VertexRows(
        keys,
        joined((block.labels for block in blocks), np.int32)[first],
        joined((block.owned for block in blocks), bool)[first],
        None if names is None else names.take(first),
        joined_tables(block.vertex_table for block in blocks),
        (np.cumsum(has_row) - 1)[first],
        joined((block.lacks_row for block in blocks), bool)[first],
    )
    edges = HalfEdgeRows(
        joined(numbers[start + block.roots_of_half_edges()] for start, block in zip(starts, blocks)),
        joined(block.neighbours for block in blocks),
        joined(tag_codes(*block.tag_table)[block.tags] for block in blocks),
        None,
        joined_tables(block.edge_table for block in blocks),
    )
    return assemble(vertices, edges, partitions, {})
