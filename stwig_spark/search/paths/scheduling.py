"""When each condition of an itinerary is tested: at every step of a leg, or once all that it reads is bound."""

from __future__ import annotations

from collections.abc import Iterable

from stwig_spark.kernels import path_program as p
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.planner.physical.query import Bound, Comparison, Operand, Paths
from stwig_spark.search.operands import Scheduled
from stwig_spark.search.paths.itineraries import Itinerary, Move

SLOTS_PER_ELEMENT = 5  # as an outer one, and in each repetition that a load can read


def reads_step(test: Comparison | Bound, step: str) -> bool:
    return any(operand.step == step for operand in test.operands)


def frame_offset(paths: Paths, move: Move, element: int) -> tuple[int, int]:
    """Where an element of a repetition is, beyond the frame that the repetition starts at; and in which column."""
    assert move.leg
    if element in move.leg.vertices:
        at = move.leg.vertices.index(element)
        return at if move.forward else len(move.leg.edges) - at, p.VERTEX
    at = [paths.pattern.edges[edge].name and paths.pattern.edge_element(edge) for edge in move.leg.edges].index(element)
    return at + 1 if move.forward else len(move.leg.edges) - at, p.ROW


class Schedule:
    def __init__(self, paths: Paths, itinerary: Itinerary, tests: Iterable[Comparison | Bound]) -> None:
        self._paths, self._route, self._elements = paths, itinerary, len(paths.pattern.elements)
        self.bound_by = dict.fromkeys(itinerary.given, -1)  # per slot of an outer element, the move that binds it
        for at, move in enumerate(itinerary.moves):
            self.bound_by.setdefault(move.far, at)
            if (element := self.plain_edge(move)) != p.NONE:
                self.bound_by[element] = at
        self.scheduled: list[Scheduled] = []
        self.loads: set[tuple[int, ...]] = set()
        self.by_move: dict[int, list[Comparison | Bound]] = {}  # those on the repetitions of each move
        self._groups: dict[tuple[int, int], int] = {}  # by the move of their repetitions, and the one that they follow
        for test in tests:
            self._add(test)

    def plain_edge(self, move: Move) -> int:
        """The element that a move binds, if it is a named edge that does not repeat."""
        pattern = self._paths.pattern
        is_plain = move.leg and move.leg not in pattern.groups and pattern.edges[move.leg.edges[0]].name
        return pattern.edge_element(move.leg.edges[0]) if move.leg and is_plain else p.NONE

    def step_checks(self, move: int) -> int:
        return self._groups.get((move, p.NONE), p.NONE)

    @property
    def end_checks(self) -> int:
        """Those that need no search, where both ends are given."""
        return self.step_checks(p.NONE)

    @property
    def last_checks(self) -> list[tuple[int, int, int]]:
        return [(leg, after, group) for (leg, after), group in self._groups.items() if after != p.NONE]

    def _add(self, test: Comparison | Bound) -> None:
        inner, itinerary = self._paths.inner, self._route
        outer = [
            itinerary.slots.get(operand.element, operand.element)
            for operand in test.operands
            if operand.element not in inner
        ]
        ready = max((self.bound_by[slot] for slot in outer), default=-1)
        leg = next((inner[operand.element] for operand in test.operands if operand.element in inner), None)
        at = p.NONE if leg is None else itinerary.place_of(leg)
        if at is None:
            return  # it holds at every step of a leg that has none
        after = p.NONE if not leg and ready < 0 and len(itinerary.given) == 2 else max(ready, at, 0)
        if leg:
            self.by_move.setdefault(at, []).append(test)
            if ready < at and (itinerary.moves[at].forward or not reads_step(test, FIRST)):
                after = p.NONE
        group, on_two = self._groups.setdefault((at, after), len(self._groups)), reads_step(test, PREV)
        slots = tuple(self._slot(operand, at, on_two) for operand in test.operands)
        self.scheduled.append(Scheduled(test, 2 * group + on_two, slots))

    def _slot(self, operand: Operand, at: int, on_two: bool) -> int:
        """From right to left, the later of two repetitions is the one that the search took before."""
        if operand.element not in self._paths.inner:
            return self._route.slots.get(operand.element, operand.element)
        move = self._route.moves[at]
        if operand.step == FIRST:
            repetition = p.OPENING if move.forward else p.CLOSING
        else:
            repetition = p.BEFORE if on_two and (operand.step == PREV) == move.forward else p.CURRENT
        slot = (repetition + 1) * self._elements + operand.element
        self.loads.add((at, slot, repetition, *frame_offset(self._paths, move, operand.element)))
        return slot
