"""Copies of earlier clauses' edges, so that a condition across clauses prunes inside the later one's search.

A copy is matched again as part of the later pattern, and the rows so far are joined to it by the edge's identity.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stwig_spark.language import tree
from stwig_spark.language.expr import Expr, columns_read
from stwig_spark.language.tree import HIDDEN, Chain, EdgePattern, MatchClause, NodePattern, Path, Syntax, names_in
from stwig_spark.planner.cypher.conditions import predicates_of
from stwig_spark.planner.cypher.context import BoundEdge, Context
from stwig_spark.planner.cypher.declarations import elements_of, is_fixed, name_of, variables_of
from stwig_spark.planner.cypher.expressions import Scope, needs_join
from stwig_spark.planner.cypher.pieces import Piece, column_of
from stwig_spark.planner.cypher.types import RowZone
from stwig_spark.planner.cypher.values import Value
from stwig_spark.sides import Side


def _columns(scope: Scope, kind: str) -> dict[str, str]:
    """Those that variables of this kind stand for, each with such a variable."""
    reads = ((name, Expr(value.sql).as_read) for name, value in scope.items() if value.kind == kind)
    return {read.column: name for name, read in reads if read and not read.field}


def _compared_edges(scope: Scope, clauses: Sequence[MatchClause], conditions: Iterable[Syntax]) -> Iterator[str]:
    """The outer columns whose properties some condition reads beside an edge of these clauses."""
    paths = [path for clause in clauses for path in clause.paths]
    later_edges = {
        name_of(element) for path in paths for element, _ in elements_of(path.chain) if isinstance(element, EdgePattern)
    }
    for condition in (
        condition for condition in conditions if names_in(condition) & later_edges and not needs_join(condition)
    ):
        owners = {name for node in tree.walk(condition) if isinstance(node, tree.Property) for name in names_in(node)}
        for name in sorted(names_in(condition) & scope.keys() - variables_of(paths)):
            if scope[name].kind != "edge" or name in owners:
                yield from sorted(columns_read(scope[name].sql))


def _leading_to(wanted: str, shared: Iterable[str], edges: Mapping[str, BoundEdge]) -> list[str]:
    """The fewest edges from a shared vertex to the wanted edge, which is the last of them. No edge if it is apart."""
    queue, ways = list(shared), {vertex: list[str]() for vertex in shared}
    for vertex in queue:
        for column, edge in ((column, edge) for column, edge in edges.items() if vertex in edge.ends):
            if column == wanted:
                return [*ways[vertex], column]
            for end in (end for end in edge.ends if end not in ways):
                ways[end] = [*ways[vertex], column]
                queue.append(end)
    return []


@dataclass(frozen=True)
class Copies:
    edges: Mapping[str, BoundEdge] = field(default_factory=dict)  # by their outer columns
    names: Mapping[str, str] = field(default_factory=dict)  # of the copies of those and of their ends, as variables
    values: Scope = field(default_factory=dict)  # the outer variables that follow from those columns alone

    @staticmethod
    def of(context: Context, scope: Scope, clauses: Sequence[MatchClause], conditions: Iterable[Syntax]) -> Copies:
        paths = [path for clause in clauses for path in clause.paths]
        if context.marker or not is_fixed(paths):
            return Copies()
        later, at_hand = variables_of(paths), columns_read(*(value.sql for value in scope.values()))
        variables = _columns(scope, "vertex") | _columns(scope, "edge")
        variables |= _columns({name: value for name, value in scope.items() if name in later}, "vertex")
        known = {
            column: edge
            for column, edge in context.edges.items()
            if column in at_hand and variables.get(column) not in later
        }
        shared = [column for column, name in variables.items() if name in later]
        wanted = (column for column in _compared_edges(scope, clauses, conditions) if column in known)
        edges = {column: known[column] for compared in wanted for column in _leading_to(compared, shared, known)}
        copied = (column for edge_column, edge in edges.items() for column in (edge_column, *edge.ends))
        names = {column: variables.get(column, f"{HIDDEN}copy {column}") for column in copied}

        def follows(value: Value) -> bool:
            is_plain = value.kind not in ("vertex", "edge", "list", "map", "path", "mixed")
            return (
                is_plain
                and not isinstance(value.type.zone, RowZone)
                and set() < columns_read(value.sql) <= names.keys()
            )

        return Copies(edges, names, {name: value for name, value in scope.items() if follows(value)})

    @property
    def aliases(self) -> Scope:
        """For the outer scope, in which each copied edge needs its copy's name."""
        return {self.names[column]: edge.value for column, edge in self.edges.items()}

    @property
    def covered(self) -> set[str]:
        """The outer variables that the later pattern has no need to be given."""
        return {*self.names.values(), *self.values}

    @property
    def implied(self) -> set[str]:
        """The vertices that are the same in both if the copied edges are."""
        return {self.names[end] for edge in self.edges.values() if edge.is_directed for end in edge.ends}

    def clauses(self, span: tuple[int, int]) -> Iterator[MatchClause]:
        """One for each, since two may be the same edge."""
        for column, edge in self.edges.items():
            nodes = (
                NodePattern(span, tree.Variable(span, self.names[end]), vertex.labels)
                for end, vertex in zip(edge.ends, edge.vertices)
            )
            link = EdgePattern(
                span, tree.Variable(span, self.names[column]), edge.labels, direction=int(edge.is_directed)
            )
            yield MatchClause(span, (Path(span, None, Chain(span, tuple(nodes), (link,))),), None)

    def lend_to(self, piece: Piece) -> None:
        """The piece that has copies gets the values that follow from them, and what was asked of the originals."""
        renamed = {column: column_of(piece.scope[name]) for column, name in self.names.items() if name in piece.scope}
        piece.borrowed |= {
            name: Value(Expr(value.sql).renamed(renamed).text, value.type)
            for name, value in self.values.items()
            if columns_read(value.sql) <= renamed.keys()
        }
        sides = {new: Side.EDGE if old in self.edges else Side.VERTEX for old, new in renamed.items()}
        edges = [edge for column, edge in self.edges.items() if column in renamed]
        for conjunct in dict.fromkeys(conjunct for edge in edges for conjunct in edge.conditions):
            text = conjunct.renamed(renamed).text
            piece.predicates += predicates_of(text, conjunct.written, piece.context.catalog.schema, sides)
        for edge in edges:
            piece.seeds |= {piece.numbers[self.names[end]]: seeds for end, seeds in zip(edge.ends, edge.seeds) if seeds}


def bound_edges(piece: Piece) -> Iterator[tuple[str, BoundEdge]]:
    """Those of its edges that do not repeat, by their columns."""
    numbers = {vertex.name: number for number, vertex in enumerate(piece.vertices)}
    for value in (value for value in piece.scope.values() if value.kind == "edge" and value.ends):
        column, ends = column_of(value), tuple(map(column_of, value.ends))
        edge = next(edge for edge in piece.edges if edge.name == column)
        conjuncts = (predicate.conjunct for predicate in piece.predicates if not predicate.repeated)
        conditions = tuple(one for one in conjuncts if not one.is_volatile and set() < one.columns <= {column, *ends})
        vertices, seeds = zip(*((piece.vertices[numbers[end]], piece.seeds.get(numbers[end])) for end in ends))
        is_directed = edge.directed and piece.context.catalog.schema.directed
        yield column, BoundEdge(replace(value, ends=()), edge.labels, is_directed, ends, vertices, seeds, conditions)
