"""From a pattern's rows to *records*.

A record has the match's id, its row as the user gets it, the hashes of what it rests on, and its earliest time.

Under `unique` a match is identified by the pattern's image, as a set of facts. Two rows have the same facts just if a
symmetry of the pattern makes one of the other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import types as t

from stwig_spark.language.elements import Edge, Negation, PatternGraph, Vertex
from stwig_spark.scan.config import MATCH_ID
from stwig_spark.scan.identity import HIDDEN, Bound
from stwig_spark.sides import Side
from stwig_spark.storage.manifest import StoredRows
from stwig_spark.storage.tables.hashing import hash_of_texts, text_sql, time_sql
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.vertex_names import columns_at, made_name_sql
from stwig_spark.text import backticked

_ID, _AT = "_stwig_id", "_stwig_at"
ROW, VERTICES, EDGES, OLDEST = "row", "vertices", "edges", "oldest"
# As `neighbourhoods._pairs` has it.
_PAIR = "shiftright(least(one, other), 1) ^ greatest(one, other)"
_PAIRS = f"flatten(transform({VERTICES}, one -> transform({VERTICES}, other -> {_PAIR})))"


def concatenated(arrays: Sequence[str], kind: str = "string") -> str:
    return f"concat({', '.join(arrays)})" if arrays else f"CAST(array() AS array<{kind}>)"


@dataclass
class Occurrence:
    """`ids` and `keys` give the SQL for the array that a vertex's or an edge's name stands for."""

    pattern: PatternGraph
    ids: Callable[[str], str]
    keys: Callable[[str], str]
    _colours: dict[object, int] = field(default_factory=dict, init=False)

    def _name(self, vertex: int) -> str:
        return self.pattern.vertices[vertex].name or ""

    def _facts(self, vertex: int, colour: object, *values: str) -> str:
        """One for each repetition of the vertex. Only facts of one colour can be the same."""
        number = self._colours.setdefault(colour, len(self._colours))
        fact = f"to_json(array('{number}', {', '.join(values)}))"
        return f"transform({self.ids(self._name(vertex))}, ({_ID}, {_AT}) -> {fact})"

    def _of_vertices(self) -> Iterator[str]:
        """Where two of the pattern's vertices are one, it may have only the labels that both allow."""
        labels = [None, *sorted({label for vertex in self.pattern.vertices for label in vertex.labels or ()}, key=str)]
        for at, node in enumerate(self.pattern.vertices):
            yield self._facts(at, "vertex", _ID)
            if node.labels:
                yield from (self._facts(at, ("not", label), _ID) for label in labels if label not in node.labels)

    def _of_arrow(self, arrow: Edge | Negation) -> str:
        name, source, target = getattr(arrow, "name", None), arrow.source, arrow.target
        colour = (type(arrow), arrow.labels, None if name else frozenset(arrow.properties))
        if isinstance(source, Vertex) or isinstance(target, Vertex):
            near, far = (target, source) if isinstance(source, Vertex) else (source, target)
            assert isinstance(near, int) and isinstance(far, Vertex)
            return self._facts(near, (colour, far.labels, arrow.directed and (near is source,)), _ID)
        far_id, is_one_way = f"get({self.ids(self._name(target))}, {_AT})", arrow.directed and source != target
        ends = [_ID, far_id] if is_one_way else [f"{end}({_ID}, {far_id})" for end in ("least", "greatest")]
        return self._facts(source, (colour, is_one_way), *ends, *([f"get({self.keys(name)}, {_AT})"] if name else []))

    @property
    def sql(self) -> str:
        arrows = (arrow for arrow in self.pattern.arrows if int in (type(arrow.source), type(arrow.target)))
        facts = [*self._of_vertices(), *map(self._of_arrow, arrows)]
        repeated = (backticked(self._name(group.vertices[0])) for group in self.pattern.groups)
        lengths = [f"array(CAST(size({name}) AS STRING))" for name in repeated]
        return f"array({concatenated(lengths)}, sort_array(array_distinct({concatenated(facts)})))"


def _texts(row: str, kind: t.StructType, names: Sequence[str]) -> list[str]:
    return [text_sql(f"{row}.{backticked(name)}", kind[name].dataType) for name in names]


@dataclass(frozen=True)
class Records:
    """SQL over a result. Each name stands for an array, of one element unless it repeats."""

    columns: t.StructType
    bound: Sequence[Bound]
    edges: StoredRows
    schema: GraphSchema

    def _column(self, name: str) -> str:
        return next(element.column for element in self.bound if element.variable == name)

    def _each(self, name: str, text: Callable[[str, Any], str]) -> str:
        """`text` gives the SQL for one element from the SQL for that element and its type."""
        name = self._column(name)
        kind = self.columns[name].dataType
        if isinstance(kind, t.ArrayType):
            return f"transform({backticked(name)}, _stwig_one -> {text('_stwig_one', kind.elementType)})"
        return f"array({text(backticked(name), kind)})"

    def _ids(self, name: str) -> str:
        def text(vertex: str, kind: t.StructType) -> str:
            if self.schema.typed:
                return f"CAST({made_name_sql(self.schema, columns_at(self.schema, vertex))} AS STRING)"
            return _texts(vertex, kind, kind.names)[0]

        return self._each(name, text)

    def _keys(self, name: str) -> str:
        return self._each(name, lambda edge, kind: f"to_json(array({', '.join(_texts(edge, kind, self.edges.key))}))")

    def _ends(self, name: str) -> str:
        def text(edge: str, kind: t.StructType) -> str:
            return f"sort_array(array({', '.join(_texts(edge, kind, self.edges.ends))}))"

        return f"flatten({self._each(name, text)})"

    def _key_hashes(self, name: str) -> str:
        return self._each(name, lambda edge, kind: hash_of_texts(_texts(edge, kind, self.edges.key), of_edge=True))

    def _times(self, name: str) -> str:
        time = self.edges.time or ""
        return self._each(name, lambda edge, kind: time_sql(f"{edge}.{backticked(time)}", kind[time].dataType))

    def _names(self, side: Side) -> list[str]:
        return [element.variable for element in self.bound if element.side == side]

    def _identity(self) -> str:
        vertices, edges = self._names(Side.VERTEX), self._names(Side.EDGE)
        paths = [name for name in edges if isinstance(self.columns[self._column(name)].dataType, t.ArrayType)]
        return f"array({', '.join([*map(self._ids, vertices), *map(self._keys, edges), *map(self._ends, paths)])})"

    def of(self, rows: Any, occurrence_of: PatternGraph | None, has_pairs: bool, ages: bool) -> Any:
        """A record that `ages` leaves its log with its earliest edge. With `has_pairs`, any edge among its vertices
        may matter to it."""
        vertices, edges = self._names(Side.VERTEX), self._names(Side.EDGE)
        identity = Occurrence(occurrence_of, self._ids, self._keys).sql if occurrence_of else self._identity()
        ids = concatenated([*map(self._ids, vertices), *map(self._ends, edges)])
        times = list(map(self._times, edges)) if ages and self.edges.time else []
        shown = ", ".join(backticked(name) for name in self.columns.names if not name.startswith(HIDDEN))
        rows = rows.selectExpr(
            f"substring(sha2(to_json({identity}), 256), 1, 32) AS {MATCH_ID}",
            f"struct({shown}) AS `{ROW}`",
            f"array_distinct(transform({ids}, _stwig_id -> {hash_of_texts(['_stwig_id'])})) AS {VERTICES}",
            f"{concatenated(list(map(self._key_hashes, edges)), 'bigint')} AS {EDGES}",
            f"array_min({concatenated(times, 'bigint')}) AS {OLDEST}",
        )
        if not has_pairs:
            return rows
        return rows.selectExpr(MATCH_ID, f"`{ROW}`", VERTICES, f"array_union({EDGES}, {_PAIRS}) AS {EDGES}", OLDEST)
