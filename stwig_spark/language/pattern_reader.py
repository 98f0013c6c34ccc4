"""From a pattern's text to the pattern, with the checks that its grammar cannot make."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

from lark import Token, Tree

from stwig_spark.errors import PatternError, listing
from stwig_spark.language.elements import Edge, Group, Negation, PatternGraph, Properties, Repeats, Selector, Vertex
from stwig_spark.language.grammar import GRAMMAR
from stwig_spark.language.labels import Labels, both, either, single
from stwig_spark.language.steps import step_references, without_comments
from stwig_spark.language.syntax import error_at, parse_tree
from stwig_spark.text import unbackticked

_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}


def _word(token: Token) -> str:
    return unbackticked(str(token))


def _labels(tree: Tree[Any] | None) -> Labels:
    return tuple(sorted({_word(token) for token in tree.children})) if tree else None


def _vertex_labels(tree: Tree[Any] | None) -> Labels:
    mentions = tree.children if tree else ()
    return reduce(both, (either(tuple(map(_word, own.children)) for own in one.children) for one in mentions), None)


def _value(kind: Token | None, token: Token) -> Any:
    value: Any
    if token.type == "STRING":
        quote = token[0]
        value = re.sub(
            rf"\\(.)|{quote}{quote}",
            lambda found: quote if found[1] is None else _ESCAPES.get(found[1], found[1]),
            token[1:-1],
            flags=re.S,
        )
    elif token.type == "CONSTANT":
        value = token.lower() == "true"
    elif "e" in token.lower():
        value = float(token)
    else:
        value = Decimal(token) if "." in token or abs(int(token)) >= 1 << 63 else int(token)
    if kind is None:
        return value
    return (datetime.date if kind.lower() == "date" else datetime.datetime).fromisoformat(str(value))


def _names_in(tree: Tree[Any]) -> list[str]:
    tokens = (node.children[0] for node in tree.iter_subtrees_topdown() if node.data in ("vertex", "detail"))
    return [_word(token) for token in tokens if token]


def _length_of(tree: Tree[Any]) -> Tree[Any] | None:
    """An edge's or a group's, in either spelling."""
    detail = tree.children[1] if tree.data == "edge" else None
    return None if tree.data == "vertex" else tree.children[-1] or (detail and detail.children[2])


def _repeats(tree: Tree[Any]) -> Repeats:
    if tree.data == "hops":
        low, dots, high = tree.children
        high = high if dots else low
        return int(low or 1), high and int(high)
    (token,) = tree.children
    low, comma, high = {"+": "1,", "*": "0,"}.get(token, re.sub(r"[{}\s]", "", token)).partition(",")
    high = high if comma else low
    return int(low or 0), int(high) if high else None


def _can_be_empty(tree: Tree[Any]) -> bool:
    """Whether a vertex, an edge or a group can match without any edge."""
    length = _length_of(tree)
    if length is not None and _repeats(length)[0] == 0:
        return True
    return tree.data == "vertex" or (tree.data == "group" and all(map(_can_be_empty, tree.children[0].children)))


class _Reader:
    """Turns the parse tree into a pattern, numbering vertices as they first appear."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.vertices: list[Vertex] = []
        self.edges: list[Edge] = []
        self.groups: list[Group] = []
        self.numbers: dict[str, int] = {}
        self.edge_names: set[str] = set()
        self.repeated: set[str] = set()  # the names inside groups
        self.unbounded_at: tuple[str, int] | None = None
        self.label_conflict: str | None = None

    def fail(self, tree: Tree[Any], problem: str) -> PatternError:
        return error_at(self.text, tree.meta.start_pos, problem)

    def properties(self, tree: Tree[Any] | None) -> Properties:
        found = []
        for item in tree.children if tree else ():
            name, kind, token = item.children
            try:
                found.append((_word(name), _value(kind, token)))
            except ValueError:
                raise self.fail(item, f"expected a {kind.lower()} in ISO form, year first") from None
        return tuple(found)

    def where(self, tree: Tree[Any] | None, repeated: Sequence[str] | None = None) -> str | None:
        """`repeated` has the names of the step that it is a condition on, if it is one."""
        if tree is None:
            return None
        start = tree.children[0].end_pos
        sql = without_comments(self.text[start : tree.meta.end_pos])
        for reference in step_references(sql):
            if repeated is None:
                raise reference.misplaced(self.text, start)
            if reference.name.casefold() not in map(str.casefold, repeated):
                problem = f"{reference.step}() takes a name that repeats here, and those are {listing(repeated)}"
                raise error_at(self.text, start + reference.start, problem)
        if not sql.strip():
            raise self.fail(tree, "expected a condition after WHERE")
        return sql.strip()

    def vertex(self, tree: Tree[Any], repeated: Sequence[str] | None = None) -> Vertex:
        name, labels, properties, where = tree.children
        vertex = Vertex(
            name and _word(name), _vertex_labels(labels), self.properties(properties), self.where(where, repeated)
        )
        if vertex.name in self.edge_names:
            raise self.fail(tree, f"{vertex.name!r} names both a vertex and an edge")
        return vertex

    def add(self, vertex: Vertex) -> int:
        if vertex.name is not None:
            self.numbers[vertex.name] = len(self.vertices)
        self.vertices.append(vertex)
        return len(self.vertices) - 1

    def bind(self, tree: Tree[Any], repeated: Sequence[str] | None = None) -> int:
        vertex = self.vertex(tree, repeated)
        if vertex.name is None or vertex.name not in self.numbers:
            return self.add(vertex)
        if repeated is not None or vertex.name in self.repeated:
            raise self.fail(tree, f"{vertex.name!r} repeats in a group, so it can name no other vertex")
        number = self.numbers[vertex.name]
        known = self.vertices[number]
        labels = both(known.labels, vertex.labels)
        if single(known.labels) and single(vertex.labels) and not single(labels):
            conflict = self.fail(tree, f"{vertex.name!r} has other labels earlier; for either, write :X|Y")
            self.label_conflict = self.label_conflict or str(conflict)
        where = f"({known.where}) AND ({vertex.where})" if known.where and vertex.where else known.where or vertex.where
        self.vertices[number] = Vertex(vertex.name, labels, known.properties + vertex.properties, where)
        return number

    def repeats(self, tree: Tree[Any]) -> Repeats:
        least, most = _repeats(tree)
        if most is not None and least > most:
            raise self.fail(tree, f"the lower bound {least} is above the upper bound {most}; the lower comes first")
        if most is None:
            self.unbounded_at = self.unbounded_at or (self.text, tree.meta.start_pos)
        return least, most

    def edge(self, tree: Tree[Any], left: int, right: int, repeated: Sequence[str] | None = None) -> Edge:
        tail, detail, head, quantifier = tree.children
        name, labels, hops, properties, where = detail.children if detail else (None,) * 5
        if tail == "<-" and head == "->":
            raise self.fail(tree, "an edge has one arrow; write -- for either way, or two edges for both")
        if hops and quantifier:
            raise self.fail(quantifier, "this edge has a length already")
        name, length = name and _word(name), hops or quantifier
        if name in self.numbers:
            raise self.fail(tree, f"{name!r} names both a vertex and an edge")
        if name in self.edge_names:
            raise self.fail(tree, f"{name!r} names two edges")
        if name:
            self.edge_names.add(name)
        if length:
            repeated = self.step_names(tree)
        source, target = (right, left) if tail == "<-" else (left, right)
        details = (_labels(labels), name, self.properties(properties), length and self.repeats(length))
        return Edge(source, target, tail != head, *details, tail == "<-", self.where(where, repeated))

    def step_names(self, tree: Tree[Any]) -> list[str]:
        """Of a repeated edge or group."""
        names, where = _names_in(tree), next(tree.find_data("where"), None)
        if where and not names:
            raise self.fail(where, "a condition on every step needs a name for the step, as in -[t*1..3 WHERE ...]->")
        return names

    def body(self, tree: Tree[Any]) -> tuple[tuple[int, ...], tuple[int, ...], Repeats, str | None]:
        """All of a group but its two ends."""
        chain, where, quantifier = tree.children
        repeats, names, items = self.repeats(quantifier), self.step_names(tree), chain.children
        if all(map(_can_be_empty, items)):
            if repeats[1] is None:
                raise self.fail(quantifier, "this group can be empty, so it cannot repeat without bound")
            if len(items) == 1 and items[0].data == "vertex":
                raise self.fail(tree, "a repeated group needs an edge")
        if inner := next(filter(None, map(_length_of, items)), None):
            raise self.fail(inner, "what repeats cannot be inside a repeated group")
        self.require_edges(items)
        vertices, first = [self.bind(vertex, names) for vertex in items[::2]], len(self.edges)
        self.edges += [self.edge(*own, names) for own in zip(items[1::2], vertices, vertices[1:])]
        self.repeated.update(names)
        return tuple(vertices), tuple(range(first, len(self.edges))), repeats, self.where(where, names)

    def require_edges(self, items: Sequence[Tree[Any]]) -> None:
        for before, item in pairwise(items):
            if before.data == item.data == "vertex":
                raise self.fail(item, "expected an edge or ',' between two vertices")

    def chain(self, tree: Tree[Any]) -> tuple[int, int]:
        """Gives its two ends. A group that has no vertex beside it gets an unnamed one."""
        self.require_edges(tree.children)
        items = list(reversed(tree.children))

        def next_vertex() -> int:
            return self.bind(items.pop()) if items and items[-1].data == "vertex" else self.add(Vertex())

        first = left = next_vertex()
        while items:
            item = items.pop()
            body = self.body(item) if item.data == "group" else None
            right = next_vertex()
            if body:
                self.groups.append(Group(left, right, *body))
            else:
                self.edges.append(self.edge(item, left, right))
            left = right
        return first, left

    def negation(self, part: Tree[Any]) -> Negation:
        items = part.children[1].children
        if [item.data for item in items] != ["vertex", "edge", "vertex"]:
            raise self.fail(part, "a negation is exactly one edge, as in !(a)-->(b)")
        if where := next(part.find_data("where"), None):
            raise self.fail(where, "a negation cannot have a WHERE; it can have labels and properties")
        left, middle, right = items
        edge = self.edge(middle, 0, 1)
        if edge.name or edge.hops:
            raise self.fail(middle, f"a negated edge cannot have a {'name' if edge.name else 'length'}")
        ends: list[int | Vertex] = []
        for tree in (left, right):
            vertex = self.vertex(tree)
            if vertex.name not in self.numbers and vertex.properties:
                raise self.fail(tree, "an end that only a negation mentions can have labels, but no properties")
            ends.append(self.bind(tree) if vertex.name in self.numbers else vertex)
        return Negation(ends[edge.source], ends[edge.target], edge.directed, edge.labels, edge.properties)


@lru_cache(maxsize=64)
def parse_pattern(text: str) -> PatternGraph:
    tree, reader, selector = parse_tree(GRAMMAR, text), _Reader(text), None
    negated = [part for part in tree.children if part.children[0] == "!"]
    for part in (part for part in tree.children if part.children[0] != "!"):
        prefix, chain = part.children
        if prefix and len(tree.children) > 1:
            raise reader.fail(
                part, "a path with a selector is the whole pattern, and no other part can stand beside it"
            )
        ends = reader.chain(chain)
        selector = prefix and Selector(" ".join(prefix.upper().split()), ends)
    negations = tuple(map(reader.negation, negated))
    names = dict.fromkeys(_names_in(tree))
    return PatternGraph(
        tuple(reader.vertices),
        tuple(reader.edges),
        negations,
        tuple(name for name in names if name in reader.numbers or name in reader.edge_names),
        groups=tuple(reader.groups),
        selector=selector,
        unbounded_at=reader.unbounded_at,
        label_conflict=reader.label_conflict,
    )
