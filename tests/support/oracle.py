"""An independent brute-force matcher, written from the definitions of what a row is. It shares no code with
the library: cases are plain tuples, and become pattern text only on the way in."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import permutations, product


@dataclass(frozen=True)
class Data:
    vertices: dict  # id -> row, a dict with `label`
    edges: list  # rows with `src`, `dst`, `label` and a unique `n`
    directed: bool = True


@dataclass(frozen=True)
class Arrow:
    source: int | None  # None, in a negation, is any vertex
    target: int | None
    directed: bool = True
    labels: tuple | None = None
    name: str | None = None


@dataclass(frozen=True)
class Shape:
    labels: list  # per vertex, a tuple or None
    arrows: list
    negations: list = field(default_factory=list)

    @property
    def names(self):
        return [f"v{number}" for number in range(len(self.labels))] + [a.name for a in self.arrows if a.name]

    @property
    def columns(self):
        """Of a result, that give a row of `brute_force`."""
        return [f"{name}.n" if name[0] == "e" else name for name in self.names]

    def text(self):
        def tagged(labels):
            return ":" + "|".join(labels) if labels else ""

        def written(arrow):
            left, right = ("" if end is None else f"v{end}" for end in (arrow.source, arrow.target))
            return f"({left})-[{arrow.name or ''}{tagged(arrow.labels)}]-{'>' * arrow.directed}({right})"

        vertices = [f"(v{number}{tagged(labels)})" for number, labels in enumerate(self.labels)]
        return ", ".join([*vertices, *map(written, self.arrows), *("!" + written(no) for no in self.negations)])


def _ends(arrow, mapping):
    return [None if end is None else mapping[end] for end in (arrow.source, arrow.target)]


def _joining(data, arrow, near, far):
    ways = [(near, far)] if arrow.directed and data.directed else [(near, far), (far, near)]
    return [
        edge["n"]
        for edge in data.edges
        if (arrow.labels is None or edge["label"] in arrow.labels)
        and any(src in (None, edge["src"]) and dst in (None, edge["dst"]) for src, dst in ways)
    ]


def _is_induced(data, shape, mapping):
    drawn = {(mapping[a.source], mapping[a.target]) for a in shape.arrows}
    drawn |= {(mapping[a.target], mapping[a.source]) for a in shape.arrows if not (a.directed and data.directed)}
    return all((e["src"], e["dst"]) in drawn for e in data.edges if e["src"] in mapping and e["dst"] in mapping)


def brute_force(data, shape, mode="injective", keep=None):
    """Rows as tuples: the vertices' ids, then each named edge's `n`. `keep` sees a dict of name -> row."""
    choices = [
        [id_ for id_, row in data.vertices.items() if not labels or row["label"] in labels] for labels in shape.labels
    ]
    by_number = {edge["n"]: edge for edge in data.edges}
    joining = cache(partial(_joining, data))
    rows, names = [], shape.names
    for mapping in product(*choices):
        if mode != "homomorphic" and len(set(mapping)) < len(mapping):
            continue
        if not all(joining(arrow, *_ends(arrow, mapping)) for arrow in shape.arrows):
            continue
        if any(joining(no, *_ends(no, mapping)) for no in shape.negations):
            continue
        if mode == "induced" and not _is_induced(data, shape, mapping):
            continue
        for edges in product(*(joining(arrow, *_ends(arrow, mapping)) for arrow in shape.arrows if arrow.name)):
            bound = [data.vertices[id_] for id_ in mapping] + [by_number[n] for n in edges]
            distinct = mode == "homomorphic" or len(set(edges)) == len(edges)
            if distinct and (keep is None or keep(dict(zip(names, bound)))):
                rows.append(mapping + edges)
    return rows


def symmetries(shape):
    """Every permutation of a row's places that leaves the pattern as it is."""

    def drawn(arrow, move):
        ends = tuple(None if end is None else move[end] for end in (arrow.source, arrow.target))
        one_way = arrow.directed and ends[0] != ends[1]
        return ends if one_way else frozenset(ends), arrow.labels

    count, named = len(shape.labels), [arrow for arrow in shape.arrows if arrow.name]
    same = range(count)
    groups = ([arrow for arrow in shape.arrows if not arrow.name], shape.negations)
    return [
        move + tuple(count + image for image in images)
        for move in permutations(same)
        if all(shape.labels[vertex] == shape.labels[move[vertex]] for vertex in same)
        and all({drawn(arrow, move) for arrow in group} == {drawn(arrow, same) for arrow in group} for group in groups)
        for images in permutations(range(len(named)))
        if all(drawn(arrow, move) == drawn(named[image], same) for arrow, image in zip(named, images))
    ]


def occurrence(row, moves):
    return min(tuple(row[place] for place in move) for move in moves)


def expected_rows(data, shape, mode, keep=None, is_new=None):
    rows = Counter(brute_force(data, shape, mode, keep))
    if is_new:
        rows -= Counter(brute_force(replace(data, edges=[e for e in data.edges if not is_new(e)]), shape, mode, keep))
    return list(rows.elements())
