"""What identifies a match: all that it binds. So a pattern is asked with a name, and a column, for each of those."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from stwig_spark.language import tree
from stwig_spark.language.elements import ALL_SHORTEST, PatternGraph
from stwig_spark.language.lengths import as_groups
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.query_grammar import parse_query
from stwig_spark.planner import bind
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.cypher.declarations import elements_of, name_of, named
from stwig_spark.planner.nodes import Fields, Form, Node
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.question import Question
from stwig_spark.scan.config import Watch
from stwig_spark.scan.questions import options_of
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import GraphSchema

HIDDEN = "_stwig_bound"


class Bound(NamedTuple):
    """A variable, and the column of the result that has what identifies its vertices or its edges."""

    variable: str
    side: Side
    column: str


def _with_all_names(pattern: Pattern, mode: str, unique: bool) -> tuple[Pattern, list[Bound]]:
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
            replace(element, name=f"{HIDDEN}_{kind}{at}") if at in chosen and not element.name else element
            for at, element in enumerate(elements)
        )

    graph = replace(
        graph, vertices=with_names(graph.vertices, vertices, "v"), edges=with_names(graph.edges, edges, "e")
    )
    names = [
        *((graph.vertices[at].name, Side.VERTEX) for at in vertices),
        *((graph.edges[at].name, Side.EDGE) for at in edges),
    ]
    bound = [Bound(name or "", side, f"{HIDDEN}_{number}") for number, (name, side) in enumerate(names)]
    columns = tuple(dict.fromkeys((*pattern.columns, *(element.variable for element in bound))))
    return Pattern(**vars(replace(graph, columns=columns))), bound


def _variables(clause: tree.MatchClause) -> Iterator[tuple[tree.NodePattern, bool]]:
    for path in clause.paths:
        ends = [(path.chain.nodes[0], False), (path.chain.nodes[-1], False)]
        yield from ends if path.selector and path.selector != ALL_SHORTEST else elements_of(path.chain)


def _returning_all(query: tree.Query, columns: Mapping[Side, Sequence[str]]) -> tuple[tree.Query, list[Bound]]:
    """The same for one `MATCH ... RETURN`."""
    clause, returned = query.parts[0]
    assert isinstance(clause, tree.MatchClause) and isinstance(returned, tree.Projection)
    clause, items, bound = named(clause), [], list[Bound]()
    for element, repeats in {name_of(element): (element, repeats) for element, repeats in _variables(clause)}.values():
        assert element.variable
        side, span = Side.EDGE if isinstance(element, tree.EdgePattern) else Side.VERTEX, element.span
        one = tree.Variable(span, HIDDEN) if repeats else element.variable
        value: tree.Syntax = tree.MapOf(
            span, tuple((name, tree.Property(span, one, tree.HIDDEN + name)) for name in columns[side])
        )
        value = tree.Comprehension(span, "list", HIDDEN, element.variable, None, value) if repeats else value
        bound.append(Bound(name_of(element), side, f"{HIDDEN}_{len(bound)}"))
        items.append(tree.Item(span, value, bound[-1].column))
    returned = replace(returned, items=(*returned.items, *items), order=())
    return replace(query, parts=((clause, returned),)), bound


class Identified:
    """A scan's pattern or query, with a struct of these stored columns for each element that a match binds."""

    def __init__(self, watch: Watch, columns: Mapping[Side, Sequence[str]], unique: bool | None = None) -> None:
        self._watch, self._columns = watch if unique is None else watch.model_copy(update={"unique": unique}), columns
        self.asked: Any
        if watch.query:
            self.asked, self.bound = _returning_all(parse_query(watch.query), columns)
        else:
            self.asked, self.bound = _with_all_names(Pattern.parse(watch.pattern or ""), watch.mode, watch.unique)

    def question(self, schema: GraphSchema, marker: str | None = None, new_edges: str | None = None) -> Question:
        """`marker` is a column that the scan has given the edges."""
        watch = self._watch
        if watch.query:
            for_scan = (marker, new_edges) if marker else None
            return Question.of_query(
                watch.query, schema, watch.params, watch.strategy, for_scan=for_scan, parsed=self.asked
            )
        options = options_of(watch, new_edges)
        can_run = options.strategy in PATH_STRATEGIES or not self.asked.groups
        return Question.of(self._bind, self.asked, options if can_run else replace(options, strategy="auto"))

    def _bind(self, call: bind.Call, catalog: Catalog) -> Node:
        places = {
            side: tuple(map(catalog.schema.fields(side).names.index, names)) for side, names in self._columns.items()
        }
        structs = [Fields(one.variable, places[one.side], form=Form.STORED, alias=one.column) for one in self.bound]
        return bind.match(call, catalog, structs)
