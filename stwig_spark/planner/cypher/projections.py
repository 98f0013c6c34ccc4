"""`WITH` and `RETURN`: grouping, `DISTINCT`, `ORDER BY`, `SKIP`, `LIMIT` and the `WHERE` after them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

from stwig_spark.language import tree
from stwig_spark.language.expr import Expr, columns_read
from stwig_spark.language.tree import HIDDEN, Item, Projection, Syntax
from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.cypher import temporal
from stwig_spark.planner.cypher.aggregates import Aggregates
from stwig_spark.planner.cypher.comparisons import grouping_key, sort_key
from stwig_spark.planner.cypher.elements import Elements
from stwig_spark.planner.cypher.expressions import Expressions, aggregate_calls
from stwig_spark.planner.cypher.match_clause import all_equal
from stwig_spark.planner.cypher.rows import Rows
from stwig_spark.planner.cypher.types import ELEMENTS, INTEGER, NUMBERS, Refusal, Type
from stwig_spark.planner.cypher.values import (
    Value,
    as_float,
    column,
    failure,
    mapped,
    once,
    require_order,
    struct,
    unless_null,
)
from stwig_spark.planner.nodes import Aggregate, Argument, Computed, Join, Limit, Project, Sort, select, where
from stwig_spark.text import backticked


def _is_as_it_is(kind: Type) -> bool:
    inner = [*([kind.element] if kind.element else []), *(field_type for _, field_type in kind.fields)]
    return kind.kind not in (*ELEMENTS, "duration", "mixed") and all(map(_is_as_it_is, inner))


def as_result(name: str, value: Value, elements: Elements) -> Value:
    def rebuilt(whole: Value) -> Value:
        return unless_null(
            struct({key: as_result(name, whole.part(key), elements) for key, _ in whole.type.fields}), whole
        )

    if _is_as_it_is(value.type):
        return value
    if value.kind in ELEMENTS:
        return elements.row(value)
    if value.kind == "duration":
        return once(temporal.as_interval, value)
    if value.kind == "list":
        return value if value.items == () else mapped(value, lambda item: as_result(name, item, elements))
    if value.kind != "mixed":
        return once(rebuilt, value)
    if any(alternative.kind not in NUMBERS for alternative in value.type.alternatives):
        raise Refusal(
            f"returning values of several types is not supported, and {name!r} has {value.type}; convert them"
        )
    return as_float(value)


def bind_projection(rows: Rows, clause: Projection) -> dict[str, Value]:
    """Gives the values of its items."""
    items = _items(rows, clause)
    calls = list(dict.fromkeys(call for item in items for call in aggregate_calls(item.expression)))
    if calls or clause.distinct:
        values, later = _grouped(rows, items, calls)
    else:
        values = {item.name: rows.kept(item.name, rows.expressions().value(item.expression)) for item in items}
        later = rows.expressions(rows.scope | values)
    rows.scope = {**rows.imported, **values}
    if clause.order:
        _sort(rows, clause.order, replace(later, known=_usable(later, clause.order)), bool(calls))
    if clause.skip or clause.limit:
        _page(rows, clause)
    rows.filter(clause.where, later)
    return values


def _items(rows: Rows, clause: Projection) -> list[Item]:
    names = sorted(name for name in rows.scope if not name.startswith(HIDDEN)) if clause.takes_all else []
    if clause.takes_all and clause.returns and not names:
        raise rows.context.fail(clause, "RETURN * needs a variable, and none is in scope")
    explicit = {item.name for item in clause.items}
    items = [Item(clause.span, tree.Variable(clause.span, name), name) for name in names if name not in explicit]
    for item in clause.items:
        if any(item.name == other.name for other in items):
            raise rows.context.fail(item, f"two columns are named {item.name!r}; give one another name with AS")
        items.append(item)
    return items


def group_by(rows: Rows, keys: Sequence[tuple[str, Value]], aggregates: Aggregates) -> list[Value]:
    """Gives the keys' values in the groups."""
    columns, found = {name: backticked(name) for name in rows.correlated}, []
    for wish, value in keys:
        key, read = grouping_key(value), Expr(value.sql).as_read
        name = read.column if read and not read.field and key is value else rows.context.new_name(wish)
        name = next((known for known, sql in columns.items() if sql == key.sql and not is_volatile(sql)), name)
        columns[name] = key.sql
        if key is not value:
            found.append(aggregates.measure("min", value, value.type))
        else:
            found.append(value if value.is_constant else column(name, value.type))
    # Spark needs some aggregate if there is no key.
    if not columns and not aggregates.measures:
        aggregates.of("count(*)", [], False)
    rows.node = Aggregate(rows.node, tuple(starmap(Computed.of, columns.items())), tuple(aggregates.measures))
    rows.position, rows.is_in_order = None, True
    return found


def _grouped(rows: Rows, items: Sequence[Item], calls: Sequence[tree.Call]) -> tuple[dict[str, Value], Expressions]:
    """The items' values, and what the rest of the clause sees."""
    context, before = rows.context, rows.expressions()
    keys = [item for item in items if not any(aggregate_calls(item.expression))]
    given = [(item.name, before.value(item.expression)) for item in keys]
    aggregates = Aggregates(context.new_name, rows.position, bool(rows.correlated) and not keys, context.wraps)
    known: dict[Syntax, Value] = {}
    for call in calls:
        with context.at(call):
            arguments = list(map(before.value, call.arguments))
            if any(is_volatile(argument.sql) for argument in arguments):
                raise Refusal("an aggregate cannot take a random value; give that a name in a WITH first")
            known[call] = aggregates.of(call.name, arguments, call.distinct)
    first = None
    if rows.position and not calls:
        first = aggregates.measure("min", column(rows.position, INTEGER), INTEGER).sql[1:-1]
    grouped = dict(zip((item.name for item in keys), group_by(rows, given, aggregates)))
    if first:
        rows.position, rows.is_in_order = first, False
    if aggregates.fills_empty_groups:
        _with_empty_groups(rows, aggregates)
    known |= {item.expression: grouped[item.name] for item in keys}
    plain = {key.name: value for key, value in known.items() if isinstance(key, tree.Variable)}
    inside = replace(rows.expressions({**rows.imported, **plain}), known=known)
    ambiguous = "is outside an aggregate but is no key of the groups, which is ambiguous; return it by itself too"
    inside = replace(inside, dropped={name: f"the variable {name!r} {ambiguous}" for name in before.scope})
    simple = replace(inside, known=_simple(known))
    values = {
        item.name: grouped.get(item.name) or rows.kept(item.name, simple.value(item.expression)) for item in items
    }
    gone = "is not defined after DISTINCT or an aggregate, since it is not among the items"
    dropped = {name: f"the variable {name!r} {gone}" for name in before.scope}
    known |= {item.expression: values[item.name] for item in items}
    return values, replace(inside, scope={**inside.scope, **values}, known=known, dropped=dropped)


def _simple(known: dict[Syntax, Value]) -> dict[Syntax, Value]:
    """Beside an aggregate, a key counts only if it is a variable or a property."""

    def is_simple(part: Syntax) -> bool:
        return isinstance(part, tree.Variable) or (isinstance(part, tree.Property) and is_simple(part.owner))

    return {key: value for key, value in known.items() if is_simple(key) or any(aggregate_calls(key))}


def _usable(later: Expressions, order: Sequence[tuple[Syntax, bool]]) -> dict[Syntax, Value]:
    """Refuses a sort key that has an aggregate beside a key that is not simple."""
    known, simple = dict(later.known), _simple(dict(later.known))
    for key in (key for key, _ in order if key not in known and any(aggregate_calls(key))):
        inner = {id(part) for call in aggregate_calls(key) for part in tree.walk(call)}
        parts = (node for node in tree.walk(key) if id(node) not in inner and tree.names_in(node))
        if unclear := next((part for part in parts if part in known and part not in simple), None):
            raise later.context.fail(unclear, "beside an aggregate this key is ambiguous; use its name instead")
    return known


def _with_empty_groups(rows: Rows, aggregates: Aggregates) -> None:
    """In a subquery, an aggregate without keys has a row for each outer row, also for one with no matches."""
    copies = {name: rows.context.new_name(name) for name in rows.correlated}
    columns = [(copy, backticked(name)) for name, copy in copies.items()]
    groups = select(
        rows.node, (*columns, *((measure.name, backticked(measure.name)) for measure in aggregates.measures))
    )
    condition = all_equal([(backticked(name), backticked(copy)) for name, copy in copies.items()], "<=>")
    rows.node = Join((Argument(rows.correlated), groups), condition, is_optional=True)


def _sort(rows: Rows, order: Sequence[tuple[Syntax, bool]], later: Expressions, has_aggregates: bool) -> None:
    keys = []
    for key, descends in order:
        for call in (call for call in aggregate_calls(key) if has_aggregates and call not in later.known):
            for argument in call.arguments:
                later.value(argument)
        with rows.context.at(key):
            require_order(value := later.value(key))
            found = sort_key(rows.kept("order", value))
        # Spark takes a whole number for the number of a column.
        keys += [(Expr(found.sql), descends)] if columns_read(found.sql) else []
    rows.node = Sort(rows.node, tuple(keys)) if keys else rows.node
    number_rows(rows)


def number_rows(rows: Rows) -> None:
    """In the order that they have now, which later joins and aggregates would lose."""
    (position,) = rows.as_columns([("position", Value("monotonically_increasing_id()", INTEGER))])
    rows.position, rows.is_in_order = position.sql[1:-1], True


def restore_order(rows: Rows) -> None:
    if rows.position and not rows.is_in_order:
        rows.node, rows.is_in_order = Sort(rows.node, ((Expr(backticked(rows.position)), False),)), True


def _count(rows: Rows, what: str, expression: Syntax | None) -> int | Expr | None:
    if expression is None:
        return None
    context = rows.context
    reasons = dict.fromkeys(tree.names_in(expression), f"{what} takes a constant, which cannot depend on a variable")
    found = Expressions(context, {}, dropped=reasons).value(expression)
    if found.kind != "integer":
        raise context.fail(expression, f"{what} takes an integer, not {found.type}")
    if type(found.constant) is int and found.constant < 0:
        raise context.fail(expression, f"{what} cannot be negative, and this is {found.constant}")
    refusal = failure(f"{what} cannot be negative or null")
    checked = f"get(transform(array({found}), _rows -> CASE WHEN _rows >= 0 THEN _rows ELSE {refusal} END), 0)"
    return found.constant if type(found.constant) is int else Expr(checked)


def _page(rows: Rows, clause: Projection) -> None:
    skip, limit = _count(rows, "SKIP", clause.skip) or 0, _count(rows, "LIMIT", clause.limit)
    restore_order(rows)
    if rows.correlated:
        if skip == 0 and isinstance(limit, int):
            _first_of_each(rows, limit)
            return
        raise rows.context.fail(clause.skip or clause, "in a subquery, only a LIMIT with a constant is supported")
    # The rows are numbered only after the limit, so that Spark keeps just the first ones while it sorts.
    if isinstance(node := rows.node, Project) and node.extends and node.expressions[0].name == rows.position:
        rows.node = replace(node, child=Limit(node.child, limit, skip))
    else:
        rows.node = Limit(node, limit, skip)


def _first_of_each(rows: Rows, limit: int) -> None:
    """Of each outer row's rows."""
    order = backticked(rows.position) if rows.position else "monotonically_increasing_id()"
    numbered = f"row_number() OVER (PARTITION BY {', '.join(map(backticked, rows.correlated))} ORDER BY {order})"
    (number,) = rows.as_columns([("number", Value(numbered, INTEGER))])
    rows.node, rows.is_in_order = where(rows.node, f"({number} <= {limit})"), False
