"""Tokens, the cursor that a parser moves over them, and errors that point at a place in the text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.text import printable, unbackticked

QUOTED = r"`(?:[^`]|``)*`"
NUMBER = r"(?:[0-9]*\.[0-9]+|[0-9]+)(?:[eE][+-][0-9]+)?\w*"
_TOKEN = re.compile(
    rf"""(?P<gap>[\s\ufeff]+|//[^\n]*|/\*.*?\*/)
    |(?P<name>[^\W\d]\w*)
    |(?P<quoted>{QUOTED})
    |(?P<parameter>\$(?:\w+|{QUOTED}))
    |(?P<string>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<number>{NUMBER})
    |(?P<sign>\.\.|<=|>=|<>|!=|=~|/(?!\*)|[-+*%^=<>()\[\]{{}},.:;|&!])""",
    re.S | re.X,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
SHORT_ARROW = "an edge has two dashes, as in (a)-->(b) or (a)<--(b), or brackets, as in (a)-[t]->(b)"
_NO_BETWEEN = "Cypher has no BETWEEN; write low <= x <= high"
_NO_LIKE = "Cypher has no LIKE; use STARTS WITH, ENDS WITH, CONTAINS, or =~ with a regular expression"
_HABITS: dict[tuple[str, ...], str] = {  # of other languages
    **dict.fromkeys((("BETWEEN",), ("NOT", "BETWEEN")), _NO_BETWEEN),
    **dict.fromkeys((("LIKE",), ("ILIKE",), ("RLIKE",), ("NOT", "LIKE"), ("NOT", "ILIKE")), _NO_LIKE),
    ("NOT", "IN"): "Cypher has no NOT IN; write NOT x IN list",
    ("GROUP", "BY"): "Cypher has no GROUP BY; the items beside an aggregate are the keys of its groups",
    ("HAVING",): "Cypher has no HAVING; aggregate in a WITH, and follow that with WHERE",
    **dict.fromkeys((("-", ">"), (">", "(")), SHORT_ARROW),
}
_Item = TypeVar("_Item")
_CLAUSE = re.compile(
    r"(?:[\s\ufeff]|//[^\n]*\n|/\*(?:[^*]|\*(?!/))*\*/)*"
    r"(MATCH|OPTIONAL|WITH|UNWIND|RETURN|CALL|CREATE|MERGE|USE|LOAD|EXPLAIN|PROFILE)\b",
    re.IGNORECASE,
)


def error_at(text: str, position: int, problem: str) -> PatternError:
    start = text.rfind("\n", 0, position) + 1
    line, column = text[start:].split("\n", 1)[0].replace("\t", " ").rstrip("\r"), position - start
    before, after = printable(line[max(0, column - 60) : column]), printable(line[column : column + 40])
    number = text.count("\n", 0, position) + 1
    return PatternError(f"line {number}, column {column + 1}: {problem}\n  {before}{after}\n  {' ' * len(before)}^")


def refuse_whole_query(text: str) -> None:
    if found := _CLAUSE.match(text):
        problem = "this is a whole query and not a pattern; give it to `query`, or to the command `stwig query`"
        raise error_at(text, found.start(1), problem)


def is_whole_query(text: str) -> bool:
    """Whether it begins with a clause of Cypher, as no pattern or motif does."""
    return bool(_CLAUSE.match(text))


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def word(self) -> str:
        """A keyword in capitals, or a sign. Nothing else can be mistaken for one."""
        return self.text.upper() if self.kind in ("name", "sign") and self.text.isascii() else ""

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")


def token_at(text: str, at: int, kinds: re.Pattern[str]) -> Token:
    if not (found := kinds.match(text, at)):
        is_open = text[at] in "'\"`" or text.startswith("/*", at)
        raise error_at(text, at, "this is never closed" if is_open else f"unexpected character {text[at]!r}")
    return Token(found.lastgroup or "", found[0], at, found.end())


def _tokens(text: str, next_token: Callable[[int, Token], Token]) -> Iterator[Token]:
    """`next_token` gets a place in the text, and the token before it."""
    at, last = 0, Token("start", "", 0, 0)
    while at < len(text):
        token = next_token(at, last)
        if token.kind != "gap":
            yield (last := token)
        at = token.end


def words_of(text: str) -> list[str]:
    """Without its spaces and comments."""
    return [token.text for token in _tokens(text, lambda at, _: token_at(text, at, _TOKEN))]


class Cursor:
    kinds = _TOKEN
    too_long = "a query may have {}; give a long list as a parameter"

    def __init__(self, text: str) -> None:
        if len(text) > limits.PATTERN_CHARACTERS:
            raise PatternError(self.too_long.format(f"{limits.PATTERN_CHARACTERS:,} characters, not {len(text):,}"))
        self.text, self.at, self._depth = text, 0, 0
        self._tokens = [*_tokens(text, self._next_token), Token("end", "", len(text.rstrip()), len(text))]
        self._partners: dict[int, int] = {}
        opened: list[int] = []
        for at, token in enumerate(self._tokens):
            if token.word in _CLOSERS:
                opened.append(at)
            elif opened and token.word == _CLOSERS[self._tokens[opened[-1]].word]:
                self._partners[opened.pop()] = at

    def _next_token(self, at: int, last: Token) -> Token:
        return token_at(self.text, at, self.kinds)

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self.at + ahead, len(self._tokens) - 1)]

    def past(self, ahead: int) -> int:
        """How far ahead the token after this one is, or after its closing bracket if it opens one."""
        return self._partners.get(self.at + ahead, self.at + ahead) + 1 - self.at

    def sees(self, *words: str, ahead: int = 0) -> bool:
        return all(self.peek(ahead + at).word == word for at, word in enumerate(words))

    def take(self) -> Token:
        token = self.peek()
        self.at += 1
        return token

    def accept(self, *words: str) -> bool:
        found = self.sees(*words)
        if found:
            self.at += len(words)
        return found

    def expect(self, word: str, otherwise: str = "") -> None:
        if not self.accept(word):
            raise self.fail(f"expected {otherwise or (word if word.isalpha() else repr(word))}")

    def name(self, what: str = "a name") -> str:
        if not self.peek().is_name or self.peek().text == "``":
            raise self.fail(f"expected {what}")
        return unbackticked(self.take().text)

    def separated(self, item: Callable[[], _Item], closer: str | None = None) -> tuple[_Item, ...]:
        """Items between commas. With a `closer`, which is taken too, there may be none."""
        found = [] if closer and self.sees(closer) else [item()]
        while found and self.accept(","):
            found.append(item())
        if closer:
            self.expect(closer, f"',' or {closer!r}")
        return tuple(found)

    def since(self, start: int) -> tuple[int, int]:
        return start, self._tokens[min(self.at, len(self._tokens)) - 1].end

    def fail(self, problem: str, position: int | None = None) -> PatternError:
        if position is None and problem.startswith("expected"):
            problem = next((hint for words, hint in _HABITS.items() if self.sees(*words)), problem)
        return error_at(self.text, self.peek().start if position is None else position, problem)

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > limits.WHERE_NESTING:
            raise self.fail(f"a query or a pattern may be nested {limits.WHERE_NESTING} deep; this one is deeper")
        yield
        self._depth -= 1
