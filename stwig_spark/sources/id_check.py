"""Checking the ids of rows that come straight from tables, as a build would: for collisions, repeats and lost ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import warn
from stwig_spark.runtime.cleanup import return_free_memory
from stwig_spark.runtime.scratch import Workspace
from stwig_spark.search.slices import SliceRows, VertexRows
from stwig_spark.storage.blocks.arrays import KeyTable, among, writable
from stwig_spark.storage.blocks.layout import column_name
from stwig_spark.storage.blocks.names import names_of_keys, repetition_fault
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import check_faults


@dataclass(frozen=True)
class IdCheck:
    edge_columns: Sequence[int]  # that the search reads
    names: tuple[int, ...]  # with hashed ids, the columns that hold them: an edge's two, and a vertex's
    implied_id: tuple[int, str] | None  # without a table of vertices, the id's column and Arrow type
    seeds: Mapping[int, Seeds]
    reads_all_vertices: bool  # if not, a vertex without a row may be one that a condition turned away

    def checked(self, rows: SliceRows, recorded: int, end: int, space: Workspace) -> SliceRows:
        """Of the slice that owns the edges before `end`."""
        edges, vertices, _ = rows
        return_free_memory()
        if not len(edges):
            return rows
        table = KeyTable(2 * len(edges) + len(vertices), space.zeros)
        numbers = [table.add(keys) for keys in (edges.sources, edges.targets, vertices.keys)]
        names, collided = None, False
        if self.names:
            tables = zip((edges.table, edges.table, vertices.table), self.names)
            names, collided = names_of_keys(table.count, numbers, [ids[column_name(at)] for ids, at in tables if ids])
        mentions = np.bincount(numbers[2], minlength=table.count)
        faults: dict[str, Any] = {"collided": collided, **repetition_fault(mentions, table.keys, names)}
        if self.implied_id:
            ids = (pa.array(table.keys) if names is None else names).cast(pa.type_for_alias(self.implied_id[1]))
            roles = np.full(table.count, recorded)
            vertices = VertexRows(table.keys, roles, pa.table({column_name(self.implied_id[0]): ids}))
            numbers[2] = np.arange(table.count)
        else:
            is_whole = (mentions[numbers[0]] > 0) & (mentions[numbers[1]] > 0)
            faults["dangling"] = int(np.count_nonzero(~is_whole & (edges.times < end)))
        read = (
            edges.table.select(list(map(column_name, self.edge_columns))) if edges.table and self.edge_columns else None
        )
        vertices = self._seeded(vertices, None if names is None else names.take(numbers[2]))
        return SliceRows(replace(edges, table=read), vertices, faults)

    def _seeded(self, vertices: VertexRows, names: pa.ChunkedArray | None) -> VertexRows:
        roles = vertices.roles.copy()
        for vertex, seeds in self.seeds.items():
            is_seed = (
                among(vertices.keys, seeds.keys) if names is None else writable(pc.is_in(names, seeds.names), bool)
            )
            roles[~is_seed] &= ~(1 << vertex)
        return replace(vertices, roles=roles)

    def require_none(self, faults: Sequence[Mapping[str, Any]]) -> None:
        """On the driver. Raises `KeyCollision`, or the error for a repeated id."""
        if (dangling := check_faults(faults)) and self.reads_all_vertices:
            warn(f"left out {dangling:,} edges with an end that is not among the vertices")
