"""The flat columns that a search emits, and the user's columns that Spark makes of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.language.sql import sql_text
from stwig_spark.planner.nodes import (
    HIDDEN_FIELDS,
    Constant,
    Expression,
    Fields,
    Grouping,
    Identities,
    Match,
    Node,
    matches,
)
from stwig_spark.planner.outputs import (
    choice_outputs,
    column_output,
    identity_output,
    identity_outputs,
    outputs_of,
    outputs_read,
)
from stwig_spark.planner.physical.query import IDENTITY, KEY, ROUTE
from stwig_spark.planner.physical.sinks import Output
from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.search.output import canonical_name
from stwig_spark.storage.tables.schema import INTEGERS, column, id_kind
from stwig_spark.text import backticked

_WIDE = 50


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
            like = schema.fields(self._match.is_vertex(output.element))[output.column]
        elif output.column == KEY and not schema.hashed and output.arrow_type == INTEGERS[schema.id_type]:
            like = schema.vertex[schema.id]
        if self._is_list(output):
            return t.StructField(output.name, t.ArrayType(like.dataType))
        return t.StructField(output.name, like.dataType, like.nullable, like.metadata)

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
            yield from [t.StructField(f"{name}_settled", t.LongType())] * (function == "distinct")

    def _value_sql(self, element: int, at: int, index: str = "") -> str:
        output = column_output(self._match, element, at)
        name = self._names[output] + index
        if at == KEY or output.element == element:
            return name
        return f"CAST({name} AS {id_kind(self._match.catalog.schema.edge[at].dataType)})"

    def _struct_sql(self, expression: Fields) -> str:
        """For a query, whose structs may have hidden fields. As text it takes one call to the JVM."""
        (element,), of_vertex, repeats = self._match.variables[expression.name]
        fields, index = self._match.catalog.schema.fields(of_vertex), "[_stwig_step]" * repeats

        def value(at: int) -> str:
            if at == IDENTITY:
                source, target, serial = (self._names[own] + index for own in identity_outputs(self._match, element))
                ends = f"'least', least({source}, {target}), 'greatest', greatest({source}, {target})"
                return f"named_struct({ends}, 'serial', {serial})"
            return self._value_sql(element, at, index)

        names = (HIDDEN_FIELDS.get(at) or fields[at].name for at in expression.columns)
        pairs = ", ".join(f"{sql_text(name)}, {value(at)}" for name, at in zip(names, expression.columns))
        some_list = self._names[next(outputs_read(self._match, [expression]))]
        struct = f"named_struct({pairs})"
        return f"transform({some_list}, (_stwig_element, _stwig_step) -> {struct})" if repeats else struct

    def as_sql(self, expression: Expression) -> str:
        """Of a query."""
        if isinstance(expression, Fields):
            return f"{self._struct_sql(expression)} AS {backticked(expression.name)}"
        return (
            f"{expression.value} AS {backticked(expression.name)}"
            if isinstance(expression, Constant)
            else backticked(str(expression))
        )

    def _value(self, element: int, at: int, field: t.StructField) -> Column:
        output = column_output(self._match, element, at)
        value = sql.col(self._names[output])
        if output.element == element:
            return value
        return value.cast(t.ArrayType(field.dataType) if self._is_list(output) else field.dataType)

    def _row(self, element: int, columns: Sequence[int], fields: t.StructType) -> Column:
        """A `Column` costs several calls to the JVM, so a wide row is made as text, if Spark leaves its names alone."""
        if len(columns) < _WIDE or any("$" in own.name for own in fields):
            return sql.struct(*(self._value(element, at, fields[at]).alias(fields[at].name) for at in columns))
        values = (f"{self._value_sql(element, at)} AS {backticked(fields[at].name)}" for at in columns)
        return sql.expr(f"struct({', '.join(values)})")

    @property
    def for_choice(self) -> list[Column]:
        return [sql.col(self._names[output]) for output in choice_outputs(self._match)]

    def of(self, expression: Expression) -> Column:
        if isinstance(expression, str):
            return column(expression)
        if isinstance(expression, Constant):
            return sql.lit(expression.value).alias(expression.name)
        if isinstance(expression, Identities):
            identities = [sql.col(self._names[identity_output(self._match, at)]) for at in expression.elements]
            both = sql.struct(sql.lit(expression.tag), sql.array(*identities, sql.lit(0).cast("long")))
            return both.alias(expression.name)
        if self._match.in_query:
            return sql.expr(self.as_sql(expression))
        variable = self._match.variables[expression.name]
        fields = self._match.catalog.schema.fields(variable.of_vertex)
        if expression.bare:
            (element,), (at,) = variable.elements, expression.columns
            return self._value(element, at, fields[at]).alias(expression.name)
        if variable.is_path and self._match.searches_paths:
            lists = (self._value(variable.elements[0], at, fields[at]) for at in expression.columns)
            row = t.StructType([t.StructField(fields[at].name, fields[at].dataType) for at in expression.columns])
            return sql.arrays_zip(*lists).cast(t.ArrayType(row)).alias(expression.name)
        structs = [self._row(element, expression.columns, fields) for element in variable.elements]
        return (sql.array(*structs) if variable.is_path else structs[0]).alias(expression.name)


def true_count(found: Column, symmetry: SymmetryConstraints) -> Column:
    """`SymmetryConstraints.true_count` in SQL, for a decimal that must come out as a long."""
    most = min((2**63 - 1) * symmetry.divisor // symmetry.multiplier, 10**37)
    divisor, multiplier = (
        sql.lit(str(min(symmetry.divisor, 10**37))).cast("decimal(38, 0)"),
        min(symmetry.multiplier, 2**63 - 1),
    )
    too_many = sql.raise_error("a vertex's count does not fit in 64 bits; `count` with `seeds` gives it exactly")
    exact = sql.call_function("div", found, divisor) * multiplier
    return sql.when(found <= sql.lit(str(most)).cast("decimal(38, 0)"), exact).otherwise(too_many).cast("long")
