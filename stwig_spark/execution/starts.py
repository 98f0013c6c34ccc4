"""Where a later pattern of a query starts: from the vertices that the rows before it have bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from stwig_spark.planner.nodes import Choose, Filter, Limit, Match, Node, Start, walk
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.physical.query import KEY
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.arrays import among, distinct, joined, writable
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.tuning import Tuning


class Starts:
    """Any set that has all the vertices will do, since the join leaves out the others."""

    def __init__(self, tuning: Tuning) -> None:
        self._few = tuning.few_starts
        self._found: dict[str, np.ndarray] = {}  # per variable, its keys in the results that the driver holds
        self._given: dict[str, list[tuple[Start, Any]]] = {}

    def record(self, match: Match, batches: Sequence[pa.RecordBatch]) -> None:
        names = {(output.element, output.column): output.name for output in outputs_of(match)}
        for name, (elements, side, is_path) in match.variables.items():
            if side is Side.VERTEX and not is_path and (column := names.get((elements[0], KEY))):
                self._found[name] = distinct(joined(writable(batch[column], np.int64) for batch in batches))

    def known(self, start: Start, left: Node) -> np.ndarray | None:
        """The keys, if they can be had without running the left side."""
        read = None if start.are_ids or start.is_array else start.values.as_read
        keys = self._found.get(read.column) if read else None
        is_narrowed = any(isinstance(node, Filter | Choose | Limit) for node in walk(left))
        return keys if keys is not None and (len(keys) <= self._few or not is_narrowed) else None

    def give(self, start: Start, values: np.ndarray | pa.ChunkedArray) -> None:
        self._given.setdefault(start.variable, []).append((start, values))

    def seeded(self, match: Match) -> Match:
        if not self._given:
            return match
        seeds = dict(match.seeds)
        for vertex, node in enumerate(match.pattern.vertices):
            for start, values in self._given.get(node.name or "", ()):
                new = (
                    match.catalog.seeds_for(node.labels, values.to_pylist())
                    if start.are_ids
                    else Seeds(distinct(writable(values, np.int64)))
                )
                old = seeds.get(vertex, new)
                seeds[vertex] = Seeds(old.keys[among(old.keys, new.keys)], old.names)
        return replace(match, seeds=tuple(seeds.items()))
