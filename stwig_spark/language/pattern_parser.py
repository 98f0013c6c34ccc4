"""The pattern language's dialect of the grammar: `#` comments, `!`, constant properties, and conditions in SQL."""

from __future__ import annotations

import datetime
import re
from decimal import Decimal
from typing import Any, NamedTuple

from stwig_spark.language.pattern_grammar import PatternParser
from stwig_spark.language.steps import QUOTED_SQL, SQL_COMMENT, without_comments
from stwig_spark.language.tokens import NUMBER, QUOTED, Token, refuse_whole_query, token_at
from stwig_spark.language.tree import Constant, MapOf, Path, Syntax

_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMBER = r"(?:[0-9]{1,38}(?:\.[0-9]{1,38})?|\.[0-9]{1,38})(?:[eE][+-]?[0-9]{1,2})?"
_GAP = r"(?:\s|(?:\#|//)[^\n]*(?:\n|$))"
_TOKEN = re.compile(
    rf"""(?P<gap>{_GAP})|(?P<name>[^\W\d]\w*)|(?P<quoted>{QUOTED})|(?P<number>{NUMBER})
    |(?P<string>'(?:[^'\\]|\\.|'')*'|"(?:[^"\\]|\\.|"")*")|(?P<sign>\.\.|[-+*=<>()\[\]{{}},:;|&!])""",
    re.S | re.X,
)
# A vertex or an edge may still be named `where`, which what follows it shows.
_KEYWORD = re.compile(rf"where\b(?!{_GAP}*(?:[)\]:{{*]|where\b{_GAP}*[^\s.]))", re.I)
_SQL = re.compile(rf"""(?P<text>{QUOTED_SQL}|{SQL_COMMENT}|[^()\[\]'"`])|(?P<opens>[(\[])|(?P<closes>[)\]])""", re.S)


class WrittenPath(NamedTuple):
    path: Path
    is_negated: bool
    start: int


class _Parser(PatternParser):
    kinds, too_long = _TOKEN, "a pattern may have {}"
    _sql_start: int | None = None

    def _next_token(self, at: int, last: Token) -> Token:
        """A condition is one token, up to the bracket that closes what it stands in."""
        if at != self._sql_start:
            if last.word not in (":", "|", "&") and (keyword := _KEYWORD.match(self.text, at)):
                self._sql_start = keyword.end()
            return super()._next_token(at, last)
        end, depth, self._sql_start = at, 0, None
        while end < len(self.text):
            piece = token_at(self.text, end, _SQL)
            if (depth := depth + {"opens": 1, "closes": -1}.get(piece.kind, 0)) < 0:
                break
            end = piece.end
        return Token("sql", self.text[at:end], at, end)

    def expression(self) -> Syntax:
        if self.peek().kind != "sql" or not without_comments(self.peek().text).strip():
            raise self.fail("expected a condition after WHERE")
        token = self.take()
        return Syntax((token.start, token.end))

    def map(self) -> MapOf:
        start, entries = self.take().start, self.separated(self._property)
        self.expect("}", "',' or '}'")
        return MapOf(self.since(start), entries)

    def _property(self) -> tuple[str, Constant]:
        start, name = self.peek().start, self.word("a column's name")
        self.expect(":")
        kind = self.take().word if self.peek().word in ("DATE", "TIMESTAMP") else None
        value = self._value()
        try:
            if kind:
                value = (datetime.date if kind == "DATE" else datetime.datetime).fromisoformat(str(value))
        except ValueError:
            raise self.fail(f"expected a {str(kind).lower()} in ISO form, year first", start) from None
        return name, Constant(self.since(start), value, type(value))

    def _value(self) -> Any:
        if self.peek().kind == "string":
            return _unquoted(self.take().text)
        if self.peek().word in ("TRUE", "FALSE"):
            return self.take().word == "TRUE"
        sign = self.take().word if self.peek().word in ("+", "-") else ""
        if not re.fullmatch(_NUMBER, self.peek().text):
            raise self.fail("expected a 'string', a number, true, false, DATE or TIMESTAMP")
        text = sign + self.take().text
        if "e" in text.lower():
            return float(text)
        return Decimal(text) if "." in text or abs(int(text)) >= 1 << 63 else int(text)

    def _part(self) -> WrittenPath:
        start, is_negated, path = self.peek().start, self.accept("!"), self.path()
        if path.variable or path.filters_first:
            raise self.fail("only a query names a path, or has shortestPath(); write ANY SHORTEST (a)-[p]->+(b)", start)
        return WrittenPath(path, is_negated, start)

    def parts(self) -> list[WrittenPath]:
        parts = [self._part()]
        while (self.accept(",") or self.accept(";")) and self.peek().kind != "end":
            parts.append(self._part())
        if self.peek().kind != "end":
            raise self.fail("expected an edge or ','")
        return parts


def _unquoted(string: str) -> str:
    quote = string[0]

    def unescaped(found: re.Match[str]) -> str:
        return quote if found[1] is None else _ESCAPES.get(found[1], found[1])

    return re.sub(rf"\\(.)|{quote}{quote}", unescaped, string[1:-1], flags=re.S)


def parse_parts(text: str) -> list[WrittenPath]:
    refuse_whole_query(text)
    return _Parser(text).parts()
