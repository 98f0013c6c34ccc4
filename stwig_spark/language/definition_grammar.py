"""The grammar of `CREATE PROPERTY GRAPH`, as Oracle, Spanner, BigQuery and DuckPGQ write it."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace

from stwig_spark import limits
from stwig_spark.errors import PatternError, listing, nearest
from stwig_spark.language.definition import DeclaredTable, Definition, Name, Origin, Property, Reference
from stwig_spark.language.tokens import NUMBER, QUOTED, Cursor, error_at
from stwig_spark.text import backticked

_GAP = r"[\s\ufeff]|(?:--|\#)[^\n]*(?:\n|\Z)|/\*(?:[^*]|\*(?!/))*\*/"
_TOKEN = re.compile(
    rf"""(?P<gap>{_GAP})
    |(?P<name>[^\W\d]\w*)
    |(?P<quoted>{QUOTED}|"(?:[^"]|"")*")
    |(?P<string>'(?:[^'\\]|\\.|'')*')
    |(?P<number>{NUMBER})
    |(?P<sign>/(?!\*)|[^\w\s'"`/])""",
    re.S | re.X,
)
_BEGINNING = re.compile(rf"(?:{_GAP})*CREATE(?:{_GAP})", re.I)
_Properties = tuple[tuple[Property, ...], tuple[Name, ...] | None]  # as `DeclaredTable.listed` and `excepted`
_ALL_COLUMNS: _Properties = ((), ())


def is_definition(text: str) -> bool:
    """And not the path of a file with one."""
    return bool(_BEGINNING.match(text)) or "\n" in text


def parse_definition(text: str) -> Definition:
    """
    >>> found = parse_definition('''
    ...     CREATE PROPERTY GRAPH bank NODE TABLES (core.accounts) EDGE TABLES ('lake/paid' SOURCE KEY (payer)
    ...     REFERENCES accounts (iban) DESTINATION KEY (payee) REFERENCES accounts LABEL PAID)''')
    >>> [(table.name.text, table.labels, [name.text for name in table.key]) for table in found.vertices + found.edges]
    [('accounts', ('accounts',), ['iban']), ('paid', ('PAID',), [])]
    """
    return _Parser(text).definition()


def _unquoted(written: str) -> str:
    quote = written[0]
    return written[1:-1].replace(2 * quote, quote) if quote in "`\"'" else written


class _Parser(Cursor):
    kinds = _TOKEN
    too_long = "a definition may have {}"

    def fail(self, problem: str, position: int | None = None) -> PatternError:
        """Without the hints that are for Cypher."""
        return super().fail(problem, self.peek().start if position is None else position)

    def definition(self) -> Definition:
        self.expect("CREATE", "CREATE PROPERTY GRAPH")
        self.accept("OR", "REPLACE")
        self.expect("PROPERTY")
        self.expect("GRAPH")
        self.accept("IF", "NOT", "EXISTS")
        name = self._dotted("the graph's name")[-1]
        self._options()
        if not (self.accept("VERTEX", "TABLES") or self.accept("NODE", "TABLES")):
            raise self.fail("expected VERTEX TABLES")
        vertices = self._tables(are_edges=False)
        has_edges = self.accept("EDGE", "TABLES") or self.accept("RELATIONSHIP", "TABLES")
        edges = self._tables(are_edges=True) if has_edges else ()
        self._options()
        self.accept(";")
        if self.peek().kind != "end":
            raise self.fail("expected the end of the definition" if has_edges else "expected EDGE TABLES")
        edges = tuple(replace(edge, ends=tuple(self._resolved(end, vertices) for end in edge.ends)) for edge in edges)
        return Definition(self.text, name.text, tuple(self._with_key(table, edges) for table in vertices), edges)

    def _name(self, what: str) -> Name:
        if not self.peek().is_name or not _unquoted(self.peek().text):
            raise self.fail(f"expected {what}")
        token = self.take()
        return Name(_unquoted(token.text), token.start)

    def _dotted(self, what: str) -> list[Name]:
        """BigQuery puts a whole name in one pair of backticks. No part of a name in Spark's catalogs has a dot."""
        names = [self._name(what)]
        while self.accept("."):
            names.append(self._name(what))
        return [Name(part, names[0].at) for name in names for part in name.text.split(".")]

    def _columns(self) -> tuple[Name, ...]:
        self.expect("(")
        names = self.separated(lambda: self._name("a column"))
        self.expect(")", "',' or ')'")
        return names

    def _options(self) -> None:
        """They describe a graph, or say what its database enforces."""
        if self.sees("OPTIONS", "("):
            self.at += self.past(1)

    def _tables(self, are_edges: bool) -> tuple[DeclaredTable, ...]:
        self.expect("(")
        tables = self.separated(lambda: self._table(are_edges))
        self.expect(")", "LABEL, PROPERTIES, ',' or ')'")
        if len(tables) > limits.TABLES:
            raise self.fail(f"a graph may have {limits.TABLES} tables of each kind", tables[limits.TABLES].name.at)
        names = [table.name.text.casefold() for table in tables]
        for at, table in enumerate(tables):
            if names[at] in names[:at]:
                raise self.fail(f"two tables are named {table.name.text!r}; give one a name with AS", table.name.at)
        return tables

    def _origin(self) -> tuple[Name, Origin]:
        """With the name that it has unless it is given another."""
        if self.peek().kind == "string":
            token = self.take()
            if not (path := _unquoted(token.text)):
                raise self.fail("a path cannot be empty", token.start)
            stem = posixpath.basename(path.rstrip("/")).split(".")[0]
            return Name(stem or path, token.start), Origin(path, is_path=True)
        parts = self._dotted("a table's name, or a path in single quotes")
        written = (part.text if re.fullmatch(r"\w+", part.text, re.A) else backticked(part.text) for part in parts)
        return parts[-1], Origin(".".join(written))

    def _table(self, is_edge: bool) -> DeclaredTable:
        name, origin = self._origin()
        has_rows = is_edge or not self.accept("WITHOUT", "TABLE")
        if has_rows and self.accept("AS"):
            name = Name(self._name("a name for the table").text, name.at)
        key = self._columns() if self.accept("KEY") else () if has_rows else (Name("id", name.at),)
        ends = (self._end("SOURCE"), self._end("DESTINATION")) if is_edge else ()
        return self._with_labels(DeclaredTable(name, origin if has_rows else None, key, ends=ends))

    def _end(self, word: str) -> Reference:
        self.expect(word)
        columns: tuple[Name, ...] = ()
        if self.accept("KEY"):
            columns = self._columns()
            self.expect("REFERENCES")
        table = self._dotted("the name of a table of vertices")[-1]
        return Reference(table, columns, self._columns() if self.sees("(") else ())

    def _with_labels(self, table: DeclaredTable) -> DeclaredTable:
        """It has the properties of all its labels. DuckPGQ writes them before the label, and the others after."""
        self._options()
        labels, clauses = [], [shared] if (shared := self._properties()) else []
        while (is_default := self.accept("DEFAULT", "LABEL")) or self.accept("LABEL"):
            labels.append(table.name.text if is_default else self._name("a label").text)
            self._options()
            clauses.append(self._properties() or shared or _ALL_COLUMNS)
        if self.sees("DYNAMIC") or self.sees("IN"):
            raise self.fail(
                "labels and properties that differ from row to row are not supported; declare a view for each"
            )
        listed = tuple(found for clause, _ in clauses for found in clause)
        exceptions = [names for _, names in clauses or [_ALL_COLUMNS] if names is not None]
        everywhere = (
            name
            for name in (exceptions[0] if exceptions else ())
            if all(name.text.casefold() in {other.text.casefold() for other in names} for names in exceptions)
        )
        excepted = tuple(everywhere) if exceptions else None
        return replace(
            table, labels=tuple(dict.fromkeys(labels or [table.name.text])), listed=listed, excepted=excepted
        )

    def _properties(self) -> _Properties | None:
        if self.accept("NO", "PROPERTIES"):
            return (), None
        if not self.accept("PROPERTIES"):
            return None
        if self.accept("("):
            return self.separated(self._property, ")"), None
        self.accept("ARE")
        if not self.accept("ALL", "COLUMNS"):
            raise self.fail("expected '(' or ALL COLUMNS")
        return (), self._columns() if self.accept("EXCEPT") else ()

    def _property(self) -> Property:
        first = self.peek()
        if first.is_name and self._is_past_value(1):
            value, is_computed = self._name("a column"), False
        else:
            while not self._is_past_value(0):
                self.at += self.past(0)
            if self.peek() is first or not self.sees("AS"):
                raise self.fail("expected a column" if self.peek() is first else "expected AS and the property's name")
            value, is_computed = Name(self.text[slice(*self.since(first.start))], first.start), True
        name = self._name("the property's name") if self.accept("AS") else value
        self._options()
        return Property(name, value, is_computed)

    def _is_past_value(self, ahead: int) -> bool:
        token = self.peek(ahead)
        return token.kind == "end" or token.word in (",", ")", "AS") or self.sees("OPTIONS", "(", ahead=ahead)

    def _resolved(self, end: Reference, vertices: Sequence[DeclaredTable]) -> Reference:
        """A table may be called by its name or, if that is clear, by its label."""
        wanted = end.table.text.casefold()
        found = [table for table in vertices if table.name.text.casefold() == wanted]
        found = found or [table for table in vertices if wanted in map(str.casefold, table.labels)]
        if len(found) != 1:
            near = listing(nearest(end.table.text, (table.name.text for table in vertices)))
            raise self.fail(f"no table of vertices is named {end.table.text!r}; the nearest are {near}", end.table.at)
        return end._replace(table=Name(found[0].name.text, end.table.at))

    def _with_key(self, table: DeclaredTable, edges: Sequence[DeclaredTable]) -> DeclaredTable:
        """Spark's catalogs know no primary key to fall back on."""
        ends = (end for edge in edges for end in edge.ends if end.table.text == table.name.text)
        if not (key := table.key or next((end.referenced for end in ends if end.referenced), ())):
            problem = f"{table.name.text!r} needs KEY (...), since no REFERENCES names its columns"
            raise error_at(self.text, table.name.at, problem)
        return replace(table, key=key)
