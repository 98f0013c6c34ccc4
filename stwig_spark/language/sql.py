"""The SQL that a query's expressions become. Every column in it stands in backticks, which shows what it reads."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from stwig_spark.language.volatility import RANDOM_FUNCTIONS
from stwig_spark.text import unbackticked

_NAME = r"`(?:[^`]|``)+`"
_READS = re.compile(rf"'[^']*'|\.{_NAME}|({_NAME})(?:\.({_NAME}))?")
_ONE_READ = re.compile(rf"{_NAME}(?:\.{_NAME})?")


class Read(NamedTuple):
    column: str
    field: str | None = None  # None is the whole column


def reads(*texts: str) -> Iterator[Read]:
    """
    >>> list(reads("(`a`.`w` + get(`p`, 0).`w`)"))
    [Read(column='a', field='w'), Read(column='p', field=None)]
    """
    for text in texts:
        for column, field in _READS.findall(text):
            if column:
                yield Read(unbackticked(column), unbackticked(field) or None)


def columns_read(*texts: str) -> set[str]:
    return {read.column for read in reads(*texts)}


def as_read(text: str) -> Read | None:
    """If it is no more than a column, or a field of one."""
    return next(reads(text)) if _ONE_READ.fullmatch(text) else None


def is_volatile(text: str) -> bool:
    """Whether it depends on more than its own row, so that it may be neither repeated nor moved."""
    return "()" in text and any(f"{name}()" in text for name in (*RANDOM_FUNCTIONS, "row_number"))


def sql_text(string: str) -> str:
    """A string as plain characters or as hexadecimal digits, to which neither quotes nor `${...}` give a meaning.

    >>> print(sql_text("NL-1"), sql_text("'"))
    'NL-1' CAST(X'27' AS STRING)
    """
    if all(sign.isalnum() or sign in " _:./+-,@" for sign in string):
        return f"'{string}'"
    return f"CAST(X'{string.encode(errors='replace').hex()}' AS STRING)"
