"""What identifies a match. A pattern is asked with a name for all that it binds, and its rows become *records*.

A record has the match's id, its row as the user gets it, the hashes of what it rests on, and its earliest time.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyspark.sql import types as t

from stwig_spark.cypher import tree
from stwig_spark.cypher.declaring import elements_of, name_of, named
from stwig_spark.pattern.elements import ALL_SHORTEST, Edge, Negation, PatternGraph, Vertex
from stwig_spark.pattern.expansion import as_groups
from stwig_spark.pattern.model import Pattern
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.store.rows import RowLog
from stwig_spark.tables.hashing import hash_of_texts, text_sql, time_sql
from stwig_spark.text import backticked

ROW, VERTICES, EDGES, OLDEST = "row", "vertices", "edges", "oldest"
_HIDDEN = "_stwig_bound"


class Bound(NamedTuple):
    """A column of a result that has vertices or edges."""

    name: str
    of_vertex: bool


def with_all_names(pattern: Pattern, mode: str, unique: bool) -> tuple[Pattern, list[Bound]]:
    """The same rows, with more columns. A named path shows its vertices by its edges' ends."""
    graph: PatternGraph = pattern
    if pattern.selector and pattern.selector.kind != ALL_SHORTEST:
        vertices, edges = list(dict.fromkeys(pattern.selector.ends)), []
    else:
        if any(edge.hops and (unique or not (edge.name or mode == "trail")) for edge in pattern.edges):
            graph = as_groups(pattern)
        vertices = list(range(len(graph.vertices)))
        edges = [at for at, edge in enumerate(graph.edges) if edge.name or mode == "trail"]

    def with_names(elements: Sequence[Any], chosen: list[int], kind: str) -> tuple[Any, ...]:
        return tuple(
            replace(own, name=f"{_HIDDEN}_{kind}{at}") if at in chosen and not own.name else own
            for at, own in enumerate(elements)
        )

    graph = replace(
        graph, vertices=with_names(graph.vertices, vertices, "v"), edges=with_names(graph.edges, edges, "e")
    )
    bound = [Bound(graph.vertices[at].name or "", True) for at in vertices]
    bound += [Bound(graph.edges[at].name or "", False) for at in edges]
    columns = tuple(dict.fromkeys((*pattern.columns, *(own.name for own in bound))))
    return Pattern(**vars(replace(graph, columns=columns))), bound


def _variables(clause: tree.MatchClause) -> Iterator[tuple[tree.NodePattern, bool]]:
    for path in clause.paths:
        ends = [(path.chain.nodes[0], False), (path.chain.nodes[-1], False)]
        yield from ends if path.selector and path.selector != ALL_SHORTEST else elements_of(path.chain)


def returning_all(query: tree.Query, id: str) -> tuple[tree.Query, list[Bound]]:
    """The same for one `MATCH ... RETURN`. `id` is the vertices' column."""
    clause, returned = query.parts[0]
    assert isinstance(clause, tree.MatchClause) and isinstance(returned, tree.Projection)
    clause, items, bound = named(clause), [], []
    for element, repeats in {name_of(own): (own, repeats) for own, repeats in _variables(clause)}.values():
        assert element.variable
        of_vertex = not isinstance(element, tree.EdgePattern)
        value = tree.Property(element.span, element.variable, id) if of_vertex and not repeats else element.variable
        bound.append(Bound(f"{_HIDDEN}_{len(bound)}", of_vertex))
        items.append(tree.Item(element.span, value, bound[-1].name))
    returned = replace(returned, items=(*returned.items, *items), order=())
    return replace(query, parts=((clause, returned),)), bound


def _joined(lists: Sequence[str], kind: str = "string") -> str:
    return f"concat({', '.join(lists)})" if lists else f"CAST(array() AS array<{kind}>)"


def _pair(one: str, other: str) -> str:
    """As `pairs_of` has it."""
    return f"(shiftright(least({one}, {other}), 1) ^ greatest({one}, {other}))"


@dataclass(frozen=True)
class Records:
    """SQL over a result. Each name stands for an array, of one element unless it repeats."""

    columns: t.StructType
    bound: Sequence[Bound]
    edges: RowLog
    id: str  # the vertices' column

    def _each(self, name: str, text: Any) -> str:
        """`text` gives the SQL for one element from the SQL for that element and its type."""
        kind = self.columns[name].dataType
        if isinstance(kind, t.ArrayType):
            return f"transform({backticked(name)}, _stwig_one -> {text('_stwig_one', kind.elementType)})"
        return f"array({text(backticked(name), kind)})"

    @staticmethod
    def _texts(row: str, kind: t.StructType, names: Sequence[str]) -> list[str]:
        return [text_sql(f"{row}.{backticked(name)}", kind[name].dataType) for name in names]

    def ids(self, name: str) -> str:
        def text(vertex: str, kind: t.DataType) -> str:
            return self._texts(vertex, kind, [self.id])[0] if isinstance(kind, t.StructType) else text_sql(vertex, kind)

        return self._each(name, text)

    def keys(self, name: str) -> str:
        return self._each(name, lambda *edge: f"to_json(array({', '.join(self._texts(*edge, self.edges.stored.key))}))")

    def _ends(self, name: str) -> str:
        return self._each(
            name, lambda *edge: f"sort_array(array({', '.join(self._texts(*edge, self.edges.stored.ends))}))"
        )

    def _names(self, of_vertex: bool) -> list[str]:
        return [own.name for own in self.bound if own.of_vertex == of_vertex]

    def _identity(self) -> str:
        paths = [name for name in self._names(False) if isinstance(self.columns[name].dataType, t.ArrayType)]
        lists = [*map(self.ids, self._names(True)), *map(self.keys, self._names(False))]
        return f"array({', '.join([*lists, *(f'flatten({self._ends(name)})' for name in paths)])})"

    def _occurrence(self, pattern: PatternGraph) -> str:
        """The pattern's image, as a set of facts. Two rows have the same just if a symmetry makes one of the other."""
        colours: dict[Hashable, int] = {}

        def fact(colour: Hashable, *values: str) -> str:
            return f"to_json(array('{colours.setdefault(colour, len(colours))}', {', '.join(values)}))"

        def facts(vertex: int, colour: Hashable, *values: str) -> str:
            """One for each repetition."""
            return f"transform({self.ids(pattern.vertices[vertex].name or '')}, (_stwig_id, _stwig_at) -> {fact(colour, *values)})"

        def arrow(own: Edge | Negation) -> str:
            name = getattr(own, "name", None)
            colour = (type(own), own.labels, None if name else frozenset(own.properties))
            if isinstance(own.source, Vertex) or isinstance(own.target, Vertex):
                near, far = (own.target, own.source) if isinstance(own.source, Vertex) else (own.source, own.target)
                assert isinstance(near, int) and isinstance(far, Vertex)
                return facts(near, (colour, far.labels, own.directed and (near is own.source,)), "_stwig_id")
            far_id, is_one_way = (
                f"get({self.ids(pattern.vertices[own.target].name or '')}, _stwig_at)",
                own.directed and own.source != own.target,
            )
            ends = (
                ("_stwig_id", far_id)
                if is_one_way
                else (f"least(_stwig_id, {far_id})", f"greatest(_stwig_id, {far_id})")
            )
            return facts(
                own.source, (colour, is_one_way), *ends, *([f"get({self.keys(name)}, _stwig_at)"] if name else [])
            )

        # Where two of the pattern's vertices are one, it may have only the labels that both allow.
        labels = sorted({label for own in pattern.vertices for label in own.labels or ()})
        found = [
            facts(at, colour, "_stwig_id")
            for at, own in enumerate(pattern.vertices)
            for colour in (
                "vertex",
                *(("not", it) for it in ([None, *labels] if own.labels else ()) if it not in (own.labels or ())),
            )
        ]
        found += [arrow(own) for own in pattern.arrows if int in (type(own.source), type(own.target))]
        lengths = [
            f"array(CAST(size({backticked(pattern.vertices[own.vertices[0]].name or '')}) AS STRING))"
            for own in pattern.groups
        ]
        return f"array({_joined(lengths)}, sort_array(array_distinct({_joined(found)})))"

    def of(self, rows: Any, occurrence_of: PatternGraph | None, has_pairs: bool, ages: bool) -> Any:
        """A record that `ages` leaves its log with its earliest edge. With `has_pairs`, any edge among its vertices
        may matter to it."""
        identity, stored = self._occurrence(occurrence_of) if occurrence_of else self._identity(), self.edges.stored
        ids = _joined(
            [*map(self.ids, self._names(True)), *(f"flatten({self._ends(name)})" for name in self._names(False))]
        )
        keys = [
            self._each(name, lambda *edge: hash_of_texts(self._texts(*edge, stored.key), True))
            for name in self._names(False)
        ]
        oldest = "CAST(NULL AS BIGINT)"
        if ages and (time := stored.time):
            times = [
                self._each(name, lambda edge, kind: time_sql(f"{edge}.{backticked(time)}", kind[time].dataType))
                for name in self._names(False)
            ]
            oldest = f"array_min({_joined(times, 'bigint')})"
        shown = ", ".join(backticked(name) for name in self.columns.names if not name.startswith(_HIDDEN))
        rows = rows.selectExpr(
            f"substring(sha2(to_json({identity}), 256), 1, 32) AS {MATCH_ID}",
            f"struct({shown}) AS `{ROW}`",
            f"array_distinct(transform({ids}, _stwig_id -> {hash_of_texts(['_stwig_id'])})) AS {VERTICES}",
            f"{_joined(keys, 'bigint')} AS {EDGES}",
            f"{oldest} AS {OLDEST}",
        )
        if not has_pairs:
            return rows
        pairs = f"flatten(transform({VERTICES}, one -> transform({VERTICES}, other -> {_pair('one', 'other')})))"
        return rows.selectExpr(MATCH_ID, f"`{ROW}`", VERTICES, f"array_union({EDGES}, {pairs}) AS {EDGES}", OLDEST)
