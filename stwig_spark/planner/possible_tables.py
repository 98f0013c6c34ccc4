"""The tables that each element of a pattern can be in, by its labels and by those of its neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from stwig_spark.errors import PatternError, listing, nearest
from stwig_spark.language.elements import Edge, Group, Negation, PatternGraph, Vertex
from stwig_spark.language.labels import Labels, caption_of, mentioned, required
from stwig_spark.language.lengths import as_groups
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema

Numbers = frozenset[int]


class Way(NamedTuple):
    """A table of edges, with the tables that it gives a pattern edge's source and target."""

    table: int
    source: int
    target: int
    is_backward: bool


def tables_with(schema: GraphSchema, side: Side, labels: Labels) -> Numbers:
    return frozenset(
        number
        for number, table in enumerate(schema.tables(side))
        if labels is None or any(set(required(choice)) <= set(table.labels) for choice in labels)
    )


def _allowed(schema: GraphSchema, element: Vertex | Edge | Negation) -> Numbers:
    found = tables_with(schema, Side.VERTEX if isinstance(element, Vertex) else Side.EDGE, element.labels)
    return found if element.tables is None else found & element.tables


def require_declared(schema: GraphSchema, side: Side, labels: Labels) -> None:
    declared = {of: {label for table in schema.tables(of) for label in table.labels} for of in Side}
    for label in sorted(mentioned(labels) - declared[side]):
        other = next((f", and it is a label of {of}" for of in Side if label in declared[of]), "")
        near = listing(nearest(label, sorted(declared[side])))
        raise PatternError(f"no table of {side} has the label {label!r}; the nearest are {near}{other}")
    if not tables_with(schema, side, labels) and labels:
        raise PatternError(f"no table of {side} has all of {caption_of(labels)}")


class PossibleTables:
    """Arc consistency: a table is struck out while some neighbour has none that goes with it."""

    def __init__(self, pattern: PatternGraph, schema: GraphSchema) -> None:
        self._schema, self._written, self._pattern = schema, pattern, as_groups(pattern)
        self.of_vertices = [_allowed(schema, vertex) for vertex in self._pattern.vertices]
        lost = [vertex for at, vertex in enumerate(pattern.vertices) if not self.of_vertices[at]]
        # Why it can have no match.
        self.obstacle = f"an earlier clause has given this {caption_of(lost[0].labels)} other labels" if lost else None
        before = None
        while before != self.of_vertices:
            before = list(self.of_vertices)
            for edge in self._pattern.edges:
                self._follow(edge)
            for group in self._pattern.groups:
                self._join(group)
        for negation in pattern.negations:
            self.obstacle = self.obstacle or (None if any(self.ways(negation)) else self._nearest_form(negation))

    def of_vertex(self, vertex: int | Vertex) -> Numbers:
        return self.of_vertices[vertex] if isinstance(vertex, int) else _allowed(self._schema, vertex)

    def ways(self, edge: Edge | Negation) -> Iterator[Way]:
        sources, targets, schema = self.of_vertex(edge.source), self.of_vertex(edge.target), self._schema
        is_loop = isinstance(edge.source, int) and edge.source == edge.target
        for number in sorted(_allowed(schema, edge)):
            ends = [end.table for end in schema.edge_tables[number].ends]
            for is_backward in (False,) if edge.directed and schema.directed else (False, True):
                source, target = reversed(ends) if is_backward else ends
                if source in sources and target in targets and (source == target or not is_loop):
                    yield Way(number, source, target, is_backward)

    def _may_be_absent(self, vertex: int) -> bool:
        group = self._pattern.repeated_elements.get(vertex)
        return group is not None and not group.repeats[0]

    def _narrow(self, vertex: int, tables: Numbers, edge: Edge) -> None:
        if self.of_vertices[vertex] and not self.of_vertices[vertex] & tables and not self._may_be_absent(vertex):
            self.obstacle = self.obstacle or self._nearest_form(edge)
        self.of_vertices[vertex] &= tables

    def _follow(self, edge: Edge) -> None:
        ways = list(self.ways(edge))
        self._narrow(edge.source, frozenset(way.source for way in ways), edge)
        self._narrow(edge.target, frozenset(way.target for way in ways), edge)

    def _join(self, group: Group) -> None:
        """A repetition begins at the group's left end or where the one before has ended, and likewise at the right."""
        (least, most), tables, edge = group.repeats, self.of_vertices, self._pattern.edges[group.edges[0]]
        sides = [(group.left, group.vertices[0]), (group.right, group.vertices[-1])]
        for (outer, inner), (far_outer, far_inner) in (sides, sides[::-1]):
            self._narrow(outer, tables[inner] if least else tables[inner] | tables[far_outer], edge)
            self._narrow(inner, tables[outer] if most == 1 else tables[outer] | tables[far_inner], edge)
        if least > 1 and tables[group.vertices[0]].isdisjoint(tables[group.vertices[-1]]):
            self.obstacle = self.obstacle or f"{self._nearest_form(edge)}, and that cannot follow itself"
            tables[group.left] = frozenset()

    def _nearest_form(self, edge: Edge | Negation) -> str:
        schema, outer = self._schema, dict[int, int]()
        for group in self._pattern.groups:
            outer |= {group.vertices[0]: group.left, group.vertices[-1]: group.right}
        ends = [
            self.of_vertex(outer.get(end, end) if isinstance(end, int) else end) for end in (edge.source, edge.target)
        ]

        def form(sources: Numbers, label: str, targets: Numbers, head: str = ">") -> str:
            source, target = (
                "|".join(table.tag for table in schema.tables(Side.VERTEX, end)) for end in (sources, targets)
            )
            return f"(:{source})-[{':' if label else ''}{label}]-{head}(:{target})"

        def likeness(number: int) -> float:
            its = [end.table for end in schema.edge_tables[number].ends]
            fits = max(sum(table in end for table, end in zip(its[::way], ends)) + way / 4 for way in (1, -1))
            return fits + 2 if number in _allowed(schema, edge) else fits

        asked = form(ends[0], caption_of(edge.labels), ends[1], ">" if edge.directed else "")
        if not schema.edge_tables:
            return f"the graph has no table of edges for {asked}"
        best = schema.edge_tables[max(range(len(schema.edge_tables)), key=likeness)]
        source, target = (frozenset([end.table]) for end in best.ends)
        return f"no table allows {asked}; the nearest is {form(source, best.labels[0], target)}"

    def _typed(self, element: Any, found: Numbers) -> Any:
        """In a path that can only be empty, its labels alone say what it has."""
        return replace(element, tables=found or _allowed(self._schema, element))

    def pattern(self) -> PatternGraph:
        """As it was written, with each element's `tables`."""
        written = self._written

        def arrow(given: Edge | Negation, grouped: Edge | Negation) -> Any:
            return self._typed(given, frozenset(way.table for way in self.ways(grouped)))

        return replace(
            written,
            vertices=tuple(map(self._typed, written.vertices, self.of_vertices)),
            edges=tuple(map(arrow, written.edges, self._pattern.edges)),
            negations=tuple(map(arrow, written.negations, written.negations)),
        )


def with_tables(pattern: PatternGraph, schema: GraphSchema) -> PatternGraph:
    """Refuses what the graph's tables cannot hold.

    >>> from stwig_spark import Pattern
    >>> from tests.support.plans import BANK
    >>> with_tables(Pattern.parse("(a)-[:PAID]->()<-[:HOLDS]-(c)"), BANK).vertices[2].tables
    frozenset({0})
    """
    if not schema.knows_tables:
        return pattern
    free = (end for no in pattern.negations for end in (no.source, no.target) if isinstance(end, Vertex))
    for side, elements in ((Side.VERTEX, (*pattern.vertices, *free)), (Side.EDGE, pattern.arrows)):
        for element in elements:
            require_declared(schema, side, element.labels)
    found = PossibleTables(pattern, schema)
    if found.obstacle:
        raise PatternError(found.obstacle)
    return found.pattern()
