"""The candidate sets of a compiled search, and the checks that some of them apply."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import count, permutations
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import program as p
from stwig_spark.planner.physical.query import Comparison
from stwig_spark.search.encoding import Encoded, Encoding
from stwig_spark.search.joins import OrderedJoin


class Checks:
    """Rows of `Program.checks`, each with its constant."""

    def __init__(self, ordered: OrderedJoin, encoder: Encoding) -> None:
        self._step_of, self._encoder = ordered.step_of, encoder
        self.rows: list[list[int]] = []
        self.constants: list[float] = []

    def add(self, check: Comparison) -> int:
        left, right = self._encoder.operands_of(check)
        real = p.REAL if check.difference is None else p.REAL_DIFFERENCE
        arithmetic = real if check.left.kind == "real" else p.EXACT
        left_step, right_step = self._step_of[check.left.element], self._step_of[check.right.element]
        self.rows.append([left_step, left, right_step, right, arithmetic, check.accepts])
        self.constants.append(check.difference or 0.0)
        return len(self.rows) - 1


class CandidateSet(NamedTuple):
    trigger: int  # it is computed when this step has bound its vertex
    operation: int
    adjacency: int  # for a FIXED set, its number with the encoder
    step: int  # whose vertex the operation takes
    check: int = 0
    floor: int = 0
    input: int = -1


class SetTable(NamedTuple):
    rows: np.ndarray  # `Program.sets`
    spans: np.ndarray  # as a cursor begins
    row_of: np.ndarray  # per set's number
    triggers: np.ndarray  # per row
    scratch_size: int
    largest: int


class Sets:
    """A vertex's candidates are one set, cut by each earlier vertex in turn. Equal beginnings are shared."""

    def __init__(self, ordered: OrderedJoin, encoder: Encoding, checks: Checks) -> None:
        self._ordered, self._join, self._encoder, self._checks = ordered, ordered.join, encoder, checks
        self._numbers: dict[CandidateSet, int] = {}
        self._demand: Counter[int] = Counter()

    def _number(self, candidate_set: CandidateSet) -> int:
        number = self._numbers.setdefault(candidate_set, len(self._numbers))
        self._demand[number] += 1
        return number

    def _joins(self, vertex: int, bound: int) -> Iterator[CandidateSet]:
        """A cut for each edge, and each symmetry constraint, between the vertex and a bound one."""
        step_of = self._ordered.step_of
        for edge in self._join.edges:
            if vertex in edge.ends and bound >> (other := edge.other(vertex)) & 1:
                operation = p.WITHOUT if edge.negated else p.WITH
                yield CandidateSet(step_of[other], operation, self._encoder.adjacency(edge, other), step_of[other])
        for least, greater in self._ordered.symmetry.pairs:
            other, operation = (least, p.ABOVE) if greater == vertex else (greater, p.BELOW)
            if vertex in (least, greater) and bound >> other & 1:
                yield CandidateSet(step_of[other], operation, 0, step_of[other], floor=self._floor(step_of[other]))
        if self._join.tier_ends:
            yield CandidateSet(step_of[vertex] - 1, p.TO_NEXT_TIER, 0, step_of[vertex] - 1)

    def _floor(self, step: int) -> int:
        """The next vertex must leave no more tiers above its own than there are vertices after it."""
        ends, later = self._join.tier_ends, len(self._join.query.vertices) - 1 - step
        return ends[-1 - later] if ends and later < len(ends) else 0

    def _early_checks(self, vertex: int, bound: int) -> Iterator[CandidateSet]:
        """The checks of a vertex's named edges against earlier elements, which can cut its set already."""
        step_of, named_edges = self._ordered.step_of, self._join.graph.named_edges
        for check in self._ordered.comparisons:
            for element, other in permutations(check.elements):
                edge = named_edges.get(element)
                if edge and vertex in edge.ends and bound >> other & 1 and bound >> (near := edge.other(vertex)) & 1:
                    adjacency = self._encoder.adjacency(edge, near, with_rows=True)
                    trigger = max(step_of[near], step_of[other])
                    yield CandidateSet(trigger, p.PASSING, adjacency, step_of[near], self._checks.add(check))

    def of_vertex(self, vertex: int, bound: int) -> int:
        """The number of the set that has its candidates, once the elements in `bound` are bound."""
        cuts, allowed = set(self._joins(vertex, bound)), self._join.allowed.get(vertex)
        first = min((cut for cut in cuts if cut.operation == p.WITH), default=None)
        if first is None or allowed is not None:
            current = CandidateSet(-1, p.FIXED, self._encoder.fixed(vertex, allowed), 0)
        else:
            cuts.remove(first)
            current = first._replace(operation=p.NEIGHBOURS)
        number = self._number(current)
        for cut in sorted([*cuts, *self._early_checks(vertex, bound)]):
            current = cut._replace(trigger=max(cut.trigger, current.trigger), input=number)
            number = self._number(current)
        return number

    def _conflicts(self, candidates: CandidateSet) -> int:
        """The steps that it depends on, beyond those of its input."""
        steps = [] if candidates.operation == p.FIXED else [candidates.step]
        if candidates.operation == p.PASSING:
            check = self._checks.rows[candidates.check]
            steps.append(min(check[p.LEFT_STEP], check[p.RIGHT_STEP]))
        return sum({1 << min(step, p.LAST_BIT) for step in steps})

    def _recurs(self, candidates: CandidateSet, source: CandidateSet, steps: np.ndarray) -> bool:
        """Whether its step can bind one vertex several times while its input stays the same."""
        step = candidates.step
        lasts_from = -1 if step > 2 and source.operation == p.NEIGHBOURS else source.trigger
        while (step := steps[step, p.PARENT]) > lasts_from:
            if steps[step, p.KIND] != p.EDGE:
                return True
        return False

    def lay_out(self, encoded: Encoded, steps: np.ndarray) -> SetTable:
        """Give each set its row and its scratch. The sets that a step triggers stand together, each after its input."""
        ordered = sorted(self._numbers, key=lambda candidates: (candidates.trigger, self._numbers[candidates]))
        row_of = np.zeros(len(ordered) + 1, np.int64)
        row_of[[self._numbers[candidates] for candidates in ordered]] = np.arange(len(ordered))
        rows, spans = (np.zeros((len(ordered), width), np.int64) for width in (p.SET_COLUMNS, p.SPAN_COLUMNS))
        capacities: list[int] = []
        scratch_size, caches = 0, count()
        for at, one_set in enumerate(ordered):
            source = row_of[one_set.input]
            causes = self._conflicts(one_set) | (0 if one_set.input < 0 else rows[source, p.SET_CAUSES])
            demand = self._demand[self._numbers[one_set]] if self._join.query.injective else 1
            rows[at, : p.BASE] = (
                one_set.operation,
                source,
                one_set.adjacency,
                one_set.step,
                one_set.check,
                one_set.floor,
            )
            rows[at, p.BASE :] = at, scratch_size, causes, -1, demand
            if one_set.operation == p.FIXED:
                members = encoded.fixed[one_set.adjacency]
                spans[at, p.FIRST], spans[at, p.LAST] = members.start, members.stop
                capacities.append(len(members))
            else:
                capacities.append(encoded.longest[one_set.adjacency] if one_set.input < 0 else capacities[source])
            if one_set.operation in p.RANGES:
                rows[at, p.BASE], spans[at, p.IN_SCRATCH] = rows[source, p.BASE], spans[source, p.IN_SCRATCH]
            elif one_set.input >= 0:
                spans[at, p.IN_SCRATCH] = 1
                scratch_size += capacities[-1] + 1
            if one_set.operation == p.WITH and self._recurs(one_set, ordered[source], steps):
                rows[at, p.INTERSECTION_CACHE] = next(caches)
                scratch_size += p.CACHED_MEMBERS
        triggers = np.array([candidates.trigger for candidates in ordered], np.int64)
        return SetTable(rows, spans, row_of, triggers, scratch_size, max([*capacities, *encoded.longest, 1]))
