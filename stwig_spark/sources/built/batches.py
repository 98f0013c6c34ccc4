"""Rows that are appended to a graph which knows its tables, as the build takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyspark.sql import functions as sql

from stwig_spark.errors import GraphDataError, UsageError, listing, nearest
from stwig_spark.sides import Side
from stwig_spark.sources.declared.resolution import with_computed
from stwig_spark.sources.tables import GraphTables, Rows
from stwig_spark.storage.tables.element_tables import ElementTable
from stwig_spark.storage.tables.evolution import wider
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.properties import row_of
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name, is_collated, nullable, require_table


def _conformed(schema: GraphSchema, side: Side, table: ElementTable, frame: Any) -> Any:
    """With the table's own columns, in types that the graph's can hold."""
    require_table(f"the batch for {table.name!r}", frame)
    if any(end.is_joined for end in table.ends) or any(
        is_collated(schema.vertex[at].dataType) for at in schema.identity
    ):
        raise UsageError(f"the ends of {table.name!r} are found by a join, so it takes no batch; define the graph anew")
    frame = with_computed(frame, table.computed)
    held = [(schema.fields(side)[at], name) for at, name in table.sources]
    held += [(schema.vertex[at], name) for end in table.ends for at, name in end.sources]
    for field, name in held:
        if (at := find_name(name, frame.columns)) is None:
            raise GraphDataError(
                f"the batch for {table.name!r} has no column {name!r}; it has {listing(frame.columns)}"
            )
        given = frame.schema[at].dataType
        if schema.is_declared and wider(field.dataType, given) != nullable(field.dataType):
            kinds = field.dataType.simpleString(), given.simpleString()
            raise GraphDataError(
                "column {!r} of {!r} is {}, but here it is {}; cast it".format(name, table.name, *kinds)
            )
    return frame.select(
        *(
            column(frame.columns[find_name(name, frame.columns) or 0]).alias(name)
            for name in dict.fromkeys(name for _, name in held)
        )
    )


def table_named(schema: GraphSchema, side: Side, name: object) -> int:
    names = [table.name for table in schema.tables(side) if table.has_rows]
    if (at := find_name(str(name), names)) is None:
        raise UsageError(
            f"the graph has no table of {side} named {name!r}; the nearest are {listing(nearest(str(name), names))}"
        )
    return [table.name for table in schema.tables(side)].index(names[at])


def batch_by_tables(spark: Any, schema: GraphSchema, side: Side, given: Any) -> Any:
    """From the new rows of some tables, by their names."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        example = next((table.name for table in schema.tables(side)), "table")
        raise UsageError(f"a declared graph takes its {side} by their tables' names, as in {{{example!r}: rows}}")
    numbers = {table_named(schema, side, name): as_dataframe(frame, spark=spark) for name, frame in given.items()}
    rows = {(side, at): Rows(_conformed(schema, side, schema.tables(side)[at], frame)) for at, frame in numbers.items()}
    return GraphTables(spark, schema, rows, are_wide=False).whole(side) if rows else None


def split_by_tables(schema: GraphSchema, side: Side, frame: Any) -> dict[str, Any] | None:
    """Of `from_tables`, from rows like those of `g.vertices` or `g.edges`. None if its tables cannot hold them."""
    shown, tables = row_of(schema, side, None), schema.tables(side)
    if any(columns != (shown.get(name),) for table in tables for name, columns in table.properties if name != "id"):
        return None
    kind = ["label"] if side is Side.VERTEX else ["label", "src.label", "dst.label"]
    by_kind = {(table.tag, *(schema.vertex_tables[end.table].tag for end in table.ends)): table for table in tables}
    counts = frame.groupBy(*(sql.col(name).alias(f"k{at}") for at, name in enumerate(kind))).agg(
        *(sql.count(column(name)) for name in shown)
    )
    found = {}
    for row in counts.collect():
        table = by_kind.get(row[: len(kind)])
        filled = {name.casefold() for name, count in zip(shown, row[len(kind) :]) if count}
        if not table or not filled <= {name.casefold() for name, _ in table.properties}:
            return None
        names = {at: name for name, at in shown.items()}
        values = {name: column(names.get(at, "id")) for at, name in table.sources}
        values |= {end.references[0]: sql.col(f"{name}.id") for name, end in zip(("src", "dst"), table.ends)}
        of_kind = frame.where(sql.array(*kind) == sql.array(*map(sql.lit, row[: len(kind)])))
        found[table.name] = of_kind.select(*(value.alias(name) for name, value in values.items()))
    return found
