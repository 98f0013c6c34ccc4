"""The flat columns that a `Match` emits, and which of them the expressions above it read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from stwig_spark.language.elements import Edge
from stwig_spark.planner.nodes import Expression, Fields, Identities, Match
from stwig_spark.planner.physical.query import IDENTITY, IN_DELTA, KEY, LENGTH, PRESENT, ROUTE, SERIAL
from stwig_spark.planner.physical.sinks import Output
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import INTEGERS


def identity_output(match: Match, element: int) -> Output:
    """Tells a vertex from all others, or an edge from the others between its ends."""
    return Output(element, KEY if match.is_vertex(element) else SERIAL)


def column_output(match: Match, element: int, column: int) -> Output:
    """An integer id is the key, and the ends of an edge that goes one way are ids that the row has anyway."""
    schema, bound = match.catalog.schema, match.pattern.elements[element]
    if not isinstance(bound, Edge):
        if column == KEY and schema.hashed and not match.catalog.is_built:
            return Output(element, schema.names(Side.VERTEX)[0])  # no build has shown that no two ids share a key
        is_key = column == schema.id and not schema.hashed
        return Output(element, KEY, INTEGERS[schema.id_type]) if is_key else Output(element, column)
    if column == KEY:
        return Output(bound.source, KEY)  # for a struct that needs some field
    ends = {schema.src: bound.source, schema.dst: bound.target}
    if (
        column in ends
        and bound.directed
        and schema.directed
        and not (schema.has_made_names or match.is_optional(element))
    ):
        return column_output(match, ends[column], schema.id)
    return Output(element, column)


def identity_outputs(match: Match, element: int) -> list[Output]:
    """Of an edge: the keys of its ends, and its serial."""
    edge = match.pattern.elements[element]
    assert isinstance(edge, Edge)
    return [Output(edge.source, KEY), Output(edge.target, KEY), Output(element, SERIAL)]


def outputs_read(match: Match, expressions: Iterable[Expression]) -> Iterator[Output]:
    for expression in expressions:
        if isinstance(expression, Fields):
            for element in match.variables[expression.name].elements:
                for column in expression.columns:
                    is_identity = column == IDENTITY
                    yield from (
                        identity_outputs(match, element) if is_identity else [column_output(match, element, column)]
                    )
                yield from [Output(element, PRESENT)] if match.is_optional(element) else ()
        elif isinstance(expression, Identities):
            yield from (identity_output(match, element) for element in expression.elements)


def choice_outputs(match: Match) -> list[Output]:
    """What a `Choose` reads: the two ends, the length, what breaks ties, and whether the row is new."""
    if not (match.awaits_choice and match.pattern.selector):
        return []
    ends = match.pattern.selector.ends
    return [
        *(identity_output(match, end) for end in ends),
        *(Output(ends[0], column) for column in (LENGTH, ROUTE, IN_DELTA)),
    ]


def named(outputs: Iterable[Output]) -> tuple[Output, ...]:
    """Each once, and numbered unless it has a name."""
    return tuple(
        replace(output, name=output.name or f"_stwig_{at}") for at, output in enumerate(dict.fromkeys(outputs))
    )


def outputs_of(match: Match) -> tuple[Output, ...]:
    if match.counts:
        return named(outputs_read(match, [match.key] if match.key else []))
    if match.grouping:
        return named(outputs_read(match, match.grouping.keys))
    if match.outputs is not None:
        return match.outputs
    widths = {side: len(match.catalog.schema.fields(side)) for side in Side}
    everything: list[Expression] = [
        Fields(name, tuple(range(widths[variable.side]))) for name, variable in match.variables.items()
    ]
    everything.append(Identities("", "", tuple(range(len(match.pattern.elements) - len(match.probes)))))
    return named([*outputs_read(match, everything), *choice_outputs(match)])
