"""PSgL's plan: the states that a partial match can be in, and what expanding each one does.

Black vertices have been expanded, grey ones are mapped, and white ones are not. The *listed* vertices never
turn grey: they are independent of each other, so each travels as a list of candidates instead of a product.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from stwig_spark.kernels import expansion as x
from stwig_spark.kernels.distinct import can_count
from stwig_spark.planner.physical.query import Query, QueryEdge

_MOST_OPTIONS = 3
_STATES_WITH_OPTIONS = 64
# The share of candidates that one look in the Bloom filter is expected to pass.
_BLOOM_PASSES = 0.1


# Each edge between two different vertices, both ways round, with the number of the adjacency that leads along it.
Adjacencies = Mapping[QueryEdge, int]


@dataclass(frozen=True)
class State:
    grey: int
    restarts: bool  # the grey vertex begins a component, so it is any candidate of any partition
    mapped: tuple[int, ...]
    carried: tuple[int, ...]
    checks: np.ndarray
    operations: np.ndarray
    rules: np.ndarray
    prepared: int
    levels: int
    options: np.ndarray
    restart: int | None  # the state that every row goes on to, in every partition

    @property
    def enumerated(self) -> list[int]:
        """The white vertices that this state maps."""
        return self.operations[self.prepared : self.prepared + self.levels, x.WHITE].tolist()

    @property
    def following(self) -> list[int]:
        return self.options[:, 0].tolist() if self.restart is None else [self.restart]


@dataclass(frozen=True)
class Traversal:
    states: tuple[State, ...]
    vertices: int
    counting: bool
    constraints: tuple[tuple[int, int], ...]  # that break symmetry

    @property
    def supersteps(self) -> int:
        count, current = 0, {0}
        while current:
            count, current = (count + 1, {later for number in current for later in self.states[number].following})
        return count

    @property
    def order(self) -> list[int]:
        """In which the vertices are mapped, if the first choice of grey vertex is always taken."""
        path = [self.states[0]]
        while path[-1].following:
            path.append(self.states[path[-1].following[0]])
        mapped = [vertex for state in path for vertex in (state.grey, *state.enumerated)]
        return list(dict.fromkeys([*mapped, *range(self.vertices)]))

    @property
    def uses_bloom(self) -> bool:
        return any((state.rules[:, 0] == x.MAYBE_JOINED).any() for state in self.states)


def listed_vertices(
    query: Query, adjacencies: Adjacencies, classes: Sequence[Hashable], first: int, apart: Sequence[tuple[int, int]]
) -> dict[int, int]:
    """The vertices to carry as lists: as many as leave the rest connected, and no two that are a pair of `apart`.

    Each comes with the least of those that are interchangeable with it.
    """
    if len(query.components) > 1:
        return {}
    hops = query.distances([first])
    barred = {first, *(edge.source for edge in adjacencies if edge.negated)}
    groups: dict[Hashable, list[int]] = {}
    for vertex in sorted(hops, key=lambda vertex: (len(query.neighbours[vertex]), -hops[vertex], -vertex)):
        listed = {vertex, *(member for group in groups.values() for member in group)}
        reached, frontier = {first}, {first}
        while frontier := {far for near in frontier for far in query.neighbours[near]} - reached - listed:
            reached |= frontier
        around = {(edge.source, adjacency) for edge, adjacency in adjacencies.items() if edge.target == vertex}
        bounds = {tuple(-1 if end == vertex else end for end in pair) for pair in apart if vertex in pair}
        key = (classes[vertex], frozenset(around), frozenset(bounds))
        sizes = [len(group) + (known == key) for known, group in groups.items()] + ([1] if key not in groups else [])
        fits = can_count(sizes)
        dependent = query.neighbours[vertex] & listed or any(set(pair) <= listed for pair in apart)
        if vertex not in barred and fits and not dependent and len(reached) + len(listed) == len(hops):
            groups.setdefault(key, []).append(vertex)
    return {vertex: min(group) for group in groups.values() for vertex in group}


class _Situation(NamedTuple):
    """What decides a state."""

    grey: int
    restarts: bool
    mapped: frozenset[int]
    carried: frozenset[int]
    pending: frozenset[QueryEdge]  # not checked yet, both ways round


@dataclass(frozen=True)
class _Planner:
    query: Query
    adjacencies: Adjacencies
    constraints: set[tuple[int, int]]
    least: Sequence[int]
    counting: bool
    copies: dict[int, int]  # the listed vertices; in a count, one list stands for all that are interchangeable
    dropped: frozenset[int]  # and these are the others

    def pending_at(self, vertex: int, pending: frozenset[QueryEdge]) -> list[QueryEdge]:
        return [edge for edge in self.adjacencies if edge.source == vertex and edge in pending]

    def rules(self, white: int, others: Sequence[int], pending: frozenset[QueryEdge]) -> list[tuple[int, int]]:
        joined = {edge.target for edge in self.pending_at(white, pending) if not edge.negated}
        rules = [(x.MAYBE_JOINED, other) for other in others if other in joined]
        for other in others:
            if (other, white) in self.constraints or (white, other) in self.constraints:
                rules.append((x.ABOVE if (other, white) in self.constraints else x.BELOW, other))
            elif self.query.injective and other not in self.query.neighbours[white]:
                rules.append((x.UNLIKE, other))
        return rules

    def following(
        self, mapped: frozenset[int], carried: frozenset[int], pending: frozenset[QueryEdge]
    ) -> list[_Situation]:
        greys = sorted(mapped & {edge.source for edge in pending if not edge.negated or edge.target in mapped})
        white = sorted(set(range(len(self.query.vertices))) - mapped - self.dropped - self.copies.keys())
        if not greys and white:
            return [_Situation(white[0], True, mapped | {white[0]}, carried, pending)]
        return [_Situation(grey, False, mapped, carried, pending) for grey in greys[:_MOST_OPTIONS]]

    def state(self, now: _Situation, numbers: dict[_Situation, int]) -> State:
        handled = [e for e in self.pending_at(now.grey, now.pending) if e.target in now.mapped or not e.negated]
        checks = [(e.target, self.adjacencies[e], not e.negated) for e in handled if e.target in now.mapped]
        reached: dict[int, list[int]] = {white: [] for white in sorted(now.carried)}
        for edge in handled:
            if edge.target not in now.mapped:
                reached.setdefault(edge.target, []).append(self.adjacencies[edge])
        pending = now.pending - {self.query.leaving(end, edge) for edge in handled for end in edge.ends}
        listed = sorted(white for white in reached if white in self.copies)
        enumerated = [white for white in reached if white not in self.copies]
        enumerated.sort(key=lambda white: (sum(later == white for _, later in self.constraints), white))
        following = self.following(now.mapped | set(enumerated), frozenset(listed), pending)
        if not following and not self.counting:
            enumerated, listed = enumerated + listed, []

        operations: list[tuple[int, ...]] = []
        rules: list[tuple[int, int]] = []

        def add(white: int, origin: int, source: int, found: list[tuple[int, int]]) -> None:
            span = (len(rules), len(rules) + len(found))
            operations.append((white, origin, source, self.least[white], *span, self.copies.get(white, 1)))
            rules.extend(sorted(found))

        for white, adjacencies in reached.items():
            among = [(x.AMONG, adjacency) for adjacency in adjacencies]
            if white in now.carried:
                add(white, x.FROM_CARRIED, white, among)
            else:
                of_white = self.rules(white, sorted(now.mapped), pending)
                add(white, x.FROM_NEIGHBOURS, adjacencies[0], among[1:] + of_white)
        for at, white in enumerate(enumerated + listed):
            add(white, x.FROM_OPERATION, list(reached).index(white), self.rules(white, enumerated[:at], pending))

        following = following[: _MOST_OPTIONS if len(numbers) < _STATES_WITH_OPTIONS else 1]
        later = [numbers.setdefault(then, len(numbers)) for then in following]
        restart = later[0] if following and following[0].restarts else None
        options = [
            (number, then.grey, len({edge.target for edge in self.pending_at(then.grey, pending)} - then.mapped))
            for number, then in zip(later, following)
            if restart is None
        ]
        return State(
            now.grey,
            now.restarts,
            tuple(sorted(now.mapped)),
            tuple(sorted(now.carried)),
            _table(checks, 3),
            _table(operations, x.OPERATION_COLUMNS),
            _table(rules, 2),
            len(reached),
            len(enumerated),
            _table(options, 3),
            restart,
        )


def _table(rows: Sequence[tuple[int, ...]], width: int) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, width)


def plan_traversal(
    query: Query,
    adjacencies: Adjacencies,
    listed: dict[int, int],
    first: int,
    constraints: Sequence[tuple[int, int]],
    least: Sequence[int],
    counting: bool,
) -> Traversal:
    """`least` has the least id that each vertex's degree allows. Without `counting`, whole rows come out."""
    copies = dict(Counter(listed.values() if counting and query.injective else listed.keys()))
    dropped = frozenset(listed.keys() - copies.keys())
    planner = _Planner(query, adjacencies, set(constraints), least, counting, copies, dropped)
    pending = frozenset(edge for edge in adjacencies if dropped.isdisjoint(edge.ends))
    numbers = {_Situation(first, True, frozenset([first]), frozenset(), pending): 0}
    states: list[State] = []
    while len(states) < len(numbers):
        states.append(planner.state(list(numbers)[len(states)], numbers))
    return Traversal(tuple(states), len(query.vertices), counting, tuple(constraints))


def partial_matches(
    traversal: Traversal, sizes: Sequence[float], shares: Sequence[float], degrees: np.ndarray
) -> float:
    """The cost model of section 5.2.2: the expected partial matches, with the next grey vertex chosen at random.

    `degrees` has rows of a degree and its frequency; `shares` has each vertex's share of all vertices.
    """
    arriving = [0.0] * len(traversal.states)
    arriving[0], total = 1.0, 0.0
    for number, state in enumerate(traversal.states):
        # A vertex that was reached along an edge is a hub more often than one drawn at random.
        weights = degrees[:, 1] * (1 if state.restarts else degrees[:, 0]) + 1e-9
        made = arriving[number] * (sizes[state.grey] if state.restarts else 1)
        whites = state.enumerated
        ordered = any(set(pair) <= set(whites) for pair in traversal.constraints)
        with np.errstate(over="ignore"):
            made *= np.average(degrees[:, 0] ** len(whites), weights=weights) / (
                factorial(len(whites)) if ordered else 1
            )
            listing = 1 + len(state.operations[state.prepared + state.levels :]) * np.average(
                degrees[:, 0], weights=weights
            )
        made *= prod(shares[white] for white in whites)
        made *= _BLOOM_PASSES ** min(int((state.rules[:, 0] == x.MAYBE_JOINED).sum()), len(whites))
        total += made * (listing if state.following else 1)
        for later in state.following:
            arriving[later] += made / len(state.following)
    return float(np.nan_to_num(total, nan=1e300))
