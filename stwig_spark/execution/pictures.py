"""A few of a pattern's matches, drawn on their vertices for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from stwig_spark.display import Arc, Node, Sketch, draw
from stwig_spark.language.elements import Edge, Group
from stwig_spark.language.labels import caption_of
from stwig_spark.language.lengths import as_groups, obstacle_to_expanding
from stwig_spark.language.pattern import Pattern
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.physical.slices import MOST_EDGES
from stwig_spark.planner.possible_tables import with_tables
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.vertex_names import SEPARATOR
from stwig_spark.text import printable

_STEPS_AT_EACH_END = 6  # of a long path, whose middle is left out


@dataclass(frozen=True, repr=False)
class Drawing:
    """Matches drawn on their vertices, each in its own colour. `svg` is the picture."""

    svg: str
    description: str

    def __repr__(self) -> str:
        return self.description

    def _repr_html_(self) -> str:
        return self.svg


def with_named_steps(pattern: Pattern, strategy: str) -> Pattern:
    """Its rows then have all the vertices along its paths. Where only a path search could, the arrow is dashed."""
    is_large = len(pattern.vertices) + len(pattern.arrows) > MOST_EDGES
    if not obstacle_to_expanding(pattern) and (is_large or strategy not in PATH_STRATEGIES):
        return pattern
    grouped = as_groups(pattern)
    inner = {at: f"#{at}" for group in grouped.groups for at in group.vertices if not grouped.vertices[at].name}
    vertices = tuple(replace(vertex, name=inner.get(at, vertex.name)) for at, vertex in enumerate(grouped.vertices))
    return Pattern(**vars(replace(grouped, vertices=vertices, columns=(*pattern.columns, *inner.values()))))


class _Canvas:
    """A vertex that several matches share is drawn once."""

    def __init__(self, schema: GraphSchema, pattern: Pattern) -> None:
        self._schema, self._pattern = schema, with_tables(pattern, schema)
        self._numbers: dict[Any, int] = {}
        self.nodes: list[Node] = []
        self.arcs: dict[Any, Arc] = {}

    def _described(self, vertex: int, found: Any) -> tuple[Any, Any, Any]:
        """What tells it from the others, its id, and its label."""
        schema = self._schema
        if not schema.is_declared:
            label = None if schema.vertex_label is None else found[schema.vertex_label]
            return [found[column] for column in schema.identity], found[schema.id], label
        first, *others = schema.tables(Side.VERTEX, self._pattern.vertices[vertex].tables)
        label, id = found if others else (first.tag, SEPARATOR.join(map(str, found)) if first.key[1:] else found)
        return (label, str(id)), id, label

    def _place(self, vertex: int, found: Any, colour: int) -> int:
        identity, id, label = (None, None, None) if found is None else self._described(vertex, found)
        key = (colour, vertex, None) if id is None else repr(identity)
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(
                Node("" if id is None else str(id), "" if label is None else str(label), colour, faint=id is None)
            )
        return self._numbers[key]

    def _join(self, edge: Edge, ends: Sequence[int], colour: int, left_out: str = "") -> None:
        (source, target), caption = ends, left_out or caption_of(edge.labels)
        arc = Arc(source, target, edge.directed, caption, bool(edge.hops or left_out), colour)
        self.arcs.setdefault((source, target, caption), arc)

    def add(self, row: Any, colour: int) -> None:
        pattern, repeated = self._pattern, self._pattern.repeated_elements
        found = {at: row[vertex.name] if vertex.name else None for at, vertex in enumerate(pattern.vertices)}
        for group in pattern.groups:
            for end, inner, step in ((group.left, group.vertices[0], 0), (group.right, group.vertices[-1], -1)):
                if steps := found[inner]:
                    found[end] = steps[step]
        places = {at: self._place(at, bound, colour) for at, bound in found.items() if at not in repeated}
        for edge in pattern.edges:
            if edge.source not in repeated:
                self._join(edge, (places[edge.source], places[edge.target]), colour)
        for group in pattern.groups:
            self._add_path(group, found, colour)

    def _add_path(self, group: Group, found: dict[int, Any], colour: int) -> None:
        edges, starts = [self._pattern.edges[at] for at in group.edges], found[group.vertices[0]]
        left_out = range(_STEPS_AT_EACH_END, len(starts) - _STEPS_AT_EACH_END)
        for step in (step for step in range(len(starts)) if step not in left_out):
            for edge in edges:
                self._join(
                    edge, [self._place(end, found[end][step], colour) for end in (edge.source, edge.target)], colour
                )
        if left_out:
            ends = [self._place(group.vertices[0], starts[step], colour) for step in (left_out.start, left_out.stop)]
            self._join(edges[0], ends[:: -1 if edges[0].written_backwards else 1], colour, f"{len(left_out):,} more")


def draw_matches(schema: GraphSchema, pattern: Pattern, rows: Sequence[Any], text: str) -> Drawing:
    """`rows` have attributes, unless the graph is a declared one."""
    canvas = _Canvas(schema, pattern)
    for colour, row in enumerate(rows):
        canvas.add(row, colour)
    svg = draw(Sketch(tuple(canvas.nodes), tuple(canvas.arcs.values()))) if canvas.nodes else "<p>No matches.</p>"
    return Drawing(svg, printable(f"<Drawing of {len(rows)} matches of {text}>"))
