"""Which column a name stands for. That depends on the tables that a vertex or an edge can be in."""

from __future__ import annotations

from collections.abc import Mapping

from pyspark.sql import types as t

from stwig_spark.errors import listing, nearest
from stwig_spark.language.elements import Tables
from stwig_spark.sides import Side
from stwig_spark.storage.tables.schema import HIDDEN, GraphSchema, find_name

Columns = Mapping[str, int]  # by the names that users call them


def stored_columns(schema: GraphSchema, side: Side) -> dict[str, int]:
    return {name: at for at, name in enumerate(schema.fields(side).names)}


def _holders(schema: GraphSchema, side: Side, tables: Tables) -> dict[str, list[tuple[int, ...]]]:
    """For each property, in its first spelling, the columns that each table has it in."""
    spellings: dict[str, str] = {}
    found: dict[str, list[tuple[int, ...]]] = {}
    for table in schema.tables(side, tables):
        for name, columns in table.properties:
            found.setdefault(spellings.setdefault(name.casefold(), name), []).append(columns)
    return found


def _shared(holders: list[tuple[int, ...]]) -> int | None:
    """The narrowest column that has the values of them all."""
    return next((at for at in holders[0] if all(at in columns for columns in holders)), None)


def properties_of(schema: GraphSchema, side: Side, tables: Tables) -> dict[str, int]:
    """But for those on whose type the tables disagree."""
    if not schema.knows_tables:
        return stored_columns(schema, side)
    shared = ((name, _shared(holders)) for name, holders in _holders(schema, side, tables).items())
    return {name: at for name, at in shared if at is not None}


def id_column(schema: GraphSchema, tables: Tables) -> int | None:
    """Of a vertex. None if its id is not one column."""
    if not schema.is_declared:
        return schema.id
    keys = [table.key for table in schema.tables(Side.VERTEX, tables)]
    return keys[0][0] if list(map(len, keys)) == [1] else None


def readable_columns(schema: GraphSchema, side: Side, tables: Tables) -> dict[str, int]:
    """By a pattern's conditions: the properties, and a declared vertex's key as `id` if none has that name."""
    found = properties_of(schema, side, tables)
    at = id_column(schema, tables) if schema.is_declared and side is Side.VERTEX else None
    return found if at is None or find_name("id", list(found)) is not None else found | {"id": at}


def row_of(schema: GraphSchema, side: Side, tables: Tables) -> dict[str, int]:
    """The fields of a whole element in a result. Where the tables disagree on a type, it has a field for each."""
    if not schema.knows_tables:
        return stored_columns(schema, side)
    row, known = {}, properties_of(schema, side, tables)
    known = {name.casefold(): at for name, at in known.items()}
    for name, holders in _holders(schema, side, tables if schema.is_declared else None).items():
        if (at := known.get(name.casefold(), _shared(holders))) is not None:
            row[name] = at
        else:
            row |= {schema.fields(side)[columns[0]].name: columns[0] for columns in holders}
    if side is Side.VERTEX and not schema.is_declared:
        row["id"] = schema.id
    # A struct needs a field.
    return row or {"label": schema.label(side) or 0}


def bare_columns(schema: GraphSchema, side: Side) -> dict[str, int]:
    """For a condition on all the vertices or all the edges. It may also read the columns that a scan adds."""
    hidden = {name: at for name, at in stored_columns(schema, side).items() if name.startswith(HIDDEN)}
    row = row_of(schema, side, None)
    has_label = not schema.is_declared or find_name("label", list(row)) is not None
    return row | hidden if has_label else {"label": schema.label(side) or 0} | row | hidden


def column_named(name: str, columns: Columns) -> int | None:
    names = list(columns)
    return None if (at := find_name(name, names)) is None else columns[names[at]]


def struct_of(schema: GraphSchema, side: Side, columns: Columns) -> t.StructType:
    fields = ((name, schema.field(side, at)) for name, at in columns.items())
    return t.StructType([t.StructField(name, field.dataType, field.nullable, field.metadata) for name, field in fields])


def why_no_property(schema: GraphSchema, side: Side, tables: Tables, name: str) -> str:
    """Of a graph that knows its tables."""

    def types_in(numbers: Tables) -> dict[str, str]:
        return {
            table.name: schema.fields(side)[columns[0]].dataType.simpleString()
            for table in schema.tables(side, numbers)
            for held, columns in table.properties
            if held.casefold() == name.casefold()
        }

    if len(set((types := types_in(tables)).values())) > 1:
        found = " and ".join(f"{kind} in {table!r}" for table, kind in types.items())
        return f"the property {name!r} is {found}; give a label that has it in one type"
    tags = dict.fromkeys(table.tag for table in schema.tables(side, tables))
    near = listing(nearest(name, _holders(schema, side, tables)))
    elsewhere = f", and {listing(sorted(owners))} has it" if (owners := types_in(None).keys() - types.keys()) else ""
    return f"no {' or '.join(tags)} has the property {name!r}; the nearest are {near}{elsewhere}"
