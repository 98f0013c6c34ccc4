"""A fixed-length pattern as it is written, as a coloured graph. Its symmetries define an occurrence."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

from stwig_spark.pattern.elements import Edge, Negation, Vertex
from stwig_spark.pattern.symmetry import Arc


def drawn(
    vertices: Sequence[Vertex], arrows: Iterable[Edge | Negation], fixed: int | None
) -> tuple[list[Hashable], list[Arc]]:
    """The colours and the arcs of a `Shape`. No symmetry moves the vertex `fixed`."""
    free: list[set[Hashable]] = [set() for _ in vertices]
    edge_colours: list[Hashable] = []
    arcs: list[Arc] = []
    for edge in arrows:
        ends = (edge.source, edge.target)
        roles = ("source", "target") if edge.directed and edge.source != edge.target else ("end", "end")
        if isinstance(edge, Edge) and edge.name:
            element = len(vertices) + len(edge_colours)
            arcs += [Arc(element, end, role) for end, role in zip((edge.source, edge.target), roles)]
            edge_colours.append(("edge", edge.labels))
            continue
        kind = (isinstance(edge, Edge), edge.labels, frozenset(edge.properties))
        for near, far, role in zip(ends, ends[::-1], roles):
            if isinstance(near, int) and isinstance(far, int):
                arcs.append(Arc(near, far, (kind, role)))
            elif isinstance(near, int) and isinstance(far, Vertex):
                free[near].add((kind, role, far.labels))
    colours = [(vertex.labels, frozenset(free[at]), at == fixed) for at, vertex in enumerate(vertices)]
    return [*colours, *edge_colours], arcs
