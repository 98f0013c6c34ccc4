"""`MATCH`: its pieces get their conditions, and are joined to the rows so far, from which they start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from stwig_spark.language import tree
from stwig_spark.language.elements import Negation, Tables, Vertex
from stwig_spark.language.expr import Expr, columns_read
from stwig_spark.language.labels import single
from stwig_spark.language.tree import EdgePattern, GroupPattern, MatchClause, NodePattern, Syntax, conjuncts, names_in
from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.cypher.conditions import filtered, predicates_of
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.copies import Copies, bound_edges
from stwig_spark.planner.cypher.declarations import (
    check_variables,
    elements_of,
    is_fixed,
    name_of,
    pieces_of,
    variables_of,
)
from stwig_spark.planner.cypher.elements import identity, keys_of_ends
from stwig_spark.planner.cypher.expressions import Expressions, Scope, needs_join
from stwig_spark.planner.cypher.pieces import Piece, Repetition, column_of
from stwig_spark.planner.cypher.rows import Rows
from stwig_spark.planner.cypher.types import type_of
from stwig_spark.planner.cypher.values import Value, mapped
from stwig_spark.planner.nodes import Fields, Join, Node, Predicate, Single, Start, where
from stwig_spark.planner.predicates import spark_condition
from stwig_spark.sides import Side
from stwig_spark.storage.tables.properties import id_column


class _Condition(NamedTuple):
    tree: Syntax
    step: int | None = None  # the place of the repeated edge or group at whose every step it holds
    is_inline: bool = False


def _conditions(clause: MatchClause) -> Iterator[_Condition]:
    def inline(element: NodePattern, step: int | None) -> Iterator[_Condition]:
        assert element.variable
        for name, value in element.properties.entries if element.properties else ():
            left = tree.Property(element.span, element.variable, name)
            yield _Condition(tree.Operation(element.span, "=", (left, value)), step, True)
        yield from (_Condition(conjunct, step, True) for conjunct in conjuncts(element.where))

    for path in clause.paths:
        yield from (condition for node in path.chain.nodes for condition in inline(node, None))
        for link in path.chain.links:
            step = link.span[0] if link.repeats else None
            if isinstance(link, GroupPattern):
                yield from (condition for element, _ in elements_of(link.chain) for condition in inline(element, step))
                yield from (_Condition(conjunct, step, True) for conjunct in conjuncts(link.where))
            else:
                yield from inline(link, step)
    yield from map(_Condition, conjuncts(clause.where))


def copies_for(context: Context, scope: Scope, clauses: Sequence[MatchClause]) -> Copies:
    conditions = (condition.tree for clause in clauses for condition in _conditions(clause))
    return Copies.of(context, scope, clauses, conditions)


def outer_names(clause: MatchClause, scope: Scope, copies: Copies) -> set[str]:
    """The variables in scope that its conditions need, and that neither its own paths nor the copies give it."""

    def needed(condition: Syntax) -> set[str]:
        return names_in(condition) - (set() if needs_join(condition) else copies.covered)

    mentioned = {name for condition in _conditions(clause) for name in needed(condition.tree)}
    return {name for name in mentioned - variables_of(clause.paths) if name in scope and columns_read(scope[name].sql)}


class Link(NamedTuple):
    """Of the variables that both sides of a join bind."""

    pairs: list[tuple[Value, Value]]  # that must be equal
    starts: list[Start]  # of the inner search
    same: list[tuple[str, str]]

    def join(self, left: Node, right: Node, is_optional: bool = False, keys: Sequence[Value] | None = None) -> Join:
        """`keys` are the inner values of the pairs, if the right side has grouped by them."""
        pairs = self.pairs if keys is None else [(outer, key) for (outer, _), key in zip(self.pairs, keys)]
        return Join((left, right), all_equal(pairs), is_optional, tuple(self.starts), tuple(self.same))


def linked(outer: Scope, inner: Scope, copies: Copies) -> Link:
    link, implied = Link([], [], []), copies.implied
    for name in (name for name in inner if name in outer):
        known, fresh = outer[name], inner[name]
        if known.kind == "null":
            link.pairs.append((known, identity(fresh) if fresh.kind != "list" else known))
        elif fresh.kind == "list":
            link.pairs.append(
                (known if known.type.item.kind == "null" else mapped(known, identity), mapped(fresh, identity))
            )
        elif name not in implied:
            link.pairs.append((identity(known), identity(fresh)))
        link.same.append((column_of(known), column_of(fresh)))
        if known.kind == "vertex" and name not in implied:
            link.starts.append(Start(column_of(fresh), Expr(identity(known).sql)))
        elif known.kind == "edge":
            link.starts.extend(Start(column_of(end), Expr(keys_of_ends(known)), is_array=True) for end in fresh.ends)
    return link


def all_equal(pairs: Sequence[tuple[object, object]], sign: str = "=") -> Expr:
    return Expr(" AND ".join(f"{one} {sign} {other}" for one, other in pairs) or "true")


@dataclass
class _Matcher:
    rows: Rows
    clauses: Sequence[MatchClause]
    copies: Copies

    def bind(self) -> None:
        rows, paths = self.rows, [path for clause in self.clauses for path in clause.paths]
        check_variables(rows.context, self.clauses, rows.scope)
        # A match is new if any of its edges is, which only one search for all of it can tell.
        divided = [paths] if rows.context.new_edges else pieces_of(paths, rows.scope)
        pieces = [
            Piece.of(rows.context, connected, rows.strategy, {**rows.joined_to, **rows.scope}) for connected in divided
        ]
        self._starts: list[Start] = []
        for piece in pieces:
            self.copies.lend_to(piece)
        visible, left = {**self.copies.values, **rows.scope}, []
        for clause in self.clauses:
            for piece in pieces:
                visible = {
                    name: piece.scope[name] for name in variables_of(clause.paths) & piece.scope.keys()
                } | visible
            left += [
                (condition, dict(visible))
                for condition in _conditions(clause)
                if not self._taken(condition, visible, pieces)
            ]
        overlaps = [edge for clause in self.clauses for edge in self._distinct_edges(clause, pieces)]
        for piece in pieces:
            self._join(piece)
        for sql in overlaps:
            rows.node = filtered(rows.node, sql, "the edges differ")
        for condition, scope in left:
            lent = {name: value for piece in pieces for name, value in piece.borrowed.items()}
            self._apply(condition, {name: rows.scope.get(name) or lent[name] for name in scope}, pieces)

    def _join(self, piece: Piece) -> None:
        rows, node = self.rows, piece.node(self.clauses[0])
        link = linked(rows.scope, piece.scope, self.copies)
        link.starts.extend(
            start for start in self._starts if start.variable in {vertex.name for vertex in piece.vertices}
        )
        rows.node = node if isinstance(rows.node, Single) and not link.pairs else link.join(rows.node, node)
        rows.context.edges |= bound_edges(piece)
        rows.scope = piece.scope | rows.scope
        rows.is_in_order = False

    def _distinct_edges(self, clause: MatchClause, pieces: Sequence[Piece]) -> Iterator[str]:
        """Within a piece the search sees to it. A path with a selector is chosen by itself, and may share edges."""
        paths = (path for path in clause.paths if not path.selector)
        edges = [
            element for path in paths for element, _ in elements_of(path.chain) if isinstance(element, EdgePattern)
        ]
        for pair in combinations(edges, 2):
            names = [name_of(edge) for edge in pair]
            one, other = (next(piece for piece in pieces if name in piece.scope) for name in names)
            values = [one.scope[names[0]], other.scope[names[1]]]
            if one is other:
                one.apart += [(column_of(values[0]), column_of(values[1]))] if is_fixed(one.paths) else []
            elif _may_share_a_row(pair, [one.known.get(names[0]), other.known.get(names[1])]):
                lists = (
                    mapped(value, identity) if value.kind == "list" else f"array({identity(value)})" for value in values
                )
                yield "(NOT arrays_overlap({}, {}))".format(*lists)

    def _expressions(self, scope: Scope, step: Repetition | None) -> Expressions:
        return (
            Expressions(self.rows.context, {**scope, **step.scope}, steps=tuple(step.scope))
            if step
            else Expressions(self.rows.context, scope)
        )

    def _predicates(
        self, condition: _Condition, sql: str, pieces: Sequence[Piece], step: Repetition | None
    ) -> list[Predicate]:
        context = self.rows.context
        elements = (value for piece in pieces for value in piece.scope.values() if value.kind != "path")
        kinds = {column_of(value): (value.kind, value.type.item.kind) for value in elements}
        sides = {name: Side.VERTEX if "vertex" in kind else Side.EDGE for name, kind in kinds.items()}
        repeated = tuple(map(column_of, step.scope.values())) if step else ()
        return list(predicates_of(sql, self._written(condition.tree), context.catalog.schema, sides, repeated))

    def _written(self, condition: Syntax) -> str:
        return self.rows.context.written(condition)

    def _taken(self, condition: _Condition, visible: Scope, pieces: Sequence[Piece]) -> bool:
        """Whether a piece has all that it reads, and takes it."""
        needed = {name for name in names_in(condition.tree) if name in visible and columns_read(visible[name].sql)}
        if condition.step is None and not needs_join(condition.tree):
            self._start_from_ids(condition.tree, visible, pieces)
        takers = [
            piece
            for piece in pieces
            if needed <= {*piece.scope, *piece.borrowed} and condition.step in (None, *piece.steps)
        ]
        if not takers or (not needed and condition.step is None):
            return False
        piece = takers[0]
        scope = {name: (piece.borrowed | piece.scope).get(name, value) for name, value in visible.items()}
        step = None if condition.step is None else piece.steps[condition.step]
        if not step and (self._seeds(condition.tree, scope, piece) or _is_structural(condition.tree, scope, piece)):
            return True
        if needs_join(condition.tree) and not step:
            return False
        sql = self._expressions(scope, step).condition(condition.tree).sql
        is_before = piece.selector and (condition.is_inline or piece.paths[0].filters_first)
        (piece.before_choice if is_before else piece.predicates).extend(self._predicates(condition, sql, [piece], step))
        return True

    def _apply(self, condition: _Condition, scope: Scope, pieces: Sequence[Piece]) -> None:
        """To the joined rows."""
        rows = self.rows
        for piece in (
            piece for piece in pieces if piece.selector and (condition.is_inline or piece.paths[0].filters_first)
        ):
            ends = {name_of(piece.paths[0].chain.nodes[at]) for at in (0, -1)}
            if names_in(condition.tree) & piece.scope.keys() - ends or condition.step in piece.steps:
                raise rows.context.fail(
                    condition.tree,
                    "a condition on a shortest path is not supported if it also needs a subquery or a variable from "
                    "outside the path; give such a value as a parameter, or test the chosen path after a WITH",
                )
        if condition.step is None:
            rows.filter(condition.tree, rows.expressions(scope))
            return
        step = next(piece.steps[condition.step] for piece in pieces if condition.step in piece.steps)
        sql = self._expressions(scope, step).condition(condition.tree).sql
        repeated = tuple(map(column_of, step.scope.values()))
        whole = Predicate(Expr(sql, is_opaque=True), tuple(Fields(name, ()) for name in repeated), repeated=repeated)
        rows.node = where(rows.node, spark_condition(whole), self._written(condition.tree))

    def _asked_ids(self, condition: Syntax, scope: Scope, piece: Piece) -> Iterator[tuple[str, Value, bool]]:
        """For `a.id = x` or `a.id IN x`: the name of `a`, the value of `x`, and whether that is a list."""
        schema, elements = self.rows.context.catalog.schema, self.rows.context.elements
        if not (isinstance(condition, tree.Operation) and condition.operator in ("=", "IN")):
            return
        is_list = condition.operator == "IN"
        for left, right in [condition.operands] if is_list else [condition.operands, condition.operands[::-1]]:
            is_call = isinstance(left, tree.Call) and left.name == "id" and (schema.is_declared or not schema.typed)
            owners = list(tree.children(left)) if is_call or isinstance(left, tree.Property) else []
            owner = owners[0] if len(owners) == 1 else None
            if not (isinstance(owner, tree.Variable) and owner.name in scope and owner.name in piece.numbers):
                continue
            vertex, labels = piece.scope[owner.name].type, piece.vertices[piece.numbers[owner.name]].labels
            if vertex.kind != "vertex" or (schema.typed and not (labels or schema.knows_tables)) or needs_join(right):
                continue
            at = (
                elements.column_of(vertex, left.name)
                if isinstance(left, tree.Property)
                else id_column(schema, vertex.tables)
            )
            if at is None or not elements.is_key(vertex, at):
                continue
            ids = Expressions(self.rows.context, scope).value(right)
            kind = ids.type.item if is_list and ids.kind == "list" else None if is_list else ids.type
            if kind and kind.kind == type_of(schema.vertex[at].dataType).kind:
                yield owner.name, ids, is_list

    def _seeds(self, condition: Syntax, scope: Scope, piece: Piece) -> bool:
        for name, ids, is_list in self._asked_ids(condition, scope, piece):
            if ids.is_constant and (vertex := piece.numbers[name]) not in piece.seeds:
                given = ids.constant if is_list else [ids.constant]
                piece.seeds[vertex] = self.rows.context.catalog.seeds_for(piece.vertices[vertex], given)
                return True
        return False

    def _start_from_ids(self, condition: Syntax, visible: Scope, pieces: Sequence[Piece]) -> None:
        """Ids that earlier clauses have worked out."""
        earlier = columns_read(*(value.sql for value in self.rows.scope.values()))
        for piece in pieces:
            for name, ids, is_list in self._asked_ids(condition, visible, piece):
                if (read := columns_read(ids.sql)) and read <= earlier and not is_volatile(ids.sql):
                    self._starts.append(
                        Start(column_of(piece.scope[name]), Expr(ids.sql), are_ids=True, is_array=is_list)
                    )


def _may_share_a_row(edges: Sequence[EdgePattern], tables: Sequence[Tables]) -> bool:
    if tables[0] is not None and tables[1] is not None:
        return bool(tables[0] & tables[1])
    return not all(edge.labels for edge in edges) or bool(set(single(edges[0].labels)) & set(single(edges[1].labels)))


def _is_structural(condition: Syntax, scope: Scope, piece: Piece) -> bool:
    """Whether it is `a <> b` or `NOT (a)-->(b)`, which then becomes part of the pattern."""
    if piece.selector or not isinstance(condition, tree.Operation):
        return False
    operator, operands = condition.operator, condition.operands
    if operator == "NOT" and isinstance(inner := operands[0], tree.Operation) and inner.operator == "=":
        operator, operands = "<>", inner.operands
    names = [operand.name for operand in operands if isinstance(operand, tree.Variable) and operand.name in scope]
    kinds = {piece.scope[name].kind if name in piece.scope else None for name in names}
    if (
        operator == "<>"
        and len(set(names)) == 2
        and (kinds == {"vertex"} or (kinds == {"edge"} and is_fixed(piece.paths)))
    ):
        piece.apart.append((column_of(piece.scope[names[0]]), column_of(piece.scope[names[1]])))
        return True
    negation = _negation(operands[0], scope, piece) if operator == "NOT" and is_fixed(piece.paths) else None
    piece.negations += [negation] if negation else []
    return bool(negation)


def _negation(condition: Syntax, scope: Scope, piece: Piece) -> Negation | None:
    """Of one plain edge, from a vertex of the piece to another or to any vertex with some labels."""
    if not (isinstance(condition, tree.Subquery) and condition.kind == "exists"):
        return None
    ((clause, *later), *others) = condition.query.parts
    if later or others or not isinstance(clause, MatchClause) or clause.optional or clause.where or clause.paths[1:]:
        return None
    (path,) = clause.paths
    link, *more = path.chain.links or [None]
    if more or path.variable or path.selector or not isinstance(link, EdgePattern) or link.variable or link.repeats:
        return None
    if any(element.properties or element.where for element in (link, *path.chain.nodes)):
        return None
    ends: list[int | Vertex] = []
    for node in path.chain.nodes:
        if node.variable and (node.labels or name_of(node) not in piece.numbers or name_of(node) not in scope):
            return None
        ends.append(piece.numbers[name_of(node)] if node.variable else Vertex(None, node.labels))
    source, target = ends[:: -1 if link.direction < 0 else 1]
    return Negation(source, target, bool(link.direction), link.labels)


def bind_match(rows: Rows, clauses: Sequence[MatchClause], copies: Copies | None = None) -> None:
    """Several clauses must be such as `can_merge`. Any `copies` are of rows that these will be joined to."""
    if copies is None:
        copies = copies_for(rows.context, rows.scope, clauses)
        rows.scope = {**copies.aliases, **rows.scope}
    _Matcher(rows, [*copies.clauses(clauses[0].span), *clauses], copies).bind()
