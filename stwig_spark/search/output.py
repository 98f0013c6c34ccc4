"""From the ranks that a search binds to Arrow columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.language.symmetry import Level
from stwig_spark.planner.physical.query import PRESENT
from stwig_spark.planner.physical.sinks import Sink
from stwig_spark.storage.blocks.layout import column_name


def canonical_name(element: int) -> str:
    return f"_stwig_least_{element}"


def least_image(identities: np.ndarray, levels: Sequence[Level]) -> np.ndarray:
    """Each column's least image under the symmetries, which all rows of one occurrence share."""
    for level in levels:
        least = identities[list(level.orbit)].argmin(axis=0)
        identities = np.take_along_axis(identities, np.array(level.moves)[least].T, axis=0)
    return identities


@dataclass(frozen=True)
class Decoder:
    """What the numbers stand for: a vertex is bound to its rank, and a named edge to its row."""

    vertices: int  # in the pattern
    elements: int
    keys: np.ndarray
    vertex_table: pa.Table | None
    vertex_rows: np.ndarray
    edge_table: pa.Table | None
    serials: np.ndarray
    has_absent: bool = False

    def _identities(self, element: int) -> np.ndarray:
        return self.keys if element < self.vertices else self.serials

    def stored(self, element: int, column: int) -> pa.ChunkedArray:
        table = self.vertex_table if element < self.vertices else self.edge_table
        assert table is not None
        return table[column_name(column)]

    def row_bytes(self, sink: Sink) -> int:
        stored = [self.stored(output.element, output.column) for output in sink.outputs if output.column >= 0]
        identities = len(sink.outputs) - len(stored) + (self.elements if sink.canonical is not None else 0)
        return 1 + 8 * identities + sum(column.nbytes // max(len(column), 1) + 1 for column in stored)

    def batch(self, sink: Sink, bound: dict[int, np.ndarray]) -> pa.RecordBatch:
        """An element that is bound to -1 has nulls."""
        columns, rows = [], dict[int, pa.Array]()
        absent = {at: flags for at, ranks in bound.items() if self.has_absent and (flags := ranks < 0).any()}
        for output in sink.outputs:
            element, mask = output.element, absent.get(output.element)
            if output.column < 0:
                # Arrow's pool reuses a batch's pages, where NumPy's would be given back and faulted in again.
                ranks = pa.array(bound[element], mask=mask)
                taken = (
                    ranks if output.column == PRESENT else pc.take(self._identities(element), ranks, boundscheck=False)
                )
                columns.append(taken.cast(output.arrow_type))
                continue
            if element not in rows:
                is_vertex = element < self.vertices
                rows[element] = pa.array(
                    self.vertex_rows.take(bound[element]) if is_vertex else bound[element], mask=mask
                )
            column = self.stored(element, output.column).take(rows[element])
            columns.append(column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks))
        names = [output.name for output in sink.outputs]
        if sink.canonical is not None:
            lines = np.stack([self._identities(element).take(bound[element]) for element in range(self.elements)])
            columns += [pa.array(np.ascontiguousarray(line)) for line in least_image(lines, sink.canonical)]
            names += map(canonical_name, range(self.elements))
        return pa.record_batch(columns, names=names)
