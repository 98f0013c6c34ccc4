"""Bounds on the differences of one column: between two elements, and along the steps of a path."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.planner.physical.query import Comparison, Operand, mirrored


def _addend(operand: Operand) -> float | None:
    """None if the operand is more than a column and a constant."""
    operations = [operation for operation, _ in operand.arithmetic]
    return None if operations not in ([], ["+"]) else sum(constant for _, constant in operand.arithmetic)


def differences(test: Comparison) -> Iterator[tuple[Operand, Operand, float]]:
    """Each (x, y, gap) for which y - x <= gap follows from the comparison. For integers, it follows from them too."""
    left, right = _addend(test.left), _addend(test.right)
    alike = (test.left.column, test.left.kind) == (test.right.column, test.right.kind)
    if left is None or right is None or not alike or test.left.kind == "text":
        return
    sides = [(test.right, test.left, right - left + (test.difference or 0), test.accepts)]
    # A difference of doubles is at least any constant if it is NaN.
    if test.difference is None:
        sides.append((test.left, test.right, left - right, mirrored(test.accepts)))
    rounds_twice = test.left.kind == "real" and sum(map(bool, (left, right, test.difference))) > 1
    for earlier, later, gap, accepts in sides:
        if not accepts & GREATER and not rounds_twice:
            yield earlier, later, gap - (accepts == LESS and test.left.kind == "exact")


@dataclass(frozen=True)
class StepGaps:
    """What the conditions on a repeated edge say of one of its columns."""

    column: Operand
    tests: tuple[Comparison, ...]

    @staticmethod
    def of(comparisons: Iterable[Comparison], element: int) -> list[StepGaps]:
        by_column: dict[Operand, list[Comparison]] = {}
        for test in comparisons:
            if test.elements == (element, element) and test.left.column >= 0 and any(differences(test)):
                by_column.setdefault(Operand(element, test.left.column, test.left.kind), []).append(test)
        return [StepGaps(column, tuple(tests)) for column, tests in by_column.items()]

    def most(self, step: str, sign: int) -> float:
        """The most by which an edge's value is above that at `PREV` or `FIRST`; with the sign -1, below it."""
        pair = (step, None)[::sign]
        gaps = (gap for test in self.tests for x, y, gap in differences(test) if (x.step, y.step) == pair)
        return min(gaps, default=inf)

    @property
    def trend(self) -> int:
        """1 if the column never falls along the path, -1 if it never rises, and else 0."""
        if self.column.kind == "real":
            return next((sign for sign in (1, -1) if any(self._orders(test, sign) for test in self.tests)), 0)
        return next((sign for sign in (1, -1) if self.most(PREV, -sign) <= 0), 0)

    @property
    def least_move(self) -> float:
        """From one step to the next, with the trend. Between doubles, 1 stands for any move at all."""
        if self.column.kind == "real":
            return any(self._orders(test, self.trend) and not test.accepts & EQUAL for test in self.tests)
        return -self.most(PREV, -self.trend)

    @staticmethod
    def _orders(test: Comparison, sign: int) -> bool:
        """With no arithmetic, which could round."""
        is_bare = not (test.left.arithmetic or test.right.arithmetic) and test.difference is None
        return is_bare and any((x.step, y.step) == (None, PREV)[::sign] for x, y, _ in differences(test))

    def is_settled(self, test: Comparison) -> bool:
        """Whether it holds of every path that keeps to the trend, the least move, and the most moves with it."""
        if test not in self.tests:
            return False
        if self.column.kind == "real":
            skips_nan = any(operand.skips_nan for operand in test.operands)
            return self._orders(test, self.trend) and test.accepts != EQUAL and not skips_nan
        kept = {(PREV, None), (None, PREV), (FIRST, None)[:: self.trend]}
        # The trend keeps every edge on one side of the first, but only a window turns away a first edge with no time.
        behind = (None, FIRST)[:: self.trend] if self.most(FIRST, self.trend) < inf else None
        return all(
            (x.step, y.step) in kept or ((x.step, y.step) == behind and gap >= 0) for x, y, gap in differences(test)
        )
