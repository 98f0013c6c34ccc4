"""One connected piece of a `MATCH`, as a pattern with its conditions, and the values of its variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stwig_spark.errors import PatternError
from stwig_spark.language.elements import Edge, Group, Negation, PatternGraph, Repeats, Selector, Tables, Vertex
from stwig_spark.language.labels import both
from stwig_spark.language.tree import HIDDEN, Chain, EdgePattern, GroupPattern, NodePattern, Path, Syntax
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.declarations import is_fixed, name_of
from stwig_spark.planner.cypher.types import Type, common, list_of
from stwig_spark.planner.cypher.values import Value, array, column, concatenated, struct
from stwig_spark.planner.nodes import Choose, Fields, Filter, Limit, Match, Node, Predicate, Project
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.possible_tables import with_tables
from stwig_spark.text import unbackticked


def column_of(value: Value) -> str:
    return unbackticked(value.sql)


@dataclass
class Repetition:
    """What repeats together. In its own conditions, each of its variables stands for one element."""

    scope: dict[str, Value]


@dataclass
class Piece:
    context: Context
    paths: Sequence[Path]
    strategy: str
    known: Mapping[str, Tables]  # by variable
    scope: dict[str, Value] = field(default_factory=dict)
    borrowed: dict[str, Value] = field(default_factory=dict)  # outer values, as its copies of outer edges give them
    steps: dict[int, Repetition] = field(default_factory=dict)  # by the place of a repeated edge or group in the text
    apart: list[tuple[str, str]] = field(default_factory=list)
    negations: list[Negation] = field(default_factory=list)
    seeds: dict[int, Any] = field(default_factory=dict)
    before_choice: list[Predicate] = field(default_factory=list)
    predicates: list[Predicate] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.vertices: list[Vertex] = []
        self.numbers: dict[str, int] = {}  # of the vertices
        self.edges: list[Edge] = []
        self._groups: list[Group] = []
        self._selector: Selector | None = None
        self._is_impossible = False
        for path in self.paths:
            self._add(path)

    @property
    def selector(self) -> Selector | None:
        return self._selector

    @staticmethod
    def of(context: Context, paths: Sequence[Path], strategy: str, outer: Mapping[str, Value]) -> Piece:
        """Its variables have the tables that the whole piece allows them, and that they have in `outer`."""
        known = {
            name: (value.type.item if value.kind == "list" else value.type).tables for name, value in outer.items()
        }
        if context.catalog.schema.knows_tables:
            draft = Piece(context.draft(), paths, strategy, known)
            try:
                pattern = with_tables(draft._pattern(), context.catalog.schema)
            except PatternError as error:
                raise context.fail(paths[0], str(error)) from None
            tables = {element.name: element.tables for element in pattern.elements}
            known = {name: tables[column_of(value)] for name, value in draft.scope.items() if value.kind != "path"}
        return Piece(context, paths, strategy, known)

    def _value(self, name: str, kind: str) -> Value:
        made = Type(kind, tables=self.known.get(name))
        column_name = self.context.new_name(name)
        self.context.shapes[column_name] = made.shape
        return column(column_name, made)

    def _vertex(self, node: NodePattern, scope: dict[str, Value]) -> int:
        name = name_of(node)
        if name not in self.numbers:
            scope[name], self.numbers[name] = self._value(name, "vertex"), len(self.vertices)
            self.vertices.append(Vertex(column_of(scope[name]), tables=self.known.get(name)))
        known = self.vertices[self.numbers[name]]
        self.vertices[self.numbers[name]] = replace(known, labels=both(known.labels, node.labels))
        return self.numbers[name]

    def _edge(self, link: EdgePattern, left: int, right: int, scope: dict[str, Value], hops: Repeats | None) -> None:
        scope[name_of(link)], is_backwards = self._value(name_of(link), "edge"), link.direction < 0
        ends = (right, left) if is_backwards else (left, right)
        name, by_column = column_of(scope[name_of(link)]), {column_of(value): value for value in self.scope.values()}
        if scope is self.scope:
            scope[name_of(link)] = replace(
                scope[name_of(link)], ends=tuple(by_column[self.vertices[end].name or ""] for end in ends)
            )
        self.edges.append(
            Edge(
                *ends,
                bool(link.direction),
                link.labels,
                name,
                (),
                hops,
                is_backwards,
                tables=self.known.get(name_of(link)),
            )
        )

    def _repeats(self, repeats: Repeats) -> Repeats:
        least, most = repeats
        self._is_impossible |= most is not None and least > most
        return (1, 1) if most is not None and least > most else repeats

    def _group(self, link: GroupPattern, left: int, right: int, scope: dict[str, Value]) -> None:
        inner, first = [self._vertex(node, scope) for node in link.chain.nodes], len(self.edges)
        for edge, near, far in zip(link.chain.links, inner, inner[1:]):
            assert isinstance(edge, EdgePattern)
            self._edge(edge, near, far, scope, None)
        self._groups.append(
            Group(left, right, tuple(inner), tuple(range(first, len(self.edges))), self._repeats(link.repeats))
        )

    def _add(self, path: Path) -> None:
        chain, links = path.chain, []
        ends = [self._vertex(node, self.scope) for node in chain.nodes]
        for link, left, right in zip(chain.links, ends, ends[1:]):
            if isinstance(link, EdgePattern) and not link.repeats:
                self._edge(link, left, right, self.scope, None)
                links.append(link)
                continue
            assert link.repeats
            step = self.steps[link.span[0]] = Repetition({})
            if isinstance(link, EdgePattern) and not path.variable:
                self._edge(link, left, right, step.scope, self._repeats(link.repeats))
            else:
                link = _as_group(link) if isinstance(link, EdgePattern) else link
                self._group(link, left, right, step.scope)
            self.scope |= {name: replace(value, type=list_of(value.type)) for name, value in step.scope.items()}
            links.append(link)  # type: ignore[arg-type]
        if path.selector:
            self._selector = Selector(path.selector, (ends[0], ends[-1]))
        if path.variable:
            self.scope[path.variable.name] = self._path(replace(chain, links=tuple(links)))

    def _path(self, chain: Chain) -> Value:
        vertices, edges = [array([self.scope[name_of(chain.nodes[0])]])], []
        for link, node in zip(chain.links, chain.nodes[1:]):
            if isinstance(link, GroupPattern):
                vertices.append(self._interleaved(link.chain.nodes[1:]))
                edges.append(self._interleaved(link.chain.links))
            else:
                vertices.append(array([self.scope[name_of(node)]]))
                edges.append(array([self.scope[name_of(link)]]))
        no_edges = replace(array([]), type=list_of(Type("edge", tables=frozenset())))
        lists = {"nodes": vertices, "relationships": edges}
        return struct(
            {
                name: replace(concatenated(parts), pieces=tuple(parts)) if parts else no_edges
                for name, parts in lists.items()
            },
            "path",
        )

    def _interleaved(self, elements: Sequence[Any]) -> Value:
        """The lists of a group's elements as one, repetition by repetition."""
        lists = [self.scope[name_of(element)] for element in elements]
        each = ", ".join(f"get({items}, _place)" for items in lists)
        whole = Value(
            f"flatten(transform({lists[0]}, (_element, _place) -> array({each})))",
            common(items.type for items in lists),
        )
        return whole if lists[1:] else lists[0]

    def _pattern(self) -> PatternGraph:
        names = tuple(column_of(value) for value in self.scope.values() if value.kind != "path")
        parts = (tuple(self.vertices), tuple(self.edges), tuple(self.negations), names)
        return PatternGraph(*parts, groups=tuple(self._groups), selector=self._selector)

    def node(self, where: Syntax) -> Node:
        """A struct's fields are not known until the whole query has been read, and are left empty here."""
        try:
            pattern = with_tables(self._pattern(), self.context.catalog.schema)
        except PatternError as error:
            raise self.context.fail(where, str(error)) from None
        fixed = is_fixed(self.paths)
        strategy = self.strategy if fixed or self.strategy in PATH_STRATEGIES else "auto"
        match = Match(
            self.context.catalog,
            pattern,
            "homomorphic" if fixed else "trail",
            tuple(self.seeds.items()),
            new_edges=self.context.new_edges,
        )
        node: Node = replace(
            match, strategy=strategy, awaits_choice=bool(self._selector), in_query=True, apart=tuple(self.apart)
        )
        if self._selector:
            node = Choose(Filter(node, tuple(self.before_choice)) if self.before_choice else node)
        node = Filter(node, tuple(self.predicates)) if self.predicates else node
        node = Project(node, tuple(Fields(name, ()) for name in pattern.columns))
        return Limit(node, 0) if self._is_impossible else node


def _as_group(edge: EdgePattern) -> GroupPattern:
    """So that the vertices along it have a name."""
    assert edge.repeats and edge.variable
    ends = (NodePattern(edge.span, replace(edge.variable, name=f"{HIDDEN}{name_of(edge)} {end}")) for end in "<>")
    return GroupPattern(edge.span, Chain(edge.span, tuple(ends), (replace(edge, repeats=None),)), None, edge.repeats)
