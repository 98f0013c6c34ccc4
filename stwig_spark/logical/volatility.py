"""Whether a condition depends on more than its own row: on chance, the clock, the session or another table."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from sqlglot import exp

from stwig_spark.tables.functions import DETERMINISTIC_FUNCTIONS, RANDOM_FUNCTIONS, SESSION_FUNCTIONS
from stwig_spark.text import unbackticked

_CLOCKS_WITHOUT_ARGUMENTS = {"unix_timestamp", "timestamp", "date", "datetime", "localdatetime"}
_SUBQUERY_STARTS = {"select", "table", "from", "with"}
_RELATIVE_DAYS = {"now", "today", "yesterday", "tomorrow"}  # Spark casts these texts to dates and times
# A bracket after one of these is no call.
_KEYWORDS = {"all", "as", "both", "dec", "distinct", "else", "for", "from", "interval", "is", "leading", "numeric"}
_KEYWORDS |= {"character", "placing", "then", "trailing", "varchar"}
_TIME_UNITS = {"year", "quarter", "month", "week", "day", "dayofyear", "hour", "minute", "second", "millisecond"}
_TIME_UNITS |= {"microsecond"}


def reads_chance_or_clock(function: str, has_arguments: bool) -> bool:
    """Of a function that is known, in SQL or in Cypher. Its name is in lower case."""
    return function in RANDOM_FUNCTIONS or (function in _CLOCKS_WITHOUT_ARGUMENTS and not has_arguments)


def _volatile_words(words: Sequence[str], names: Collection[str]) -> Iterator[str]:
    """Calls go by the tokens, since SQLGlot renames some functions and knows others that Spark lacks."""
    padded = ["", *(unbackticked(word).casefold() for word in words), "", ""]
    for before, word, after, beyond, written in zip(padded, padded[1:], padded[2:], padded[3:], words):
        is_call = after == "(" and (written.isidentifier() or written.startswith("`")) and word not in _KEYWORDS
        is_unknown = before == "." or word not in DETERMINISTIC_FUNCTIONS
        if is_call and (is_unknown or reads_chance_or_clock(word, has_arguments=beyond != ")")):
            yield f"{written}()"
        elif word in _SUBQUERY_STARTS and before == "(" and word not in names and not written.startswith("`"):
            yield "a subquery"
        elif word in SESSION_FUNCTIONS and "." not in (before, after) and word not in names:
            yield written
        elif word == "$":
            yield "a Spark setting"


def _volatile_nodes(tree: exp.Expression, names: Collection[str]) -> Iterator[str]:
    parameters = {name.name.casefold() for function in tree.find_all(exp.Lambda) for name in function.expressions}
    for column in tree.find_all(exp.Column):
        # A longer name that is not the pattern's is refused when the condition is bound.
        if len(column.parts) == 1 and column.name.casefold() not in {*names, *parameters, *_TIME_UNITS}:
            yield f"{column.name}, which is no name in the pattern"
    for literal in tree.find_all(exp.Literal):
        is_plain_text = isinstance(literal.parent, exp.EQ | exp.NEQ | exp.In | exp.Like | exp.ILike)
        if literal.is_string and literal.name.strip().casefold() in _RELATIVE_DAYS and not is_plain_text:
            yield repr(literal.name)


def volatile_part(words: Sequence[str], tree: exp.Expression | None, names: Collection[str]) -> str | None:
    """What may give a parsed SQL condition another answer for the same rows of the pattern's `names`.

    >>> volatile_part("is_sanctioned ( t . dst )".split(), None, ["t"]), volatile_part("abs ( 1 )".split(), None, [])
    ('is_sanctioned()', None)
    """
    if not words:
        return "text that cannot be parsed"
    names = {name.casefold() for name in names}
    return next(_volatile_words(words, names), None) or next(_volatile_nodes(tree, names) if tree else iter(()), None)
