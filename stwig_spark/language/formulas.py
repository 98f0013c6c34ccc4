"""The parts of an expression that read one variable alone, in a form that is equal whichever variable that is."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sqlglot import exp

from stwig_spark.language.expr import Expr
from stwig_spark.language.volatility import volatile_part
from stwig_spark.text import unbackticked

Formula = tuple[str, ...]  # pieces of SQL and the names of columns, by turns
_NO_FORMULA = (exp.Column, exp.Tuple, exp.Predicate, exp.Connector, exp.Not)


class Part(NamedTuple):
    start: int  # in the expression's text
    end: int
    variable: str
    formula: Formula


def _brackets(words: Sequence[str]) -> Iterator[tuple[int, int]]:
    """The first and the last word of each call, each pair of brackets and each `CASE`; and then of the whole."""
    opened = []
    for at, word in enumerate(map(str.upper, words)):
        if word in ("(", "CASE"):
            opened.append(at)
        elif word in (")", "END") and opened:
            yield (first := opened.pop()), at
            yield from [(first - 1, at)] if first and word == ")" and words[first - 1].isidentifier() else ()
    yield from [(0, len(words) - 1)] if words else ()


def parts_on_one_variable(expr: Expr, column_of: Callable[[str, str], tuple[str, str] | None]) -> Iterator[Part]:
    """`column_of` takes the two names of `a.b`, and gives their true spellings if they name a variable's column.

    >>> [part.formula for part in parts_on_one_variable(Expr("ABS(s.w) < t.w"), lambda *names: names)]
    [('ABS(', 'w', ')')]
    """
    words, places, text = expr.words, expr.places, expr.text
    mentions = {
        at: found
        for at in range(len(words) - 2)
        if words[at + 1] == "." and words[at - 1 : at] != (".",)
        if (found := column_of(unbackticked(words[at]), unbackticked(words[at + 2])))
    }
    for first, last in _brackets(words) if mentions and expr.tree else ():
        inside = [at for at in mentions if first <= at <= last]
        if len(variables := {mentions[at][0] for at in inside}) != 1:
            continue
        start, end = places[first][0], places[last][1]
        part = Expr(text[start:end])
        if part.tree is None or isinstance(part.tree.unnest(), _NO_FORMULA):
            continue
        is_known = all(len(names) > 1 and column_of(*names[:2]) for names in part.mentions)
        if is_known and not volatile_part(part.words, part.tree, variables):
            formula, since = [], start
            for at in inside:
                formula += [text[since : places[at][0]], mentions[at][1]]
                since = places[at + 2][1]
            yield Part(start, end, variables.pop(), (*formula, text[since:end]))


def formula_sql(formula: Sequence[str], column_sql: Callable[[str], str]) -> str:
    return "".join(f"({column_sql(piece)})" if at % 2 else piece for at, piece in enumerate(formula))
