"""GraphFrames' motif language, translated into patterns.

GraphFrames makes a join of each term, so every edge multiplies the rows, named or not. It applies a negation
with EXCEPT, which also drops the repeats among the rows made so far. An undirected edge is the union of its
two directions.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any, NamedTuple

from stwig_spark import limits
from stwig_spark.errors import PatternError, listing
from stwig_spark.language.elements import Edge, Negation, PatternGraph, Vertex
from stwig_spark.language.pattern_grammar import PatternParser
from stwig_spark.language.tokens import error_at, refuse_whole_query
from stwig_spark.language.tree import EdgePattern

_TOKEN = re.compile(r"(?P<gap>\s+)|(?P<name>[a-zA-Z0-9_]+)|(?P<sign>\.\.|[-*<>()\[\];!])")
_HIDDEN = "__tmpv"
DOUBLED_ENDS = "#ends"  # the column that has the keys of `Branch.doubled_ends`


class _Written(NamedTuple):
    """A term as it was written."""

    start: int
    negated: bool
    left: str
    right: str | None = None
    name: str = ""
    arrow: str = ""  # its heads: "<", ">", both or none
    length: str | None = None  # what follows the "*"
    length_start: int = 0


class _Parser(PatternParser):
    """It takes only as much of the grammar as GraphFrames does."""

    kinds, too_long = _TOKEN, "a motif may have {}"

    def expression(self) -> Any:
        raise self.fail("a motif has no conditions; filter its result")

    map = expression

    def term(self) -> _Written:
        start, negated, chain = self.peek().start, self.accept("!"), self.chain()
        names = [node.variable.name if node.variable else "" for node in chain.nodes]
        if not chain.links:
            return _Written(start, negated, names[0])
        edge, text = chain.links[0], self.text[slice(*chain.links[0].span)]
        if chain.links[1:] or not isinstance(edge, EdgePattern) or "[" not in text or text.endswith("*"):
            raise self.fail(
                "a motif's term is a vertex or one edge in brackets, as in (a)-[e]->(b); (b)-[]->(c)", start
            )
        length = "".join(self.text[slice(*edge.length_span)].split())[1:] if edge.repeats else None
        name, arrow = edge.variable.name if edge.variable else "", re.sub("[^<>]", "", text)
        return _Written(start, negated, names[0], names[1], name, arrow, length, edge.length_span[0])

    def terms(self) -> Iterator[_Written]:
        while self.peek().kind != "end":
            yield self.term()
            if self.peek().kind != "end":
                self.expect(";")


@dataclass(frozen=True)
class _Term:
    """An edge, or with `target=None` a lone vertex. An empty name is anonymous."""

    source: str
    target: str | None = None
    name: str = ""
    negated: bool = False
    directed: bool = True


@dataclass(frozen=True)
class Branch:
    """One pattern of the union that a motif stands for."""

    pattern: PatternGraph
    constants: tuple[tuple[str, str | int], ...]  # columns that say which branch a row is from
    directions: str  # tells this branch's rows from others' after the last negation
    later_elements: tuple[int, ...]  # those bound after the last negation
    # The ends, two by two, of each undirected edge that gives its row twice if it fits both ways, as a loop does.
    doubled_ends: tuple[int, ...] = ()


@dataclass(frozen=True)
class Motif:
    branches: tuple[Branch, ...]
    columns: tuple[str, ...]
    drops_repeats: bool

    @property
    def doubles(self) -> bool:
        return any(branch.doubled_ends for branch in self.branches)


def _path(source: str, target: str, name: str, length: int, negated: bool) -> list[_Term]:
    if not 0 < length < limits.PATTERN_VERTICES:
        raise PatternError(f"a path has from 1 to {limits.PATTERN_VERTICES - 1} edges, not {length}")
    prefix = f"_{source}{target}" if source or target else _HIDDEN
    vertices = [source, *(f"{prefix}{hop}" for hop in range(1, length)), target]
    return [
        _Term(near, far, name and f"_{name}{hop}", negated) for hop, (near, far) in enumerate(pairwise(vertices), 1)
    ]


def _terms(text: str, written: _Written) -> list[_Term]:
    start, negated, left, right, name, arrow, length, length_start = written
    if right is None:
        if negated or not left:
            raise error_at(text, start, "a lone vertex needs a name, and cannot be negated")
        return [_Term(left)]
    if negated and (name or arrow == "<>"):
        raise error_at(text, start, "a negated edge cannot be named or two-way")
    ways = {"<>": [(left, right), (right, left)], "<": [(right, left)]}.get(arrow, [(left, right)])
    if length is None:
        names = [name and f"{name}1", name and f"{name}2"] if arrow == "<>" else [name]
        return [_Term(*way, label, negated, bool(arrow)) for way, label in zip(ways, names)]
    if not (length.isdecimal() and arrow):
        problem = "a range of lengths, or an undirected path, needs both bounds and must be the whole motif"
        raise error_at(text, length_start, problem)
    return [term for way in ways for term in _path(*way, name, int(length), negated)]


def _check_names(terms: list[_Term]) -> None:
    vertices = {end for term in terms for end in (term.source, term.target)}
    edges = [term.name for term in terms if term.name]
    for name in edges:
        if name in vertices or edges.count(name) > 1:
            other = "a vertex" if name in vertices else "another edge"
            raise PatternError(f"{name!r} names both an edge and {other}")
    names = {name for name in (*vertices, *edges) if name}
    folded = Counter(map(str.casefold, names))
    if alike := sorted(name for name in names if folded[name.casefold()] > 1):
        raise PatternError(f"{listing(alike)} differ only in letter case, so Spark cannot tell their columns apart")
    if any(not (term.source or term.target or term.name) for term in terms):
        raise PatternError("a motif's edge needs a name or a named end: ()-[]->() is not allowed")


def _branch(terms: list[_Term], flipped: dict[int, bool]) -> Branch:
    last_negation = max((at for at, term in enumerate(terms) if term.negated), default=-1)
    names = dict.fromkeys(end for term in terms for end in (term.source, term.target) if end)
    numbers = {name: number for number, name in enumerate(names)}
    vertices = [Vertex(name) for name in names]
    edges, negations, later_vertices, later_edges, doubled_ends = [], [], [], [], []
    constants: tuple[tuple[str, str | int], ...] = ()
    directions = ""
    for at, term in enumerate(terms):
        if term.target is None:
            continue
        if term.negated:
            near, far = (numbers[end] if end else Vertex() for end in (term.source, term.target))
            negations.append(Negation(near, far, term.directed))
            continue
        ends = []
        for end in (term.source, term.target):
            ends.append(numbers[end] if end else len(vertices))
            vertices += [] if end else [Vertex()]
        is_either_way = not term.directed and at not in flipped
        doubled_ends += ends if is_either_way and at > last_negation else []
        if at in flipped:
            arrow = f"<-[{term.name}]-" if flipped[at] else f"-[{term.name}]->"
            text = f"({term.source}){arrow}({term.target})"
            constants = (("_pattern", text), ("_direction", "in" if flipped[at] else "out"))
            directions = (directions if at > last_negation else "") + ("<" if flipped[at] else ">")
            ends = ends[::-1] if flipped[at] else ends
        edges.append(
            Edge(ends[0], ends[1], not is_either_way, name=term.name or (f"#{at}" if at > last_negation else None))
        )
        if at > last_negation:
            later_vertices += ends
            later_edges.append(edges[-1].name)
    for number, name in enumerate((edge.name for edge in edges if edge.name), len(vertices)):
        numbers[name] = number
    columns = tuple(name for name in numbers if name[0] != "#")
    later = {*later_vertices, *(numbers[name] for name in later_edges if name)}
    fixed = PatternGraph(tuple(vertices), tuple(edges), tuple(negations), columns)
    return Branch(fixed, constants, directions, tuple(sorted(later)), tuple(doubled_ends))


def _motif(terms: list[_Term]) -> Motif:
    if len(terms) > limits.PATTERN_EDGES:
        raise PatternError(f"a motif may have {limits.PATTERN_EDGES:,} terms; this one has more")
    _check_names(terms)
    undirected = [at for at, term in enumerate(terms) if not term.directed and not term.negated]
    if 2 ** len(undirected) > limits.EXPANSIONS:
        raise PatternError(f"each undirected edge doubles a motif; the limit is {limits.EXPANSIONS} branches")
    columns: list[str | None] = []
    for at, term in enumerate(terms):
        columns += [term.source, term.name, term.target, *(("_pattern", "_direction") if at in undirected else ())]
    # Only the last one's direction shows, in the result and to the last negation. The others need no branches.
    last_negation = max((at for at, term in enumerate(terms) if term.negated), default=-1)
    shown = sorted({*undirected[-1:], *[at for at in undirected if at < last_negation][-1:]})
    return Motif(
        tuple(_branch(terms, dict(zip(shown, flips))) for flips in product((False, True), repeat=len(shown))),
        tuple(name for name in dict.fromkeys(columns) if name and not name.startswith(_HIDDEN)),
        any(term.negated for term in terms),
    )


def _paths_motif(text: str, written: _Written) -> Motif:
    """A motif that is one path of several lengths, or of either direction."""
    low, dots, high = (written.length or "").partition("..")
    if not low or (dots and not high):
        raise error_at(text, written.length_start, "the length is unbounded; give both bounds, as in *1..3")
    if int(low) > int(high or low):
        raise error_at(text, written.length_start, "the lower bound comes first")
    source, name, target = written.left, written.name, written.right or ""
    branches, columns = [], []
    for direction in ("out",) if written.arrow else ("out", "in"):
        for length in range(int(high or low), int(low) - 1, -1):
            ends = (source, target) if direction == "out" else (target, source)
            arrow = f"-[{name}*{length}]->" if direction == "out" else f"<-[{name}*{length}]-"
            constants = (("_hop", length), ("_pattern", f"({source}){arrow}({target})"), ("_direction", direction))
            fixed = _motif(_path(*ends, name, length, False))
            branches.append(replace(fixed.branches[0], constants=constants))
            columns += [*fixed.columns, "_hop", "_pattern", "_direction"]
    return Motif(tuple(branches), tuple(dict.fromkeys(columns)), False)


def parse_motif(text: str) -> Motif:
    if not isinstance(text, str):
        raise PatternError(f"a motif is text, not {type(text).__name__}")
    refuse_whole_query(text)
    if not (written := list(_Parser(text).terms())):
        return Motif((), (), False)
    first = written[0]
    has_branches = first.length is not None and (not first.arrow or (first.arrow == ">" and ".." in first.length))
    if has_branches and len(written) == 1 and not first.negated:
        return _paths_motif(text, first)
    terms: list[_Term] = []
    for term in written:
        terms += _terms(text, term) if len(terms) <= limits.PATTERN_EDGES else []
    return _motif(terms)
