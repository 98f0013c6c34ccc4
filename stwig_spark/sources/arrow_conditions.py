"""From a pushed-down filter to the test that Arrow makes for it, where that is sure to give Spark's answer."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import partial
from math import floor
from typing import Any, NamedTuple

from pyspark.sql import functions as sql
from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.failures import is_from_spark
from stwig_spark.kernels.program import EQUAL, GREATER, LESS
from stwig_spark.language.expr import Expr
from stwig_spark.planner.columns_read import is_exact
from stwig_spark.planner.comparisons import ACCEPTS, is_plain_text
from stwig_spark.planner.filters import PushedFilter
from stwig_spark.planner.linear import literal
from stwig_spark.planner.physical.query import mirrored
from stwig_spark.planner.selections import Among, Selection
from stwig_spark.sides import Side
from stwig_spark.sources.request import Unsupported
from stwig_spark.sources.spark_conditions import exact_time
from stwig_spark.storage.blocks.arrow_tests import Compare, IsNan, IsNull, Joined, Not, OneOf, Test, every
from stwig_spark.storage.tables.properties import Columns, column_named
from stwig_spark.storage.tables.schema import GraphSchema

_TIMES = (t.DateType, t.TimestampType, t.TimestampNTZType)
_DATE, _CLOCK = r"[12]\d{3}-\d\d-\d\d", r"[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?"
_COMPARED_WITH = re.compile(r"(?:\w+\.)?\w+\s*(?:<=|>=|<>|!=|==|<|>|=)(.*)", re.DOTALL)


class Pushed(NamedTuple):
    """A test that every wanted row passes. It is exact, unless it is `inexact` for the reason given."""

    test: Test
    inexact: str | None = None


class _Moment(str):
    """SQL for a constant date or timestamp."""


class _Instant(NamedTuple):
    microseconds: int


@dataclass(frozen=True)
class ArrowConditions:
    spark: Any
    schema: GraphSchema
    side: Side
    names: Columns = field(default_factory=dict)  # of the filter at hand
    name_parts: int = 2  # of a column: the element's name and its own, or else just its own

    def of(self, pushed: PushedFilter) -> Pushed:
        """With those of its parts that Arrow can test."""
        named, tests, inexact = replace(self, names=dict(pushed.names), name_parts=2 if pushed.name else 1), [], None
        makers = [(conjunct.text, partial(named._conjunct, conjunct)) for conjunct in pushed.conjuncts]
        makers += [(text, partial(self._compared, column, EQUAL, value)) for column, value, text in pushed.equalities]
        for text, make in makers:
            try:
                tests.append(make())
            except Unsupported:
                inexact = inexact or f"only Spark can evaluate {text}"
        return Pushed(every(*tests), inexact)

    def of_selection(self, selection: Selection) -> Pushed:
        if not all(is_plain(self._type(at)) for at in selection.columns):
            return Pushed(every(), "only Spark can read a column that it tests")
        if any(among.as_text or among.in_list for among in selection.among):
            return Pushed(every(), "the labels are neither plain text nor integers")
        filters = list(map(self.of, selection.filters))
        inexact = next(filter(None, (pushed.inexact for pushed in filters)), None)
        return Pushed(every(*map(one_of, selection.among), *(pushed.test for pushed in filters)), inexact)

    def _type(self, column: int) -> t.DataType:
        return self.schema.field(self.side, column).dataType

    def _conjunct(self, conjunct: Expr) -> Test:
        tree = conjunct.tree
        # What these signs mean in a string depends on Spark's settings.
        if tree is None or re.search(r"[\\\"]|\$\{|'\s*'", conjunct.text.replace("= ''", "").replace("> ''", "")):
            raise Unsupported
        written = _COMPARED_WITH.fullmatch(conjunct.text)
        if written and type(tree) in ACCEPTS and isinstance(tree.this, exp.Column) and len(conjunct.mentions) == 1:
            column = self._column(tree.this)
            if isinstance(self._type(column), _TIMES) and not tree.expression.is_string:
                return self._compared(column, ACCEPTS[type(tree)], _Moment(written[1]))
        return self._test(tree)

    def _column(self, node: exp.Expression) -> int:
        node = node.unnest()
        at = (
            column_named(node.name, self.names)
            if isinstance(node, exp.Column) and len(node.parts) == self.name_parts
            else None
        )
        if at is None:
            raise Unsupported
        return at

    def _test(self, node: exp.Expression) -> Test:
        node = node.unnest()
        if isinstance(node, exp.And | exp.Or):
            return Joined(tuple(map(self._test, node.flatten())), either=isinstance(node, exp.Or))
        if isinstance(node, exp.Not):
            return Not(self._test(node.this))
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            test = IsNull(self._column(node.this))
            return Not(test) if node.args.get("negate") else test
        if type(node).__name__ == "IsNan" and isinstance(self._type(self._column(node.this)), t.DoubleType):
            return IsNan(self._column(node.this))
        if isinstance(node, exp.Between) and not node.args.get("symmetric"):
            sides = ((GREATER | EQUAL, node.args["low"]), (LESS | EQUAL, node.args["high"]))
            return Joined(tuple(self._compared(self._column(node.this), way, _constant(end)) for way, end in sides))
        if isinstance(node, exp.In) and node.expressions:
            # Beside strings in a list, Spark may compare a time as text.
            is_time = isinstance(self._type(self._column(node.this)), _TIMES)
            if is_time and any(expression.unnest().is_string for expression in node.expressions):
                raise Unsupported
            tests = [
                self._compared(self._column(node.this), EQUAL, _constant(expression)) for expression in node.expressions
            ]
            constants = [test.constant for test in tests if isinstance(test, Compare)]
            exact = tuple(constant for constant in constants if not isinstance(constant, float))
            return OneOf(self._column(node.this), exact) if len(exact) == len(tests) else Joined(tuple(tests), True)
        if type(node) not in ACCEPTS:
            return self._compared(self._column(node), EQUAL, True)
        if isinstance(node.this.unnest(), exp.Column):
            return self._compared(self._column(node.this), ACCEPTS[type(node)], _constant(node.expression))
        return self._compared(self._column(node.expression), mirrored(ACCEPTS[type(node)]), _constant(node.this))

    def _compared(self, column: int, accepts: int, value: Any) -> Test:
        kind = self._type(column)
        if isinstance(kind, t.TimestampType) and isinstance(value, _Instant):
            return Compare(column, accepts, value.microseconds)
        if isinstance(kind, _TIMES) and isinstance(value, str):
            return Compare(column, accepts, self._moment(value, kind))
        if is_plain_text(kind) and type(value) is str and value.isprintable():
            return Compare(column, accepts, value.encode())
        if isinstance(kind, t.BooleanType) and isinstance(value, bool):
            return Compare(column, accepts, int(value))
        if isinstance(kind, t.DoubleType) and type(value) in (int, float, Decimal):
            return Compare(column, accepts, float(value))
        if isinstance(kind, t.IntegralType | t.DecimalType) and type(value) in (int, Decimal):
            scaled = Fraction(value) * 10 ** getattr(kind, "scale", 0)
            if getattr(kind, "precision", 0) <= 18 and abs(scaled) < 2**63:
                return _between_integers(column, accepts, scaled)
        raise Unsupported

    def _moment(self, value: str, kind: t.DataType) -> int:
        """Spark works it out, since it depends on the session's time zone, and perhaps on today's date."""
        if not isinstance(value, _Moment) and not re.fullmatch(f"{_DATE}({_CLOCK})?", value):
            raise Unsupported
        constant = sql.expr(value) if isinstance(value, _Moment) else sql.lit(value)
        try:
            # Spark works these out as it plans, with no job.
            both = self.spark.sql("VALUES (1)").select(constant.alias("given"), constant.cast(kind).alias("cast"))
            given, found = both.schema[0].dataType, both.select(exact_time(sql.col("cast"), kind)).collect()[0][0]
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise Unsupported from error
        if found is None or given not in (kind, t.DateType(), t.StringType()):
            raise Unsupported
        return found


def one_of(among: Among) -> Test:
    return OneOf(among.column, tuple(value.encode() if isinstance(value, str) else value for value in among.values))


def _between_integers(column: int, accepts: int, constant: Fraction) -> Test:
    if constant.denominator == 1:
        return Compare(column, accepts, int(constant))
    below, above = Compare(column, LESS | EQUAL, floor(constant)), Compare(column, GREATER, floor(constant))
    parts = tuple(test for way, test in ((LESS, below), (GREATER, above)) if accepts & way)
    return Joined(parts, either=True) if parts else OneOf(column, ())


def _constant(node: exp.Expression) -> Any:
    node = node.unnest()
    # Up to 15 digits, a decimal has one nearest double however it is converted.
    if (text := literal(node)) and re.fullmatch(r"-?(\d{1,18}|[\d.]{1,15})", text):
        return Decimal(text)
    is_instant = (
        isinstance(node, exp.Anonymous) and node.name.lower() == "timestamp_micros" and len(node.expressions) == 1
    )
    if is_instant and re.fullmatch(r"-?\d{1,18}", text := literal(node.expressions[0]) or ""):
        return _Instant(int(text or 0))
    if isinstance(node, exp.Boolean) or node.is_string:
        return node.this
    if isinstance(node, exp.Cast) and node.this.is_string and re.fullmatch(f"{_DATE}({_CLOCK})?", node.this.name):
        for name, kinds in (("DATE", ["date"]), ("TIMESTAMP", ["timestamp", "timestamptz"])):
            if node.to.is_type(*kinds):
                return _Moment(f"CAST('{node.this.name}' AS {name})")
    raise Unsupported


def is_plain(kind: t.DataType) -> bool:
    """Whether Arrow reads it from Parquet as Spark does."""
    return is_exact(kind) or is_plain_text(kind) or isinstance(kind, t.FractionalType | t.BooleanType | t.BinaryType)
