"""The two query generators of Sun et al. (VLDB 2012), section 6.1."""

from __future__ import annotations

import random
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

from stwig_spark.errors import GraphDataError, UsageError
from stwig_spark.language.elements import Edge, Vertex
from stwig_spark.language.pattern import Pattern

_MOST_STARTS = 100
Neighbours = Callable[[Any], Mapping[Any, Any]]  # a vertex's neighbours, each with its label


def _pattern(labels: Sequence[Any], pairs: Sequence[tuple[int, int]]) -> Pattern:
    vertices = tuple(Vertex(f"v{at}", None if label is None else (str(label),)) for at, label in enumerate(labels))
    edges = tuple(Edge(*pair, directed=False) for pair in pairs)
    return Pattern(vertices, edges, (), tuple(f"v{at}" for at in range(len(labels))))


def random_query(rng: random.Random, labels: Sequence[Any], vertices: int, edges: int) -> Pattern:
    """A random spanning tree, more edges at random, and labels at random. It may well have no match."""
    if not vertices - 1 <= edges <= vertices * (vertices - 1) // 2:
        raise UsageError(
            f"{vertices} connected vertices have {vertices - 1} to {vertices * (vertices - 1) // 2} edges, not {edges}"
        )
    tree = [(rng.randrange(vertex), vertex) for vertex in range(1, vertices)]
    others = sorted(set(combinations(range(vertices), 2)) - set(tree))
    return _pattern([rng.choice(labels) for _ in range(vertices)], tree + rng.sample(others, edges - len(tree)))


def depth_first_query(rng: random.Random, starts: Mapping[Any, Any], neighbours: Neighbours, vertices: int) -> Pattern:
    """The first vertices of a random depth-first walk, with the edges among them. It has a match."""
    for start in rng.sample(sorted(starts), min(len(starts), _MOST_STARTS)):
        labels, around, path = {start: starts[start]}, {start: neighbours(start)}, [start]
        while path and len(labels) < vertices:
            if onward := sorted(around[path[-1]].keys() - labels.keys()):
                chosen = rng.choice(onward)
                labels[chosen], around[chosen] = around[path[-1]][chosen], neighbours(chosen)
                path.append(chosen)
            else:
                path.pop()
        if len(labels) == vertices:
            pairs = [(i, j) for (i, near), (j, far) in combinations(enumerate(labels), 2) if far in around[near]]
            return _pattern(list(labels.values()), pairs)
    raise GraphDataError(f"found no {vertices} connected vertices to make a query of")
