"""Fractions that were read from text, in types that compare exactly with each other.

Spark compares a decimal with a double as two doubles. So beside a column that needs a decimal, the others get one too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.limits import DECIMAL_DIGITS
from stwig_spark.sources.files.tables import Table
from stwig_spark.text import backticked


def _inferred_fields(table: Table) -> list[t.StructField]:
    return [field for field in table.frame.schema if field.name in table.sizes] if table.sizes else []


def with_exact_fractions(tables: Sequence[Table]) -> list[Table]:
    """A double stays one if no decimal has room both for it and for all the others."""
    kinds = (field.dataType for table in tables for field in _inferred_fields(table))
    decimals = [(kind.precision - kind.scale, kind.scale) for kind in kinds if isinstance(kind, t.DecimalType)]

    def exact(table: Table) -> Table:
        casts = {}
        for field in _inferred_fields(table):
            whole, scale = map(max, table.sizes[field.name][:2], *decimals)
            if field.dataType == t.DoubleType() and whole + scale <= DECIMAL_DIGITS:
                casts[field.name] = sql.expr(f"try_cast({backticked(field.name)} AS DECIMAL({whole + scale}, {scale}))")
        return replace(table, frame=table.frame.withColumns(casts)) if casts else table

    return list(map(exact, tables)) if decimals else list(tables)
