"""From a query's text to its clauses. What is not supported is refused here by name."""

from __future__ import annotations

from functools import lru_cache

from stwig_spark import limits
from stwig_spark.errors import PatternError
from stwig_spark.language.expression_grammar import ExpressionParser
from stwig_spark.language.tree import Clause, Item, MatchClause, Projection, Query, Syntax, UnwindClause, Variable

_WRITES = ("CREATE", "MERGE", "SET", "DELETE", "DETACH", "REMOVE", "FOREACH", "INSERT", "DROP")
_REFUSED = {word: f"{word} is not supported, since a query only reads the graph" for word in _WRITES} | {
    "DETACH": "DETACH DELETE is not supported, since a query only reads the graph",
    "CALL": "CALL is not supported, for a procedure or for a subquery",
    "LOAD": "LOAD CSV is not supported; read files with Graph.read, or give values as parameters",
    "USE": "USE is not supported; a query runs on the graph that it is given to",
    "USING": "USING is not supported; the planner takes no hints",
    "SHOW": "SHOW is not supported",
    "EXPLAIN": "EXPLAIN is not supported; give the query to `explain`",
    "PROFILE": "PROFILE is not supported; give the query to `explain`, with analyze=True",
}


class _Parser(ExpressionParser):
    _clauses = 0

    def query(self, needs_return: bool = True) -> Query:
        start, parts, kinds = self.peek().start, [self._part(needs_return)], set()
        while self.sees("UNION"):
            position = self.take().start
            kinds.add(self.accept("ALL"))
            if len(kinds) > 1:
                raise self.fail("UNION and UNION ALL cannot be mixed in one query", position)
            parts.append(self._part(needs_return))
        if self.peek().word in _REFUSED:
            raise self.fail(_REFUSED[self.peek().word])
        return Query(self.since(start), tuple(parts), False not in kinds)

    def subquery(self) -> Query:
        if not (self.sees("(") or self.sees("=", ahead=1)):
            return self.query(needs_return=False)
        clause = self._match(self.peek().start)
        return Query(clause.span, ((clause,),))

    def _part(self, needs_return: bool) -> tuple[Clause, ...]:
        clauses: list[Clause] = []
        while clause := self._clause():
            clauses.append(clause)
            if isinstance(clause, Projection) and clause.returns:
                return tuple(clauses)
        if needs_return or not clauses:
            hint = "; a pattern by itself goes to `match`" if self.at == 0 and self.sees("(") else ""
            raise self.fail(f"expected MATCH, OPTIONAL MATCH, UNWIND, WITH or RETURN{hint}")
        return tuple(clauses)

    def _clause(self) -> Clause | None:
        start, word = self.peek().start, self.peek().word
        if word in _REFUSED:
            raise self.fail(_REFUSED[word])
        if word not in ("MATCH", "OPTIONAL", "UNWIND", "WITH", "RETURN"):
            return None
        self._clauses += 1
        if self._clauses > limits.CLAUSES:
            raise self.fail(f"a query may have {limits.CLAUSES} clauses; this one has more")
        self.take()
        if word == "OPTIONAL":
            self.expect("MATCH")
        if word in ("MATCH", "OPTIONAL"):
            return self._match(start, word == "OPTIONAL")
        if word != "UNWIND":
            return self._projection(start, word == "RETURN")
        source = self.expression()
        self.expect("AS")
        variable = self.variable()
        return UnwindClause(self.since(start), source, variable)

    def _match(self, start: int, optional: bool = False) -> MatchClause:
        paths, where = self.separated(self.path), self.where()
        return MatchClause(self.since(start), paths, where, optional)

    def _projection(self, start: int, returns: bool) -> Projection:
        distinct, takes_all = self.accept("DISTINCT"), self.accept("*")
        items = self.separated(lambda: self._item(returns)) if not takes_all or self.accept(",") else ()
        order = self.separated(self._sort_key) if self.accept("ORDER", "BY") else ()
        skip = self.expression() if self.accept("SKIP") or self.accept("OFFSET") else None
        limit = self.expression() if self.accept("LIMIT") else None
        where = None if returns else self.where()
        return Projection(self.since(start), items, returns, takes_all, distinct, order, skip, limit, where)

    def _item(self, returns: bool) -> Item:
        start, expression = self.peek().start, self.expression()
        if self.accept("AS"):
            name = self.name()
        elif isinstance(expression, Variable):
            name = expression.name
        elif returns:
            name = self.text[slice(*self.since(start))]
        else:
            raise self.fail("an expression in WITH needs a name; give it one with AS", start)
        return Item(self.since(start), expression, name)

    def _sort_key(self) -> tuple[Syntax, bool]:
        key, word = self.expression(), self.peek().word
        if word in ("ASC", "ASCENDING", "DESC", "DESCENDING"):
            self.take()
        return key, word in ("DESC", "DESCENDING")


@lru_cache(maxsize=64)
def parse_query(text: str) -> Query:
    """
    >>> parse_query("MATCH (a) SET a.x = 1")
    Traceback (most recent call last):
    stwig_spark.errors.PatternError: line 1, column 11: SET is not supported, since a query only reads the graph
      MATCH (a) SET a.x = 1
                ^
    """
    parser = _Parser(text)
    try:
        query = parser.query()
    except RecursionError:
        raise PatternError("this query is nested too deeply for Python's stack") from None
    parser.accept(";")
    if parser.peek().kind != "end":
        raise parser.fail("expected the end of the query, or UNION")
    return query
