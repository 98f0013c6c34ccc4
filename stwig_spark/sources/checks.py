"""The constants of a condition, which Spark would find wrong only in a task, or with ANSI off take for null."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import PatternError
from stwig_spark.failures import is_from_spark, without_logged_errors
from stwig_spark.language.expr import Conjunct
from stwig_spark.language.sql import sql_text
from stwig_spark.planner.comparisons import ACCEPTS

TypeOf = Callable[[exp.Column], t.DataType | None]
_PARSED = t.NumericType | t.BooleanType | t.DateType | t.TimestampType | t.TimestampNTZType


def _holds(spark: Any, tests: Sequence[str]) -> bool:
    """Spark works it out as it plans, with no job."""
    try:
        with without_logged_errors():
            return all(spark.sql("VALUES (1)").selectExpr(*tests).collect()[0])
    except Exception as error:
        if not is_from_spark(error):
            raise
        return False


def regex_test(pattern: str) -> str:
    return f"regexp_like('', {sql_text(pattern)}) IS NOT NULL"


def require_all(spark: Any, errors: Mapping[str, PatternError]) -> None:
    """`errors` has, for the SQL of each test, what to raise unless it holds."""
    if errors and not _holds(spark, list(errors)):
        for test, error in errors.items():
            if not _holds(spark, [test]):
                raise error


def _texts_and_types(tree: exp.Expression, type_of: TypeOf) -> Iterator[tuple[str, t.DataType | None]]:
    """Each string that is compared with a column, with that column's type."""
    for node in tree.find_all(*ACCEPTS, exp.Between, exp.In, exp.NullSafeEQ):
        operands = [operand.unnest() for operand in node.iter_expressions()]
        for column in (operand for operand in operands if isinstance(operand, exp.Column)):
            yield from ((operand.name, type_of(column)) for operand in operands if operand.is_string)


def tests_of_constants(conjunct: Conjunct, type_of: TypeOf) -> Iterator[tuple[str, PatternError]]:
    if conjunct.tree is None:
        return
    where = f"where {conjunct.written[:200]!r}"
    for text, kind in _texts_and_types(conjunct.tree, type_of):
        if isinstance(kind, _PARSED):
            cast = "double" if isinstance(kind, t.NumericType) else kind.simpleString()
            problem = f"{where} compares a column of type {kind.simpleString()} with {text!r}, which is no such value"
            yield f"try_cast({sql_text(text)} AS {cast}) IS NOT NULL", PatternError(problem)
    # What a backslash means depends on Spark's settings, so only the user's own text could tell.
    for node in () if "\\" in conjunct.text else conjunct.tree.find_all(exp.RegexpLike):
        if node.expression.is_string:
            pattern = node.expression.name
            yield regex_test(pattern), PatternError(f"{where}: {pattern!r} is not a valid regular expression")
