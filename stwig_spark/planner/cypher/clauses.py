"""From a query to a logical plan: clause by clause, with each subquery joined to the rows that it is asked of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from stwig_spark.errors import PatternError, listing
from stwig_spark.language import tree
from stwig_spark.language.expr import Expr, columns_read
from stwig_spark.language.tree import HIDDEN, Clause, MatchClause, Projection, Query, Subquery, UnwindClause
from stwig_spark.planner.cypher.aggregates import Aggregates
from stwig_spark.planner.cypher.comparisons import grouping_key
from stwig_spark.planner.cypher.context import Context
from stwig_spark.planner.cypher.copies import Copies
from stwig_spark.planner.cypher.declarations import check_variables, named, variables_of
from stwig_spark.planner.cypher.elements import keys_of_ends
from stwig_spark.planner.cypher.expressions import ENDS, Expressions, Scope
from stwig_spark.planner.cypher.match_clause import Link, all_equal, bind_match, copies_for, linked, outer_names
from stwig_spark.planner.cypher.pieces import column_of
from stwig_spark.planner.cypher.projections import as_result, bind_projection, group_by, number_rows, restore_order
from stwig_spark.planner.cypher.rows import Rows
from stwig_spark.planner.cypher.runs import take_run
from stwig_spark.planner.cypher.types import Refusal, Type, common, list_of
from stwig_spark.planner.cypher.values import (
    Value,
    array,
    column,
    converted,
    for_each_kind,
    null,
    require,
    scalar,
    struct,
    truth,
)
from stwig_spark.planner.nodes import (
    Argument,
    Fields,
    Filter,
    Join,
    Limit,
    Node,
    Project,
    Single,
    Start,
    Union,
    Unwind,
    select,
)
from stwig_spark.planner.physical.query import KEY
from stwig_spark.planner.traversal import match_below, rewrite
from stwig_spark.sides import Side
from stwig_spark.storage.tables.vertex_names import columns_at, made_name_sql
from stwig_spark.text import backticked


def bind_query(context: Context, query: Query, strategy: str) -> Node:
    rows = Rows(context, strategy, _joined)
    try:
        context.collects = any(map(_collects, tree.walk(query)))
        values = _union(rows, query)
        restore_order(rows)
        with context.at(query.parts[0][-1]):
            columns = tuple((name, as_result(name, value, context.elements).sql) for name, value in values.items())
        return _with_shapes(select(rows.node, columns), context)
    except RecursionError:
        raise PatternError("this query is nested too deeply for Python's stack") from None


def _collects(part: tree.Syntax) -> bool:
    return (part.name if isinstance(part, tree.Call) else isinstance(part, tree.Subquery) and part.kind) == "collect"


def _with_shapes(plan: Node, context: Context) -> Node:
    """Now it is known which fields each struct needs. One that needs none gets the cheapest."""

    def filled(fields: Fields) -> Fields:
        return fields._replace(columns=fields.columns or tuple(sorted(context.shapes[fields.name].columns)) or (KEY,))

    def shaped(node: Node) -> Node:
        if isinstance(node, Project) and match_below(node):
            return replace(
                node,
                expressions=tuple(
                    filled(expression) for expression in node.expressions if isinstance(expression, Fields)
                ),
            )
        if isinstance(node, Filter):
            return Filter(
                node.child,
                tuple(replace(predicate, reads=tuple(map(filled, predicate.reads))) for predicate in node.predicates),
            )
        return node

    return rewrite(plan, shaped)


def _union(rows: Rows, query: Query) -> dict[str, Value]:
    """The values that it returns."""
    if len(query.parts) == 1:
        return _clauses(rows, query.parts[0])
    context, parts = rows.context, [replace(rows, scope=dict(rows.scope)) for _ in query.parts]
    returned = [_clauses(part, clauses) for part, clauses in zip(parts, query.parts)]
    for clauses, values in zip(query.parts, returned):
        if values.keys() != returned[0].keys():
            problem = f"the parts of a UNION must have the same columns, and the first has {listing(returned[0])}"
            raise context.fail(clauses[-1], problem)
    with context.at(query):
        merged = {
            name: column(context.new_name(name), common(branch[name].type for branch in returned))
            for name in returned[0]
        }
    tables = []
    for part, values in zip(parts, returned):
        restore_order(part)
        columns = [
            (column_of(common_value), converted(values[name], common_value.type).sql)
            for name, common_value in merged.items()
        ]
        tables.append(select(part.node, (*((name, backticked(name)) for name in rows.correlated), *columns)))
    rows.node = Union(tuple(tables))
    if query.keeps_repeats:
        return merged
    return dict(zip(merged, group_by(rows, list(merged.items()), Aggregates(context.new_name))))


def _clauses(rows: Rows, clauses: Sequence[Clause]) -> dict[str, Value]:
    waiting = [named(clause) if isinstance(clause, MatchClause) else clause for clause in reversed(clauses)]
    returned = {}
    while waiting:
        clause = waiting.pop()
        if isinstance(clause, Projection):
            values = bind_projection(rows, clause)
            returned = values if clause.returns else {}
        elif isinstance(clause, UnwindClause):
            _unwind(rows, clause)
        elif clause.optional:
            _optional(rows, clause)
        else:
            bind_match(rows, take_run(clause, waiting, rows.scope))
    return returned


def _unwind(rows: Rows, clause: UnwindClause) -> None:
    name = clause.variable.name
    if name in rows.scope:
        raise rows.context.fail(clause.variable, f"the variable {name!r} is already bound")
    with rows.context.at(clause.source):
        source = rows.expressions().value(clause.source)
        source = for_each_kind(
            lambda value: value if value.kind == "list" else array([value][: value.kind != "null"]), source
        )
    rows.scope = rows.scope | {name: column(rows.context.new_name(name), source.type.item)}
    if rows.context.collects:
        restore_order(rows)
    rows.node = Unwind(rows.node, Expr(source.sql), column_of(rows.scope[name]))
    if rows.context.collects:
        number_rows(rows)


def _constants(scope: Scope) -> dict[str, Value]:
    return {name: value for name, value in scope.items() if not columns_read(value.sql)}


def _by_itself(rows: Rows, scope: Scope, clause: MatchClause, copies: Copies) -> tuple[Rows, Link]:
    """For a clause that needs of the rows so far only the variables that it, and the copies, share with them."""
    check_variables(rows.context, [clause], scope)
    shared, scope = variables_of(clause.paths) | {*copies.names.values()}, {**copies.aliases, **scope}
    constants = {name: constant for name, constant in _constants(scope).items() if name not in shared}
    inner = Rows(rows.context, rows.strategy, _joined, scope=constants, joined_to=scope)
    bind_match(inner, [clause], copies)
    inner.scope = {name: value for name, value in inner.scope.items() if name in shared}
    return inner, linked(scope, inner.scope, copies)


def _for_each_row(rows: Rows, scope: Scope, asked: tree.Syntax) -> Rows:
    """To bind what is `asked` once for each distinct value of the outer variables that it mentions."""
    imported = {name: value for name, value in scope.items() if name in tree.names_in(asked)}
    for value in imported.values():
        grouping_key(value)
    columns = tuple(sorted(columns_read(*(value.sql for value in imported.values()))))
    node = Argument(columns) if columns else Single()
    return Rows(rows.context, rows.strategy, _joined, node, dict(imported), imported, columns)


def _join_back(rows: Rows, inner: Rows, kept: Sequence[str]) -> None:
    """Each outer row gets the columns `kept` of the inner rows that were made for it, or else nulls."""
    copies = [(name, rows.context.new_name(name)) for name in inner.correlated]
    right = select(
        inner.node, (*((copy, backticked(name)) for name, copy in copies), *((name, backticked(name)) for name in kept))
    )
    condition = all_equal([(backticked(name), backticked(copy)) for name, copy in copies], "<=>")
    _join(rows, Join((rows.node, right), condition, is_optional=True, feeds=inner.correlated or None))


def _join(rows: Rows, join: Join) -> None:
    rows.node, rows.is_in_order = join, False


def _optional(rows: Rows, clause: MatchClause) -> None:
    copies, edges = copies_for(rows.context, rows.scope, [clause]), dict(rows.context.edges)
    if outer_names(clause, rows.scope, copies):
        inner, link = _for_each_row(rows, rows.scope, clause), None
        bind_match(inner, [clause])
    else:
        inner, link = _by_itself(rows, rows.scope, clause, copies)
    rows.context.edges = edges  # not every row has its own
    new = {name: value for name, value in inner.scope.items() if name not in rows.scope and not name.startswith(HIDDEN)}
    paths = [(name, value) for name, value in new.items() if value.kind == "path"]
    new = {name: column(column_of(value), value.type) for name, value in new.items() if value.kind != "path"}
    new |= dict(zip(dict(paths), inner.as_columns(paths)))
    if link:
        _join(rows, link.join(rows.node, inner.node, is_optional=True))
    else:
        _join_back(rows, inner, list(map(column_of, new.values())))
    rows.scope = rows.scope | new


def _joined(rows: Rows, asked: Subquery | tree.Call, outer: Expressions) -> Value:
    if isinstance(asked, tree.Call):
        return _end_of(rows, asked, outer)
    context, scope, ((first, *later), *others) = rows.context, outer.scope, asked.query.parts
    if asked.is_bare and isinstance(first, MatchClause):
        for element in (node for node in tree.walk(first) if isinstance(node, tree.NodePattern) and node.variable):
            if element.variable and element.variable.name not in scope:
                problem = "is not defined, and a pattern that is a condition cannot bring it in; use EXISTS { ... }"
                raise context.fail(element.variable, f"the variable {element.variable.name!r} {problem}")
    aggregates = Aggregates(context.new_name)
    is_plain = isinstance(first, MatchClause) and not (first.optional or later or others)
    clause = named(first) if isinstance(first, MatchClause) and is_plain and asked.kind != "collect" else None
    if clause and not outer_names(clause, scope, copies := copies_for(context, scope, [clause])):
        inner, link = _by_itself(rows, scope, clause, copies)
        found, keys = _summarised(inner, asked, aggregates, [("key", value) for _, value in link.pairs], {})
        _join(rows, link.join(rows.node, inner.node, True, keys))
    else:
        inner = _for_each_row(rows, scope, asked)
        returned = _union(inner, asked.query)
        found, _ = _summarised(inner, asked, replace(aggregates, position=inner.position), [], returned)
        _join_back(rows, inner, sorted(columns_read(found.sql)))
    if asked.kind == "exists":
        return truth(f"({found} IS NOT NULL)")
    return Value(f"coalesce({found}, {'0' if asked.kind == 'count' else 'array()'})", found.type)


def _summarised(
    inner: Rows, asked: Subquery, aggregates: Aggregates, keys: Sequence[tuple[str, Value]], returned: Scope
) -> tuple[Value, list[Value]]:
    """One row for each outer one that has any: its value, and its keys."""
    if asked.kind == "exists":
        found = group_by(inner, keys, aggregates) if keys or inner.correlated else []
        inner.node = inner.node if keys or inner.correlated else Limit(inner.node, 1)
        return inner.as_columns([("exists", scalar(True))])[0], found
    if asked.kind == "count":
        return aggregates.of("count(*)", [], False), group_by(inner, keys, aggregates)
    if len(returned) != 1:
        raise Refusal("COLLECT { ... } must return one column")
    # Unlike the aggregate, it keeps nulls.
    (item,) = returned.values()
    boxes = aggregates.of("collect", [struct({"item": item})], False)
    return Value(f"{boxes}.item", list_of(item.type)), group_by(inner, keys, aggregates)


def _end_of(rows: Rows, call: tree.Call, outer: Expressions) -> Value:
    """`startNode` and `endNode`."""
    context, schema = rows.context, rows.context.catalog.schema
    edge = require(outer.value(call.arguments[0]), f"{call.name}()", "edge")
    if edge.kind == "null":
        return null()
    node = tree.NodePattern(call.span, tree.Variable(call.span, "end"))
    side = ENDS.index(call.name)
    tables = frozenset(table.ends[side].table for table in schema.tables(Side.EDGE, edge.type.tables)) or None
    alone = MatchClause(call.span, (tree.Path(call.span, None, tree.Chain(call.span, (node,), ())),), None)
    inner, _ = _by_itself(rows, {"end": Value("", Type("vertex", tables=tables))}, alone, Copies())
    vertex, end = inner.scope["end"], context.elements.column(edge, schema.ids(Side.EDGE)[side])
    spellings = (columns_at(schema, end.sql), lambda at: context.elements.column(vertex, at).sql)
    of_edge, of_vertex = (
        made_name_sql(schema, spell, tables) if schema.typed else spell(schema.id) for spell in spellings
    )
    start = Start(column_of(vertex), Expr(keys_of_ends(edge)), is_array=True)
    _join(rows, Join((rows.node, inner.node), all_equal([(of_edge, of_vertex)]), is_optional=True, starts=(start,)))
    return vertex
