"""Colours: each data vertex hashes to one, and a *cell* has the matches whose *coloured* pattern vertices lie among a
set of them (Suri and Vassilvitskii, 2011; Afrati, Fotakis and Ullman, 2013).

If all the pattern's vertices are coloured, a cell needs the edges with both ends in its colours. If only a vertex
cover is, it needs those with one end there. That is more to send, but far less of the search is repeated.

A match that repeats a colour lies in several cells, so its row needs an owner, and its count needs weights. A *rainbow*
match repeats none, so it lies in just one cell. A cell that can look for those alone repeats far less of the search.
A clique whose vertices are all alike does better still. It is bound colour by colour, in *tiers*, so that a cell makes
only the partial matches that can grow into one of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb, factorial, perm

from stwig_spark import limits
from stwig_spark.language.symmetry import symmetry_count
from stwig_spark.planner.physical.query import Query
from stwig_spark.planner.physical.sinks import Sink

# A count searches every set of up to so many colours, and there are 2 to that power of those, and more.
_MOST_COLOURED = 8
TOO_LARGE = f"over {_MOST_COLOURED} of the pattern's vertices would need a colour"
_MOST_COLOURS = 62  # a set of them is one word
_MOST_SETS = 4 * limits.PARTITIONS


def _vertex_cover(query: Query, left: list[tuple[int, int]], most: int) -> frozenset[int] | None:
    """A least one for the edges that are `left`, unless it has over `most` vertices."""
    if not left or not most:
        return None if left else frozenset()
    found = None
    for end in sorted(set(left[0]), key=lambda end: -len(query.neighbours[end])):
        rest = _vertex_cover(query, [edge for edge in left if end not in edge], (len(found) - 1 if found else most) - 1)
        found = found if rest is None else rest | {end}
        if found and len(found) == 1:
            break
    return found


def has_plain_edges(query: Query) -> bool:
    """Whether nothing is known of an edge by its place in a list, so that a cell may leave some out."""
    return not query.named_edges and query.delta_filter is None


def _of_every_vertex(query: Query, sink: Sink) -> Colouring:
    """A clique's matches are rainbow once the edges within each colour are left out."""
    count = len(query.vertices)
    is_clique = all(len(near) == count - 1 for near in query.neighbours) and not any(e.is_loop for e in query.edges)
    is_plain_clique = count > 1 and is_clique and has_plain_edges(query)
    breaks_symmetry = query.injective and (sink.counts or query.unique) and sink.group_key is None
    tiered = is_plain_clique and breaks_symmetry and symmetry_count(query.shape) == factorial(count)
    return Colouring(count, frozenset(range(count)), rainbow=is_plain_clique and not tiered, tiered=tiered)


def _of_cover(query: Query, cover: frozenset[int]) -> Colouring:
    """Its colours are compared as its vertices are bound, unless that would tie independent branches together."""
    near = query.neighbours
    is_connected = len(query.distances([min(cover)], within=cover)) == len(cover)
    is_tied = all(one in near[other] or near[one] & near[other] - cover for one, other in combinations(cover, 2))
    return Colouring(len(cover), cover, covers_only=True, rainbow=len(cover) > 1 and is_connected and is_tied)


def ways_to_colour(query: Query, sink: Sink) -> list[Colouring]:
    """Each with the fewest colours. There is none if the pattern is too large."""
    every = frozenset(range(len(query.vertices)))
    ways = [_of_every_vertex(query, sink)] if len(every) <= _MOST_COLOURED else []
    # A cell lists one row of an occurrence only if it sees them all.
    if sink.counts or not query.unique:
        lone = [(vertex, vertex) for vertex in every if not query.neighbours[vertex]]
        cover = _vertex_cover(query, [*lone, *(edge.ends for edge in query.edges)], _MOST_COLOURED)
        # With one coloured vertex, one task would have all of a hub's matches, which matters unless it only multiplies.
        if cover and len(cover) == 1 and (query.named_edges or query.comparisons or not sink.counts):
            cover |= set(sorted(every - cover)[:1])
        ways += [_of_cover(query, cover)] if cover and cover != every else []
    return ways


@dataclass(frozen=True)
class Colouring:
    colours: int
    coloured: frozenset[int]
    covers_only: bool = False
    rainbow: bool = False  # a search can keep to the rainbow matches
    tiered: bool = False  # a search can keep to the matches that its cell owns

    def refined(self, most_share: float, least_cells: int) -> Colouring:
        """With the fewest colours that give enough cells, each small enough; or else with the most that may be."""
        found = self
        while found.share > most_share or len(found) < least_cells:
            more = replace(found, colours=found.colours + 1)
            if len(more) > limits.PARTITIONS or more.colours > _MOST_COLOURS or more.searches > _MOST_SETS:
                break
            found = more
        return found

    def __len__(self) -> int:
        return comb(self.colours, self.width)

    @property
    def width(self) -> int:
        """The colours of one cell."""
        return len(self.coloured)

    @property
    def share(self) -> float:
        """Of the edges, in one cell."""
        inside = self.width / self.colours
        return 1 - (1 - inside) ** 2 if self.covers_only else inside**2

    @property
    def counts_rainbows(self) -> bool:
        """Whether a cell counts those alone, and leaves the other matches to the smaller sets of colours."""
        return self.rainbow and self.colours > self.width

    @property
    def searches(self) -> int:
        """That a count makes."""
        return sum(comb(self.colours, size) for size in range(1, self.width + 1) if self.weight(size))

    def repeats(self, vertices: int, counting: bool) -> float:
        """In how many searches a partial match with so many coloured vertices comes up, on average."""
        if self.tiered:
            # Roughly, a cell makes the partial matches that lie among as many colours as they have vertices.
            return 1 if vertices == self.width else len(self) * (vertices / self.colours) ** vertices
        in_a_cell = perm(self.width, vertices) if counting and self.counts_rainbows else self.width**vertices
        smaller = [size for size in range(1, self.width) if counting and self.weight(size)]
        total = len(self) * in_a_cell + sum(comb(self.colours, size) * size**vertices for size in smaller)
        return total / self.colours**vertices

    @cached_property
    def cells(self) -> list[tuple[int, ...]]:
        return list(combinations(range(self.colours), self.width))

    def weight(self, size: int) -> int:
        """By inclusion and exclusion, the weights of all the sets that hold a match add up to 1.

        >>> five = Colouring(5, frozenset({0, 1, 2}))
        >>> [sum(five.weight(size) * comb(5 - used, size - used) for size in range(used, 4)) for used in (1, 2, 3)]
        [1, 1, 1]
        """
        if self.tiered:
            return int(size == self.width)
        lacking = self.width - size - self.counts_rainbows
        return (-1) ** lacking * comb(self.colours - size - 1, lacking) if lacking > 0 else 1

    @cached_property
    def _smaller_sets(self) -> dict[tuple[int, ...], list[tuple[int, ...]]]:
        """Per cell, those that it counts. Each goes to the cell that has the fewest so far, among some that hold it."""
        found: dict[tuple[int, ...], list[tuple[int, ...]]] = {cell: [] for cell in self.cells}
        for size in filter(self.weight, range(self.width - 1, 0, -1)):
            for colours in combinations(range(self.colours), size):
                others = [other for other in range(self.colours) if other not in colours]
                fillings = ((others * 2)[at : at + self.width - size] for at in range(len(others)))
                cells = (tuple(sorted((*colours, *filling))) for filling in fillings)
                found[min(cells, key=lambda cell: len(found[cell]))].append(colours)
        return found

    def counted_in(self, number: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """The sets of colours that a cell counts, each with its weight."""
        cell = self.cells[number]
        return ((colours, self.weight(len(colours))) for colours in (cell, *self._smaller_sets[cell]))

    def required(self, number: int) -> int:
        """A bit for each colour that a match must use for this cell to own it.

        The owner of a match has its colours, filled up with the lowest of the others.

        >>> [bin(Colouring(3, frozenset({0, 1})).required(cell)) for cell in range(3)]
        ['0b0', '0b100', '0b110']
        """
        return sum(1 << colour for at, colour in enumerate(self.cells[number]) if colour != at)
