"""A pattern as the path search sees it: legs between its outer vertices, some of which repeat."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from stwig_spark.language.elements import ALL_SHORTEST, Group, PatternGraph

PATH_STRATEGIES = ("auto", "replicated", "sliced")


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
