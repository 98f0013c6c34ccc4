"""The order in which a path search takes a pattern's legs, and from which end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from stwig_spark.language.elements import Group
from stwig_spark.planner.physical.query import Paths


class Move(NamedTuple):
    """A leg, taken from its left end or its right; without one, the choice of the vertex `far` among all."""

    leg: Group | None
    near: int
    far: int
    forward: bool = True


@dataclass(frozen=True)
class Itinerary:
    """One choice of which legs are empty. The two ends of those are one vertex, so the others have an edge at least."""

    number: int
    legs: tuple[Group, ...]  # that are not empty
    slots: dict[int, int]  # per outer vertex, the least of those that are one with it
    given: tuple[int, ...] = ()  # slots that are bound before the first move
    moves: tuple[Move, ...] = ()

    def members(self, slot: int) -> list[int]:
        return [vertex for vertex, its_slot in self.slots.items() if its_slot == slot]

    def move(self, leg: Group, forward: bool) -> Move:
        near, far = (self.slots[end] for end in (leg.left, leg.right)[:: 1 if forward else -1])
        return Move(leg, near, far, forward)

    def place_of(self, leg: Group) -> int | None:
        return next((at for at, move in enumerate(self.moves) if move.leg == leg), None)

    def along(self, forward: bool) -> Itinerary:
        """A pattern that is one chain, from one end, which is given, to the other."""
        moves = tuple(self.move(leg, forward) for leg in self.legs[:: 1 if forward else -1])
        return replace(self, given=(moves[0].near,), moves=moves)

    def from_the_rarest(self, candidates: Callable[[int], float], groups: Sequence[Group]) -> Itinerary:
        """Legs that close a cycle come as early as they can, and plain edges before those that repeat."""
        moves: list[Move] = []
        left, unbound = list(self.legs), set(self.slots.values()).difference(self.given)
        while left or unbound:
            ways = (self.move(leg, forward) for leg in left for forward in (True, False))
            if possible := [move for move in ways if move.near not in unbound]:
                moves.append(
                    min(possible, key=lambda move: (move.leg in groups, move.far in unbound, not move.forward))
                )
                left = [leg for leg in left if leg != moves[-1].leg]
            else:
                start = min(sorted(unbound), key=candidates)
                moves.append(Move(None, start, start))
            unbound.discard(moves[-1].far)
        return replace(self, moves=tuple(moves))


def itineraries_of(paths: Paths) -> Iterator[Itinerary]:
    """With no moves yet. Their matches together are the pattern's."""
    choices = [[True] if leg.repeats[1] == 0 else [False] if leg.repeats[0] else [False, True] for leg in paths.legs]
    for number, emptied in enumerate(product(*choices)):
        slots = {vertex: vertex for vertex in paths.outer_vertices}
        for leg in (leg for leg, is_empty in zip(paths.legs, emptied) if is_empty):
            kept, merged = sorted((slots[leg.left], slots[leg.right]))
            slots = {vertex: kept if slot == merged else slot for vertex, slot in slots.items()}
        yield Itinerary(number, tuple(leg for leg, is_empty in zip(paths.legs, emptied) if not is_empty), slots)
