"""Running a Lark grammar, with errors that point at the place."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

from lark import Lark, Tree, UnexpectedInput, UnexpectedToken

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.text import printable

_WORDS = {
    "NAME": "a name",
    "WORD": "a name or label",
    "QUOTED": "a `quoted name`",
    "STRING": "a 'string'",
    "NUMBER": "a number",
    "COUNT": "a length",
    "CONSTANT": "true, false",
    "TYPE": "DATE, TIMESTAMP",
    "BOUNDS": "a length such as {1,3}",
    "WHERE": "WHERE",
    "SELECTOR": "ANY, ALL SHORTEST",
    "SQL": "a condition",
    "_SEPARATOR": "',' or ';'",
    "$END": "the end",
}
_QUANTIFIERS = frozenset({"BOUNDS", "PLUS", "STAR"})
_CLAUSE = re.compile(
    r"(?:[\s\ufeff]|//[^\n]*\n|/\*(?:[^*]|\*(?!/))*\*/)*"
    r"(MATCH|OPTIONAL|WITH|UNWIND|RETURN|CALL|CREATE|MERGE|USE|LOAD|EXPLAIN|PROFILE)\b",
    re.IGNORECASE,
)


@cache
def _parser(grammar: str) -> Lark:
    return Lark(grammar, parser="lalr", propagate_positions=True, maybe_placeholders=True)


def error_at(text: str, position: int, problem: str) -> PatternError:
    start = text.rfind("\n", 0, position) + 1
    line, column = text[start:].split("\n", 1)[0].replace("\t", " ").rstrip("\r"), position - start
    before, after = printable(line[max(0, column - 60) : column]), printable(line[column : column + 40])
    number = text.count("\n", 0, position) + 1
    return PatternError(f"line {number}, column {column + 1}: {problem}\n  {before}{after}\n  {' ' * len(before)}^")


def is_whole_query(text: str) -> bool:
    """Whether it begins with a clause of Cypher, as no pattern or motif does."""
    return bool(_CLAUSE.match(text))


def parse_tree(grammar: str, text: str) -> Tree[Any]:
    if len(text) > limits.PATTERN_CHARACTERS:
        raise PatternError(f"a pattern may have {limits.PATTERN_CHARACTERS:,} characters, not {len(text):,}")
    if found := _CLAUSE.match(text):
        problem = "this is a whole query and not a pattern; give it to `query`, or to the command `stwig query`"
        raise error_at(text, found.start(1), problem)
    parser = _parser(grammar)
    try:
        return parser.parse(text)
    except UnexpectedInput as error:
        ended = isinstance(error, UnexpectedToken) and error.token.type == "$END"
        position = len(text.rstrip()) if ended else error.pos_in_stream or 0
        names = getattr(error, "accepts", None) or getattr(error, "allowed", None) or getattr(error, "expected", ())
        # After an edge it is the vertex that is missing, and a length before it is beside the point.
        names = set(names) - _QUANTIFIERS if _QUANTIFIERS.issubset(names) and "LPAR" in names else names
        literal = {terminal.name: repr(terminal.pattern.value) for terminal in parser.terminals}
        expected = sorted({_WORDS.get(name) or literal.get(name, "the end") for name in names})
        raise error_at(text, position, "expected " + " or ".join(expected)) from None
