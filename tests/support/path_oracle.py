"""The brute-force matcher for paths. It lists every walk of every link, and keeps the combinations that the
definitions allow. Like `oracle`, it shares no code with the library."""

import operator
from dataclasses import dataclass, field, replace
from itertools import count, pairwise
from typing import NamedTuple

OPERATORS = {"<": operator.lt, "<=": operator.le, "<>": operator.ne, ">=": operator.ge, ">": operator.gt}


class TooMany(Exception):
    pass


class Step(NamedTuple):
    way: str  # ">", "<" or "-"
    labels: tuple | None
    name: str | None


class Condition(NamedTuple):
    """`left.w` against `right.w + offset`, or against the offset alone. A name may be `prev(t)` or `first(t)`."""

    left: str
    operator: str
    right: str | None
    offset: int = 0


@dataclass(frozen=True)
class Link:
    left: int
    right: int
    steps: tuple
    repeats: tuple | None = None  # None is a plain edge
    vertices: tuple = ()  # of a group: a name and labels for each
    conditions: tuple = ()


@dataclass(frozen=True)
class PathShape:
    labels: list  # per outer vertex
    links: list
    negations: list = field(default_factory=list)  # (source, target, labels)
    selector: str | None = None


class Match(NamedTuple):
    ends: tuple  # per outer vertex
    walks: tuple  # per link, its vertices and its edges; an edge that binds no row is None

    @property
    def length(self):
        return sum(len(edges) for _, edges in self.walks)


def _moves(data, step, near, binds):
    found = []
    for edge in data.edges:
        ways = {">": [("src", "dst")], "<": [("dst", "src")]}.get(step.way if data.directed else "-")
        fars = {edge[far] for start, far in ways or [("src", "dst"), ("dst", "src")] if edge[start] == near}
        found += [(far, edge["n"] if binds else None) for far in fars if _has(edge, step.labels)]
    return sorted(set(found), key=repr)


def _has(row, labels):
    return not labels or row["label"] in labels


def _walks(data, link, start, mode, longest, budget):
    size, (least, most) = len(link.steps), link.repeats or (1, 1)
    stack = [((start,), ())]
    while stack:
        vertices, edges = stack.pop()
        if next(budget) < 0:
            raise TooMany
        if len(edges) % size == 0 and len(edges) >= least * size:
            yield vertices, edges
        if len(edges) == longest or (most is not None and len(edges) == most * size):
            continue
        step = link.steps[len(edges) % size]
        for far, edge in _moves(data, step, vertices[-1], step.name or mode == "trail"):
            is_closed = len(vertices) > 1 and vertices[-1] == start
            if mode == "homomorphic" or (
                edge not in edges if mode == "trail" else far not in vertices[1:] and not is_closed
            ):
                stack.append(((*vertices, far), (*edges, edge)))


def bindings(data, shape, match):
    """Each name's row, or its list of them."""
    rows, by_number = (
        {f"v{at}": data.vertices[id_] for at, id_ in enumerate(match.ends)},
        {e["n"]: e for e in data.edges},
    )
    for link, (vertices, edges) in zip(shape.links, match.walks):
        size = len(link.steps)
        for at, step in enumerate(link.steps):
            if step.name:
                taken = [by_number[n] for n in edges[at::size]]
                rows[step.name] = taken if link.repeats else taken[0]
        for at, (name, _) in enumerate(link.vertices):
            if name:
                rows[name] = [data.vertices[vertices[start + at]] for start in range(0, len(edges), size)]
    return rows


def holds(condition, rows, repetition=None):
    def value(name):
        step, _, inner = name.rstrip(")").rpartition("(")
        row = rows[inner]
        return (
            row[{"": repetition, "first": 0, "prev": (repetition or 0) - 1}[step]] if isinstance(row, list) else row
        )["w"]

    if repetition == 0 and "prev(" in f"{condition.left} {condition.right}":
        return True
    left, right = value(condition.left), value(condition.right) if condition.right else 0
    return left is not None and right is not None and OPERATORS[condition.operator](left, right + condition.offset)


def _passes_inside(data, shape, match):
    rows = bindings(data, shape, match)
    for link, (vertices, edges) in zip(shape.links, match.walks):
        for repetition, start in enumerate(range(0, len(edges), len(link.steps))):
            if not all(
                _has(data.vertices[vertices[start + at]], labels) for at, (_, labels) in enumerate(link.vertices)
            ):
                return False
            if not all(holds(condition, rows, repetition) for condition in link.conditions):
                return False
    return True


def _arrows(shape, match):
    """Each edge of the match as the pattern draws it."""
    for link, (vertices, edges) in zip(shape.links, match.walks):
        for at, ends in enumerate(pairwise(vertices)):
            step = link.steps[at % len(link.steps)]
            yield (ends[::-1] if step.way == "<" else ends), step, edges[at]


def _keeps_mode(data, shape, match, mode):
    bound = [edge for _, edges in match.walks for edge in edges if edge is not None]
    if mode == "homomorphic" or len(set(bound)) < len(bound):
        return mode == "homomorphic"
    if mode == "trail":
        return True
    classes = [{at} for at in range(len(match.ends))]
    for link, (_, edges) in zip(shape.links, match.walks):
        if not edges:
            merged = [kind for kind in classes if kind & {link.left, link.right}]
            classes = [kind for kind in classes if kind not in merged] + [set().union(*merged)]
    vertices = [match.ends[min(kind)] for kind in classes] + [id_ for walk, _ in match.walks for id_ in walk[1:-1]]
    if len(set(vertices)) < len(vertices):
        return False
    drawn = {ends for ends, _, _ in _arrows(shape, match)}
    drawn |= {ends[::-1] for ends, step, _ in _arrows(shape, match) if step.way == "-" or not data.directed}
    inside = ((e["src"], e["dst"]) for e in data.edges if e["src"] in vertices and e["dst"] in vertices)
    return mode != "induced" or drawn.issuperset(inside)


def all_matches(data, shape, mode, longest=None, most_work=20_000):
    """Before any selector. Raises `TooMany` rather than take long."""
    budget = count(most_work, -1)

    def extended(ends, walks):
        link = shape.links[len(walks)] if len(walks) < len(shape.links) else None
        free = [at for at in ([link.left] if link else range(len(shape.labels))) if at not in ends]
        if free:
            for id_ in data.vertices:
                yield from extended({**ends, free[0]: id_}, walks)
        elif link:
            for walk in _walks(data, link, ends[link.left], mode, longest, budget):
                if ends.get(link.right, walk[0][-1]) == walk[0][-1]:
                    yield from extended({**ends, link.right: walk[0][-1]}, (*walks, walk))
        else:
            yield Match(tuple(ends[at] for at in range(len(ends))), walks)

    def is_negated(match):
        return any(
            far == match.ends[target]
            for source, target, labels in shape.negations
            for far, _ in _moves(data, Step(">", labels, None), match.ends[source], False)
        )

    return [
        match
        for match in extended({}, ())
        if all(_has(data.vertices[id_], labels) for id_, labels in zip(match.ends, shape.labels))
        and (longest is None or match.length <= longest)
        and _keeps_mode(data, shape, match, mode)
        and not is_negated(match)
        and _passes_inside(data, shape, match)
    ]


def without_new_edges(data):
    return replace(data, edges=[edge for edge in data.edges if not edge["day"]])


def occurrence(shape, match):
    """Rows differ by a symmetry exactly if they draw the same picture on the data."""
    labels = {}
    mentions = list(zip(match.ends, shape.labels))
    for link, (vertices, edges) in zip(shape.links, match.walks):
        for start in range(0, len(edges), len(link.steps)):
            mentions += [(vertices[start + at], labels) for at, (_, labels) in enumerate(link.vertices)]
    for id_, wanted in mentions:
        if wanted:
            labels[id_] = labels.get(id_, frozenset(wanted)) & frozenset(wanted)
    arrows = {
        (frozenset(ends) if step.way == "-" or ends[0] == ends[1] else ends, step.labels, n)
        for ends, step, n in _arrows(shape, match)
    }
    negations = {(match.ends[source], match.ends[target], labels) for source, target, labels in shape.negations}
    lengths = tuple(len(edges) for _, edges in match.walks)
    vertices = {*match.ends, *(id_ for walk, _ in match.walks for id_ in walk)}
    return lengths, *map(frozenset, (vertices, labels.items(), arrows, negations))
