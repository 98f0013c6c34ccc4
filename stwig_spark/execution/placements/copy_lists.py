"""In each partition: its part of a host's copy. Its candidates are ordered by degree, and their lists are ranked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stwig_spark.planner.physical.copy_layout import Adjacency, CopyLayout, loops_at
from stwig_spark.search.copy_parts import ListPart, Part, Ranks, VertexPart
from stwig_spark.sources.built.reader import PartitionReader
from stwig_spark.storage.blocks.arrays import KeyTable, bucketed, joined, joined_tables
from stwig_spark.storage.blocks.degrees import CLASS_DEGREES, degree_classes, owned_degrees
from stwig_spark.storage.blocks.partition import ScanOptions


class _Ordered(NamedTuple):
    part: VertexPart
    table: KeyTable  # of all the partition's vertices
    places: np.ndarray  # per vertex of that table, where it is in the part


def _members(reader: PartitionReader, vertex: int, table: KeyTable) -> np.ndarray:
    flags, keys = np.zeros(table.count, bool), reader.candidates(vertex)
    flags[table.find(keys)] = True
    for test, negated in loops_at(reader.query, vertex):
        has_loop = np.zeros(table.count, bool)
        has_loop[table.find(joined(edge.roots for edge in reader.partition.edges(None, keys, test)))] = True
        flags &= has_loop != negated
    return flags


def _ordered(layout: CopyLayout, reader: PartitionReader) -> _Ordered:
    table, degrees = owned_degrees(reader.partition.blocks)
    members = np.stack([_members(reader, vertex, table) for vertex in layout.members])
    chosen = np.flatnonzero(members.any(axis=0) & (layout.has_isolated | (degrees > 0)))
    bounds, order = bucketed(degree_classes(degrees[chosen]), len(CLASS_DEGREES))
    chosen, places = chosen[order], np.full(table.count, -1)
    places[chosen] = np.arange(len(chosen))
    return _Ordered(VertexPart(table.keys[chosen], np.diff(bounds), members.take(chosen, axis=1)), table, places)


def number_vertices(layout: CopyLayout, reader: PartitionReader) -> VertexPart:
    return _ordered(layout, reader).part


def _lists(
    layout: CopyLayout, adjacency: Adjacency, ordered: _Ordered, ranks: Ranks, reader: PartitionReader
) -> ListPart:
    vertex, options = layout.members[adjacency.root], ScanOptions(adjacency.columns)
    labels, roots = reader.query.vertices[vertex].labels, reader.roots(vertex)
    if loops_at(reader.query, vertex):
        roots = ordered.part.keys[ordered.part.members[adjacency.root]]
    relations = list(reader.partition.edges(labels, roots, adjacency.test, None, options))
    leaves = joined((ranks.table.find(piece.leaves) for piece in relations), np.int32)
    codes = joined(
        np.repeat(ordered.places[ordered.table.find(piece.roots)] << 32, piece.counts) for piece in relations
    )
    # A leaf that is no candidate has the rank -1, so its code is negative and sorts first.
    if len(ranks.members) > 1 and ranks.table.count:
        leaves[~ranks.members[adjacency.leaf][leaves]] = -1
    codes |= leaves
    serials = table = None
    if adjacency.columns is None:
        codes.sort()
        codes = codes[np.searchsorted(codes, 0) :]
        # Parallel edges in different segments come more than once.
        codes = codes[np.diff(codes, prepend=-1) > 0] if len(relations) > 1 else codes
    else:
        rows = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
        codes, table = codes[rows], joined_tables(piece.table for piece in relations)
        table = None if table is None else table.take(rows)
        if layout.has_serials:
            serials = joined(piece.serials for piece in relations if piece.serials is not None)[rows]
    degrees = np.diff(np.searchsorted(codes, np.arange(len(ordered.part.keys) + 1) << 32))
    return ListPart(degrees.astype(np.int32), codes.astype(np.int32), serials, table)


def write_lists(layout: CopyLayout, ranks_name: str, reader: PartitionReader) -> Part:
    ordered, ranks = _ordered(layout, reader), reader.task.per_host(ranks_name)
    vertices = ordered.part
    if layout.vertex_columns and len(vertices.keys):
        records = reader.partition.records(None, vertices.keys, layout.vertex_columns)
        assert records.table is not None
        vertices = vertices._replace(
            table=records.table.take(np.argsort(ordered.places[ordered.table.find(records.keys)]))
        )
    return Part(vertices, [_lists(layout, adjacency, ordered, ranks, reader) for adjacency in layout.adjacencies])
