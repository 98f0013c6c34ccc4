"""What the pattern language itself must know of the SQL in an inline `WHERE`: its comments, `prev` and `first`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from stwig_spark.errors import PatternError
from stwig_spark.language.elements import FIRST, PREV
from stwig_spark.language.tokens import error_at
from stwig_spark.text import backticked, unbackticked

_NAME = r"`(?:[^`]|``)+`"
QUOTED_SQL = rf"""(?<!\w)[rR](?:'[^']*'|"[^"]*")|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|{_NAME}"""
SQL_COMMENT = r"(?:--|#|\/\/)[^\n]*|\/\*.*?(?:\*\/|$)"
_COMMENTS = re.compile(rf"{QUOTED_SQL}|({SQL_COMMENT})", re.S)
_REFERENCES = re.compile(rf"{QUOTED_SQL}|(?<![\w.])({PREV}|{FIRST})\s*\(\s*(\w+|{_NAME})\s*\)", re.S | re.I)


class StepReference(NamedTuple):
    """`prev(t)` or `first(t)`, and where it stands."""

    step: str
    name: str
    start: int
    end: int

    def misplaced(self, text: str, offset: int = 0) -> PatternError:
        problem = f"{self.step}() reads another step, so it stands only in the WHERE of a repeated edge or group, as in"
        return error_at(text, offset + self.start, f"{problem} -[t*2.. WHERE {self.step}(t).ts < t.ts]->")


def without_comments(sql: str) -> str:
    """Blanked, so that all else keeps its place."""
    return _COMMENTS.sub(lambda found: " " * len(found[0]) if found[1] else found[0], sql)


def step_references(sql: str) -> Iterator[StepReference]:
    for found in _REFERENCES.finditer(sql):
        if found[1]:
            yield StepReference(found[1].lower(), unbackticked(found[2]), *found.span())


def step_name(step: str, name: str) -> str:
    """What Spark and the planner call an element at another step."""
    return f"{step}({name})"


def with_step_names(sql: str) -> str:
    """
    >>> with_step_names("prev(t).note <> 'prev(t)'")
    "`prev(t)`.note <> 'prev(t)'"
    """
    for step, name, start, end in reversed(list(step_references(sql))):
        sql = sql[:start] + backticked(step_name(step, name)) + sql[end:]
    return sql
