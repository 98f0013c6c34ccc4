"""`Expr`: a Spark SQL expression, whether a user wrote it or a query's expression became it.

It keeps its text, in which at most the name of a path's step is replaced, or a string parted. SQLGlot only says what
it mentions and what shape it has; no SQL is ever written anew from a tree.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import sqlglot
from sqlglot import exp
from sqlglot.errors import SqlglotError
from sqlglot.tokens import Token, TokenType

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.language.steps import QUOTED_SQL
from stwig_spark.language.volatility import is_volatile
from stwig_spark.text import backticked, unbackticked

_OPENERS = {TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.CASE}
_CLOSERS = {TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END}
_PER_RESULT = {"select", "over"}  # these must be evaluated on whole rows of the result, and not on each vertex or edge
_NAME = r"`(?:[^`]|``)+`"
_READS = re.compile(rf"'[^']*'|\.{_NAME}|({_NAME})(?:\.({_NAME}))?")
_ONE_READ = re.compile(rf"{_NAME}(?:\.{_NAME})?")
_QUOTES_AND_COMMENTS = re.compile(rf"{QUOTED_SQL}|--[^\n]*|/\*.*?\*/", re.S)
_MOST_PARSED_TOKENS = 5_000
_MOST_PARSED_DEPTH = 150  # what walks a deeper tree could run out of stack


class Read(NamedTuple):
    column: str
    field: str | None = None  # None is the whole column


@dataclass(frozen=True)
class Expr:
    text: str
    rewritten_from: str | None = field(default=None, compare=False)
    is_opaque: bool = field(default=False, compare=False)  # no rule is to look inside it

    def __str__(self) -> str:
        return self.text

    @property
    def written(self) -> str:
        """The user's text, of which this may be a part with other names."""
        return self.rewritten_from or self.text

    @cached_property
    def _tokens(self) -> list[Token]:
        try:
            return sqlglot.tokenize(self.text, read="spark")
        except SqlglotError:
            return []

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(self.text[start:end] for start, end in self.places)

    @cached_property
    def places(self) -> tuple[tuple[int, int], ...]:
        """Where each word starts and ends."""
        return tuple((token.start, token.end + 1) for token in self._tokens)

    @cached_property
    def is_volatile(self) -> bool:
        return is_volatile(self.text)

    @cached_property
    def tree(self) -> exp.Expression | None:
        """None if SQLGlot cannot parse it, or it must run on whole rows."""
        return None if self.is_opaque or self.is_volatile else _parsed(self.text, self._tokens)

    @property
    def mentions(self) -> list[tuple[str, ...]]:
        """Each dotted name in its tree, in parts."""
        found = self.tree.find_all(exp.Column) if self.tree else ()
        return [tuple(part.name for part in column.parts) for column in found]

    @cached_property
    def reads(self) -> list[Read]:
        """Of SQL that we have made, which has every column in backticks and so needs no tree.

        >>> Expr("(`a`.`w` + get(`p`, 0).`w`)").reads
        [Read(column='a', field='w'), Read(column='p', field=None)]
        """
        found = _READS.findall(self.text)
        return [Read(unbackticked(column), unbackticked(part) or None) for column, part in found if column]

    @property
    def columns(self) -> set[str]:
        return {read.column for read in self.reads}

    @property
    def as_read(self) -> Read | None:
        """If it is no more than a column, or a field of one."""
        return self.reads[0] if _ONE_READ.fullmatch(self.text) else None

    def renamed(self, columns: Mapping[str, str]) -> Expr:
        """Of SQL that we have made.

        >>> Expr("(`a`.`a` + `b`)").renamed({"a": "x"}).text
        '(`x`.`a` + `b`)'
        """

        def new(found: re.Match[str]) -> str:
            name = columns.get(unbackticked(found[1])) if found[1] else None
            return found[0] if name is None else backticked(name) + found[0][len(found[1]) :]

        return replace(self, text=_READS.sub(new, self.text))

    def without_name(self, name: str) -> tuple[str | None, ...]:
        """Equal for the same condition on another element."""
        before, after = ("", *self.words), (*self.words[1:], "")
        return tuple(
            None if word.strip("`").casefold() == name.casefold() and later == "." and earlier != "." else word
            for earlier, word, later in zip(before, self.words, after)
        )


def columns_read(*texts: str) -> set[str]:
    return set().union(*(Expr(text).columns for text in texts))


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
        waiting += [
            (expression, depth + (not isinstance(node, exp.Connector))) for expression in node.iter_expressions()
        ]
    return deepest


def all_of(texts: Iterable[str]) -> str:
    """One text, of which Spark's parser makes a balanced tree. A chain of its `Column`s would overflow the stack."""
    return " AND ".join(f"({text}\n)" for text in texts) or "true"


def _parsed(text: str, tokens: Sequence[Token]) -> exp.Expression | None:
    words = (token.text.casefold() for token, _ in _levels(tokens) if token.token_type != TokenType.STRING)
    if not 0 < len(tokens) <= _MOST_PARSED_TOKENS or _PER_RESULT.intersection(words):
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


def split_condition(what: str, text: object) -> list[Expr]:
    """Cut at its top-level ANDs.

    >>> [part.text for part in split_condition("where", "a.x BETWEEN 1 AND 2 AND (b.y > 0 AND b.z)")]
    ['a.x BETWEEN 1 AND 2', 'b.y > 0', 'b.z']
    """
    if not isinstance(text, str) or not text.strip():
        raise PatternError(f"{what} must be a Spark SQL condition in a string, not {text!r}")
    if len(text) > limits.WHERE_CHARACTERS:
        raise PatternError(f"{what} may have {limits.WHERE_CHARACTERS:,} characters; for a long list of ids, use seeds")
    whole = Expr(text := _without_substitutions(text))
    tokens = whole._tokens
    if max((depth for _, depth in _levels(tokens)), default=0) > limits.WHERE_NESTING:
        raise PatternError(f"{what} may be nested {limits.WHERE_NESTING} deep; this one is deeper")
    parts = list(_split(tokens)) if tokens else []
    # Cut at the ANDs and brackets themselves, since a literal's token may not cover its prefix.
    place = {id(token): at for at, token in enumerate(tokens)}
    found = []
    for part in parts:
        first, last = place[id(part[0])], place[id(part[-1])]
        start = tokens[first - 1].end + 1 if first else 0
        found.append(Expr(text[start : tokens[last + 1].start if last + 1 < len(tokens) else len(text)].strip()))
    return found or [whole]
