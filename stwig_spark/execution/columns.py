"""The flat columns that a search emits, and the user's columns that Spark makes of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.planner.nodes import (
    HIDDEN_FIELDS,
    Computed,
    Expression,
    Fields,
    Form,
    Grouping,
    Identities,
    Match,
    Node,
)
from stwig_spark.planner.outputs import (
    choice_outputs,
    column_output,
    identity_output,
    identity_outputs,
    outputs_of,
    outputs_read,
)
from stwig_spark.planner.physical.query import IDENTITY, KEY, PRESENT, ROUTE
from stwig_spark.planner.physical.sinks import Output
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.planner.traversal import matches
from stwig_spark.search.output import canonical_name
from stwig_spark.sides import Side
from stwig_spark.storage.tables.evolution import type_sql
from stwig_spark.storage.tables.properties import row_of
from stwig_spark.storage.tables.schema import INTEGERS, column
from stwig_spark.storage.tables.vertex_names import labelled_id_sql
from stwig_spark.text import backticked, sql_text


class Columns:
    """Over the rows of the one `Match` at or below a node."""

    def __init__(self, node: Node) -> None:
        self._node = node

    @cached_property
    def _match(self) -> Match:
        (match,) = matches(self._node)
        return match

    @cached_property
    def _names(self) -> dict[Output, str]:
        return {output: output.name for output in outputs_of(self._match)}

    @property
    def canonical(self) -> list[str]:
        """Equal for the rows of one occurrence."""
        columns = 1 if self._match.searches_paths else len(self._match.pattern.elements)
        return list(map(canonical_name, range(columns))) if self._match.canonical else []

    def _is_list(self, output: Output) -> bool:
        """A path search gives all the repetitions of an element as one list."""
        pattern = self._match.pattern
        return output.column == ROUTE or (self._match.searches_paths and output.element in pattern.repeated_elements)

    def _field(self, output: Output) -> t.StructField:
        schema, like = self._match.catalog.schema, t.StructField("", t.LongType())
        if output.column >= 0:
            like = schema.field(self._match.side_of(output.element), output.column)
        elif output.column == KEY and not schema.hashed and output.arrow_type == INTEGERS[schema.id_type]:
            like = schema.vertex[schema.id]
        if self._is_list(output):
            return t.StructField(output.name, t.ArrayType(like.dataType))
        return t.StructField(
            output.name, like.dataType, like.nullable or self._match.is_optional(output.element), like.metadata
        )

    def schema(self) -> t.StructType:
        """Of the sink's batches."""
        kind = t.ArrayType(t.LongType()) if self._match.searches_paths else t.LongType()
        canonical = [t.StructField(name, kind) for name in self.canonical]
        counts = [t.StructField("found", t.DecimalType(38, 0))] if self._match.key else []
        counts += self._totals(self._match.grouping) if self._match.grouping else []
        return t.StructType([*map(self._field, self._names), *canonical, *counts])

    def _totals(self, grouping: Grouping) -> Iterator[t.StructField]:
        yield t.StructField(grouping.weight, t.LongType())
        for name, function, argument in grouping.totals:
            kind = self._field(next(outputs_read(self._match, [argument]))).dataType
            if function == "sum":
                is_real = isinstance(kind, t.FloatType | t.DoubleType)
                kind = t.DoubleType() if is_real else t.DecimalType(38, getattr(kind, "scale", 0))
            yield t.StructField(name, t.LongType() if function == "count" else kind)
            if function == "distinct":
                yield t.StructField(f"{name}_settled", t.LongType())

    def _value(self, element: int, at: int, index: str = "") -> str:
        """An edge's end may come as the id of that vertex, whose type may be wider."""
        output = column_output(self._match, element, at)
        name = backticked(self._names[output]) + index
        if at == KEY or output.element == element:
            return name
        kind = type_sql(self._match.catalog.schema.edge[at].dataType)
        return f"CAST({name} AS {f'array<{kind}>' if self._is_list(output) and not index else kind})"

    def _named(self, fields: Fields) -> list[tuple[str, int]]:
        """A struct's fields, each with its column."""
        match, side = self._match, self._match.variables[fields.name].side
        schema, known = match.catalog.schema, dict[str, int]()
        if fields.form is not Form.STORED and not match.in_query:
            is_readable = fields.form is Form.READABLE
            known = match.properties(fields.name) if is_readable else row_of(schema, side, match.tables(fields.name))

        def names(column: int) -> list[str]:
            found = [name for name, at in known.items() if at == column]
            return found or [HIDDEN_FIELDS.get(column) or schema.field(side, column).name]

        return [(name, at) for at in fields.columns for name in names(at)]

    def _key(self, fields: Fields, value: Callable[[int], str]) -> str:
        schema, tables = self._match.catalog.schema, self._match.tables(fields.name)
        first, *others = schema.tables(Side.VERTEX, tables)
        if others:
            return labelled_id_sql(schema, value, tables)
        pairs = ", ".join(f"{sql_text(name)}, {value(at)}" for name, at in zip(first.key_names, first.key))
        return f"IF({value(first.key[0])} IS NULL, NULL, named_struct({pairs}))"

    def _struct(self, element: int, fields: Fields, index: str = "") -> str:
        """As text, since a `Column` for each field would cost several calls to the JVM."""

        def value(at: int) -> str:
            if at != IDENTITY:
                return self._value(element, at, index)
            source, target, serial = (self._names[output] + index for output in identity_outputs(self._match, element))
            ends = f"'least', least({source}, {target}), 'greatest', greatest({source}, {target})"
            return f"named_struct({ends}, 'serial', {serial})"

        if fields.form is Form.KEY:
            return self._key(fields, value)
        pairs = (f"{sql_text(name)}, {value(at)}" for name, at in self._named(fields))
        struct = f"named_struct({', '.join(pairs)})"
        if not self._match.is_optional(element):
            return struct
        return f"IF({backticked(self._names[Output(element, PRESENT)])} IS NULL, NULL, {struct})"

    @property
    def for_choice(self) -> list[Column]:
        return [sql.col(self._names[output]) for output in choice_outputs(self._match)]

    def of(self, expression: Expression) -> str | Column:
        """Its SQL, or a `Column` where that needs a type."""
        if isinstance(expression, Computed):
            return expression.expr.text
        if isinstance(expression, Identities):
            identities = [self._names[identity_output(self._match, at)] for at in expression.elements]
            return f"struct({sql_text(expression.tag)}, array({', '.join([*identities, '0L'])}))"
        (elements, side, is_path), columns = self._match.variables[expression.name], expression.columns
        if expression.bare:
            return self._value(elements[0], columns[0])
        if not (is_path and self._match.searches_paths):
            structs = ", ".join(self._struct(element, expression) for element in elements)
            return f"array({structs})" if is_path else structs
        if self._match.in_query or expression.form is Form.KEY:  # whose structs are not just of columns
            steps = self._names[next(outputs_read(self._match, [expression]))]
            struct = self._struct(elements[0], expression, "[_stwig_step]")
            return f"transform({steps}, (_stwig_element, _stwig_step) -> {struct})"
        fields, named = self._match.catalog.schema.fields(side), self._named(expression)
        row = t.StructType([t.StructField(name, fields[at].dataType) for name, at in named])
        lists = ", ".join(self._value(elements[0], at) for _, at in named)
        return sql.expr(f"arrays_zip({lists})").cast(t.ArrayType(row))

    def selected(self, table: Any, expressions: Sequence[Expression], extends: bool = False) -> Any:
        values = [
            (getattr(expression, "alias", None) or expression.name, self.of(expression)) for expression in expressions
        ]
        kept = ["*"] if extends else []
        # Spark would put a setting in the place of `${...}`, and copies every row to rename a column.
        if all(isinstance(value, str) and "${" not in name for name, value in values):
            named = (value if value == backticked(name) else f"{value} AS {backticked(name)}" for name, value in values)
            return table.selectExpr(*kept, *named)

        def aliased(name: str, value: str | Column) -> Column:
            if not isinstance(value, str):
                return value.alias(name)
            return column(name) if value == backticked(name) else sql.expr(value).alias(name)

        return table.select(*kept, *(aliased(*pair) for pair in values))


def true_count(found: Column, symmetry: SymmetryConstraints) -> Column:
    """`SymmetryConstraints.true_count` in SQL, for a decimal that must come out as a long."""
    most = min((2**63 - 1) * symmetry.divisor // symmetry.multiplier, 10**37)
    divisor = sql.lit(str(min(symmetry.divisor, 10**37))).cast("decimal(38, 0)")
    multiplier = min(symmetry.multiplier, 2**63 - 1)
    too_many = sql.raise_error("a vertex's count does not fit in 64 bits; `count` with `seeds` gives it exactly")
    exact = sql.call_function("div", found, divisor) * multiplier
    return sql.when(found <= sql.lit(str(most)).cast("decimal(38, 0)"), exact).otherwise(too_many).cast("long")
