"""A pattern and its conditions, resolved against one graph: what every strategy runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import pyarrow as pa

from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.elements import ALL_SHORTEST, Group, PatternGraph
from stwig_spark.language.symmetry import Shape
from stwig_spark.sides import Side
from stwig_spark.storage.blocks.layout import IN
from stwig_spark.storage.blocks.selection import EdgeTest, LabelCodes, VertexTest

PATH_STRATEGIES = ("auto", "replicated", "sliced")
# Columns that are not the user's: a vertex's key, an edge's serial, and whether an edge is a delta edge.
KEY, SERIAL, IN_DELTA = -1, -2, -3
# Of a whole path: how many edges it has, and numbers that tell it from all others.
LENGTH, ROUTE = -4, -5
# What tells an edge from all others, which its serial does only together with its ends.
IDENTITY = -6
# Of an optional element: null where it is.
PRESENT = -7
# The time of an edge that has none is above all others, and its gap to them is wider than any. Their sum fits 64 bits.
TIMELESS, NO_GAP = 2**61, 2**62


@dataclass(frozen=True)
class Paths:
    """The vertices and the edges of `pattern` have the numbers that they have in the query."""

    pattern: PatternGraph  # all that repeats in it is a group
    mode: str
    edge_types: pa.Schema  # for the empty arrays of a search that has no edge to tell them by
    probes: frozenset[int] = frozenset()  # edges that are in no leg, and only say which rows pass their filters
    chooses: bool = False  # the search applies the selector
    gives_old: bool = False  # with `new_edges`, it gives all rows, and says which are new
    starts_least: bool = False  # a ring is given only from its least vertex
    fixed: int | None = None  # the vertex that no symmetry may move

    @cached_property
    def legs(self) -> tuple[Group, ...]:
        """In the order written. A plain edge is a leg that is taken once, and whose own vertices are its ends."""
        grouped = self.probes.union(*(group.edges for group in self.pattern.groups))
        plain = [
            Group(*edge.written_ends, edge.written_ends, (number,), (1, 1))
            for number, edge in enumerate(self.pattern.edges)
            if number not in grouped
        ]
        return tuple(sorted((*self.pattern.groups, *plain), key=lambda leg: leg.edges))

    @cached_property
    def inner(self) -> dict[int, Group]:
        return self.pattern.repeated_elements

    @property
    def outer_vertices(self) -> list[int]:
        return [vertex for vertex in range(len(self.pattern.vertices)) if vertex not in self.inner]

    @property
    def gives_one_path(self) -> bool:
        """For each pair of ends."""
        return self.chooses and self.pattern.selector is not None and self.pattern.selector.kind != ALL_SHORTEST

    @property
    def is_held_by_edges(self) -> bool:
        """Whether every vertex of every match is at one of the match's edges."""
        return self.pattern.vertices_at_edges.issuperset(self.outer_vertices) and all(
            leg.repeats[0] for leg in self.legs
        )

    def binds_row(self, edge: int) -> bool:
        return self.mode == "trail" or self.pattern.edges[edge].name is not None

    @property
    def most_edges(self) -> int | None:
        repeats = [leg.repeats[1] for leg in self.legs]
        return None if None in repeats else sum(len(leg.edges) * (most or 0) for leg, most in zip(self.legs, repeats))


@dataclass(frozen=True)
class QueryEdge:
    """An edge that must exist or, if `negated`, must not. `test` looks from the source."""

    source: int
    target: int
    test: EdgeTest
    negated: bool = False
    element: int | None = None  # if the edge is named
    number: int = 0  # its place in the query; it stays when the edge is turned round or restricted
    delta_only: bool = False  # only a pair of vertices that the delta has joined will do

    @property
    def ends(self) -> tuple[int, int]:
        return self.source, self.target

    @property
    def is_loop(self) -> bool:
        return self.source == self.target

    @property
    def goes_either_way(self) -> bool:
        return bool(self.test.directions & IN)

    def other(self, end: int) -> int:
        return self.target if end == self.source else self.source


class AbsentEdge(NamedTuple):
    """A negated edge with no end in the pattern, which the whole graph must lack."""

    source_labels: LabelCodes
    test: EdgeTest


class Delta(NamedTuple):
    """The rows in which the edge with the number `new` is a delta edge, and none of those in `old` is."""

    new: int
    old: tuple[int, ...]


@dataclass(frozen=True)
class Operand:
    """An element's column, after some arithmetic with constants, such as `("*", 0.9)`."""

    element: int
    column: int
    kind: Literal["exact", "real", "text"] = "exact"
    arithmetic: tuple[tuple[str, int | float], ...] = ()
    colours: int = 0  # if any, a `KEY` stands for its colour among so many
    step: str | None = None  # of an element that repeats: `PREV`, `FIRST`, or None for the one at hand
    skips_nan: bool = False  # a real that is NaN then counts as null


@dataclass(frozen=True)
class Comparison:
    """`left` against `right` or, with `difference`, `left - right` against that. `accepts` has a bit for
    each of less, equal and greater."""

    left: Operand
    right: Operand
    accepts: int
    difference: float | None = None

    @property
    def elements(self) -> tuple[int, int]:
        return self.left.element, self.right.element

    @property
    def operands(self) -> tuple[Operand, ...]:
        return self.left, self.right

    def keeps_apart(self, one: int, other: int) -> bool:
        """Whether it says just that these two vertices differ."""
        is_plain = self.accepts == LESS | GREATER and self.difference is None and one != other
        return is_plain and {*self.operands} == {Operand(one, KEY), Operand(other, KEY)}


@dataclass(frozen=True)
class Bound:
    """Σ factor × column + constant <= 0, in doubles and with room for rounding. It only prunes; Spark checks again.

    With a `divisor`, it says nothing of the rows in which that column is not positive.
    """

    terms: tuple[tuple[float, Operand], ...]
    constant: float
    divisor: Operand | None = None

    @property
    def operands(self) -> tuple[Operand, ...]:
        return tuple(operand for _, operand in self.terms)


class SteadyGaps(NamedTuple):
    """A window's narrower gaps, for the matches that have an edge outside the stretches in which the clocks change."""

    gaps: tuple[tuple[int, ...], ...]
    changes: tuple[tuple[int, int], ...]  # in order, each from its first time to its last


@dataclass(frozen=True)
class Window:
    """A match's edges lie close together in one column, which is here called their time; but for the `timeless` ones.

    `gaps[i][j]` is the most by which the time of the j-th edge can exceed that of the i-th. A double counts in
    whole `unit`s; any other time is its exact value.
    """

    column: int
    gaps: tuple[tuple[int, ...], ...]
    unit: float | None = None
    settled: frozenset[Comparison] = frozenset()  # these hold wherever the gaps do
    timeless: frozenset[int] = frozenset()  # no row can be both one of these edges and one of the others
    steady: SteadyGaps | None = None
    anchor: int | None = None  # the edge that a match belongs to, and so to its slice; or else its earliest
    keeps_unmatched: bool = False  # an anchor that is in no match is given too, with nulls for the rest

    @property
    def width(self) -> int:
        around = 0 if self.anchor is None else self.before_anchor + _widest(self.gaps[self.anchor])
        return max([around, *map(_widest, self.gaps)])

    @property
    def before_anchor(self) -> int:
        """How much earlier than it a match may begin."""
        return 0 if self.anchor is None else _widest(gaps[self.anchor] for gaps in self.gaps)

    def is_earliest(self, edge: int) -> bool:
        return edge not in self.timeless and all(gaps[edge] <= 0 or gaps[edge] == NO_GAP for gaps in self.gaps)

    def is_owned(self, edge: int) -> bool:
        """Whether all the matches in which a row is this edge come from one slice."""
        return self.is_earliest(edge) if self.anchor is None else edge == self.anchor

    def of_edges(self, edges: Sequence[int]) -> Window:
        """Of a fixed pattern that has just these."""

        def among(gaps: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
            return tuple(tuple(gaps[one][other] for other in edges) for one in edges)

        return replace(
            self,
            gaps=among(self.gaps),
            timeless=frozenset(at for at, edge in enumerate(edges) if edge in self.timeless),
            steady=self.steady and self.steady._replace(gaps=among(self.steady.gaps)),
            anchor=edges.index(self.anchor) if self.anchor in edges else None,
        )


def _widest(gaps: Iterable[int]) -> int:
    return max([0, *(gap for gap in gaps if gap < NO_GAP)])


def role_column(edge: int) -> int:
    """The column that says whether a row may be the pattern edge with this number."""
    return PRESENT - 1 - edge


def is_set(flag: Operand) -> Comparison:
    return Comparison(flag, replace(flag, arithmetic=(("*", 0),)), GREATER)


def mirrored(accepts: int) -> int:
    """What a comparison accepts once its sides are swapped."""
    return accepts & EQUAL | (LESS if accepts & GREATER else 0) | (GREATER if accepts & LESS else 0)


@dataclass(frozen=True)
class Query:
    """Its *elements* are its vertices and then its named edges. What becomes of its matches is up to a `Sink`."""

    names: tuple[str, ...]  # of the elements
    vertices: tuple[VertexTest, ...]
    edges: tuple[QueryEdge, ...]
    shape: Shape  # has just the symmetries that the conditions keep
    injective: bool = True
    unique: bool = False  # one match for each occurrence
    comparisons: tuple[Comparison, ...] = ()
    bounds: tuple[Bound, ...] = ()
    window: Window | None = None
    absent: tuple[AbsentEdge, ...] = ()
    delta_filter: int | None = None  # picks the delta edges; the matches are then those of `deltas`
    deltas: tuple[Delta, ...] = ()
    paths: Paths | None = None  # if some of its vertices and edges repeat, or it is for the path search anyway
    # If it has no window itself: the part of it that has. Its edges keep their numbers, and are only marked by it.
    core: Query | None = None

    def side_of(self, element: int) -> Side:
        return Side.VERTEX if element < len(self.vertices) else Side.EDGE

    @cached_property
    def named_edges(self) -> dict[int, QueryEdge]:
        return {edge.element: edge for edge in self.edges if edge.element is not None}

    @property
    def keeps_unmatched(self) -> bool:
        """Then no edge but the anchor may narrow a vertex."""
        return self.window is not None and self.window.keeps_unmatched

    @property
    def operands(self) -> list[Operand]:
        return [side for check in self.comparisons for side in (check.left, check.right)]

    @property
    def compares_identities(self) -> bool:
        return any(operand.column == IDENTITY for operand in self.operands)

    @cached_property
    def positive_edges(self) -> tuple[QueryEdge, ...]:
        return tuple(edge for edge in self.edges if not edge.negated)

    @cached_property
    def neighbours(self) -> tuple[frozenset[int], ...]:
        """By positive edges, whatever their direction."""
        found: list[set[int]] = [set() for _ in self.vertices]
        for edge in self.positive_edges:
            if not edge.is_loop:
                found[edge.source].add(edge.target)
                found[edge.target].add(edge.source)
        return tuple(map(frozenset, found))

    def leaving(self, end: int, edge: QueryEdge) -> QueryEdge:
        """The same edge, with this end as its source."""
        if end == edge.source:
            return edge
        return replace(edge, source=end, target=edge.source, test=edge.test.reversed(self.vertices[edge.source].labels))

    def keeps_apart(self, one: int, other: int) -> bool:
        """Of two vertices."""
        is_injective = self.paths.mode == "injective" if self.paths else self.injective
        return is_injective or any(test.keeps_apart(one, other) for test in self.comparisons)

    def distances(self, starts: Iterable[int], within: frozenset[int] | None = None) -> dict[int, int]:
        """From the nearest start to each vertex that it reaches, nearest first; if given, only `within` those."""
        found = dict.fromkeys(starts, 0)
        queue = list(found)
        for vertex in queue:
            around = self.neighbours[vertex] if within is None else self.neighbours[vertex] & within
            for neighbour in sorted(around - found.keys()):
                found[neighbour] = found[vertex] + 1
                queue.append(neighbour)
        return found

    @cached_property
    def components(self) -> tuple[frozenset[int], ...]:
        found: list[frozenset[int]] = []
        for vertex in range(len(self.vertices)):
            if not any(vertex in component for component in found):
                found.append(frozenset(self.distances([vertex])))
        return tuple(found)

    @property
    def is_cyclic(self) -> bool:
        return sum(map(len, self.neighbours)) // 2 > len(self.vertices) - len(self.components)

    @property
    def first_vertex(self) -> int | None:
        """Where a delta query is best begun."""
        return next((edge.source for edge in self.positive_edges if edge.delta_only), None)

    def delta_queries(self) -> list[Query]:
        """Ordinary queries over the same scans, whose matches together are this one's. Without a delta, itself."""
        return [self] if self.delta_filter is None else [self._delta_query(delta) for delta in self.deltas]

    def _delta_query(self, delta: Delta) -> Query:
        """A named edge binds one row, which is tested. An unnamed one binds a pair, which is joined or anti-joined."""
        edges, comparisons = list(self.edges), list(self.comparisons)
        edges[delta.new] = replace(edges[delta.new], delta_only=True)
        for edge in (self.edges[number] for number in (delta.new, *delta.old)):
            if edge.element is not None:
                is_new = is_set(Operand(edge.element, IN_DELTA))
                comparisons.append(is_new if edge.number == delta.new else replace(is_new, accepts=EQUAL))
            elif edge.number != delta.new:
                edges.append(replace(edge, negated=True, delta_only=True))
        return replace(self, edges=tuple(edges), comparisons=tuple(comparisons), deltas=())
