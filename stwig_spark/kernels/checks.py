"""Comparisons and bounds on the slots that a search of edges has bound. Each search says by `NEEDS` when to test."""

from __future__ import annotations

from typing import NamedTuple

from stwig_spark.kernels.compiler import Flags, Longs, LongTable, Reals, helper
from stwig_spark.kernels.steps import outcome_of

# How a bound is eased: by this share of its terms' sizes, and altogether where a float may have overflowed.
TOLERANCE, MOST_TRUSTED = 1e-5, 1e30
NEEDS, LEFT_SLOT, LEFT_VALUES, RIGHT_SLOT, RIGHT_VALUES, ARITHMETIC, ACCEPTS = range(7)  # a comparison
FIRST_TERM, LAST_TERM, DIVISOR = range(1, 4)  # a bound, after NEEDS; a term is a slot and where its values start


class Checks(NamedTuple):
    """A slot's value is at the start that a check gives, plus the vertex or the row that the slot is bound to."""

    comparisons: LongTable
    differences: Reals
    bounds: LongTable
    constants: Reals
    terms: LongTable
    factors: Reals
    values: Longs
    reals: Reals  # the same bytes
    missing: Flags


@helper
def compares(checks: Checks, bound: Longs, index: int) -> bool:
    table = checks.comparisons
    left = table[index, LEFT_VALUES] + bound[table[index, LEFT_SLOT]]
    right = table[index, RIGHT_VALUES] + bound[table[index, RIGHT_SLOT]]
    if checks.missing[left] or checks.missing[right]:
        return False
    wholes, reals = (checks.values[left], checks.values[right]), (checks.reals[left], checks.reals[right])
    return table[index, ACCEPTS] & outcome_of(table[index, ARITHMETIC], wholes, reals, checks.differences[index]) != 0


@helper
def keeps_bound(checks: Checks, bound: Longs, index: int) -> bool:
    total, size = checks.constants[index], abs(checks.constants[index])
    for term in range(checks.bounds[index, FIRST_TERM], checks.bounds[index, LAST_TERM]):
        at = checks.terms[term, 1] + bound[checks.terms[term, 0]]
        if checks.missing[at]:
            return False
        if term == checks.bounds[index, DIVISOR] and not checks.reals[at] > 0:
            return True
        total += checks.factors[term] * checks.reals[at]
        size += abs(checks.factors[term] * checks.reals[at])
    return not (total > TOLERANCE * size and size < MOST_TRUSTED)
