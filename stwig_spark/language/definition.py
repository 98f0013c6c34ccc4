"""A graph's definition, as SQL/PGQ's `CREATE PROPERTY GRAPH` has it. `definition_grammar` reads one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from stwig_spark.errors import StwigError
from stwig_spark.language.tokens import error_at


class Name(NamedTuple):
    text: str
    at: int  # its place in the definition


class Property(NamedTuple):
    name: Name
    value: Name  # a column, or else an expression in Spark SQL
    is_computed: bool = False


class Reference(NamedTuple):
    """An edge's end. Without `columns`, the edges have the names of the key. Without `referenced`, it is the key."""

    table: Name
    columns: tuple[Name, ...] = ()
    referenced: tuple[Name, ...] = ()


class Origin(NamedTuple):
    """Where a table's rows are: a path, or a table's name as Spark SQL writes it."""

    text: str
    is_path: bool = False


@dataclass(frozen=True)
class DeclaredTable:
    name: Name
    origin: Origin | None  # None for vertices that exist only as the ends of edges
    key: tuple[Name, ...] = ()
    labels: tuple[str, ...] = ()
    listed: tuple[Property, ...] = ()
    excepted: tuple[Name, ...] | None = ()  # None unless the other columns are properties
    ends: tuple[Reference, ...] = ()


@dataclass(frozen=True)
class Definition:
    text: str
    name: str
    vertices: tuple[DeclaredTable, ...]
    edges: tuple[DeclaredTable, ...]

    def error(self, kind: type[StwigError], where: Name, problem: str) -> StwigError:
        return kind(str(error_at(self.text, where.at, problem)))

    def number_of(self, end: Reference) -> int:
        return [table.name.text for table in self.vertices].index(end.table.text)

    @property
    def key_columns(self) -> dict[Origin, tuple[str, ...]]:
        """Of each origin, those that identify a vertex."""
        found: dict[Origin, tuple[str, ...]] = {}
        named = [(table, table.key) for table in self.vertices]
        for table in self.edges:
            named += [(table, end.columns) for end in table.ends]
            named += [(self.vertices[self.number_of(end)], end.referenced) for end in table.ends]
        for table, names in named:
            if table.origin:
                found[table.origin] = tuple(
                    dict.fromkeys((*found.get(table.origin, ()), *(name.text for name in names)))
                )
        return found
