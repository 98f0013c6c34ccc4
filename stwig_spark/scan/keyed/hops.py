"""The hops that lead from some of a pattern's edges to all the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, product
from math import inf
from typing import NamedTuple

from stwig_spark.language.elements import Edge, Group, PatternGraph


class Hop(NamedTuple):
    """The edges of one use that a round reaches by one end: 0 is the source. Round 0 has the changed edges."""

    round: int
    use: int
    end: int = 0
    closes: bool = False  # its other end is known too, and an edge must have both
    is_shortcut: bool = False  # its round 0 has, instead, the timed edges that changed timeless ones lead to


class Link(NamedTuple):
    """`hop` starts from this end of the edges that `earlier` found."""

    earlier: Hop
    end: int
    hop: Hop


def links_of(
    edges: Sequence[Edge], uses: Sequence[Sequence[int]], firsts: Collection[int], is_shortcut: bool = False
) -> Iterator[Link]:
    """Breadth first from the `firsts`. An edge's `uses` are as it is drawn and, if it may be, with its ends swapped.

    >>> from stwig_spark import Pattern
    >>> for link in sorted(links_of(Pattern.parse("(a)-->(b)-->(c)-->(d)-->(a)").edges, [[0]] * 4, [0])):
    ...     print(f"round {link.hop.round}: from end {link.end} to end {link.hop.end}, closes={link.hop.closes}")
    round 1: from end 0 to end 1, closes=False
    round 1: from end 1 to end 0, closes=False
    round 2: from end 1 to end 0, closes=True
    round 2: from end 0 to end 1, closes=True
    """
    holders: dict[int, list[tuple[Hop, int]]] = defaultdict(list)  # per vertex, the ends that it may be
    for first in firsts:
        for swapped, use in enumerate(uses[first]):
            for end, vertex in enumerate((edges[first].source, edges[first].target)):
                holders[vertex].append((Hop(0, use, is_shortcut=is_shortcut), end ^ swapped))
    waiting = {at: (edge.source, edge.target) for at, edge in enumerate(edges) if at not in firsts}
    for round in range(1, len(edges)):
        known = set(holders)
        for at, ends in [item for item in waiting.items() if known.intersection(item[1])]:
            del waiting[at]
            near = [end for end, vertex in enumerate(ends) if vertex in known]
            for (swapped, use), end in product(enumerate(uses[at]), near):
                hop = Hop(round, use, end ^ swapped, len(near) == 2, is_shortcut)
                yield from (Link(*holder, hop) for holder in holders[ends[end]])
                if not hop.closes:
                    holders[ends[1 - end]].append((hop, 1 - hop.end))


def last_round(links: Iterable[Link]) -> int:
    return max((link.hop.round for link in links), default=0)


def unrolled(group: Group, edge: Edge, length: int) -> list[Edge]:
    """A path that repeats one edge. The hops that cover it also cover any shorter one.

    >>> [edge.written_ends for edge in unrolled(Group(0, 1, (2, 3), (0,), (1, 3)), Edge(3, 2), 3)]
    [(1, -1), (-1, -2), (-2, 0)]
    """
    start, end = (group.left, group.right) if edge.source == group.vertices[0] else (group.right, group.left)
    return [Edge(*ends) for ends in pairwise([start, *range(-1, -length, -1), end])]


class Span(NamedTuple):
    """An edge of a pattern, or the path that it is repeated in."""

    ends: tuple[int, int]
    length: float  # at most


def spans_of(pattern: PatternGraph) -> dict[int, Span]:
    """By the edge's number."""
    spans = {at: Span((edge.source, edge.target), 1) for at, edge in enumerate(pattern.edges)}
    for group in pattern.groups:
        length = inf if group.repeats[1] is None else group.repeats[1] * len(group.edges)
        spans |= dict.fromkeys(group.edges, Span((group.left, group.right), length))
    return spans


def ends_of(spans: Iterable[Span]) -> set[int]:
    return {end for span in spans for end in span.ends}


def _distances(starts: Iterable[int], spans: Collection[Span]) -> Mapping[int, float]:
    distances: dict[int, float] = dict.fromkeys(starts, 0)
    for span in [*spans] * len(spans):
        for near, far in (span.ends, span.ends[::-1]):
            if near in distances:
                distances[far] = min(distances.get(far, inf), distances[near] + span.length)
    return distances


def joined_to(starts: Iterable[int], spans: Collection[Span]) -> list[Span]:
    reached = _distances(starts, spans)
    return [span for span in spans if span.ends[0] in reached]


def hops_to_cover(starts: Iterable[int], spans: Collection[Span]) -> float:
    """From these vertices along those edges, until each has been walked. A path is walked from both its ends.

    >>> path = [Span((0, 1), 5)]
    >>> hops_to_cover([0], path), hops_to_cover([0, 1], path), hops_to_cover([2], path)
    (5, 3, inf)
    """
    distances = _distances(starts, spans)
    twice = max((span.length + sum(distances.get(end, inf) for end in span.ends) for span in spans), default=0)
    return twice if twice == inf else (twice + 1) // 2
