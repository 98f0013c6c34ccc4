"""How to get from one edge of a match to all its others, without knowing which of the pattern's edges it is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stwig_spark.language.elements import PatternGraph


class Hop(NamedTuple):
    """The edges of one use that a round reaches by one end: 0 is the source. Round 0 has the changed edges."""

    round: int
    use: int
    end: int = 0


class Link(NamedTuple):
    """`hop` starts from this end of the edges that `earlier` found."""

    earlier: Hop
    end: int
    hop: Hop


def links_of(pattern: PatternGraph, uses: Sequence[Sequence[int]]) -> Iterator[Link]:
    """Breadth first from each edge. An edge's `uses` are as it is drawn and, if it may be, with its ends swapped.

    >>> from stwig_spark import Pattern
    >>> for link in sorted(set(links_of(Pattern.parse("(a)-->(b)-->(c)-->(a)"), [[0]] * 3))):
    ...     print(link.end, link.hop)
    0 Hop(round=1, use=0, end=1)
    1 Hop(round=1, use=0, end=0)
    """
    for first, edge in enumerate(pattern.edges):
        holders: dict[int, list[tuple[Hop, int]]] = defaultdict(list)  # per vertex, the ends that it may be
        for swapped, use in enumerate(uses[first]):
            holders[edge.source].append((Hop(0, use), swapped))
            holders[edge.target].append((Hop(0, use), 1 - swapped))
        waiting = {at: own for at, own in enumerate(pattern.edges) if at != first}
        for round in range(1, len(pattern.edges)):
            known = set(holders)
            for at, own in [item for item in waiting.items() if known & {item[1].source, item[1].target}]:
                del waiting[at]
                near, far, end = (own.source, own.target, 0) if own.source in known else (own.target, own.source, 1)
                for swapped, use in enumerate(uses[at]):
                    hop = Hop(round, use, end ^ swapped)
                    yield from (Link(*holder, hop) for holder in holders[near])
                    holders[far] += [] if far in known else [(hop, 1 - hop.end)]
