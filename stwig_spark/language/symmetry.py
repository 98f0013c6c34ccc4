"""A pattern's symmetries as a stabiliser chain, so that they never have to be listed.

Level i of the chain holds the elements that base element i can be moved to by a symmetry that fixes the
earlier base elements. The group's order is the product of the levels' sizes, and asking each base element
to be the least of its level keeps exactly one row per occurrence (Grochow and Kellis, RECOMB 2007).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import NamedTuple

from stwig_spark.language.elements import Edge, Negation, Vertex

Permutation = tuple[int, ...]


class Arc(NamedTuple):
    source: int
    target: int
    colour: Hashable


@dataclass(frozen=True)
class Shape:
    """A coloured graph of elements: `arcs[i]` pairs each element joined to i with the colour of that arc."""

    colours: tuple[int, ...]
    arcs: tuple[frozenset[tuple[int, int]], ...]

    @staticmethod
    def of(colours: Iterable[Hashable], given: Iterable[Arc]) -> Shape:
        """An arc has a direction; give a symmetric one both ways."""
        numbered = _numbered(colours)
        between: dict[tuple[int, int], set[Hashable]] = {}
        for source, target, kind in given:
            between.setdefault((source, target), set()).add((kind, "out"))
            between.setdefault((target, source), set()).add((kind, "in"))
        arcs: list[set[tuple[int, int]]] = [set() for _ in numbered]
        for (source, target), colour in zip(between, _numbered(map(frozenset, between.values()))):
            arcs[source].add((target, colour))
        return Shape(tuple(numbered), tuple(map(frozenset, arcs)))


@dataclass(frozen=True)
class Level:
    """`moves[j]` is a symmetry that takes `base` to `orbit[j]`; the first is the identity."""

    base: int
    orbit: tuple[int, ...]
    moves: tuple[Permutation, ...]


def _numbered(colours: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(colour, len(numbers)) for colour in colours]


def _refined(shape: Shape, *colourings: Sequence[int]) -> list[list[int]]:
    """Split colours by the colours around them until nothing changes, numbering all colourings alike."""
    size, current = len(shape.colours), [list(colours) for colours in colourings]
    while True:
        flat = _numbered(
            (colours[element], tuple(sorted((colours[other], arc) for other, arc in shape.arcs[element])))
            for colours in current
            for element in range(size)
        )
        if len(set(flat)) == len({colour for colours in current for colour in colours}):
            return current
        current = [flat[start : start + size] for start in range(0, len(flat), size)]


def _singled_out(colours: Sequence[int], element: int) -> list[int]:
    return [-1 if other == element else colour + 1 for other, colour in enumerate(colours)]


def _preserves(shape: Shape, move: Sequence[int]) -> bool:
    return all(
        shape.arcs[image] == {(move[other], arc) for other, arc in shape.arcs[element]}
        for element, image in enumerate(move)
        if element != image
    )


def _find_move(shape: Shape, before: Sequence[int], after: Sequence[int]) -> Permutation | None:
    """A symmetry that takes each element to one whose colour `after` is its own colour `before`."""
    before, after = _refined(shape, before, after)
    sizes = Counter(before)
    if sizes != Counter(after):
        return None
    # Pairing equal colours in order usually works; if not, try every image of one element.
    by_colour = (sorted(range(len(colours)), key=colours.__getitem__) for colours in (before, after))
    move = tuple(image for _, image in sorted(zip(*by_colour)))
    if _preserves(shape, move):
        return move
    element = next((element for element, colour in enumerate(before) if sizes[colour] > 1), None)
    for image, colour in enumerate(after):
        if element is not None and colour == before[element]:
            found = _find_move(shape, _singled_out(before, element), _singled_out(after, image))
            if found:
                return found
    return None


def _close(moves: dict[int, Permutation], generators: Sequence[Permutation]) -> None:
    """Add each image that the known symmetries reach together, as one rotation reaches all of a ring."""
    waiting = list(moves)
    for image in waiting:
        for generator in generators:
            if generator[image] not in moves:
                moves[generator[image]] = tuple(generator[element] for element in moves[image])
                waiting.append(generator[image])


def _level(shape: Shape, colours: list[int], base: int) -> Level:
    identity = tuple(range(len(colours)))
    moves, generators = {base: identity}, []
    for image in identity:
        if image not in moves and colours[image] == colours[base]:
            swap = tuple(image if element == base else base if element == image else element for element in identity)
            if _preserves(shape, swap):
                moves[image] = swap
            elif found := _find_move(shape, _singled_out(colours, base), _singled_out(colours, image)):
                generators.append(found)
                _close(moves, generators)
    orbit = (base, *sorted(moves.keys() - {base}))
    return Level(base, orbit, tuple(moves[image] for image in orbit))


@lru_cache(maxsize=256)
def stabiliser_chain(shape: Shape, base: tuple[int, ...]) -> tuple[Level, ...]:
    """The levels that move anything, for these base elements in turn."""
    (colours,) = _refined(shape, shape.colours)
    levels = []
    for element in base:
        if colours.count(colours[element]) > 1:
            levels.append(_level(shape, colours, element))
            (colours,) = _refined(shape, _numbered(_singled_out(colours, element)))
    return tuple(level for level in levels if len(level.orbit) > 1)


def full_chain(shape: Shape) -> tuple[Level, ...]:
    return stabiliser_chain(shape, tuple(range(len(shape.colours))))


def chain_order(levels: Iterable[Level]) -> int:
    return prod(len(level.orbit) for level in levels)


def symmetry_count(shape: Shape) -> int:
    return chain_order(full_chain(shape))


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
