"""The matching order, in which a search binds a pattern's elements, and the tree of independent parts that it gives.

Sets of elements are bit masks.
"""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod, sqrt
from operator import or_
from typing import NamedTuple

from stwig_spark.kernels.counting import MOST_CONTEXT
from stwig_spark.kernels.distinct import can_count
from stwig_spark.planner.physical.join_graph import JoinGraph

# Trying one more order takes about as long as this many moves of the search, per pattern vertex.
_MOVES_PER_TRIAL = 30_000
_MOST_EFFORT = 80_000  # trials × vertices²
_EVEN_RATIO = 4
_WITHOUT_LEADER = 8  # Spark must then merge the groups that the search could have finished


def members(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


@dataclass(frozen=True)
class SearchNode:
    """One element with the independent parts below it, or a tail of vertices that are only counted."""

    elements: tuple[int, ...]
    children: tuple[SearchNode, ...] = ()
    is_tail: bool = False
    context: int = 0  # the earlier elements that its count depends on
    is_kept: bool = False  # a count is wanted for each of its bindings, or for those of a node below it

    def walk(self) -> Iterator[SearchNode]:
        yield self
        for child in self.children:
            yield from child.walk()


class _Part(NamedTuple):
    elements: int
    touched: int


def _parts(graph: JoinGraph, mask: int) -> Iterator[_Part]:
    """The parts of `mask` that do not affect each other."""
    while mask:
        part, touched, frontier = 0, 0, mask & -mask
        while frontier:
            part |= frontier
            for element in members(frontier):
                touched |= graph.dependencies[element] | graph.all_different[element]
            frontier = touched & mask & ~part
        yield _Part(part, touched)
        mask &= ~part


def _is_tail(graph: JoinGraph, part: int) -> bool:
    if part >> len(graph.sizes) or part & graph.compared or any(graph.dependencies[v] & part for v in members(part)):
        return False
    groups = Counter((graph.set_keys[vertex], graph.dependencies[vertex]) for vertex in members(part))
    return can_count(groups.values())


def counting_tree(graph: JoinGraph, order: Sequence[int]) -> SearchNode:
    """The parts that have kept elements stay together, and come after their siblings."""
    kept = graph.kept or 0

    def node(part: int, touched: int) -> SearchNode:
        if not part & kept and _is_tail(graph, part):
            return SearchNode(tuple(members(part)), (), True, touched & ~part)
        first = next(element for element in order if part >> element & 1)
        return SearchNode((first,), below(part & ~(1 << first)), False, touched & ~part, bool(part & kept))

    def below(mask: int, largest_first: bool = False) -> tuple[SearchNode, ...]:
        parts = sorted(_parts(graph, mask), key=lambda found: found.elements.bit_count())
        counted = [node(*part) for part in parts if not part.elements & kept]
        with_kept = sum(part.elements for part in parts if part.elements & kept)
        return (*(reversed(counted) if largest_first else counted), *([node(with_kept, 0)] if with_kept else ()))

    # The largest part comes first under the root, because a hub's work is split at step 1.
    rest = below(sum(1 << element for element in order[1:]), largest_first=True)
    return SearchNode((order[0],), rest, is_kept=graph.kept is not None)


def chain(order: Sequence[int]) -> SearchNode:
    below: tuple[SearchNode, ...] = ()
    earlier = sum(1 << element for element in order)
    for element in reversed(order):
        earlier &= ~(1 << element)
        below = (SearchNode((element,), below, context=earlier),)
    return below[0]


def search_tree(graph: JoinGraph, order: Sequence[int], counting: bool) -> SearchNode:
    return counting_tree(graph, order) if counting else chain(order)


def is_worth_memoising(node: SearchNode, bound: int) -> bool:
    has_work = len(node.elements) > 1 or not node.is_tail
    return has_work and not node.is_kept and node.context != bound and node.context.bit_count() <= MOST_CONTEXT


def dependent_context(graph: JoinGraph, element: int, bound: int) -> int:
    """The bound elements that this one depends on, directly or through unbound ones."""
    reached = frontier = 1 << element
    while frontier:
        around = reduce(or_, (graph.dependencies[other] for other in members(frontier)))
        reached, frontier = reached | around, around & ~reached & ~bound
    return reached & bound


def _is_path(graph: JoinGraph, path: Sequence[int], bound: int) -> bool:
    """Whether only its first vertex depends on the rest, and the rest competes with it for data vertices."""
    masks = [1 << vertex for vertex in path]
    inside = all(graph.dependencies[vertex] == sum(masks[at : at + 3 : 2]) for at, vertex in enumerate(path[1:]))
    plain = max(path) < len(graph.sizes) and not graph.compared & sum(masks)
    return inside and plain and bound.bit_count() > 1 and any(graph.all_different[vertex] & bound for vertex in path)


def pendant_path(graph: JoinGraph, node: SearchNode, bound: int) -> list[int]:
    """A node's subtree, if it is a path that `kernels.pendants` can count."""
    path = list(node.elements)
    while len(node.children) == 1 and len(path) < 3:
        (node,) = node.children
        path += node.elements
    is_counted = not any((graph.kept or 0) >> element & 1 for element in path)
    return (
        path
        if is_counted and node.is_tail and len(node.elements) == 1 < len(path) and _is_path(graph, path, bound)
        else []
    )


def _cost(graph: JoinGraph, node: SearchNode, bound: int, visits: float) -> float:
    lookups, vertices = 0.0, (1 << len(graph.sizes)) - 1
    if node.context and is_worth_memoising(node, bound):
        distinct = prod(graph.fan_out(v, node.context & (1 << v) - 1) for v in members(node.context & vertices))
        lookups, visits = visits, min(visits, max(distinct, sqrt(visits)))
    if node.is_tail:
        sizes = sorted(graph.fan_out(vertex, bound) for vertex in node.elements)
        return lookups + visits * (len(sizes) + sum(sizes[:-1]) / 8)
    (element,) = node.elements
    if path := pendant_path(graph, node, bound):
        return lookups + visits * (2 + graph.fan_out(element, bound) * (len(path) - 1) / 32)
    scans = 0.0
    if element < len(graph.sizes):
        visits = min(visits * max(graph.fan_out(element, bound), 0.3), 1e200)
        # Binding a vertex intersects the sets of the later vertices that already have one.
        scans = sum(
            graph.fan_outs[later][element].size / 16
            for later in graph.fan_outs[element]
            if not bound >> later & 1 and graph.dependencies[later] & bound
        )
    bound |= 1 << element
    return lookups + visits * (1 + scans) + sum(_cost(graph, child, bound, visits) for child in node.children)


def order_cost(graph: JoinGraph, order: Sequence[int], counting: bool) -> float:
    """The moves that a search in this order is expected to make."""
    penalty = _WITHOUT_LEADER if graph.leaders and not graph.leaders >> order[0] & 1 else 1
    return penalty * _cost(graph, search_tree(graph, order, counting), 0, 1)


class _Score(NamedTuple):
    """Of a vertex that waits to be ordered; the least goes next."""

    is_unreached: bool
    candidates: float
    reached_at: int = 0


def _greedy(graph: JoinGraph, first: int, noise: Sequence[float], urgent: int = 0) -> list[int]:
    """Fewest candidates next, but `urgent` vertices first. One that constrains no later one waits until the end."""
    waiting = set(range(len(graph.sizes))) - {first}
    order, bound, last = [first], 1 << first, []
    scores = {vertex: _Score(True, graph.sizes[vertex]) for vertex in waiting}
    while waiting:
        near = (graph.fan_outs[vertex] for vertex in (order if graph.selective else order[-1:]))
        for vertex in waiting & set().union(*near):
            onward = (graph.dependencies[vertex] & ~bound).bit_count()
            candidates = graph.fan_out(vertex, bound) * noise[vertex] / (1 + onward) if not urgent >> vertex & 1 else 0
            scores[vertex] = _Score(False, candidates, scores[vertex].reached_at or len(order))
        last += [v for v in waiting if not graph.dependencies[v] & ~bound and not (graph.compared | urgent) >> v & 1]
        waiting.difference_update(last)
        if waiting:
            order.append(min(waiting, key=lambda vertex: (scores[vertex], vertex)))
            waiting.remove(order[-1])
            bound |= 1 << order[-1]
    return with_edges(graph, order + sorted(last, key=lambda vertex: graph.fan_out(vertex, bound)))


def with_edges(graph: JoinGraph, vertices: Sequence[int]) -> list[int]:
    """Each named edge goes right after its later end."""
    place = {vertex: (at, -1) for at, vertex in enumerate(vertices)}
    place |= {
        element: (max(place[end][0] for end in edge.ends), element) for element, edge in graph.named_edges.items()
    }
    return sorted(place, key=place.__getitem__)


def _ending_in_pendants(graph: JoinGraph, order: list[int]) -> Iterator[list[int]]:
    """The order with a hanging path put last, for each that there is."""
    for leaf in order[2:]:
        path = [leaf]
        while len(path) < 3 and len(onward := set(members(graph.dependencies[path[0]])) - set(path)) == 1:
            path.insert(0, onward.pop())
        path = path if graph.dependencies[path[0]].bit_count() == 2 else path[1:]
        rest = [element for element in order if element not in path]
        if len(path) > 1 and rest[:2] == order[:2] and not graph.named_edges:
            yield rest + path


def _kept_vertices(graph: JoinGraph) -> int:
    """With the ends of the kept edges."""
    kept = graph.kept or 0
    ends = {end for element, edge in graph.named_edges.items() if kept >> element & 1 for end in edge.ends}
    return (kept | sum(1 << end for end in ends)) & (1 << len(graph.sizes)) - 1


def good_orders(graph: JoinGraph, counting: bool, first: int | None = None, thorough: bool = False) -> list[list[int]]:
    """Greedy orders that begin differently, cheapest first. The dearer the search looks, the more are tried."""
    count = len(graph.sizes)
    firsts = sorted(range(count), key=lambda v: graph.sizes[v] / (len(graph.fan_outs[v]) + 0.1))
    firsts = sorted(firsts, key=lambda v: not graph.leaders >> v & 1) if first is None else [first]
    generator, least = random.Random(0), float("inf")
    best: dict[frozenset[int], tuple[float, list[int]]] = {}
    for trial in range(min(count**2, _MOST_EFFORT // count**2) if count > 6 or thorough else len(firsts)):
        if trial * count * _MOVES_PER_TRIAL > least and not thorough:
            break
        noise = [generator.lognormvariate(0, 1) if trial >= len(firsts) else 1 for _ in range(count)]
        greedy = _greedy(graph, firsts[trial % len(firsts)], noise)
        others = [*(_ending_in_pendants(graph, greedy) if counting else ())]
        others += [_greedy(graph, greedy[0], noise, _kept_vertices(graph))] if graph.kept else []
        cost, order = min((order_cost(graph, order, counting), order) for order in [greedy, *others])
        beginning, least = frozenset(order[:3]), min(least, cost)
        best[beginning] = min((cost, order), best.get(beginning, (cost, order)))
    # Orders of equal cost are mirror images, as a rule.
    return list({f"{cost:.9e}": order for cost, order in sorted(best.values(), reverse=True)}.values())[::-1]


def is_plain_square(graph: JoinGraph) -> bool:
    """Whether it is a cycle of four with no edge to bind and no other condition, which `kernels.wedges` can count."""
    is_cycle = len(graph.sizes) == 4 and all(len(near) == 2 for near in graph.fan_outs)
    # A kept edge is bound only after the rest has been counted.
    counted = [dependency & ~((graph.kept or 0) & ~15) for dependency in graph.dependencies]
    degrees = [elements.bit_count() for at, elements in enumerate(counted) if at < 4 or at in graph.named_edges]
    kept_edges = ((graph.kept or 0) >> 4).bit_count()
    return is_cycle and not graph.compared and degrees == [2] * (4 + kept_edges)


def _is_even(graph: JoinGraph) -> bool:
    """Whether no vertex or edge is so much rarer than the others that the order should follow it."""
    densities = [fan_out.density for near in graph.fan_outs for fan_out in near.values()]
    return all(max(values) <= _EVEN_RATIO * min(values) for values in (graph.sizes, densities))


def choose_order(graph: JoinGraph, counting: bool, first: int | None = None) -> list[int]:
    order = good_orders(graph, counting, first)[0]
    # The costs do not know the running sum, for which both of the first vertex's neighbours must come before the last.
    if counting and is_plain_square(graph) and _is_even(graph):
        first, kept = order[0], _kept_vertices(graph)
        others = (vertex for vertex in order[1:] if vertex < 4)
        return with_edges(
            graph,
            [first, *sorted(others, key=lambda vertex: (vertex not in graph.fan_outs[first], ~kept >> vertex & 1))],
        )
    return order
