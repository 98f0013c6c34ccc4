"""A SQL condition, cut at its top-level ANDs.

Each part keeps the user's own text, in which at most the name of a path's step is replaced, or a string parted.
SQLGlot only says what a part mentions and what shape it has.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.tokens import Token, TokenType

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.language.steps import QUOTED_SQL
from stwig_spark.language.volatility import RANDOM_FUNCTIONS

_OPENERS = {TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.CASE}
_CLOSERS = {TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END}
# These must be evaluated once per row of the result, not once per vertex or edge.
_PER_ROW = RANDOM_FUNCTIONS | {"select", "over"}
_QUOTES_AND_COMMENTS = re.compile(rf"{QUOTED_SQL}|--[^\n]*|/\*.*?\*/", re.S)
_MOST_PARSED_TOKENS = 5_000
_MOST_PARSED_DEPTH = 150  # what walks a deeper tree could run out of stack


@dataclass(frozen=True)
class Conjunct:
    text: str
    words: tuple[str, ...] = ()
    # None if SQLGlot cannot parse it, or it must run on whole rows.
    tree: exp.Expression | None = field(default=None, compare=False)
    rewritten_from: str | None = field(default=None, compare=False)

    @property
    def written(self) -> str:
        """The user's own text, of which this may be a part with other names."""
        return self.rewritten_from or self.text

    @property
    def mentions(self) -> list[tuple[str, ...]]:
        """Each dotted name, in parts."""
        found = self.tree.find_all(exp.Column) if self.tree else ()
        return [tuple(part.name for part in column.parts) for column in found]

    @property
    def is_random(self) -> bool:
        """Whether two evaluations on one row may differ."""
        pairs = zip(self.words, self.words[1:])
        return any(word.casefold() in RANDOM_FUNCTIONS and later == "(" for word, later in pairs)

    def without_name(self, name: str) -> tuple[str | None, ...]:
        """Equal for the same condition on another element."""
        before, after = ("", *self.words), (*self.words[1:], "")
        return tuple(
            None if word.strip("`").casefold() == name.casefold() and later == "." and earlier != "." else word
            for earlier, word, later in zip(before, self.words, after)
        )


def _levels(tokens: Sequence[Token]) -> Iterator[tuple[Token, int]]:
    """Each token with its depth. A keyword next to a dot is a name, and is left out."""
    depth = 0
    kinds = [None, *(token.token_type for token in tokens), None]
    for at, token in enumerate(tokens):
        if token.text.isalpha() and TokenType.DOT in (kinds[at], kinds[at + 2]):
            continue
        depth -= token.token_type in _CLOSERS
        yield token, depth
        depth += token.token_type in _OPENERS


def _split(tokens: Sequence[Token]) -> Iterator[Sequence[Token]]:
    outer = [token for token, depth in _levels(tokens) if depth <= 0]
    bracketed = len(tokens) > 2 and outer == [tokens[0], tokens[-1]] and tokens[0].token_type == TokenType.L_PAREN
    if bracketed and tokens[1].token_type not in (TokenType.SELECT, TokenType.WITH):
        yield from _split(tokens[1:-1])
        return
    place = {id(token): at for at, token in enumerate(tokens)}
    cuts, betweens = [], 0
    for token in outer:
        betweens += token.token_type == TokenType.BETWEEN
        if token.token_type == TokenType.AND:
            cuts += [] if betweens else [place[id(token)]]
            betweens -= betweens > 0
    parts = [tokens[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, len(tokens)])]
    if not cuts or not all(parts) or any(token.token_type == TokenType.OR for token in outer):
        yield tokens
    else:
        yield from (inner for part in parts for inner in _split(part))


def _depth(tree: exp.Expression) -> int:
    """ANDs and ORs do not count, since long chains of them are taken apart without recursion."""
    deepest, waiting = 0, [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        deepest = max(deepest, depth)
        waiting += [(own, depth + (not isinstance(node, exp.Connector))) for own in node.iter_expressions()]
    return deepest


def all_of(texts: Iterable[str]) -> str:
    """One text, of which Spark's parser makes a balanced tree. A chain of its `Column`s would overflow the stack."""
    return " AND ".join(f"({text}\n)" for text in texts) or "true"


def _parsed(text: str, tokens: Sequence[Token]) -> exp.Expression | None:
    words = (token.text.casefold() for token, _ in _levels(tokens) if token.token_type != TokenType.STRING)
    if len(tokens) > _MOST_PARSED_TOKENS or _PER_ROW.intersection(words):
        return None
    logger = logging.getLogger("sqlglot")
    disabled, logger.disabled = logger.disabled, True
    try:
        tree = sqlglot.parse_one(text, read="spark", into=exp.Condition)
        return tree if _depth(tree) <= _MOST_PARSED_DEPTH else None
    except (SqlglotError, RecursionError, ValueError):
        return None
    finally:
        logger.disabled = disabled


def _without_substitutions(text: str) -> str:
    """Spark puts a setting in the place of `${...}`, even in quotes. It joins strings that follow each other.

    >>> print(_without_substitutions("t.note = 'a${b}'"))
    t.note = 'a$' '{b}'
    """

    def parted(found: re.Match[str]) -> str:
        opening = re.match(r"""[rR]?(['"])""", found[0])
        return found[0].replace("${", f"${opening[1]} {opening[0]}{{") if opening else found[0]

    return _QUOTES_AND_COMMENTS.sub(parted, text) if "${" in text else text


def split_condition(what: str, text: object) -> list[Conjunct]:
    """
    >>> [part.text for part in split_condition("where", "a.x BETWEEN 1 AND 2 AND (b.y > 0 AND b.z)")]
    ['a.x BETWEEN 1 AND 2', 'b.y > 0', 'b.z']
    """
    if not isinstance(text, str) or not text.strip():
        raise PatternError(f"{what} must be a Spark SQL condition in a string, not {text!r}")
    if len(text) > limits.WHERE_CHARACTERS:
        raise PatternError(f"{what} may have {limits.WHERE_CHARACTERS:,} characters; for a long list of ids, use seeds")
    text = _without_substitutions(text)
    try:
        tokens = sqlglot.tokenize(text, read="spark")
    except SqlglotError:
        return [Conjunct(text)]
    if max((depth for _, depth in _levels(tokens)), default=0) > limits.WHERE_NESTING:
        raise PatternError(f"{what} may be nested {limits.WHERE_NESTING} deep; this one is deeper")
    parts = list(_split(tokens)) if tokens else []
    # Cut at the ANDs and brackets themselves, since a literal's token may not cover its prefix.
    place = {id(token): at for at, token in enumerate(tokens)}
    found = []
    for part in parts:
        first, last = place[id(part[0])], place[id(part[-1])]
        start = tokens[first - 1].end + 1 if first else 0
        piece = text[start : tokens[last + 1].start if last + 1 < len(tokens) else len(text)].strip()
        found.append(Conjunct(piece, tuple(text[token.start : token.end + 1] for token in part), _parsed(piece, part)))
    return found or [Conjunct(text)]
