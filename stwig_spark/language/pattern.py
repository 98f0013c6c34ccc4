"""`Pattern`, the public face of a pattern: how one is made of text, a file or NetworkX, and how it is shown."""

from __future__ import annotations

import os
import re
from itertools import count
from typing import Any

from stwig_spark import limits
from stwig_spark.display import draw
from stwig_spark.errors import PatternError
from stwig_spark.language.elements import Edge, PatternGraph, Vertex
from stwig_spark.language.labels import Labels
from stwig_spark.language.pattern_reader import parse_pattern
from stwig_spark.language.pattern_text import pattern_sketch, pattern_text
from stwig_spark.language.tokens import error_at
from stwig_spark.text import read_small_text


def read_pattern(path: str | os.PathLike[str], spark: Any = None) -> PatternGraph:
    text = read_small_text(path, limits.PATTERN_CHARACTERS, PatternError, spark)
    first = next((line for line in map(str.strip, text.split("\n")) if line and line[0] not in "#%"), "")
    try:
        return parse_graph_query(text) if re.match(r"[tv](\s|$)", first) else parse_pattern(text)
    except PatternError as error:
        raise PatternError(f"{path}: {error}") from None


def parse_graph_query(text: str) -> PatternGraph:
    """A `t` line, `v ID LABEL [DEGREE]` lines and `e U V [LABEL]` lines; a missing edge label is 0."""
    numbers: dict[str, int] = {}
    vertices: list[Vertex] = []
    edges: list[Edge] = []
    for line in re.finditer(r"[^\n]+", text):
        kind, *fields = line[0].split() or ["#"]
        if kind == "t" or kind[0] in "#%":
            continue
        if kind not in ("v", "e") or len(fields) not in (2, 3):
            raise error_at(text, line.start(), "expected 'v ID LABEL [DEGREE]' or 'e U V [LABEL]'")
        if kind == "v":
            if fields[0] in numbers:
                raise error_at(text, line.start(), f"vertex {fields[0]!r} is declared twice")
            numbers[fields[0]] = len(vertices)
            vertices.append(Vertex(f"v{fields[0]}", (fields[1],)))
        elif fields[0] in numbers and fields[1] in numbers:
            edges.append(Edge(numbers[fields[0]], numbers[fields[1]], False, (*fields, "0")[2:3]))
        else:
            raise error_at(text, line.start(), "expected a 'v' line for each end before this edge")
    return PatternGraph(tuple(vertices), tuple(edges), (), tuple(f"v{name}" for name in numbers), True)


def _labels(value: Any) -> Labels:
    if value is None:
        return None
    choices = value if isinstance(value, list | tuple | set | frozenset) else [value]
    return tuple(sorted({str(choice) for choice in choices})) or None


def convert_networkx(graph: Any, label: str) -> PatternGraph:
    import networkx

    if not isinstance(graph, networkx.Graph):
        raise PatternError(f"from_networkx takes a NetworkX graph, not {type(graph).__name__}")
    numbers = {node: number for number, node in enumerate(graph)}
    names = tuple(str(node) for node in graph)
    if len(set(names)) < len(names) or "" in names:
        raise PatternError("the nodes name the columns, so as text they must be distinct and not empty")
    vertices = tuple(Vertex(str(node), _labels(value)) for node, value in graph.nodes(data=label))
    # An edge binds a row of its own only if it has a name. These are not among the columns.
    hidden = (name for number in count(1) if (name := f"_{number}") not in names)
    edges = tuple(
        Edge(
            numbers[u],
            numbers[v],
            graph.is_directed(),
            _labels(edge_label),
            next(hidden) if graph.number_of_edges(u, v) > 1 else None,
        )
        for u, v, edge_label in graph.edges(data=label)
    )
    return PatternGraph(vertices, edges, (), names)


class Pattern(PatternGraph):
    """A small graph to look for. Make one with `parse`, `read` or `from_networkx`; `str` gives its text."""

    @staticmethod
    def parse(text: str) -> Pattern:
        """The pattern that `text` describes, such as `(a:Account)-[:PAID]->(b)`. Raises `PatternError`."""
        if not isinstance(text, str):
            raise PatternError(f"a pattern is text or a Pattern, not {type(text).__name__}")
        return Pattern(**vars(parse_pattern(text)))

    @staticmethod
    def read(path: str | os.PathLike[str], spark: Any = None) -> Pattern:
        """The pattern in a file: pattern text, or a `.graph` query, whose vertex N is named `vN`.

        A path with a scheme, such as `s3a://`, is read through `spark`, or else the active session.
        """
        return Pattern(**vars(read_pattern(path, spark)))

    @staticmethod
    def from_networkx(graph: Any, label: str = "label") -> Pattern:
        """A NetworkX graph as a pattern. Its nodes give the names, and the attribute `label` the labels.

        A multigraph's k parallel edges need k distinct edges, and add no columns or rows.
        """
        return Pattern(**vars(convert_networkx(graph, label)))

    def __str__(self) -> str:
        return pattern_text(self)

    def __repr__(self) -> str:
        return f"Pattern.parse({str(self)!r})"

    def _repr_html_(self) -> str:
        return draw(pattern_sketch(self))
