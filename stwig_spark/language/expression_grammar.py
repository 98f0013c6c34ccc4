"""Cypher's expressions, by recursive descent from the loosest operator to the tightest."""

from __future__ import annotations

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from stwig_spark import limits
from stwig_spark.language import tree
from stwig_spark.language.pattern_grammar import PatternParser
from stwig_spark.language.tree import Constant, MapOf, Operation, Query, Syntax
from stwig_spark.text import unbackticked

_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}
_RESERVED = {"MATCH", "RETURN", "WHERE", "WITH", "UNWIND", "UNION", "AND", "OR", "XOR", "AS", "THEN", "WHEN", "ELSE"}
_ESCAPES = {"t": "\t", "b": "\b", "n": "\n", "r": "\r", "f": "\f", "'": "'", '"': '"', "\\": "\\", "`": "`"}
_COMPARISONS = {"=": "=", "<>": "<>", "!=": "<>", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_PREDICATES = (("STARTS", "WITH"), ("ENDS", "WITH"), ("CONTAINS",), ("IN",), ("=~",))


class ExpressionParser(PatternParser):
    _bar_ends_expression = False  # as it does in a comprehension's WHERE

    @abstractmethod
    def subquery(self) -> Query: ...

    def expression(self, bar_ends_it: bool = False) -> Syntax:
        outer, self._bar_ends_expression = self._bar_ends_expression, bar_ends_it
        with self.nested():
            found = self._joined("OR", lambda: self._joined("XOR", lambda: self._joined("AND", self._negation)))
        self._bar_ends_expression = outer
        return found

    def _joined(self, operator: str, operand: Callable[[], Syntax]) -> Syntax:
        start, operands = self.peek().start, [operand()]
        while self.accept(operator):
            operands.append(operand())
        return Operation(self.since(start), operator, tuple(operands)) if operands[1:] else operands[0]

    def _prefixed(self, operator: str, operand: Callable[[], Syntax]) -> Syntax:
        start = self.take().start
        with self.nested():
            found = operand()
        return Operation(self.since(start), operator, (found,))

    def _negation(self) -> Syntax:
        return self._prefixed("NOT", self._negation) if self.sees("NOT") else self._comparison()

    def _comparison(self) -> Syntax:
        """`a < b < c` is `a < b AND b < c`."""
        start, left = self.peek().start, self._predicate()
        parts: list[Syntax] = []
        while self.peek().word in _COMPARISONS:
            operator, right = _COMPARISONS[self.take().word], self._predicate()
            parts.append(Operation(self.since(left.span[0] if parts else start), operator, (left, right)))
            left = right
        return Operation(self.since(start), "AND", tuple(parts)) if parts[1:] else parts[0] if parts else left

    def _chained(self, operand: Callable[[], Syntax], extended: Callable[[int, Syntax], Syntax | None]) -> Syntax:
        """Each further operator takes all that is before it as its left side."""
        start, found = self.peek().start, operand()
        for _ in range(limits.OPERATOR_CHAIN + 1):
            if (longer := extended(start, found)) is None:
                return found
            found = longer
        raise self.fail(f"an expression may chain {limits.OPERATOR_CHAIN} operators; this one has more", start)

    def _predicate(self) -> Syntax:
        def extended(start: int, left: Syntax) -> Syntax | None:
            if self.accept("IS"):
                operator = "IS NOT NULL" if self.accept("NOT") else "IS NULL"
                self.expect("NULL")
                return Operation(self.since(start), operator, (left,))
            if words := next((words for words in _PREDICATES if self.accept(*words)), None):
                right = self._arithmetic()
                return Operation(self.since(start), " ".join(words), (left, right))
            return None

        return self._chained(self._arithmetic, extended)

    def _arithmetic(self, levels: tuple[tuple[str, ...], ...] = (("+", "-"), ("*", "/", "%"), ("^",))) -> Syntax:
        def operand() -> Syntax:
            return self._arithmetic(levels[1:]) if levels[1:] else self._signed()

        def extended(start: int, left: Syntax) -> Syntax | None:
            if self.peek().word not in levels[0]:
                return None
            operator, right = self.take().word, operand()
            return Operation(self.since(start), operator, (left, right))

        return self._chained(operand, extended)

    def _signed(self) -> Syntax:
        if self.sees("-") and self.peek(1).kind == "number":
            return self._number(self.take().start, -1)
        if self.peek().word in ("+", "-"):
            return self._prefixed(f"sign {self.peek().word}", self._signed)
        return self._chained(self._atom, self._suffix)

    def _suffix(self, start: int, owner: Syntax) -> Syntax | None:
        if self.accept("."):
            name = self.name("a property's name")
            return tree.Property(self.since(start), owner, name)
        if self.sees(":"):
            labels = self.labels(takes_bars=not self._bar_ends_expression)
            return tree.HasLabels(self.since(start), owner, labels)
        if not self.accept("["):
            return None
        operands = [owner, self._constant(start, 0) if self.sees("..") else self.expression()]
        if self.accept("..") and not self.sees("]"):
            operator, operands = "slice", [*operands, self.expression()]
        else:
            operator = "slice" if self.sees("..", ahead=-1) else "index"
        self.expect("]")
        return Operation(self.since(start), operator, tuple(operands))

    def _constant(self, start: int, value: Any) -> Constant:
        return Constant(self.since(start), value, type(value))

    def _number(self, start: int, sign: int = 1) -> Constant:
        text = self.take().text
        if re.fullmatch(r"[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?", text) and not text.isdecimal():
            if math.isinf(float(text)):
                raise self.fail("this number is too large for a float", start)
            return self._constant(start, sign * float(text))
        if not re.fullmatch(r"0|[1-9][0-9]*|0[xX][0-9a-fA-F]+|0o?[0-7]+", text):
            raise self.fail("this is not a valid number", start)
        value = sign * (int(text, 8) if re.match(r"0\d", text) else int(text[:99], 0))
        if not -(2**63) <= value < 2**63:
            raise self.fail("this integer does not fit in 64 bits", start)
        return self._constant(start, value)

    def _string(self) -> Constant:
        token = self.take()

        def unescaped(found: re.Match[str]) -> str:
            code = found[1] or found[2]
            if code and int(code, 16) < 0x110000:
                return chr(int(code, 16))
            if (found[3] or "").lower() not in _ESCAPES:
                raise self.fail(
                    "this is not a valid escape; a backslash is written twice", token.start + 1 + found.start()
                )
            return _ESCAPES[found[3].lower()]

        text = re.sub(r"\\(?:u([0-9a-fA-F]{4})|U([0-9a-fA-F]{8})|(.))", unescaped, token.text[1:-1], flags=re.S)
        # Two escapes may be the halves of one character.
        return self._constant(token.start, text.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))

    def _atom(self) -> Syntax:
        token = self.peek()
        if token.kind in ("number", "string"):
            return self._string() if token.kind == "string" else self._number(token.start)
        if token.kind == "parameter":
            return tree.Parameter((token.start, token.end), unbackticked(self.take().text[1:]))
        if token.word in _CONSTANTS:
            return self._constant(token.start, _CONSTANTS[self.take().word])
        if self.sees_path():
            return self._pattern()
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if token.word in ("[", "{"):
            return self._list() if token.word == "[" else self.map()
        if not token.is_name or token.word in _RESERVED:
            raise self.fail("expected an expression")
        return self._named()

    def _pattern(self) -> Syntax:
        path = self.path()
        if path.selector:
            raise self.fail(
                "a shortest path is supported only in MATCH, as in MATCH p = shortestPath(...)", path.span[0]
            )
        query = Query(path.span, ((tree.MatchClause(path.span, (path,), None),),))
        return tree.Subquery(path.span, "exists", query, is_bare=True)

    def _named(self) -> Syntax:
        start, word = self.peek().start, self.peek().word
        if word == "CASE":
            return self._case()
        if word in ("EXISTS", "COUNT", "COLLECT") and self.accept(word, "{"):
            with self.nested():
                query = self.subquery()
            self.expect("}")
            return tree.Subquery(self.since(start), word.lower(), query)
        if word in ("ALL", "ANY", "NONE", "SINGLE") and self.sees("IN", ahead=3) and self.accept(word, "("):
            variable, source = self._iteration()
            self.expect("WHERE")
            where = self.expression()
            self.expect(")")
            return tree.Comprehension(self.since(start), word.lower(), variable, source, where)
        if self.accept("REDUCE", "("):
            return self._reduce(start)
        parts = 1
        while self.sees(".", ahead=2 * parts - 1) and self.peek(2 * parts).is_name:
            parts += 1
        if self.sees("(", ahead=2 * parts - 1):
            return self._call(start, "".join(unbackticked(self.take().text) for _ in range(2 * parts - 1)))
        name = self.variable()
        return self.map(name) if self.sees("{") else name

    def _call(self, start: int, name: str) -> Syntax:
        self.expect("(")
        if name.lower() == "count" and self.accept("*", ")"):
            return tree.Call(self.since(start), "count(*)", ())
        distinct, arguments = self.accept("DISTINCT"), self.separated(self.expression, ")")
        return tree.Call(self.since(start), name.lower(), arguments, distinct)

    def _iteration(self) -> tuple[str, Syntax]:
        variable = self.name()
        self.expect("IN")
        return variable, self.expression()

    def _reduce(self, start: int) -> Syntax:
        total = self.name()
        self.expect("=")
        initial = self.expression()
        self.expect(",")
        variable, source = self._iteration()
        self.expect("|")
        step = self.expression()
        self.expect(")")
        return tree.Reduce(self.since(start), total, initial, variable, source, step)

    def _case(self) -> Syntax:
        start = self.take().start
        subject = None if self.sees("WHEN") else self.expression()
        branches: list[tuple[Syntax, Syntax]] = []
        while not branches or self.sees("WHEN"):
            self.expect("WHEN")
            test = self.expression()
            self.expect("THEN")
            branches.append((Operation(test.span, "=", (subject, test)) if subject else test, self.expression()))
        otherwise = self.expression() if self.accept("ELSE") else self._constant(start, None)
        self.expect("END", "WHEN, ELSE or END")
        return tree.Case(self.since(start), tuple(branches), otherwise)

    def _first_separator(self) -> str:
        """The first of `,`, `|` and `]` that is in no further bracket."""
        ahead = 0
        while self.peek(ahead).word not in (",", "|", "]") and self.peek(ahead).kind != "end":
            ahead = self.past(ahead)
        return self.peek(ahead).word

    def _list(self) -> Syntax:
        start = self.take().start
        separator = self._first_separator()
        if separator != "," and self.peek().is_name and self.peek().word not in _CONSTANTS and self.sees("IN", ahead=1):
            variable, source = self._iteration()
            where = self.expression(bar_ends_it=True) if self.accept("WHERE") else None
            result = self.expression() if self.accept("|") else None
            self.expect("]")
            return tree.Comprehension(self.since(start), "list", variable, source, where, result)
        if separator == "|" and self.sees_path(2 if self.sees("=", ahead=1) else 0):
            return self._pattern_comprehension(start)
        items = self.separated(self.expression, "]")
        return tree.ListOf(self.since(start), items)

    def _pattern_comprehension(self, start: int) -> Syntax:
        path = self.path()
        match = tree.MatchClause(
            path.span, (path,), self.expression(bar_ends_it=True) if self.accept("WHERE") else None
        )
        self.expect("|")
        result = self.expression()
        self.expect("]")
        returned = tree.Projection(result.span, (tree.Item(result.span, result, "item"),))
        return tree.Subquery(self.since(start), "collect", Query(self.since(start), ((match, returned),)))

    def map(self, projects: tree.Variable | None = None) -> MapOf:
        start = projects.span[0] if projects else self.peek().start
        self.expect("{")

        def entry() -> tuple[str, Syntax] | None:
            begin = self.peek().start
            if projects and self.accept(".", "*"):
                return None
            if projects and self.accept("."):
                name = self.name("a property's name")
                return name, tree.Property(self.since(begin), projects, name)
            key = self.variable()
            if projects and not self.sees(":"):
                return key.name, key
            self.expect(":")
            return key.name, self.expression()

        entries = self.separated(entry, "}")
        return MapOf(self.since(start), tuple(filter(None, entries)), projects, None in entries)
