"""A returned value as users get it: with whole rows for vertices and edges, and with one Spark type."""

from __future__ import annotations

from stwig_spark.planner.cypher import temporal
from stwig_spark.planner.cypher.elements import Elements
from stwig_spark.planner.cypher.types import ELEMENTS, NUMBERS, Refusal, Type
from stwig_spark.planner.cypher.values import Value, as_float, mapped, once, struct, unless_null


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
