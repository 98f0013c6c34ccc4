"""Finding the columns that a definition names. No job is started."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from pyspark.sql import functions as sql
from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import GraphDataError, StwigError, listing, nearest
from stwig_spark.failures import explanation, is_from_spark, without_logged_errors
from stwig_spark.language.definition import DeclaredTable, Definition, Name, Origin, Property, Reference
from stwig_spark.language.expr import Expr
from stwig_spark.sources.declared.layout import Draft, DraftEnd, laid_out
from stwig_spark.sources.tables import GraphTables, Rows
from stwig_spark.storage.tables.evolution import is_real
from stwig_spark.storage.tables.ids import IdColumns, common_type, is_joinable, is_whole, with_common_ids
from stwig_spark.storage.tables.schema import HIDDEN, column, find_name, is_collated, is_text, require_table
from stwig_spark.text import printable


def _tags(tables: Sequence[DeclaredTable]) -> list[str]:
    """Each one's first label that no other has, or else its name."""
    labels = [label for table in tables for label in table.labels]
    tags = [next((label for label in table.labels if labels.count(label) == 1), None) for table in tables]
    return [tag or table.name.text + ("_" if table.name.text in tags else "") for tag, table in zip(tags, tables)]


def _require_unique(table: str, frame: Any, names: Sequence[str]) -> None:
    values = frame.select(*map(column, names)).dropna()
    for row in values.groupBy(*map(column, names)).agg(sql.count("*").alias(HIDDEN)).where(f"{HIDDEN} > 1").take(1):
        shown = printable(listing(row[:-1]))
        raise GraphDataError(
            f"edges refer to {listing(names)} of {table!r}, which must be unique, but {shown} is repeated"
        )


def with_computed(frame: Any, computed: Sequence[tuple[str, str]]) -> Any:
    return frame.select("*", *(sql.expr(text).alias(name) for name, text in computed)) if computed else frame


class _Resolver:
    def __init__(self, definition: Definition, rows_of: Callable[[Origin], Rows]) -> None:
        self._definition, self._given = definition, {}
        for table in (*definition.vertices, *definition.edges):
            if table.origin:
                self._given[table] = rows_of(table.origin)
                require_table(f"the table {table.name.text!r}", self._given[table].frame)
        self.vertices = list(map(self._draft, definition.vertices, _tags(definition.vertices)))
        self.edges = list(map(self._draft, definition.edges, _tags(definition.edges)))
        # Per column of a vertex's key, the edges' columns that refer to it.
        self._referring: dict[tuple[int, str], list[tuple[Draft, str, Name]]] = {}
        for table, draft in zip(definition.edges, self.edges):
            draft.ends = [self._end(table, draft, end) for end in table.ends]
        for number, draft in enumerate(self.vertices):
            for name in dict.fromkeys(name for key in (draft.key, *draft.other_keys) for name in key):
                self._unify(number, name)
        for draft in self.edges:
            draft.ends = [self._joined(draft, at, end) if end.is_joined else end for at, end in enumerate(draft.ends)]

    def _fail(self, where: Name, problem: str) -> StwigError:
        return self._definition.error(GraphDataError, where, problem)

    def _columns(self, table: DeclaredTable) -> list[str]:
        names = self._given[table].frame.columns if table.origin else [name.text for name in table.key]
        return [name for name in names if not name.startswith(HIDDEN)]

    def _column(self, table: DeclaredTable, name: Name) -> str:
        names = self._columns(table)
        if (at := find_name(name.text, names)) is None:
            near = listing(nearest(name.text, names))
            raise self._fail(name, f"{table.name.text!r} has no column {name.text!r}; the nearest are {near}")
        return names[at]

    def _check_expression(self, table: DeclaredTable, value: Name) -> None:
        expr = Expr(value.text)
        if not table.origin or expr.is_volatile or (expr.tree and expr.tree.find(exp.Window, exp.Query, exp.Explode)):
            raise self._fail(value, "a property must follow from its table's one row, and be the same every time")
        try:
            with without_logged_errors():
                _ = with_computed(self._given[table].frame, [(HIDDEN, value.text)]).schema
        except Exception as error:
            if not is_from_spark(error):
                raise
            raise self._fail(value, f"this is no valid expression: {explanation(error)}") from None

    def _draft(self, table: DeclaredTable, tag: str) -> Draft:
        draft = Draft(table.name.text, tag, table.labels, self._given.get(table), {})
        draft.key = tuple(self._column(table, name) for name in table.key)
        if table.excepted is not None:
            excepted = [self._column(table, name) for name in table.excepted]
            draft.properties = {name: name for name in self._columns(table) if name not in excepted}
        for declared in table.listed:
            self._add_property(table, draft, declared)
        if draft.rows:
            draft.rows = replace(draft.rows, frame=with_computed(draft.rows.frame, list(draft.computed.items())))
        return draft

    def _add_property(self, table: DeclaredTable, draft: Draft, declared: Property) -> None:
        name, value, is_computed = declared
        if is_computed:
            self._check_expression(table, value)
            held = next((known for known, text in draft.computed.items() if text == value.text), None)
            draft.computed[held := held or f"{HIDDEN}{len(draft.computed)}"] = value.text
        else:
            held = self._column(table, value)
        names = list(draft.properties)
        spelling = name.text if (at := find_name(name.text, names)) is None else names[at]
        if draft.properties.setdefault(spelling, held) != held:
            raise self._fail(name, f"{table.name.text!r} has two properties named {name.text!r}")

    def _end(self, table: DeclaredTable, draft: Draft, end: Reference) -> DraftEnd:
        number = self._definition.number_of(end)
        declared, vertex = self._definition.vertices[number], self.vertices[number]
        if not end.columns and table.ends[0].table.text == table.ends[1].table.text:
            raise self._fail(
                end.table, "Spark knows no foreign keys; name the columns, as in KEY (payer) REFERENCES accounts"
            )
        referenced = tuple(self._column(declared, name) for name in end.referenced) or vertex.key
        written = end.columns or tuple(Name(name, end.table.at) for name in referenced)
        if len(written) != len(referenced):
            problem = (
                f"these columns must be as many as those that they refer to, {listing(referenced)} of {vertex.name!r}"
            )
            raise self._fail(written[0], problem)
        columns = {of: self._column(table, name) for of, name in zip(referenced, written)}
        for (of, name), where in zip(columns.items(), written):
            self._referring.setdefault((number, of), []).append((draft, name, where))
        references, is_joined = tuple(columns.values()), set(referenced) != set(vertex.key)
        if is_joined and not vertex.rows:
            raise self._fail(end.referenced[0], f"{vertex.name!r} has no table, so an edge must refer to its whole key")
        if is_joined and referenced not in vertex.other_keys:
            vertex.other_keys.append(referenced)
        is_same_table = declared.origin == table.origin
        if is_own_row := is_same_table and not is_joined and all(of == name for of, name in columns.items()):
            columns = {name: name for name in self._columns(declared)}
        return DraftEnd(number, columns, references, is_own_row, is_joined)

    def _key_type(self, number: int, name: str) -> t.DataType:
        vertex, referring = self.vertices[number], self._referring.get((number, name), [])
        where = self._definition.vertices[number].name
        if not (vertex.rows or referring):
            raise self._fail(where, f"{vertex.name!r} has no table, and no edge refers to it")
        first, held = (vertex, name) if vertex.rows else referring[0][:2]
        kind = given = first.column(held).dataType
        if not is_joinable(kind):
            raise self._fail(where, f"a key cannot be {kind.simpleString()}, as {held!r} of {first.name!r} is")
        for edges, other, where in referring:
            its = edges.column(other).dataType
            # pandas holds integers that have a gap as doubles.
            common = common_type(kind, t.LongType() if is_real(its) and is_whole(kind) else its)
            if common is None or is_text(its) != is_text(kind):
                found = f"{other!r} of {edges.name!r} is {its.simpleString()}"
                raise self._fail(
                    where,
                    f"{found}, and cannot be compared with {held!r} of {first.name!r}, which is {given.simpleString()}",
                )
            kind = common
        return kind

    def _unify(self, number: int, name: str) -> None:
        """The column of a key and those that refer to it get one type and, under a collation, one spelling."""
        vertex, kind = self.vertices[number], self._key_type(number, name)
        holders = [(vertex, [name])] if vertex.rows else []
        for edges in self.edges:
            names = [held for draft, held, _ in self._referring.get((number, name), ()) if draft is edges]
            holders += [(edges, list(dict.fromkeys(names)))] if names else []
        sides = [IdColumns(draft.name, draft.rows.frame, names) for draft, names in holders if draft.rows]
        for (draft, _), frame in zip(holders, with_common_ids(None, sides, kind)[0]):
            assert draft.rows
            draft.rows = Rows(frame, is_joined=True) if is_collated(kind) else replace(draft.rows, frame=frame)
        vertex.key_types[name] = kind

    def _joined(self, draft: Draft, at: int, end: DraftEnd) -> DraftEnd:
        vertex = self.vertices[end.table]
        assert draft.rows and vertex.rows
        names = list(dict.fromkeys((*end.columns, *(name for key in (vertex.key, *vertex.other_keys) for name in key))))
        found = {name: f"{HIDDEN}end{at}_{number}" for number, name in enumerate(names)}
        keyed = (
            vertex.rows.frame.select(*map(column, names))
            .toDF(*found.values())
            .dropna(subset=[found[name] for name in vertex.key])
        )
        same = [column(name) == sql.col(found[of]) for of, name in end.columns.items()]
        check = cache(partial(_require_unique, vertex.name, vertex.rows.frame, list(end.columns)))
        draft.rows = Rows(
            draft.rows.frame.join(keyed, same, "left"), is_joined=True, checks=(*draft.rows.checks, check)
        )
        return end._replace(columns=found | dict(end.columns))


def resolved(spark: Any, definition: Definition, rows_of: Callable[[Origin], Rows]) -> GraphTables:
    found = _Resolver(definition, rows_of)
    return laid_out(spark, found.vertices, found.edges, directed=True)
