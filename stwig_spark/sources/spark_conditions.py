"""Selections as Spark's conditions, over a table whose columns are `hidden` under their numbers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import and_, or_
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.language.expr import all_of
from stwig_spark.language.labels import required
from stwig_spark.planner.filters import PushedFilter
from stwig_spark.planner.selections import Among, Selection
from stwig_spark.sources.request import Keying


def hidden(name: object) -> str:
    """A name that none of the pattern's can be."""
    return f"stwig {name}"


def value_of(at: int) -> Column:
    return sql.col(hidden(at))


def exact_time(value: Column, kind: t.DataType) -> Column:
    """As `times_of` gives it."""
    if isinstance(kind, t.TimestampNTZType):
        seconds = (value - sql.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'")).cast("interval second")
        return (seconds.cast("decimal(20, 6)") * 10**6).cast("long")
    if isinstance(kind, t.TimestampType):
        return sql.unix_micros(value)
    return (sql.unix_date(value) if isinstance(kind, t.DateType) else value).cast("long")


def key_of(name: Column, keying: Keying) -> Column:
    """As `Keying.keys` gives it, of an integer, plain text or bytes."""
    if not keying.hashed:
        return name.cast("long")
    key = sql.xxhash64(sql.lit(keying.salt).cast("long"), name)
    return key if keying.bits == 64 else key.bitwiseAND((1 << keying.bits) - 1)


def is_among(among: Among) -> Column:
    if not among.values:
        return sql.lit(False)
    if among.in_list:
        labels = value_of(among.column).cast("array<string>")  # without a collation
        each = ((sql.array_contains(labels, label) for label in required(choice)) for choice in among.values)
        return reduce(or_, map(all_true, each))
    if among.as_text:
        return (
            value_of(among.column)
            .cast("string")
            .cast("binary")
            .isin([bytearray(value.encode()) for value in among.values])
        )
    return value_of(among.column).isin(list(among.values))


def all_true(conditions: Iterable[Column]) -> Column:
    return reduce(and_, list(conditions) or [sql.lit(True)])


def _with_filters(table: Any, filters: Sequence[PushedFilter]) -> Any:
    """With a column for each. The user's text runs as it was written, over a struct that has the element's name.

    Filters that need one name for different structs are evaluated one after the other.
    """
    rounds: list[list[int]] = []
    for number, pushed in enumerate(filters):
        name = pushed.name and pushed.name.casefold()
        free = (some for some in rounds if not name or all(name != (filters[at].name or "").casefold() for at in some))
        if (chosen := next(free, None)) is None:
            rounds.append(chosen := [])
        chosen.append(number)
    for some in rounds:
        named = (filters[number] for number in some if filters[number].name)
        structs = {one.name: sql.struct(*(value_of(at).alias(name) for name, at in one.names)) for one in named}
        table = table.withColumns(structs) if structs else table
        table = table.select("*", *(_holds(filters[number]).alias(hidden(f"filter{number}")) for number in some))
    return table


def _holds(pushed: PushedFilter) -> Column:
    parts = [sql.expr(all_of(conjunct.text for conjunct in pushed.conjuncts))] if pushed.conjuncts else []
    return all_true([*parts, *(value_of(equality.column) == sql.lit(equality.value) for equality in pushed.equalities)])


def with_conditions(table: Any, selections: Mapping[int, Selection]) -> tuple[Any, dict[int, Column]]:
    """The table with further columns, and the condition on those for each selection."""
    filters = list(dict.fromkeys(pushed for selection in selections.values() for pushed in selection.filters))

    def condition(selection: Selection) -> Column:
        verdicts = (sql.col(hidden(f"filter{filters.index(pushed)}")) for pushed in selection.filters)
        return all_true([*map(is_among, selection.among), *verdicts])

    return _with_filters(table, filters), {number: condition(selection) for number, selection in selections.items()}
