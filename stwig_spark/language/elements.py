"""What a pattern is made of, whichever way it was written."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.language.labels import Labels

Properties = tuple[tuple[str, Any], ...]
Repeats = tuple[int, int | None]  # the least and the most; None has no bound
Tables = frozenset[int] | None  # those of a graph's tables that an element can be in, by their numbers; None is all
ANY, ANY_SHORTEST, ALL_SHORTEST = "ANY", "ANY SHORTEST", "ALL SHORTEST"
PREV, FIRST = "prev", "first"  # the other steps that a condition on a step may read


@dataclass(frozen=True)
class Vertex:
    name: str | None = None
    labels: Labels = None
    properties: Properties = ()
    where: str | None = None
    tables: Tables = None


@dataclass(frozen=True)
class Edge:
    """An edge between the vertices with these numbers. With `hops`, a path of that many edges."""

    source: int
    target: int
    directed: bool = True
    labels: Labels = None
    name: str | None = None
    properties: Properties = ()
    hops: Repeats | None = None
    written_backwards: bool = False  # a path's array lists its edges as they were written, left to right
    where: str | None = None  # with `hops`, it holds at every step
    tables: Tables = None

    @property
    def written_ends(self) -> tuple[int, int]:
        return (self.target, self.source) if self.written_backwards else (self.source, self.target)


@dataclass(frozen=True)
class Group:
    """A chain that repeats between the vertices `left` and `right`.

    Its own vertices and edges are among the pattern's, and are listed here from left to right. A repetition's first
    vertex is the last of the one before, or else `left`; the last repetition ends at `right`.
    """

    left: int
    right: int
    vertices: tuple[int, ...]
    edges: tuple[int, ...]
    repeats: Repeats
    where: str | None = None


@dataclass(frozen=True)
class Selector:
    """Which of the paths between each pair of ends are given."""

    kind: str
    ends: tuple[int, int]


@dataclass(frozen=True)
class Negation:
    """An edge that must not exist. An end that is a `Vertex`, not a number, is any vertex with those labels."""

    source: int | Vertex
    target: int | Vertex
    directed: bool = True
    labels: Labels = None
    properties: Properties = ()
    tables: Tables = None


@dataclass(frozen=True)
class PatternGraph:
    vertices: tuple[Vertex, ...]
    edges: tuple[Edge, ...] = ()
    negations: tuple[Negation, ...] = ()
    columns: tuple[str, ...] = ()  # the names, in order of first appearance
    # In a `.graph` file label 0 is also the absence of a label, so it suits a graph without edge labels.
    zero_is_unlabelled: bool = field(default=False, compare=False)
    groups: tuple[Group, ...] = ()
    selector: Selector | None = None
    # The text, and the place in it of the first length that has no upper bound.
    unbounded_at: tuple[str, int] | None = field(default=None, compare=False)
    # Why it is refused where a vertex has only one label.
    label_conflict: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not self.vertices:
            raise PatternError("a pattern needs a vertex outside its negations")
        if len(self.vertices) > limits.PATTERN_VERTICES:
            raise PatternError(
                f"a pattern may have {limits.PATTERN_VERTICES} vertices; this one has {len(self.vertices):,}"
            )
        if len(self.edges) + len(self.negations) > limits.PATTERN_EDGES:
            raise PatternError(f"a pattern may have {limits.PATTERN_EDGES:,} edges; this one has more")
        if sum(bool(edge.name) for edge in self.edges) > limits.NAMED_EDGES:
            raise PatternError(f"a pattern may have {limits.NAMED_EDGES} named edges; this one has more")

    @property
    def arrows(self) -> tuple[Edge | Negation, ...]:
        return self.edges + self.negations

    @property
    def elements(self) -> tuple[Vertex | Edge, ...]:
        """All that a row binds: the vertices, and then the named edges."""
        return self.vertices + tuple(edge for edge in self.edges if edge.name is not None)

    @property
    def parallel_pairs(self) -> tuple[tuple[str, str], ...]:
        """Of a multigraph: the names of its parallel edges, two by two. They are the names that are no columns."""
        hidden = [edge for edge in self.edges if edge.name and edge.name not in self.columns]
        pairs = (pair for pair in combinations(hidden, 2) if len({frozenset(edge.written_ends) for edge in pair}) == 1)
        return tuple((str(one.name), str(other.name)) for one, other in pairs)

    def edge_element(self, edge: int) -> int:
        """The place among `elements` of the named edge with this number."""
        return len(self.vertices) + sum(earlier.name is not None for earlier in self.edges[:edge])

    def names_in(self, group: Group) -> tuple[str, ...]:
        names = [*(self.vertices[at].name for at in group.vertices), *(self.edges[at].name for at in group.edges)]
        return tuple(name for name in names if name is not None)

    @property
    def repeated_elements(self) -> dict[int, Group]:
        """Those inside groups, each with its group."""
        return {
            element: group
            for group in self.groups
            for element in (*group.vertices, *(self.edge_element(at) for at in group.edges if self.edges[at].name))
        }

    @property
    def array_names(self) -> frozenset[str]:
        """Those that repeat, and so stand for an array."""
        of_edges = (edge.name for edge in self.edges if edge.hops and edge.name)
        return frozenset(of_edges).union(*map(self.names_in, self.groups))

    @property
    def vertices_at_edges(self) -> frozenset[int]:
        """The vertices that have an edge in every match."""
        repeated = [(group.left, group.right) for group in self.groups if group.repeats[0]]
        plain = [edge.written_ends for edge in self.edges if not edge.hops or edge.hops[0]]
        return frozenset(end for ends in (*repeated, *plain) for end in ends)

    @property
    def passed_through(self) -> frozenset[int]:
        """The vertices that one arrow enters and another leaves in every match, which a null end cannot be."""
        inner = self.repeated_elements
        plain = (edge for edge in self.edges if edge.directed and edge.source not in inner)
        arrows = [(edge.source, edge.target) for edge in plain if not edge.hops or edge.hops[0]]
        one_way = []
        for group in self.groups:
            ways = {(self.edges[at].directed, self.edges[at].written_backwards) for at in group.edges}
            if group.repeats[0] and ways in ({(True, False)}, {(True, True)}):
                one_way.append(group)
                arrows.append((group.left, group.right) if ways == {(True, False)} else (group.right, group.left))
        found = frozenset(source for source, _ in arrows) & {target for _, target in arrows}
        return found.union(*(group.vertices for group in one_way if {group.left, group.right} <= found))
