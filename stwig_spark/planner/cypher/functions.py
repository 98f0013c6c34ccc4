"""The functions that work on one row, by their names in lower case. All but `coalesce` give null for a null."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from inspect import signature

from stwig_spark.planner.cypher import conversions, lists, temporal
from stwig_spark.planner.cypher.arithmetic import widened
from stwig_spark.planner.cypher.comparisons import compared
from stwig_spark.planner.cypher.elements import Elements
from stwig_spark.planner.cypher.types import (
    BOOLEAN,
    ELEMENTS,
    FLOAT,
    INTEGER,
    NUMBERS,
    SMALL_INTEGER,
    STRING,
    Refusal,
    Type,
    common,
    decimal,
    digits_of,
    list_of,
)
from stwig_spark.planner.cypher.values import (
    Value,
    array,
    as_float,
    choose,
    converted,
    failure,
    for_each_kind,
    mapped,
    null,
    once,
    require,
    scalar,
    struct,
    truth,
    unless_null,
)
from stwig_spark.text import sql_text

Function = Callable[..., Value]
_STRING, _INTEGER, _LIST = ("string",), ("integer",), ("list",)


def _spark(template: str, result: Type | None, *takes: tuple[str, ...]) -> tuple[Function, Sequence[tuple[str, ...]]]:
    """A function that is this SQL. With no type for its `result`, that is its first argument's."""

    def filled(*arguments: Value) -> Value:
        return Value(template.format(*arguments), result or arguments[0].type)

    return partial(once, filled) if template.count("{") > len(takes) else filled, takes


def _size(value: Value) -> Value:
    return lists.size(value) if value.kind == "list" else Value(f"length({value})", SMALL_INTEGER)


def _abs(number: Value) -> Value:
    number = widened(number) if number.kind == "integer" else number
    return Value(f"abs({number})", number.type)


def _whole(template: str, number: Value) -> Value:
    """Spark's own gives a long, which a large float does not fit."""
    if number.kind == "decimal":
        return Value(template.format(number), decimal(digits_of(number.type).whole + 2, 0))
    whole = f"CASE WHEN abs({{0}}) < 1e15 THEN CAST({template} AS DOUBLE) ELSE {{0}} END"
    return once(lambda number: Value(whole.format(number), FLOAT), as_float(number))


def _round(number: Value, places: Value | None = None) -> Value:
    # Neo4j rounds a half upwards to a whole number, and away from zero to any other place.
    if places is None or places.constant == 0:
        return _whole("floor({0} + 0.5)", number)
    if type(places.constant) is not int or not 0 <= places.constant <= 30:
        raise Refusal("round() supports a constant number of places, from 0 to 30")
    if number.kind != "decimal":
        return Value(f"round({as_float(number)}, {places})", FLOAT)
    whole, scale = digits_of(number.type)
    return Value(f"round({number}, {places})", decimal(whole + 1, min(scale, places.constant)))


def _logarithm(name: str) -> str:
    outside = f"WHEN {{0}} = 0 THEN {scalar(float('-inf'))} WHEN {{0}} < 0 THEN {scalar(float('nan'))}"
    return f"CASE {outside} ELSE {name}({{0}}) END"


def _count(what: str, value: Value) -> str:
    if type(value.constant) is int and 0 <= value.constant < 2**30:
        return value.sql
    refusal = failure(f"{what} cannot be negative")
    return f"CASE WHEN {value} < 0 THEN {refusal} ELSE CAST(least({value}, {2**30}) AS INT) END"


def _substring(string: Value, start: Value, length: Value | None = None) -> Value:
    counts = [_count("the start of substring()", start) + " + 1", *([_count("a length", length)] if length else [])]
    return unless_null(Value(f"substring({string}, {', '.join(counts)})", STRING), start, *filter(None, [length]))


def _end(side: str, string: Value, length: Value) -> Value:
    return unless_null(Value(f"{side}({string}, {_count('a length', length)})", STRING), length)


def _split(string: Value, delimiter: Value) -> Value:
    punctuation, escaped = sql_text(r"\p{Punct}"), sql_text(r"\\$0")
    return Value(f"split({string}, regexp_replace({delimiter}, {punctuation}, {escaped}))", list_of(STRING))


def _replace(string: Value, old: Value, new: Value) -> Value:
    """The empty string is found before and after each character."""

    def replaced(string: Value, old: Value, new: Value) -> Value:
        letters = Value(f"regexp_extract_all({string}, '(?s).', 0)", list_of(STRING))
        followed = mapped(letters, lambda letter: Value(f"concat({letter}, {new})", STRING), new)
        everywhere = Value(f"concat({new}, array_join({followed}, ''))", STRING)
        return choose([(f"{old} = ''", everywhere)], Value(f"replace({string}, {old}, {new})", STRING))

    return (
        Value(f"replace({string}, {old}, {new})", STRING)
        if old.is_constant and old.constant
        else once(replaced, string, old, new)
    )


def _trim(pattern: str) -> str:
    return f"regexp_replace({{0}}, {sql_text(pattern)}, '')"


def _or_null(convert: Function, value: Value) -> Value:
    with suppress(Refusal):
        return convert(value)
    return null()


def _each(convert: Function, source: Value) -> Value:
    return mapped(source, partial(for_each_kind, partial(_or_null, convert)))


def _coalesce(*values: Value) -> Value:
    kind = common(value.type for value in values)
    return Value("coalesce(" + ", ".join(converted(value, kind).sql for value in values) + ")", kind)


def _null_if(value: Value, other: Value) -> Value:
    return once(lambda value: choose([(compared("=", value, other).sql, null())], value), value)


_ANY: tuple[str, ...] = ()
_FUNCTIONS: dict[str, tuple[Function, Sequence[tuple[str, ...]]]] = {
    "size": (_size, [("list", "string")]),
    "isempty": (lambda value: truth(f"({_size(value)} = 0)"), [("list", "string")]),
    "head": (lambda source: lists.item_at(source, scalar(0)), [_LIST]),
    "last": (lambda source: lists.item_at(source, scalar(-1)), [_LIST]),
    "tail": (lambda source: lists.sliced(source, scalar(1)), [_LIST]),
    "range": (lists.integers, [_INTEGER] * 3),
    "reverse": _spark("reverse({0})", None, ("list", "string")),
    "length": (lambda path: lists.size(path.part("relationships")), [("path",)]),
    "nodes": (lambda path: path.part("nodes"), [("path",)]),
    "relationships": (lambda path: path.part("relationships"), [("path",)]),
    "abs": (_abs, [NUMBERS]),
    "sign": _spark("CAST(nanvl(signum({0}), 0) AS BIGINT)", INTEGER, NUMBERS),
    "ceil": (partial(_whole, "ceil({0})"), [NUMBERS]),
    "floor": (partial(_whole, "floor({0})"), [NUMBERS]),
    "round": (_round, [NUMBERS, _INTEGER]),
    "log": _spark(_logarithm("ln"), FLOAT, NUMBERS),
    "log10": _spark(_logarithm("log10"), FLOAT, NUMBERS),
    "atan2": _spark("atan2({0}, {1})", FLOAT, NUMBERS, NUMBERS),
    "haversin": _spark("((1 - cos({0})) / 2)", FLOAT, NUMBERS),
    "isnan": _spark("CASE WHEN {0} IS NOT NULL THEN isnan({0}) END", BOOLEAN, NUMBERS),
    **{name: _spark(f"{name}()", FLOAT) for name in ("pi", "e", "rand")},
    **{
        name: _spark(f"{name}({{0}})", FLOAT, NUMBERS)
        for name in ("sqrt", "exp", "sin", "cos", "tan", "cot", "asin", "acos", "atan", "degrees", "radians")
    },
    **dict.fromkeys(("toupper", "upper"), _spark("upper({0})", STRING, _STRING)),
    **dict.fromkeys(("tolower", "lower"), _spark("lower({0})", STRING, _STRING)),
    "trim": _spark(_trim(r"(?U)\A\s+|\s+\z"), STRING, _STRING),
    "ltrim": _spark(_trim(r"(?U)\A\s+"), STRING, _STRING),
    "rtrim": _spark(_trim(r"(?U)\s+\z"), STRING, _STRING),
    "replace": (_replace, [_STRING] * 3),
    "substring": (_substring, [_STRING, _INTEGER, _INTEGER]),
    "left": (partial(_end, "left"), [_STRING, _INTEGER]),
    "right": (partial(_end, "right"), [_STRING, _INTEGER]),
    "split": (_split, [_STRING] * 2),
    "randomuuid": _spark("uuid()", STRING),
    "duration": (temporal.duration, [_ANY]),
    "duration.between": (partial(temporal.between, ("months", "days", "microseconds")), [_ANY] * 2),
    "duration.inmonths": (partial(temporal.between, ("months",)), [_ANY] * 2),
    "duration.indays": (partial(temporal.between, ("days",)), [_ANY] * 2),
    "duration.inseconds": (partial(temporal.between, ("microseconds",)), [_ANY] * 2),
    **{name: (partial(temporal.moment, kind), [_ANY]) for name, kind in temporal.KINDS.items()},
    **{
        f"{name}.truncate": (partial(temporal.truncated, kind), [_STRING, _ANY])
        for name, kind in temporal.KINDS.items()
    },
}
for _kind in ("string", "integer", "float", "boolean"):
    _convert = getattr(conversions, f"to_{_kind}")
    _FUNCTIONS[f"to{_kind}"] = _convert, [_ANY]
    _FUNCTIONS[f"to{_kind}ornull"] = partial(_or_null, _convert), [_ANY]
    _FUNCTIONS[f"to{_kind}list"] = partial(_each, _convert), [_LIST]
_NULL_AWARE: dict[str, Function] = {"coalesce": _coalesce, "nullif": _null_if}


def _keys(elements: Elements, value: Value) -> Value:
    if value.kind == "dictionary":
        return Value(f"map_keys({value})", list_of(STRING))
    if value.kind == "map":
        return unless_null(array([scalar(name) for name, _ in value.type.fields]), value)
    present = [unless_null(scalar(name), prop) for name, prop in elements.properties(value).items()]
    return unless_null(Value(f"array_compact({array(present or [null(STRING)])})", list_of(STRING)), value)


def _properties(elements: Elements, value: Value) -> Value:
    return unless_null(struct(elements.properties(value)), value) if value.kind in ELEMENTS else value


_OF_ELEMENTS: dict[str, tuple[Function, tuple[str, ...]]] = {
    "id": (Elements.id, ELEMENTS),
    "elementid": (Elements.element_id, ELEMENTS),
    "labels": (Elements.labels, ("vertex",)),
    "type": (Elements.label, ("edge",)),
    "keys": (_keys, (*ELEMENTS, "map", "dictionary")),
    "properties": (_properties, (*ELEMENTS, "map", "dictionary")),
}
NAMES = (*_FUNCTIONS, *_NULL_AWARE, *_OF_ELEMENTS)


def require_arguments(name: str, given: int, least: int, most: int) -> None:
    if not least <= given <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise Refusal(f"{name}() takes {wanted} argument{'' if most == 1 else 's'}, not {given}")


def called(name: str, arguments: Sequence[Value], elements: Elements) -> Value:
    if name in _NULL_AWARE:
        require_arguments(name, len(arguments), *((2, 2) if name == "nullif" else (1, 1000)))
        return _NULL_AWARE[name](*arguments)
    function, takes = _FUNCTIONS.get(name) or (partial(_OF_ELEMENTS[name][0], elements), [_OF_ELEMENTS[name][1]])
    optional = sum(parameter.default is None for parameter in signature(function).parameters.values())
    require_arguments(name, len(arguments), len(takes) - optional, len(takes))
    for argument, kinds in zip(arguments, takes):
        if kinds:
            require(argument, f"{name}()", *kinds)
    return null() if any(argument.kind == "null" for argument in arguments) else for_each_kind(function, *arguments)
