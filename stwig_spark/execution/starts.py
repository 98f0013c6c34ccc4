"""The vertices that earlier clauses have bound, from which the searches of later ones start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.language.elements import Vertex
from stwig_spark.planner.nodes import Choose, Filter, Limit, Match, Node, Start
from stwig_spark.planner.outputs import column_output, outputs_of
from stwig_spark.planner.physical.query import KEY
from stwig_spark.planner.traversal import walk
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import distinct, writable
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.tuning import Tuning


def is_narrowed(node: Node) -> bool:
    """Whether it may have far fewer rows than its patterns have matches."""
    return any(isinstance(below, Filter | Choose | Limit) for below in walk(node))


def _seeds(match: Match, vertex: Vertex, start: Start, values: pa.Array | pa.ChunkedArray) -> Seeds:
    catalog = match.catalog
    if start.are_ids:
        return catalog.seeds_for(vertex, values.to_pylist())
    if pa.types.is_integer(values.type) or not len(values):
        return Seeds(distinct(writable(values, np.int64)))
    assert catalog.keys
    names = pc.unique(values).cast(pa.large_binary())
    return Seeds(distinct(catalog.keys(names)), names)


class Starts:
    """Any set that has all the vertices will do, since the join leaves out the others."""

    def __init__(self, tuning: Tuning) -> None:
        self._few = tuning.few_starts
        self._found: dict[str, pa.Array] = {}  # per variable, its keys in the results that the driver holds
        self._given: dict[str, list[tuple[Start, pa.Array | pa.ChunkedArray]]] = {}

    def record(self, match: Match, batches: Sequence[pa.RecordBatch]) -> None:
        names = {(output.element, output.column): output.name for output in outputs_of(match)}
        for name, (elements, side, is_path) in match.variables.items():
            key = column_output(match, elements[0], KEY)
            if side is Side.VERTEX and not is_path and (column := names.get((key.element, key.column))):
                keys = [batch[column] for batch in batches] or [pa.array([], pa.int64())]
                self._found[name] = pc.unique(pa.chunked_array(keys)).drop_null()

    def known(self, start: Start, left: Node) -> pa.Array | None:
        """The keys, if they can be had without running the left side."""
        read = None if start.are_ids or start.is_array else start.values.as_read
        keys = self._found.get(read.column) if read else None
        return keys if keys is not None and (len(keys) <= self._few or not is_narrowed(left)) else None

    def give(self, start: Start, values: pa.Array | pa.ChunkedArray) -> None:
        self._given.setdefault(start.variable, []).append((start, values))

    def seeded(self, match: Match) -> Match:
        starts: dict[int, Seeds] = {}
        for at, vertex in enumerate(match.pattern.vertices):
            for start, values in self._given.get(vertex.name or "", ()):
                new = _seeds(match, vertex, start, values)
                starts[at] = starts[at] & new if at in starts else new
        return replace(match, starts=tuple(starts.items())) if starts else match
