"""A Cypher value as Spark SQL with a type, and the ways to build one from others.

Every piece of SQL binds as tightly as a function call.
"""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from math import isfinite
from typing import Any

from stwig_spark.language.volatility import is_volatile
from stwig_spark.planner.cypher import types
from stwig_spark.planner.cypher.types import BOOLEAN, INTEGER, NULL, Refusal, Type, common, list_of
from stwig_spark.sides import Side
from stwig_spark.text import backticked, sql_text

UNKNOWN: Any = object()
_MOST_REPEATED_CHARACTERS = 200


@dataclass(frozen=True)
class Value:
    sql: str
    type: Type
    constant: Any = UNKNOWN  # as Python has it
    # What it is known to be made of, which spares taking it apart again. It is then never null.
    parts: Mapping[str, Value] = field(default_factory=dict)
    items: tuple[Value, ...] | None = None
    null_parts: Mapping[str, Value] = field(default_factory=dict)  # as `parts`, of one that is null only when these are
    pieces: tuple[Value, ...] | None = None  # lists that it joins
    ends: tuple[Value, ...] = ()  # of an edge of a pattern, the vertices at its source and its target there
    bounds: tuple[int, int] | None = None  # of an integer, where the graph's statistics give them

    @property
    def side(self) -> Side:
        """Of a vertex or an edge."""
        return Side.VERTEX if self.kind == "vertex" else Side.EDGE

    @property
    def kind(self) -> str:
        return self.type.kind

    @property
    def is_constant(self) -> bool:
        return self.constant is not UNKNOWN

    def part(self, name: str, kind: Type | None = None) -> Value:
        """A field of its struct."""
        known = self.parts.get(name) or self.null_parts.get(name)
        return known or Value(f"{self.sql}.{backticked(name)}", kind or dict(self.type.fields)[name])

    def __format__(self, spec: str) -> str:
        return self.sql


def column(name: str, kind: Type) -> Value:
    return Value(backticked(name), types.detached(kind))


def null(kind: Type = NULL) -> Value:
    spelled = {"boolean": "BOOLEAN", "integer": "BIGINT", "float": "DOUBLE", "string": "STRING"}.get(kind.kind)
    return Value(f"CAST(NULL AS {spelled})", kind, None) if spelled else Value("NULL", NULL, None)


def scalar(value: bool | int | float | Decimal | str) -> Value:
    if isinstance(value, bool | str):
        return (
            Value(sql_text(value), types.STRING, value) if isinstance(value, str) else Value(str(value), BOOLEAN, value)
        )
    if isinstance(value, int):
        if not -(2**63) <= value < 2**63:
            raise Refusal(f"the integer {value} does not fit in 64 bits")
        spelled, kind = str(value), types.SMALL_INTEGER if abs(value) <= 2**31 else INTEGER
    elif not isfinite(value):
        return Value(f"CAST('{float(value)}' AS DOUBLE)", types.FLOAT, float(value))
    elif isinstance(value, float):
        spelled, kind = repr(value) + ("e0" if "e" not in repr(value) else ""), types.FLOAT
    else:
        spelled = f"{value:f}" + (".0" if "." not in f"{value:f}" else "")
        kind = types.decimal(*map(len, spelled.lstrip("-0").split(".")))
        if len(spelled.strip("-0")) > 39:
            raise Refusal(f"the decimal {value} has over 38 digits")
    return Value(f"({spelled})" if spelled[0] == "-" else spelled, kind, value)


def truth(sql: str) -> Value:
    return Value(sql, BOOLEAN)


def failure(message: str) -> str:
    return f"raise_error({sql_text(message)})"


def struct_sql(fields: Mapping[str, object]) -> str:
    return "named_struct(" + ", ".join(f"{sql_text(name)}, {field}" for name, field in fields.items()) + ")"


def struct(parts: Mapping[str, Value], kind: str = "map") -> Value:
    if len({name.casefold() for name in parts}) < len(parts):
        raise Refusal("keys that differ only in letter case are not supported, since Spark cannot tell them apart")
    constant = {name: part.constant for name, part in parts.items()}
    fields = tuple((name, part.type) for name, part in parts.items())
    is_constant = all(part.is_constant for part in parts.values())
    return Value(struct_sql(parts), Type(kind, fields=fields), constant if is_constant else UNKNOWN, dict(parts))


def array(items: Sequence[Value]) -> Value:
    item = common(item.type for item in items)
    sql = "array(" + ", ".join(converted(entry, item).sql for entry in items) + ")"
    constant = [item.constant for item in items] if all(item.is_constant for item in items) else UNKNOWN
    return Value(sql, list_of(item), constant, items=tuple(items))


def concatenated(lists: Sequence[Value]) -> Value:
    kind = common(part.type for part in lists)
    if all(part.items is not None for part in lists):
        return array([item for part in lists for item in part.items or ()])
    return (
        Value("concat(" + ", ".join(converted(part, kind).sql for part in lists) + ")", kind) if lists[1:] else lists[0]
    )


def variable(kind: Type, *in_sight: Value, role: str = "x") -> Value:
    """A lambda's variable. It is named after what the lambda's body can mention, so that it hides none of that."""
    digest = zlib.crc32("".join(value.sql for value in in_sight).encode(errors="replace"))
    return Value(f"_{role}{digest:x}", kind)


def mapped(source: Value, body: Callable[[Value], Value], *in_sight: Value) -> Value:
    item = variable(source.type.item, source, *in_sight)
    result = body(item)
    return Value(f"transform({source}, {item} -> {result})", list_of(result.type))


def once(body: Callable[..., Value], *values: Value) -> Value:
    """For a `body` that mentions its values several times. A long or a random one is worked out only once."""
    for at, value in enumerate(values):
        is_long = len(value.sql) > _MOST_REPEATED_CHARACTERS and not value.is_constant
        if is_long or is_volatile(value.sql):
            held = variable(value.type, value, *values)
            found = once(body, *values[:at], held, *values[at + 1 :])
            kind = types.detached(found.type) if held.sql in (found.type.zone or "") else found.type
            return Value(f"get(transform(array({value}), {held} -> {found}), 0)", kind)
    return body(*values)


def unless_null(result: Value, *operands: Value) -> Value:
    tests = [
        f"{operand} IS NOT NULL"
        for operand in operands
        if not operand.parts and (operand.constant is None or not operand.is_constant)
    ]
    return Value(f"CASE WHEN {' AND '.join(tests)} THEN {result} END", result.type) if tests else result


def unless_by_zero(divide: Callable[[Value, Value], Value], left: Value, right: Value) -> Value:
    """An error, whatever Spark's settings."""

    def guarded(one: Value, other: Value) -> Value:
        by_zero, found = (
            f"WHEN {other} = 0 AND {one} IS NOT NULL THEN {failure('division by zero')}",
            divide(one, other),
        )
        return Value(f"CASE {by_zero} ELSE {found} END", found.type)

    return divide(left, right) if right.is_constant and right.constant else once(guarded, left, right)


def choose(branches: Iterable[tuple[str, Value]], otherwise: Value | None = None) -> Value:
    tests, results = zip(*branches)
    kind = common(result.type for result in (*results, otherwise or null()))
    cases = " ".join(f"WHEN {test} THEN {converted(result, kind)}" for test, result in zip(tests, results))
    return Value(f"CASE {cases} ELSE {converted(otherwise or null(), kind)} END", kind)


def for_each_kind(operation: Callable[..., Value], *operands: Value) -> Value:
    """Apply an operation, whose result is null if an operand is, to each kind that a mixed operand may have."""
    at = next((at for at, operand in enumerate(operands) if operand.kind == "mixed"), None)
    if at is None:
        return operation(*operands)

    def cases(*given: Value) -> Value:
        parts = (given[at].part(kind) for kind, _ in given[at].type.fields)
        return choose(
            (f"{part} IS NOT NULL", for_each_kind(operation, *given[:at], part, *given[at + 1 :])) for part in parts
        )

    return once(cases, *operands)


def converted(value: Value, to: Type) -> Value:
    """To a type that is `common` to it and others. Spark widens numbers and nulls by itself."""
    if value.type == to or value.kind == "null" or to.kind in (*types.SCALARS, "duration"):
        return value
    if value.kind == "mixed":
        return for_each_kind(lambda value: converted(value, to), value)
    if to.kind == "mixed":
        kind = value.kind if value.kind in dict(to.fields) else "decimal"

        def wrapped(plain: Value) -> Value:
            plain = Value(f"CAST({plain} AS BIGINT)", types.INTEGER) if plain.kind == "integer" else plain
            fields = {name: converted(plain, held) if name == kind else "NULL" for name, held in to.fields}
            return unless_null(Value(struct_sql(fields), to), plain)

        return once(wrapped, value)
    if to.kind == "list":
        if value.items is not None:
            return Value("array(" + ", ".join(converted(item, to.item).sql for item in value.items) + ")", to)
        return replace(mapped(value, lambda item: converted(item, to.item)), type=to)
    if to.kind == "dictionary":
        item = variable(value.type.item, value)
        return Value(f"transform_values({value}, (_key, {item}) -> {converted(item, to.item)})", to)

    def rebuilt(whole: Value) -> Value:
        return unless_null(
            Value(struct_sql({name: converted(whole.part(name), held) for name, held in to.fields}), to), whole
        )

    return once(rebuilt, value)


def as_float(value: Value) -> Value:
    if value.kind == "mixed":
        return for_each_kind(as_float, value)
    if value.is_constant and value.constant is not None:
        return scalar(float(value.constant))
    return value if value.type == types.FLOAT else Value(f"CAST({value} AS DOUBLE)", types.FLOAT)


def as_written(value: Value) -> Value:
    """A float constant as the decimal that its digits say, for where Spark is to read it so."""
    is_short = type(value.constant) is float and re.fullmatch(r"-?[\d.]{1,15}", repr(value.constant))
    return scalar(Decimal(repr(value.constant))) if is_short else value


def require(value: Value, what: str, *kinds: str) -> Value:
    if any(alternative.kind not in kinds for alternative in value.type.alternatives):
        wanted = "a number" if kinds == types.NUMBERS else " or ".join(dict.fromkeys(str(Type(kind)) for kind in kinds))
        raise Refusal(value.type.doubt or f"{what} takes {wanted}, not {value.type}")
    return value


def require_order(*values: Value) -> None:
    for value in values:
        if doubt := value.type.doubt or value.type.item.doubt:
            raise Refusal(doubt)
