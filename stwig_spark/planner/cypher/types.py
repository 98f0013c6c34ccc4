"""The type of each Cypher value, which is known before the query runs, since every column has one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

from pyspark.sql import types as t

from stwig_spark.limits import DECIMAL_DIGITS


class Refusal(Exception):
    """What cannot be done. The expression that asked for it adds its place in the text."""


class Shape:
    """The columns that a vertex's or an edge's struct must have. Those that can share a Spark column share one."""

    def __init__(self) -> None:
        self._columns: set[int] = set()
        self._merged_into: Shape | None = None

    @property
    def _root(self) -> Shape:
        found = self
        while found._merged_into:
            found = found._merged_into
        return found

    @property
    def columns(self) -> set[int]:
        return self._root._columns

    def merge(self, other: Shape) -> None:
        if self._root is not other._root:
            self.columns.update(other.columns)
            other._root._merged_into = self._root


class Digits(NamedTuple):
    whole: int
    scale: int


class RowZone(str):
    """A time zone that is given as SQL over the row at hand, and not by its name."""


@dataclass(frozen=True)
class Type:
    """A `mixed` value is a struct with a field for each kind that it may have, of which one is not null.

    A `dictionary` is a Spark map with text keys, and a `map` is a struct, whose keys are known.
    """

    kind: str
    element: Type | None = None  # of a list or a dictionary
    fields: tuple[tuple[str, Type], ...] = ()  # of a map, a path, or a mixed value
    narrow: bool = False  # a number of under 64 bits, or a duration without months
    shape: Shape = field(default_factory=Shape, compare=False)
    tables: frozenset[int] | None = field(default=None, compare=False)  # that a vertex or an edge can be in
    zone: str | None = field(default=None, compare=False)  # of a datetime, if it is not just the session's
    digits: Digits | None = field(default=None, compare=False)  # of a decimal, at most, if they are known
    doubt: str | None = field(default=None, compare=False)  # why text from a file cannot be ordered or summed

    @property
    def item(self) -> Type:
        return self.element or NULL

    @property
    def alternatives(self) -> list[Type]:
        return (
            [field_type for _, field_type in self.fields]
            if self.kind == "mixed"
            else []
            if self.kind == "null"
            else [self]
        )

    def __str__(self) -> str:
        if self.kind == "mixed":
            return " or ".join(map(str, self.alternatives))
        name = {"dictionary": "map", "other": "value of a Spark type that Cypher lacks"}.get(self.kind, self.kind)
        return name if self.kind == "null" else f"{'an' if name[0] in 'aeiou' else 'a'} {name}"


NULL, BOOLEAN, INTEGER, FLOAT, DECIMAL, STRING = map(Type, ("null", "boolean", "integer", "float", "decimal", "string"))
DATE, DATETIME, LOCAL_DATETIME, DURATION, OTHER = map(Type, ("date", "datetime", "localdatetime", "duration", "other"))
SMALL_INTEGER = replace(INTEGER, narrow=True)
VARYING_ZONE = "?"
NUMBERS = ("integer", "float", "decimal")
MOMENTS = ("date", "datetime", "localdatetime")
ELEMENTS = ("vertex", "edge")
SCALARS = ("boolean", "string", *NUMBERS, *MOMENTS)
# How `ORDER BY` ranks the kinds.
ASCENDING = (
    "map",
    "dictionary",
    *ELEMENTS,
    "list",
    "path",
    "datetime",
    "localdatetime",
    "date",
    "duration",
    "other",
    "string",
    "boolean",
    *NUMBERS,
)
_OF_SPARK = (
    (t.NullType, NULL),
    (t.BooleanType, BOOLEAN),
    (t.LongType, INTEGER),
    (t.IntegralType, SMALL_INTEGER),
    (t.DoubleType, FLOAT),
    (t.FloatType, replace(FLOAT, narrow=True)),
    (t.StringType | t.VarcharType | t.CharType, STRING),
    (t.DateType, DATE),
    (t.TimestampType, DATETIME),
    (t.TimestampNTZType, LOCAL_DATETIME),
)


def decimal(whole: int, scale: int) -> Type:
    return replace(DECIMAL, digits=Digits(whole, scale))


def digits_of(kind: Type) -> Digits:
    """As Spark takes an integer or a decimal in arithmetic."""
    if kind.kind == "integer":
        return Digits(10 if kind.narrow else 20, 0)
    return kind.digits or Digits(DECIMAL_DIGITS, DECIMAL_DIGITS)


def detached(kind: Type) -> Type:
    """For a value that leaves its row, and so the columns that its zone was read from."""
    if isinstance(kind.zone, RowZone):
        return replace(kind, zone=VARYING_ZONE)
    return replace(kind, fields=tuple((name, detached(part)) for name, part in kind.fields)) if kind.fields else kind


def list_of(item: Type) -> Type:
    return Type("list", detached(item))


def type_of(kind: t.DataType) -> Type:
    if isinstance(kind, t.ArrayType):
        return list_of(type_of(kind.elementType))
    if isinstance(kind, t.DecimalType):
        return decimal(kind.precision - kind.scale, kind.scale)
    if isinstance(kind, t.StructType):
        return Type("map", fields=tuple((field.name, type_of(field.dataType)) for field in kind))
    if isinstance(kind, t.MapType) and isinstance(kind.keyType, t.StringType):
        return Type("dictionary", type_of(kind.valueType))
    return next((cypher_type for spark, cypher_type in _OF_SPARK if isinstance(kind, spark)), OTHER)


def _of_one_kind(one: Type, other: Type) -> Type:
    if one.kind in ELEMENTS:
        one.shape.merge(other.shape)
    ours, theirs = dict(one.fields), dict(other.fields)
    if ours.keys() != theirs.keys():
        raise Refusal("maps with different keys cannot share a list or a column")
    return replace(
        one,
        element=common([one.item, other.item]) if one.element else None,
        fields=tuple((name, common([field_type, theirs[name]])) for name, field_type in one.fields),
        narrow=one.narrow and other.narrow,
        tables=None if one.tables is None or other.tables is None else one.tables | other.tables,
        zone=one.zone if one.zone == other.zone else VARYING_ZONE,
        digits=Digits(*map(max, digits_of(one), digits_of(other))) if one.kind == "decimal" else None,
        doubt=one.doubt or other.doubt,
    )


def common(types: Iterable[Type]) -> Type:
    """The type that can hold values of all these. Integers beside decimals become decimals.

    >>> print(common([INTEGER, NULL]), common([INTEGER, STRING]), sep="; ")
    an integer; a string or an integer
    """
    by_kind: dict[str, list[Type]] = {}
    for alternative in (alternative for kind in types for alternative in kind.alternatives):
        by_kind.setdefault(alternative.kind, []).append(alternative)
    if "decimal" in by_kind:
        by_kind["decimal"] += [decimal(*digits_of(integer)) for integer in by_kind.pop("integer", ())]
    merged = [(kind, reduce(_of_one_kind, by_kind[kind])) for kind in ASCENDING if kind in by_kind]
    return Type("mixed", fields=tuple(merged)) if merged[1:] else merged[0][1] if merged else NULL
