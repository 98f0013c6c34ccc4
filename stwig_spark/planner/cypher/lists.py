"""Taking lists apart. Places count from 0, and a negative one counts from the end."""

from __future__ import annotations

from stwig_spark.planner.cypher.types import INTEGER, SMALL_INTEGER, list_of
from stwig_spark.planner.cypher.values import Value, choose, failure, null, once, require, scalar, unless_null, variable


def size(source: Value) -> Value:
    if source.items is not None:
        return scalar(len(source.items))
    if source.pieces:
        return Value("(" + " + ".join(size(piece).sql for piece in source.pieces) + ")", SMALL_INTEGER)
    return Value(f"array_size({source})", SMALL_INTEGER)


def _place(source: Value, index: Value) -> str:
    if type(index.constant) is int:
        return index.sql if index.constant >= 0 else f"({size(source)} + {index})"
    return f"({index} + CASE WHEN {index} < 0 THEN {size(source)} ELSE 0 END)"


def item_at(source: Value, index: Value) -> Value:
    if require(index, "a list's index", "integer").kind == "null":
        return null()
    if source.items is not None and type(index.constant) is int:
        return source.items[index.constant] if -len(source.items) <= index.constant < len(source.items) else null()
    return once(
        lambda items, at: Value(f"get({items}, try_cast({_place(items, at)} AS INT))", items.type.item), source, index
    )


def sliced(source: Value, low: Value, high: Value | None = None) -> Value:
    bounds = [require(bound, "a slice's bound", "integer") for bound in (low, high) if bound]
    if "null" in (require(source, "a slice", "list").kind, *(bound.kind for bound in bounds)):
        return null()

    def cut(items: Value, *ends: Value) -> Value:
        item, at = variable(items.type.item, items, *ends), variable(INTEGER, items, *ends, role="i")
        tests = " AND ".join(f"{at} {sign} {_place(items, end)}" for sign, end in zip((">=", "<"), ends))
        return unless_null(Value(f"filter({items}, ({item}, {at}) -> {tests})", items.type), *ends)

    return once(cut, source, *bounds)


def integers(first: Value, last: Value, step: Value | None = None) -> Value:
    """`range`, which is empty if its step leads away from its end."""

    def counted(first: Value, last: Value, step: Value) -> Value:
        kind, is_away = list_of(INTEGER), f"({step} > 0 AND {first} > {last}) OR ({step} < 0 AND {first} < {last})"
        sequence = "sequence(" + ", ".join(f"CAST({bound} AS BIGINT)" for bound in (first, last, step)) + ")"
        branches = [(f"{step} = 0", failure("the step of range() cannot be 0")), (is_away, "array()")]
        return choose(((test, Value(sql, kind)) for test, sql in branches), Value(sequence, kind))

    return once(counted, *(require(bound, "range()", "integer") for bound in (first, last, step or scalar(1))))
