"""The one grammar of paths, for a query's `MATCH`, a pattern and a motif. Each has its own conditions and values."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod

from stwig_spark.errors import PatternError
from stwig_spark.language.elements import ALL_SHORTEST, ANY, ANY_SHORTEST, Repeats
from stwig_spark.language.labels import Labels, both, either
from stwig_spark.language.tokens import SHORT_ARROW, Cursor
from stwig_spark.language.tree import Chain, EdgePattern, GroupPattern, MapOf, NodePattern, Path, Syntax, Variable

_SELECTORS = {("ANY", "SHORTEST"): ANY_SHORTEST, ("ALL", "SHORTEST"): ALL_SHORTEST, ("ANY",): ANY}
_FUNCTIONS = {"SHORTESTPATH": ANY_SHORTEST, "ALLSHORTESTPATHS": ALL_SHORTEST}


class PatternParser(Cursor, ABC):
    @abstractmethod
    def expression(self) -> Syntax: ...

    @abstractmethod
    def map(self) -> MapOf: ...

    def variable(self) -> Variable:
        start, name = self.peek().start, self.name()
        return Variable(self.since(start), name)

    def word(self, what: str) -> str:
        """A name that may begin with a digit."""
        return self.take().text if re.fullmatch(r"\w+", self.peek().text) else self.name(what)

    def where(self) -> Syntax | None:
        return self.expression() if self.accept("WHERE") else None

    def sees_path(self, ahead: int = 0) -> bool:
        """Whether a bracket opens a node with an edge after it, and not arithmetic such as `(a) - -1`."""
        if self.peek(ahead).word in _FUNCTIONS and self.sees("(", ahead=ahead + 1):
            return True
        inside = self.peek(ahead + 1 + self.peek(ahead + 1).is_name)
        is_node = inside.word in (")", ":", "{", "WHERE") or inside.kind == "parameter"
        if not (self.sees("(", ahead=ahead) and is_node):
            return False
        at = self.past(ahead)
        if self.sees("<", ahead=at):
            at += 1
        if not self.sees("-", ahead=at):
            return False
        at = self.past(at + 1) if self.sees("[", ahead=at + 1) else at + 1
        return self.sees("-", ahead=at) and self.peek(at + 1).word in (">", "(", "{", "+", "*")

    def path(self) -> Path:
        start = self.peek().start
        selector = self._selector()
        variable = self.variable() if self.peek().is_name and self.sees("=", ahead=1) else None
        if variable:
            self.expect("=")
        selector = selector or self._selector()
        if selector or self.peek().word not in _FUNCTIONS:
            chain = self.chain()
            return Path(self.since(start), variable, chain, selector)
        selector = _FUNCTIONS[self.take().word]
        self.expect("(")
        chain = self.chain()
        self.expect(")")
        return Path(self.since(start), variable, chain, selector, filters_first=True)

    def _selector(self) -> str | None:
        if self.sees("=", ahead=1):
            return None
        if self.accept("SHORTEST"):
            if self.peek().text != "1":
                raise self.fail("SHORTEST with a number above 1 is not supported; use ANY SHORTEST or ALL SHORTEST")
            self.take()
            return ANY_SHORTEST
        return next((kind for words, kind in _SELECTORS.items() if self.accept(*words)), None)

    def chain(self) -> Chain:
        """A group that has no node beside it gets an unnamed one."""
        start = self.peek().start
        nodes: list[NodePattern] = []
        links: list[EdgePattern | GroupPattern] = []
        while True:
            may_be_implied = self.sees("(", "(") or (links and isinstance(links[-1], GroupPattern))
            is_written = self.sees("(") and not self.sees("(", "(")
            nodes.append(self._node() if is_written or not may_be_implied else NodePattern((start, start)))
            if self.sees("(", "("):
                links.append(self._group())
            elif self.sees("<", "-") or (self.sees("-") and self.peek(1).word in ("-", "[")):
                links.append(self._edge())
            else:
                return Chain(self.since(start), tuple(nodes), tuple(links))

    def _group(self) -> GroupPattern:
        start = self.take().start
        with self.nested():
            chain, where = self.chain(), self.where()
        self.expect(")")
        length_start = self.peek().start
        if (repeats := self._quantifier()) is None:
            raise self.fail("expected a length such as {1,3} after a group")
        if not chain.links:
            raise self.fail("a repeated group needs an edge", start)
        if inner := next((link for link in chain.links if link.repeats), None):
            raise self.fail("what repeats cannot be inside a repeated group", inner.span[0])
        return GroupPattern(self.since(start), chain, where, repeats, self.since(length_start))

    def _element_variable(self) -> Variable | None:
        is_keyword = self.sees("WHERE") and self.peek(1).word not in (")", "]", ":", "{", "*", "WHERE")
        return self.variable() if self.peek().is_name and not is_keyword else None

    def _properties(self) -> MapOf | None:
        if self.peek().kind == "parameter":
            raise self.fail("a parameter cannot stand for all of a pattern's properties; write {name: $name}")
        return self.map() if self.sees("{") else None

    def _node(self) -> NodePattern:
        start = self.peek().start
        self.expect("(")
        parts = self._element_variable(), self.labels(), self._properties(), self.where()
        self.expect(")")
        return NodePattern(self.since(start), *parts)

    def _edge(self) -> EdgePattern:
        start, points_left = self.peek().start, self.accept("<")
        self.expect("-")
        variable = labels = repeats = properties = where = None
        if self.accept("["):
            variable, labels = self._element_variable(), self.labels()
            if self.sees(".."):
                raise self.fail("a length begins with '*', as in -[*1..3]->")
            length_start = self.peek().start
            repeats = self._hops() if self.accept("*") else None
            length_span = self.since(length_start)
            properties, where = self._properties(), self.where()
            self.expect("]")
        if self.sees("<", "-", "(", ahead=-2):
            raise self.fail(SHORT_ARROW, start)
        self.expect("-")
        direction = int(self.accept(">")) - int(points_left)
        if repeats and self.peek().word in ("{", "+", "*"):
            raise self.fail("this edge has a length already")
        if not repeats:
            length_start, repeats = self.peek().start, self._quantifier()
            length_span = self.since(length_start)
        return EdgePattern(self.since(start), variable, labels, properties, where, direction, repeats, length_span)

    def _bound(self) -> int | None:
        token = self.peek()
        if token.text.isdecimal() and len(token.text) < 10:
            return int(self.take().text)
        if token.word == "-" or token.kind in ("number", "parameter"):
            raise self.fail("a length is written as a whole number that is not negative")
        return None

    def _hops(self) -> Repeats:
        least = self._bound()
        most = self._bound() if self.accept("..") else least
        return 1 if least is None else least, most

    def _quantifier(self) -> Repeats | None:
        if self.peek().word in ("+", "*"):
            return int(self.take().word == "+"), None
        if not self.accept("{"):
            return None
        least = self._bound()
        if least is None and not self.sees(","):
            raise self.fail("expected a length such as {1,3}")
        most = self._bound() if self.accept(",") else least
        self.expect("}")
        return least or 0, most

    def labels(self, takes_bars: bool = True) -> Labels:
        """As in a pattern, `:` and `&` ask for both, and `|` for either."""
        found, start = None, self.peek().start
        while self.accept(":"):
            choice = self._conjunction(start)
            while takes_bars and self.accept("|"):
                self.accept(":")
                choice = either([*(choice or ()), *(self._conjunction(start) or ())])
            found = self._both(found, choice, start)
        return found

    def _conjunction(self, start: int) -> Labels:
        found = None
        while found is None or self.accept("&"):
            if self.peek().word in ("!", "%", "("):
                raise self.fail(f"{self.peek().word!r} among labels is not supported; test the labels in WHERE")
            found = self._both(found, (self.word("a label"),), start)
        return found

    def _both(self, one: Labels, other: Labels, start: int) -> Labels:
        try:
            return both(one, other)
        except PatternError as error:
            raise self.fail(str(error), start) from None
