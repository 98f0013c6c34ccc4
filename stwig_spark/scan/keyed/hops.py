"""The hops that lead from some of a pattern's edges to all the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

from stwig_spark.language.elements import Edge, PatternGraph


class Hop(NamedTuple):
    """The edges of one use that a round reaches by one end: 0 is the source. Round 0 has the changed edges."""

    round: int
    use: int
    end: int = 0
    last_round: int = 0  # of the search that it is part of; a `Link` leaves it open


class Link(NamedTuple):
    """`hop` starts from this end of the edges that `earlier` found."""

    earlier: Hop
    end: int
    hop: Hop


def links_of(edges: Sequence[Edge], uses: Sequence[Sequence[int]]) -> Iterator[Link]:
    """Breadth first from each edge. An edge's `uses` are as it is drawn and, if it may be, with its ends swapped.

    >>> from stwig_spark import Pattern
    >>> for link in sorted(set(links_of(Pattern.parse("(a)-->(b)-->(c)-->(a)").edges, [[0]] * 3))):
    ...     print(link.end, link.hop.round, link.hop.end)
    0 1 1
    1 1 0
    """
    for first, edge in enumerate(edges):
        holders: dict[int, list[tuple[Hop, int]]] = defaultdict(list)  # per vertex, the ends that it may be
        for swapped, use in enumerate(uses[first]):
            holders[edge.source].append((Hop(0, use), swapped))
            holders[edge.target].append((Hop(0, use), 1 - swapped))
        waiting = {at: edge for at, edge in enumerate(edges) if at != first}
        for round in range(1, len(edges)):
            known = set(holders)
            for at, next_edge in [item for item in waiting.items() if known & {item[1].source, item[1].target}]:
                del waiting[at]
                near, far, end = (
                    (next_edge.source, next_edge.target, 0)
                    if next_edge.source in known
                    else (next_edge.target, next_edge.source, 1)
                )
                for swapped, use in enumerate(uses[at]):
                    hop = Hop(round, use, end ^ swapped)
                    yield from (Link(*holder, hop) for holder in holders[near])
                    holders[far] += [] if far in known else [(hop, 1 - hop.end)]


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
