"""The values that a search compares, laid end to end in one array."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.blocks.arrays import NO_KEYS, joined, owners_of, writable
from stwig_spark.physical.bounds import numbers
from stwig_spark.physical.query import IN_DELTA, KEY, SERIAL, Comparison, Operand
from stwig_spark.search.output import Decoder


class _Values(NamedTuple):
    start: int
    values: np.ndarray
    missing: np.ndarray


class Operands:
    """An element's value is at its operand's start plus the rank or the row that the element is bound to."""

    def __init__(self, decoder: Decoder, delta_rows: np.ndarray = NO_KEYS) -> None:
        self._decoder, self._delta_rows = decoder, delta_rows
        self._known: dict[Hashable, _Values] = {}

    @property
    def values(self) -> np.ndarray:
        return joined(operand.values for operand in self._known.values())

    @property
    def missing(self) -> np.ndarray:
        return joined((operand.missing for operand in self._known.values()), bool)

    def of_comparison(self, comparison: Comparison) -> tuple[int, int]:
        """Text stands as its rank among both sides' values."""
        sides = (comparison.left, comparison.right)

        def start(side: Operand) -> int:
            if side.kind != "text":
                return self._start(side, None, lambda column: numbers(column, side))
            both = frozenset(map(self._source, sides))
            return self._start(side, both, lambda column: _text_ranks(column, [*map(self._column, sides)]))

        return start(comparison.left), start(comparison.right)

    def as_doubles(self, operand: Operand) -> int:
        return self._start(operand, float, lambda column: numbers(column, operand).astype(np.float64))

    def _source(self, operand: Operand) -> Hashable:
        return operand.element < self._decoder.vertices, operand.column, operand.kind, operand.colours

    def _start(self, operand: Operand, form: Hashable, make: Callable[[pa.ChunkedArray], np.ndarray]) -> int:
        key = (self._source(operand), operand.arithmetic, form)
        if key not in self._known:
            column, start = self._column(operand), sum(len(known.values) for known in self._known.values())
            self._known[key] = _Values(start, make(column).view(np.int64), writable(column.is_null(), bool))
        return self._known[key].start

    def _column(self, operand: Operand) -> pa.ChunkedArray:
        decoder = self._decoder
        keys = owners_of(decoder.keys, operand.colours) if operand.colours else decoder.keys
        own = {KEY: keys, SERIAL: decoder.serials, IN_DELTA: self._delta_rows}
        if operand.column in own:
            return pa.chunked_array([own[operand.column].astype(np.int64)])
        column = decoder.stored(operand.element, operand.column)
        return column.take(decoder.vertex_rows) if operand.element < decoder.vertices else column


def _text_ranks(column: pa.ChunkedArray, both: Sequence[pa.ChunkedArray]) -> np.ndarray:
    words = pc.unique(
        pa.chunked_array([chunk for side in both for chunk in side.cast(pa.large_binary()).chunks], pa.large_binary())
    )
    return writable(pc.index_in(column.cast(pa.large_binary()), value_set=words.sort()).fill_null(0), np.int64)
