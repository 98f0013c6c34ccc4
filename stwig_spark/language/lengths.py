"""Variable lengths, spelled out as fixed-length patterns or written as groups."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise, product
from math import prod

from stwig_spark import limits
from stwig_spark.language.elements import Group, PatternGraph, Vertex


def obstacle_to_expanding(pattern: PatternGraph) -> str | None:
    """What it has that no few fixed-length patterns can stand for."""
    if pattern.selector or pattern.groups:
        return "a selector" if pattern.selector else "a repeated group"
    if any(edge.hops and edge.hops[1] is None for edge in pattern.edges):
        return "a length with no upper bound"
    choices = _lengths(pattern)
    if any(0 in lengths for lengths in choices):
        return "a path of length 0"
    inner = sum(lengths[-1] - 1 for lengths in choices)
    if (
        len(pattern.vertices) + inner > limits.PATTERN_VERTICES
        or len(pattern.arrows) + inner > limits.PATTERN_EDGES
        or sum(lengths[-1] for edge, lengths in zip(pattern.edges, choices) if edge.name) > limits.NAMED_EDGES
    ):
        return "so long a path"
    return f"over {limits.EXPANSIONS} choices of lengths" if prod(map(len, choices)) > limits.EXPANSIONS else None


def _lengths(pattern: PatternGraph) -> list[range]:
    return [range(least, (most or 0) + 1) for least, most in (edge.hops or (1, 1) for edge in pattern.edges)]


def expand(pattern: PatternGraph) -> list[PatternGraph]:
    """One pattern for each choice of lengths. The edges of a named path share its name, and each has length 1.

    >>> from stwig_spark import Pattern
    >>> print(*expand(Pattern.parse("(a)-[p*1..2]->(b)")), sep="\\n")
    (a)-[p*1]->(b)
    (a)-[p*1]->()-[p*1]->(b)
    """
    if not any(edge.hops for edge in pattern.edges):
        return [pattern]
    return [_with_lengths(pattern, lengths) for lengths in product(*_lengths(pattern))]


def _with_lengths(pattern: PatternGraph, lengths: tuple[int, ...]) -> PatternGraph:
    vertices, edges = list(pattern.vertices), []
    for edge, length in zip(pattern.edges, lengths):
        path = [edge.source, *range(len(vertices), len(vertices) + length - 1), edge.target]
        vertices += [Vertex()] * (length - 1)
        hops = (1, 1) if edge.hops and edge.name else None
        steps = [replace(edge, source=source, target=target, hops=hops) for source, target in pairwise(path)]
        edges += steps[::-1] if edge.written_backwards else steps
    return replace(pattern, vertices=tuple(vertices), edges=tuple(edges))


def as_groups(pattern: PatternGraph) -> PatternGraph:
    """Each repeated edge as a group of that one edge. All vertices and edges keep their numbers.

    >>> from stwig_spark import Pattern
    >>> print(as_groups(Pattern.parse("(a)<-[p*2..]-(b)")))
    (a) (()<-[p]-()){2,} (b)
    """
    vertices, edges, groups = list(pattern.vertices), list(pattern.edges), list(pattern.groups)
    for number, edge in enumerate(pattern.edges):
        if edge.hops:
            inner = (len(vertices), len(vertices) + 1)
            vertices += [Vertex(), Vertex()]
            source, target = inner[::-1] if edge.written_backwards else inner
            edges[number] = replace(edge, source=source, target=target, hops=None)
            groups.append(Group(*edge.written_ends, inner, (number,), edge.hops))
    return replace(pattern, vertices=tuple(vertices), edges=tuple(edges), groups=tuple(groups))
