"""Equality and order with Cypher's meaning, where Spark's differs: for nulls in lists, NaN, and unlike types."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import isnan

from stwig_spark.planner.cypher import temporal, types
from stwig_spark.planner.cypher.elements import identity
from stwig_spark.planner.cypher.types import BOOLEAN, ELEMENTS, NUMBERS, OTHER, SCALARS, Refusal, Type
from stwig_spark.planner.cypher.values import (
    Value,
    as_float,
    as_written,
    choose,
    for_each_kind,
    mapped,
    null,
    once,
    require,
    require_order,
    scalar,
    struct,
    truth,
    unless_null,
    variable,
)

_MIRRORED = {">": "<", ">=": "<="}


def _family(kind: str) -> str:
    return "number" if kind in NUMBERS else "datetime" if kind == "localdatetime" else kind


def can_compare(operator: str, left: Type, right: Type) -> bool:
    """False if the types alone decide the result."""
    shared = {_family(alternative.kind) for alternative in left.alternatives} & {
        _family(alternative.kind) for alternative in right.alternatives
    }
    unordered = () if operator in ("=", "<>") else ("map", "dictionary", "path", "duration", *ELEMENTS)
    return "null" in (left.kind, right.kind) or bool(shared.difference(unordered))


def compared(operator: str, left: Value, right: Value, strict: bool = True) -> Value:
    """If it need not be `strict`, it may be null where it should be false, which lets the search take more of it."""
    if "mixed" in (left.kind, right.kind):
        return for_each_kind(partial(compared, operator), left, right)
    if "null" in (left.kind, right.kind):
        return null(BOOLEAN)
    if operator not in ("=", "<>") or not can_compare(operator, left.type, right.type):
        require_order(left, right)
    if {left.kind, right.kind} <= {"map", "dictionary"} and "dictionary" in (left.kind, right.kind):
        raise Refusal("comparing a column of Spark's map type is not supported; compare its entries")
    if not can_compare(operator, left.type, right.type):
        return unless_null(scalar(operator == "<>"), left, right) if operator in ("=", "<>") else null(BOOLEAN)
    if left.kind in NUMBERS:
        return _numbers(operator, left, right, strict)
    if left.kind in (*SCALARS, "duration", "other"):
        return truth(f"({temporal.beside(left, right)} {operator} {temporal.beside(right, left)})")
    if left.kind in ELEMENTS:
        return truth(f"({identity(left)} {operator} {identity(right)})")
    if operator == "<>":
        return truth(f"(NOT {compared('=', left, right)})")
    if left.kind == "list":
        return once(_equal_lists if operator == "=" else partial(_ordered_lists, operator), left, right)
    return once(_equal_structs, left, right)


def _may_be_nan(value: Value) -> bool:
    return value.kind == "float" and (type(value.constant) is not float or isnan(value.constant))


def _numbers(operator: str, left: Value, right: Value, strict: bool) -> Value:
    """To Spark NaN equals itself and is the greatest number. To Cypher it is neither equal, less nor greater."""
    if operator in _MIRRORED:
        return _numbers(_MIRRORED[operator], right, left, strict)
    left, right = as_written(left), as_written(right)
    if not (_may_be_nan(right) and (operator in ("<", "<=") or _may_be_nan(left))):
        return truth(f"({left} {operator} {right})")
    if left.is_constant and left.constant is not None and operator != "<>":
        return once(lambda number: truth(f"({left} {operator} {number} AND NOT isnan({number}))"), right)
    if not strict and operator != "<>":
        return truth(f"({left} {operator} nanvl({right}, NULL))")

    def guarded(one: Value, other: Value) -> Value:
        is_nan = f"isnan({other}) AND {one} IS NOT NULL"
        return choose([(is_nan, scalar(operator == "<>"))], truth(f"({one} {operator} {other})"))

    return once(guarded, left, right)


def _pairs(left: Value, right: Value, *operators: str) -> str:
    """For each place that both lists have, a struct of its comparisons: `c0`, `c1` and so on."""
    one, other = variable(left.type.item, left, right), variable(right.type.item, left, right, role="y")
    tests = struct({f"c{at}": compared(operator, one, other) for at, operator in enumerate(operators)})
    length = f"least(array_size({left}), array_size({right}))"
    return f"slice(zip_with({left}, {right}, ({one}, {other}) -> {tests}), 1, {length})"


def _equal_lists(left: Value, right: Value) -> Value:
    same_length = f"array_size({left}) = array_size({right})"
    return truth(f"({same_length} AND forall({_pairs(left, right, '=')}, _pair -> _pair.c0))")


def _ordered_lists(operator: str, left: Value, right: Value) -> Value:
    deciding = f"filter({_pairs(left, right, '=', operator)}, _pair -> NOT (_pair.c0 <=> true))"
    by_length = truth(f"(array_size({left}) {operator} array_size({right}))")
    return choose([(f"array_size({deciding}) > 0", truth(f"get({deciding}, 0).c1"))], by_length)


def _equal_structs(left: Value, right: Value) -> Value:
    names = dict(left.type.fields).keys()
    if names != dict(right.type.fields).keys() or not names:
        return unless_null(scalar(not names and not right.type.fields), left, right)
    return truth("(" + " AND ".join(compared("=", left.part(name), right.part(name)).sql for name in names) + ")")


def contained(value: Value, source: Value) -> Value:
    if require(source, "IN", "list").kind == "null":
        return null(BOOLEAN)
    items = source.items or ()
    is_plain = value.kind in SCALARS and all(item.is_constant and not _may_be_nan(item) for item in items)
    if items and is_plain and all(_family(item.kind) == _family(value.kind) for item in items):
        return truth(f"({value} IN ({', '.join(temporal.beside(as_written(item), value).sql for item in items)}))")

    def searched(sought: Value) -> Value:
        item = variable(source.type.item, source, sought)
        return truth(f"exists({source}, {item} -> {compared('=', sought, item)})")

    return once(searched, value)


def sort_key(value: Value) -> Value:
    """Spark orders it as Cypher orders the value, but for a null, which stays one."""
    if value.kind in ELEMENTS:
        return identity(value)
    if value.kind == "dictionary":
        raise Refusal("ordering by a column of Spark's map type is not supported")
    if value.kind == "list":
        return replace(mapped(value, _with_null_last), type=OTHER)
    return once(_struct_key, value) if value.kind in ("map", "path", "mixed", "duration") else value


def _with_null_last(value: Value) -> Value:
    return struct({"is_null": truth(f"({value} IS NULL)"), "key": sort_key(value)})


def _struct_key(value: Value) -> Value:
    if value.kind == "duration":
        return temporal.average_length(value)
    names = [name for name, _ in value.type.fields]
    parts = [value.part(name) for name in (sorted(names) if value.kind == "map" else names)]
    if value.kind == "mixed" and len(numbers := [part for part in parts if part.kind in NUMBERS]) > 1:
        number = Value("coalesce(" + ", ".join(as_float(number).sql for number in numbers) + ")", types.FLOAT)
        parts = [*(part for part in parts if part.kind not in NUMBERS), number]
    key = struct({f"k{at}": _with_null_last(part) for at, part in enumerate(parts)})
    return unless_null(replace(key, type=OTHER), value)


def grouping_key(value: Value) -> Value:
    """Equal in Spark for the values that fall in one group. Mostly that is the value itself."""
    kinds = list(_kinds_within(value.type))
    for kind in kinds:
        if kind.kind in ELEMENTS:
            identity(Value("", kind))
    mixes_numbers = any(sum(alternative.kind in NUMBERS for alternative in kind.alternatives) > 1 for kind in kinds)
    return sort_key(value) if mixes_numbers else value


def _kinds_within(kind: Type) -> list[Type]:
    inner = [*([kind.element] if kind.element else []), *(field_type for _, field_type in kind.fields)]
    return [kind, *(found for part_type in inner for found in _kinds_within(part_type))]
