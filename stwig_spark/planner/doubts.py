"""Refusing a SQL condition that needs the order of a column which has none that can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import PatternError
from stwig_spark.language.expr import Expr
from stwig_spark.storage.tables.doubts import doubts_of
from stwig_spark.text import unbackticked

# As SQLGlot names its nodes, or as Spark names a function that some SQLGlot has no node for.
_ORDERING = {"lt", "lte", "gt", "gte", "between", "greatest", "least", "sortarray", "arraysort", "arraymin", "arraymax"}
_ORDERING |= {"sort_array", "array_sort", "array_min", "array_max"}
_ARITHMETIC = {"add", "sub", "mul", "div", "intdiv", "mod", "neg", "abs"}
_PASSING = {"paren", "coalesce", "nullif", "if", "case", "trim", "array", "bracket", "lambda", "transform"}


def _is_ordered(value: exp.Expression) -> bool:
    user = value.parent
    while user is not None and user.key in _PASSING:
        user = user.parent
    name = "" if user is None else user.name.lower() if isinstance(user, exp.Anonymous) else user.key
    return name in _ORDERING | _ARITHMETIC


def check_doubtful_columns(conjunct: Expr, tables_of: Callable[[str], Sequence[t.StructType]]) -> None:
    """`tables_of` gives the tables that a name before a column may stand for."""
    if conjunct.tree:
        uses = [
            (node.text("table"), node.name, _is_ordered(node)) for node in conjunct.tree.find_all(exp.Column, exp.Dot)
        ]
    else:  # any use may then be one that orders
        words = list(map(unbackticked, conjunct.words))
        uses = [(owner, word, True) for owner, word in zip(["", "", *words], words)]
    for owner, column, is_ordered in dict.fromkeys(uses):
        for table in tables_of(owner):
            for name, doubt in doubts_of(table).items():
                if name.casefold() == column.casefold() and (is_ordered or doubt.is_cut):
                    raise PatternError(f"{conjunct.written[:200]!r}: {doubt.message}")
