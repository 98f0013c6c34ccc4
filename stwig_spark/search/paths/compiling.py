"""From an itinerary to the tables of its program."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stwig_spark.kernels import path_program as p
from stwig_spark.kernels.path_program import Lists, PathProgram
from stwig_spark.language.elements import FIRST, PREV, Group
from stwig_spark.planner.physical.query import LENGTH, Bound, Comparison, Paths, Query, role_column
from stwig_spark.planner.physical.sinks import MARKING, Sink
from stwig_spark.search.operands import Operands
from stwig_spark.search.output import Decoder
from stwig_spark.search.paths.itineraries import Itinerary, Move
from stwig_spark.search.paths.lists import ListMaker
from stwig_spark.search.paths.ordering import Ordering
from stwig_spark.search.paths.scheduling import Schedule, reads_step
from stwig_spark.search.slices import DELTA_ROLE, both_ways
from stwig_spark.storage.blocks.arrays import joined
from stwig_spark.storage.blocks.selection import share_no_label

IS_NEW, IS_OWNED = 1, 2  # a row's marks


def _table(rows: Iterable[Sequence[Any]], width: int) -> np.ndarray:
    return np.array(list(rows), np.int64).reshape(-1, width)


@dataclass
class PathPart:
    """What all the programs of one search share."""

    query: Query
    paths: Paths
    sink: Sink
    maker: ListMaker
    decoder: Decoder
    owned: np.ndarray | None  # in a slice, the rows of which a match must have one

    def __post_init__(self) -> None:
        self._orderings: dict[tuple[Group, bool], Ordering | None] = {}

    @property
    def tests(self) -> tuple[Comparison | Bound, ...]:
        return (*self.query.comparisons, *self.query.bounds)

    def ordering(self, leg: Group | None, forward: bool) -> Ordering | None:
        pattern = self.paths.pattern
        if leg is None or leg not in pattern.groups or len(leg.edges) > 1 or not pattern.edges[leg.edges[0]].name:
            return None
        if (leg, forward) not in self._orderings:
            element = pattern.edge_element(leg.edges[0])
            self._orderings[leg, forward] = Ordering.of(self.query, element, self.decoder, forward)
        return self._orderings[leg, forward]

    def unsettled(self, orderings: Iterable[Ordering | None]) -> list[Comparison | Bound]:
        """The tests that the order of the lists leaves open."""
        gaps = [ordering.gaps for ordering in orderings if ordering]
        return [test for test in self.tests if isinstance(test, Bound) or not any(gap.is_settled(test) for gap in gaps)]

    def needs_left_end(self, leg: Group) -> bool:
        """Whether a search from its right end could test some condition only when it is over."""
        tests = self.unsettled([self.ordering(leg, True)])
        return any(
            operand.step == FIRST and self.paths.inner[operand.element] == leg
            for test in tests
            for operand in test.operands
        )

    def roles(self, itinerary: Itinerary, slot: int) -> int:
        return sum(1 << vertex for vertex in itinerary.members(slot)) & self.maker.recorded


class Compiled:
    """An itinerary's tables. They become a program once all itineraries have asked for their lists.

    A `guided` one keeps to what a breadth-first search has labelled, and so needs no pruning of its own.
    """

    def __init__(
        self, part: PathPart, itinerary: Itinerary, guided: bool = False, injective: bool | None = None
    ) -> None:
        self._part, self.itinerary, self._guided, paths = part, itinerary, guided, part.paths
        self._injective = paths.mode in ("injective", "induced") if injective is None else injective
        self._orderings = [part.ordering(move.leg, move.forward) for move in itinerary.moves]
        self.schedule = Schedule(paths, itinerary, part.unsettled(self._orderings))
        self._ceilings: list[np.ndarray] = []
        self._needed_marks = IS_OWNED if part.owned is not None else 0
        self._needed_marks |= IS_NEW if part.query.delta_filter is not None and not paths.gives_old else 0
        self._steps: list[list[int]] = []
        self.legs = np.zeros((len(itinerary.moves), p.LEG_COLUMNS), np.int64)
        for at, move in enumerate(itinerary.moves):
            self._add_leg(at, move)
        self._negations = list(self._negated_edges())
        self._all_edges = [part.maker.of_all_edges(way) if paths.mode == "induced" else p.NONE for way in (False, True)]

    @cached_property
    def _only_edge(self) -> int | None:
        """The move of a pattern that is one edge, repeated."""
        moves = [(at, move.leg) for at, move in enumerate(self.itinerary.moves) if move.leg]
        is_one = len(moves) == 1 and len(moves[0][1].edges) == 1 and moves[0][0] == len(self.itinerary.moves) - 1
        return moves[0][0] if is_one else None

    @cached_property
    def both_ways(self) -> bool:
        return any(self._part.maker.goes_both_ways(edge) for leg in self.itinerary.legs for edge in leg.edges)

    @cached_property
    def distinct_rows(self) -> bool:
        """Whether the search must see to it. With distinct vertices, only a ring of two could take a row twice."""
        paths, at = self._part.paths, self._only_edge
        if paths.mode == "homomorphic" or not any(
            paths.binds_row(edge) for leg in self.itinerary.legs for edge in leg.edges
        ):
            return False
        if at is None:
            return True
        ordering, leg = self._orderings[at], self.legs[at]
        if ordering and ordering.gaps.least_move:
            return False
        return not self._injective or bool(self.both_ways and leg[p.FAR_IS_BOUND] and leg[p.LEAST] <= 2)

    def _add_leg(self, at: int, move: Move) -> None:
        part, leg = self._part, self.legs[at]
        leg[[p.STEP_CEILING, p.FIRST_CEILING, p.PLANE]] = p.NONE
        leg[[p.NEAR, p.FAR, p.EDGE]] = move.near, move.far, self.schedule.plain_edge(move)
        leg[p.FAR_IS_BOUND] = self.schedule.bound_by[move.far] < at
        leg[p.FAR_ROLES] = part.roles(self.itinerary, move.far)
        leg[p.FIRST_STEP], leg[p.STEP_CHECKS] = len(self._steps), self.schedule.step_checks(at)
        if move.leg is None:
            leg[[p.PICKS, p.SIZE, p.LEAST, p.MOST]] = 1
            self._steps.append([part.maker.of_vertices(int(leg[p.FAR_ROLES])), p.NONE, p.NONE, 0, 0, 0, 0])
            return
        size, (least, most) = len(move.leg.edges), move.leg.repeats
        leg[[p.SIZE, p.LEAST, p.MOST]] = size, size * max(least, 1), p.UNBOUNDED if most is None else size * most
        tests = self.schedule.by_move.get(at, [])
        leg[p.NEEDS_FIRST] = any(reads_step(test, FIRST) for test in tests)
        if ordering := self._orderings[at]:
            self._add_times(at, ordering)
        leg[p.TRAVERSES] = self._traversals(at, move, move.leg)
        if not self._guided and size == 1 and leg[p.MOST] > 1 and (leg[p.FAR_IS_BOUND] or leg[p.FAR_ROLES]):
            leg[p.PLANE] = np.count_nonzero(self.legs[:at, p.PLANE] != p.NONE)
            leg[p.BLOCKS] = self.earlier_is_better(at) and part.paths.mode != "induced" and not leg[p.TRAVERSES]
        self._add_steps(at, move, move.leg)
        if self._only_counts(at, move):
            leg[p.BUNDLES] = part.maker.bundle(self._steps[-1][p.PAIRS])
            is_plain = self._injective and part.paths.mode != "induced" and not (tests or self.schedule.last_checks)
            has_negations = len(part.query.positive_edges) < len(part.query.edges)
            leg[p.COUNTS_TO_END] = is_plain and leg[p.FAR_IS_BOUND] and not (leg[p.BUNDLES] or has_negations)

    def _traversals(self, at: int, move: Move, leg: Group) -> int:
        """0 unless any trail to its far end serves the later legs, the conditions and the sink as well as another."""
        part, edges = self._part, self._part.query.edges
        read: list[Any] = [*part.sink.outputs, *(operand for test in part.tests for operand in test.operands)]
        is_seen = any(one.column <= LENGTH or part.paths.inner.get(one.element) == leg for one in read)
        is_free = part.sink.needs_witness_only and part.paths.mode == "trail" and not (is_seen or self._needed_marks)
        if not is_free or self._guided or self._injective or len(leg.edges) > 1 or self.legs[at, p.MOST] == 1:
            return 0
        labels = edges[leg.edges[0]].test.labels
        rivals = [
            later
            for later in self.itinerary.moves[at + 1 :]
            if later.leg and not all(share_no_label(labels, edges[edge].test.labels) for edge in later.leg.edges)
        ]
        if not rivals:
            return p.ONCE
        # A traversal has taken no edge that leads on from the vertex that it has just come to.
        leads_on = len(rivals) == 1 and rivals[0].near == move.far and self._heading(rivals[0]) == self._heading(move)
        is_plain = rivals[0].leg not in part.paths.pattern.groups and self._heading(move) is not None
        return p.TWICE_IF_IT_RETURNS if leads_on and is_plain else 0

    def _heading(self, move: Move) -> bool | None:
        """Whether it takes its first edge from the source to the target; None if either way."""
        assert move.leg
        number = move.leg.edges[0]
        forward = move.forward != self._part.paths.pattern.edges[number].written_backwards
        return None if self._part.query.edges[number].goes_either_way else forward

    def earlier_is_better(self, at: int) -> bool:
        """Whether all that can follow an edge can follow one that arrives at the same vertex no later."""
        on_two = any(reads_step(test, PREV) for test in self.schedule.by_move.get(at, ()))
        return not on_two and self.legs[at, p.STEP_CEILING] == p.NONE

    def _add_times(self, at: int, ordering: Ordering) -> None:
        part, leg = self._part, self.legs[at]
        leg[p.TIMED], leg[p.RISE], window = 1, ordering.gaps.least_move, part.query.window
        firsts = ordering.ceilings(FIRST)
        is_timed = window and part.query.named_edges[ordering.gaps.column.element].number not in window.timeless
        if part.owned is not None and window and is_timed and ordering.key == (window.column, 1):
            # The search's first edge is the earliest, so it says whose the match is.
            firsts = np.where(part.owned, p.LATEST if firsts is None else firsts, p.NO_TIME)
            self._needed_marks &= ~IS_OWNED
        if firsts is not None and self._needed_marks & IS_NEW and self._only_edge == at and not part.paths.chooses:
            # A first edge whose window holds no new edge begins no new row.
            news = np.append(np.sort(ordering.times[part.maker.rows_with(DELTA_ROLE)]), p.LATEST + 1)
            firsts = np.where(news[np.searchsorted(news, ordering.times)] <= firsts, firsts, p.NO_TIME)
        for column, ceilings in ((p.FIRST_CEILING, firsts), (p.STEP_CEILING, ordering.ceilings(PREV))):
            if ceilings is not None:
                leg[column] = sum(map(len, self._ceilings))
                self._ceilings.append(ceilings)
        leg[p.NEEDS_FIRST] |= firsts is not None or ordering.column.null_count > 0

    def _add_steps(self, at: int, move: Move, leg: Group) -> None:
        paths, maker, ordering = self._part.paths, self._part.maker, self._orderings[at]
        may_close = not self._guided and (self.legs[at, p.FAR_IS_BOUND] or self._only_counts(at, move))
        for number in leg.edges[:: 1 if move.forward else -1]:
            edge = paths.pattern.edges[number]
            forward, either = move.forward != edge.written_backwards, self._part.query.edges[number].goes_either_way
            scan = maker.of_edge(number, forward, ordering)
            pairs = maker.of_edge(number, forward, ordering, by_far=True) if may_close else p.NONE
            back = p.NONE if self.legs[at, p.PLANE] == p.NONE else maker.of_edge(number, not forward, ordering)
            self._steps.append(
                [scan, pairs, back, paths.binds_row(number), forward or either, not forward or either, 0]
            )

    def _only_counts(self, at: int, move: Move) -> bool:
        """Whether the search is for a count, in which nothing but their times tells parallel edges apart."""
        part = self._part
        if not (
            part.sink.counts
            and part.sink is not MARKING
            and self._only_edge == at
            and move.leg in part.paths.pattern.groups
            and move.leg
        ):
            return False
        operands = (operand for test in self.schedule.by_move.get(at, ()) for operand in test.operands)
        on_rows = (operand for operand in operands if operand.element >= len(part.query.vertices))
        return (
            not (self.distinct_rows or self._needed_marks or part.paths.pattern.selector)
            and self.legs[at, p.STEP_CEILING] == p.NONE
            and all(row.step == FIRST and move.forward for row in on_rows)
        )

    def _negated_edges(self) -> Iterable[tuple[int, int, int, int]]:
        for edge in (edge for edge in self._part.query.edges if edge.negated):
            near, far = (self.itinerary.slots[end] for end in edge.ends)
            after = max(self.schedule.bound_by[near], self.schedule.bound_by[far])
            yield self._part.maker.of_edge(edge.number, True), after, near, far

    def program(self, lists: Lists) -> PathProgram:
        part, paths, maker = self._part, self._part.paths, self._part.maker
        steps = _table(self._steps, p.GUIDE_SHIFT + 1)
        starts, ends = lists.offsets[steps[:, p.SCAN], 0], lists.offsets[steps[:, p.SCAN], -1]
        steps[:, p.GUIDE_SHIFT] = np.cumsum(ends - starts) - ends
        marks = np.zeros(0, np.uint8)
        if self._needed_marks or paths.gives_old:
            marks = (IS_NEW * maker.rows_with(DELTA_ROLE) + IS_OWNED * (part.owned is not None and part.owned)).astype(
                np.uint8
            )
        flags = {role_column(edge): maker.rows_with(both_ways(edge)) for edge in paths.probes}
        key = part.sink.group_key
        return PathProgram(
            lists=lists,
            legs=self.legs,
            steps=steps,
            loads=_table(sorted(self.schedule.loads), p.COLUMN + 1),
            last_checks=_table(self.schedule.last_checks, p.GROUP + 1),
            negations=_table(self._negations, p.NEGATED_FAR + 1),
            checks=Operands(part.decoder, flags).checks(self.schedule.scheduled),
            ceilings=joined(self._ceilings),
            roles=maker.vertex_roles,
            marks=marks,
            needed_marks=self._needed_marks,
            injective=self._injective,
            distinct_rows=self.distinct_rows,
            both_ways=self.both_ways,
            skips_repeats=paths.mode == "homomorphic" and paths.pattern.selector is not None,
            above_start=paths.starts_least,
            one_for_each_end=paths.gives_one_path,
            all_leaving=self._all_edges[0],
            all_touching=self._all_edges[1],
            key=p.NONE if key is None else self.itinerary.slots[key],
        )
