"""STwig decomposition and order: Algorithm 2 of Sun et al. (VLDB 2012), section 5.2."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from stwig_spark.planner.physical.query import Query, QueryEdge


@dataclass(frozen=True)
class STwig:
    root: int
    leaves: tuple[int, ...] = ()

    def edges(self, query: Query) -> list[QueryEdge]:
        """All the positive edges between the root and a leaf, and the root's loops, each leaving the root."""
        leaving = (query.leaving(self.root, edge) for edge in query.positive_edges if self.root in edge.ends)
        return [edge for edge in leaving if edge.is_loop or edge.target in self.leaves]

    def text(self, names: Sequence[str]) -> str:
        return f"{names[self.root]}: ({', '.join(names[leaf] for leaf in self.leaves)})"


def decompose(neighbours: Sequence[Iterable[int]], frequencies: Sequence[float]) -> tuple[STwig, ...]:
    """Cover the pattern with STwigs, most selective first.

    Each pick prefers an edge with an end that earlier STwigs have bound, so exploration never starts afresh
    within a component. A vertex's f-value is its remaining degree over its label's frequency.

    >>> decompose([[1], [0, 2], [1], []], [10, 10, 10, 10])
    (STwig(root=1, leaves=(0, 2)), STwig(root=3, leaves=()))
    """
    remaining = [set(around) for around in neighbours]
    lone = [STwig(vertex) for vertex, around in enumerate(remaining) if not around]
    stwigs: list[STwig] = []
    bound: set[int] = set()

    def f_value(vertex: int) -> float:
        return len(remaining[vertex]) / max(frequencies[vertex], 0.5)

    while any(remaining):
        starts = sorted(vertex for vertex in bound if remaining[vertex]) or range(len(remaining))
        edges = [(start, end) for start in starts for end in sorted(remaining[start])]
        for root in max(edges, key=lambda edge: (f_value(edge[0]) + f_value(edge[1]), f_value(edge[0]))):
            if leaves := tuple(sorted(remaining[root])):
                stwigs.append(STwig(root, leaves))
                bound.update(leaves)
                remaining[root].clear()
                for leaf in leaves:
                    remaining[leaf].discard(root)
    return (*stwigs, *lone)


def edge_roots(query: Query, stwigs: Sequence[STwig]) -> dict[int, int]:
    """The end whose owner ships each edge. A negated one goes with an STwig's root where it can."""
    roots = {stwig.root for stwig in stwigs}
    chosen = {edge.number: min(edge.ends, key=lambda end: end not in roots) for edge in query.edges}
    return chosen | {edge.number: stwig.root for stwig in reversed(stwigs) for edge in stwig.edges(query)}
