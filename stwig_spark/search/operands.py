"""The values that a search compares, laid end to end in one array."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.kernels import program as p
from stwig_spark.kernels.checks import Checks
from stwig_spark.planner.physical.bounds import numbers
from stwig_spark.planner.physical.query import KEY, SERIAL, Bound, Comparison, Operand
from stwig_spark.search.output import Decoder
from stwig_spark.storage.blocks.arrays import KeyTable, joined, owners_of, writable


class _Values(NamedTuple):
    start: int
    values: np.ndarray
    missing: np.ndarray


class Scheduled(NamedTuple):
    """A test, the kernel's code for when it is due, and the slot of each of its operands."""

    test: Comparison | Bound
    needs: int
    slots: tuple[int, ...]


class Operands:
    """An element's value is at its operand's start plus the rank or the row that the element is bound to."""

    def __init__(self, decoder: Decoder, flags: Mapping[int, np.ndarray] | None = None) -> None:
        """`flags` has the values of further columns that are not the user's, such as `IN_DELTA`."""
        self._decoder, self._flags = decoder, flags or {}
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

    def checks(self, scheduled: Iterable[Scheduled]) -> Checks:
        comparisons, differences, bounds, constants, factors = [], [], [], [], []
        terms: list[tuple[int, int]] = []
        for test, needs, slots in scheduled:
            if isinstance(test, Comparison):
                left, right = self.of_comparison(test)
                real = p.REAL if test.difference is None else p.REAL_DIFFERENCE
                arithmetic = real if test.left.kind == "real" else p.EXACT
                comparisons.append((needs, slots[0], left, slots[1], right, arithmetic, test.accepts))
                differences.append(test.difference or 0)
                continue
            divisor = -1 if test.divisor is None else len(terms) + test.operands.index(test.divisor)
            bounds.append((needs, len(terms), len(terms) + len(slots), divisor))
            constants.append(test.constant)
            terms += zip(slots, map(self._as_doubles, test.operands))
            factors += [factor for factor, _ in test.terms]
        values = self.values
        return Checks(
            comparisons=np.array(comparisons, np.int64).reshape(-1, 7),
            differences=np.array(differences, np.float64),
            bounds=np.array(bounds, np.int64).reshape(-1, 4),
            constants=np.array(constants, np.float64),
            terms=np.array(terms, np.int64).reshape(-1, 2),
            factors=np.array(factors, np.float64),
            values=values,
            reals=values.view(np.float64),
            missing=self.missing,
        )

    def _as_doubles(self, operand: Operand) -> int:
        return self._start(operand, float, lambda column: numbers(column, operand).astype(np.float64))

    def _source(self, operand: Operand) -> Hashable:
        return operand.element < self._decoder.vertices, operand.column, operand.kind, operand.colours

    def _start(self, operand: Operand, form: Hashable, make: Callable[[pa.ChunkedArray], np.ndarray]) -> int:
        key = (self._source(operand), operand.arithmetic, operand.skips_nan, form)
        if key not in self._known:
            column, start = self._column(operand), sum(len(known.values) for known in self._known.values())
            values, missing = make(column), writable(column.is_null(), bool)
            missing = missing | np.isnan(values) if operand.skips_nan else missing
            self._known[key] = _Values(start, values.view(np.int64), missing)
        return self._known[key].start

    def _column(self, operand: Operand) -> pa.ChunkedArray:
        decoder = self._decoder
        keys = owners_of(decoder.keys, operand.colours) if operand.colours else decoder.keys
        made = {KEY: keys, SERIAL: decoder.serials, **self._flags}
        if operand.column in made:
            return pa.chunked_array([made[operand.column].astype(np.int64)])
        column = decoder.stored(operand.element, operand.column)
        return column.take(decoder.vertex_rows) if operand.element < decoder.vertices else column


def edge_identities(sources: np.ndarray, targets: np.ndarray, serials: np.ndarray) -> np.ndarray:
    """Equal for the rows of one edge, from whichever end they were read. The ends are small numbers."""
    pairs = np.minimum(sources, targets).astype(np.int64) << 32 | np.maximum(sources, targets)
    high, low = (KeyTable(len(serials)).add(writable(values, np.int64)) for values in (pairs, serials))
    return high.astype(np.int64) << 32 | low


def _text_ranks(column: pa.ChunkedArray, both: Sequence[pa.ChunkedArray]) -> np.ndarray:
    words = pc.unique(
        pa.chunked_array([chunk for side in both for chunk in side.cast(pa.large_binary()).chunks], pa.large_binary())
    )
    return writable(pc.index_in(column.cast(pa.large_binary()), value_set=words.sort()).fill_null(0), np.int64)
