"""What identifies a match under `unique`: the pattern's image, as a set of facts.

Two rows have the same facts just if a symmetry of the pattern makes one of the other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from stwig_spark.language.elements import Edge, Negation, PatternGraph, Vertex
from stwig_spark.text import backticked

_ID, _AT = "_stwig_id", "_stwig_at"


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
