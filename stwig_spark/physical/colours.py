"""Colours: each vertex hashes to one, and a *cell* is the part of the graph among as many as the pattern has vertices.

Every match lies whole in some cell (Suri and Vassilvitskii, 2011; Afrati, Fotakis and Ullman, 2013). One whose
vertices repeat a colour lies in several, so it needs an owner, or else its counts need weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np

from stwig_spark import limits
from stwig_spark.physical.query import Query

# A count searches every set of up to so many colours, and there are 2^k of those and more.
MOST_VERTICES = 8
_MOST_COLOURS = 62  # a set of them is one word
_MOST_SETS = 4 * limits.PARTITIONS


def obstacle_to_colouring(query: Query) -> str | None:
    return f"the pattern has over {MOST_VERTICES} vertices" if len(query.vertices) > MOST_VERTICES else None


@dataclass(frozen=True)
class Colouring:
    colours: int
    width: int  # colours in a cell

    @staticmethod
    def that_fits(width: int, size: float, room: float, least_cells: int) -> Colouring:
        """The fewest colours that give enough cells, each within `room`; or else the most that there may be."""
        found = Colouring(width, width)
        while size * found.share > room or len(found) < least_cells:
            more = Colouring(found.colours + 1, width)
            if len(more) > limits.PARTITIONS or more.colours > _MOST_COLOURS or more.searches > _MOST_SETS:
                break
            found = more
        return found

    def __len__(self) -> int:
        return comb(self.colours, self.width)

    @property
    def share(self) -> float:
        """Of the edges, in one cell."""
        return (self.width / self.colours) ** 2

    @property
    def searches(self) -> int:
        """That a count makes."""
        return sum(comb(self.colours, size) for size in range(1, self.width + 1) if self.weight(size))

    def repeats(self, vertices: int, counting: bool) -> float:
        """In how many searches a partial match of so many vertices comes up, on average."""
        sizes = [size for size in range(1 if counting else self.width, self.width + 1) if self.weight(size)]
        return sum(comb(self.colours, size) * (size / self.colours) ** vertices for size in sizes)

    @cached_property
    def cells(self) -> list[tuple[int, ...]]:
        return list(combinations(range(self.colours), self.width))

    def weight(self, size: int) -> int:
        """By inclusion and exclusion, the weights of all the sets that hold a match add up to 1.

        >>> five = Colouring(5, 3)
        >>> [sum(five.weight(size) * comb(5 - used, size - used) for size in range(used, 4)) for used in (1, 2, 3)]
        [1, 1, 1]
        """
        lacking = self.width - size
        return (-1) ** lacking * comb(self.colours - size - 1, lacking) if lacking else 1

    @cached_property
    def _smaller_sets(self) -> dict[tuple[int, ...], list[tuple[int, ...]]]:
        """Per cell, those that it counts. Each goes to the cell that has the least work so far among a few."""
        found: dict[tuple[int, ...], list[tuple[int, ...]]] = {cell: [] for cell in self.cells}
        for size in filter(self.weight, range(self.width - 1, 0, -1)):
            for colours in combinations(range(self.colours), size):
                others = [own for own in range(self.colours) if own not in colours]
                fillings = ((others * 2)[at : at + self.width - size] for at in range(len(others)))
                cells = (tuple(sorted((*colours, *filling))) for filling in fillings)
                found[min(cells, key=lambda cell: len(found[cell]))].append(colours)
        return found

    def counted_in(self, number: int) -> Iterator[tuple[tuple[int, ...], int]]:
        """The sets of colours that a cell counts, each with its weight."""
        cell = self.cells[number]
        return ((colours, self.weight(len(colours))) for colours in (cell, *self._smaller_sets[cell]))

    def required(self, number: int) -> np.int64:
        """A bit for each colour that a match must use for this cell to own it.

        The owner of a match has its colours, filled up with the lowest of the others.

        >>> [bin(Colouring(3, 2).required(cell)) for cell in range(3)]
        ['0b0', '0b100', '0b110']
        """
        return np.int64(sum(1 << colour for at, colour in enumerate(self.cells[number]) if colour != at))
