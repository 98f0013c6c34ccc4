"""Having Spark check a plan's conditions before any search, also the constants that it would find wrong only in a
task, or with ANSI off take for null."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import and_
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as sql
from pyspark.sql import types as t
from sqlglot import exp

from stwig_spark.errors import PatternError, listing
from stwig_spark.failures import explanation, is_from_spark, without_logged_errors
from stwig_spark.language.expr import Expr, all_of
from stwig_spark.language.steps import step_references
from stwig_spark.planner.comparisons import ACCEPTS
from stwig_spark.planner.filters import PushedFilter, distinct_filters
from stwig_spark.planner.nodes import Match, Node, Predicate
from stwig_spark.planner.predicates import steps_read, variable_struct
from stwig_spark.planner.question import regex_test
from stwig_spark.planner.traversal import is_query, matches, walk
from stwig_spark.sides import Side
from stwig_spark.storage.tables.properties import column_named, row_of, struct_of
from stwig_spark.storage.tables.schema import GraphSchema, column, find_name
from stwig_spark.text import sql_text

TypeOf = Callable[[exp.Column], t.DataType | None]
_PARSED = t.NumericType | t.BooleanType | t.DateType | t.TimestampType | t.TimestampNTZType


def all_hold(spark: Any, tests: Sequence[str]) -> bool:
    """Spark works it out as it plans, with no job."""
    try:
        with without_logged_errors():
            return all(spark.sql("VALUES (1)").selectExpr(*tests).collect()[0])
    except Exception as error:
        if not is_from_spark(error):
            raise
        return False


def require_all(spark: Any, errors: Mapping[str, PatternError]) -> None:
    """`errors` has, for the SQL of each test, what to raise unless it holds."""
    if errors and not all_hold(spark, list(errors)):
        for test, error in errors.items():
            if not all_hold(spark, [test]):
                raise error


def _texts_and_types(tree: exp.Expression, type_of: TypeOf) -> Iterator[tuple[str, t.DataType | None]]:
    """Each string that is compared with a column, with that column's type."""
    for node in tree.find_all(*ACCEPTS, exp.Between, exp.In, exp.NullSafeEQ):
        operands = [operand.unnest() for operand in node.iter_expressions()]
        for compared in (operand for operand in operands if isinstance(operand, exp.Column)):
            yield from ((operand.name, type_of(compared)) for operand in operands if operand.is_string)


def tests_of_constants(conjunct: Expr, type_of: TypeOf) -> Iterator[tuple[str, PatternError]]:
    if conjunct.tree is None:
        return
    where = f"where {conjunct.written[:200]!r}"
    for text, kind in _texts_and_types(conjunct.tree, type_of):
        if isinstance(kind, _PARSED):
            cast = "double" if isinstance(kind, t.NumericType) else kind.simpleString()
            problem = f"{where} compares a column of type {kind.simpleString()} with {text!r}, which is no such value"
            yield f"try_cast({sql_text(text)} AS {cast}) IS NOT NULL", PatternError(problem)
    # What a backslash means depends on Spark's settings, so only the user's own text could tell.
    for node in () if "\\" in conjunct.text else conjunct.tree.find_all(exp.RegexpLike):
        if node.expression.is_string:
            pattern = node.expression.name
            yield regex_test(pattern), PatternError(f"{where}: {pattern!r} is not a valid regular expression")


def _is_plain(predicate: Predicate) -> bool:
    """A comparison inside the search that has only arithmetic is proved sound already."""
    tree = predicate.conjunct.tree
    return bool(predicate.comparisons) and tree is not None and not tree.find(exp.Func, exp.Interval)


def _in_scope(predicate: Predicate, match: Match) -> list[t.StructField]:
    rows = {name: variable_struct(match, name) for name in match.variables}
    arrays = match.pattern.array_names.difference(predicate.repeated)
    rows |= {alias: rows[name] for alias, (_, name) in steps_read(predicate).items()}
    return [t.StructField(name, t.ArrayType(row) if name in arrays else row) for name, row in rows.items()]


def check_condition(spark: Any, what: str, fields: Sequence[t.StructField], condition: Callable[[], Column]) -> None:
    try:
        with without_logged_errors():
            # Not by casts of null: Spark 4.3 compares times of day, but refuses a cast to one.
            nulls = t.StructType([t.StructField(field.name, field.dataType) for field in fields])
            _ = spark.range(0).drop("id").to(nulls).where(condition()).schema
    except Exception as error:
        if not is_from_spark(error):
            raise
        if re.search("TOO_COMPLEX|StackOverflowError", str(error)):
            raise PatternError(f"{what} has too long a chain of operators for Spark; bracket it in parts") from None
        raise PatternError(f"{what} is not a valid condition: {explanation(error)}") from None


def _check_predicates(spark: Any, predicates: Sequence[Predicate], match: Match) -> None:
    """They have the same names in scope. All are tried at once, and then halves, to find the one that fails."""
    conjunct = predicates[0].conjunct
    scope = {fields.name: fields for one in predicates for fields in _in_scope(one, match)}
    text = all_of(predicate.conjunct.text for predicate in predicates) if predicates[1:] else conjunct.text
    try:
        check_condition(spark, f"where {conjunct.written[:200]!r}", list(scope.values()), partial(sql.expr, text))
    except PatternError:
        if predicates[1:]:
            for half in (predicates[: len(predicates) // 2], predicates[len(predicates) // 2 :]):
                _check_predicates(spark, half, match)
        elif reference := next(step_references(conjunct.text), None):
            raise reference.misplaced(conjunct.text) from None
        raise


def _type_of_column(match: Match, mention: exp.Column) -> t.DataType | None:
    names = list(match.variables)
    if len(mention.parts) != 2 or (at := find_name(mention.table, names)) is None:
        return None
    found = column_named(mention.name, match.properties(names[at]))
    return None if found is None else match.catalog.schema.fields(match.variables[names[at]].side)[found].dataType


def check_conditions(spark: Any, schema: GraphSchema, plan: Node) -> None:
    """Have Spark analyse each against an empty table. A query's were checked as they were bound."""
    if is_query(plan):
        return
    check, by_scope = partial(check_condition, spark), dict[tuple[str, ...], dict[str, Predicate]]()
    for predicate in (
        predicate for node in walk(plan) for predicate in getattr(node, "predicates", ()) if not _is_plain(predicate)
    ):
        by_scope.setdefault(predicate.repeated, {})[predicate.conjunct.text] = predicate
    for predicates in by_scope.values():
        _check_predicates(spark, list(predicates.values()), matches(plan)[0])
        type_of = partial(_type_of_column, matches(plan)[0])
        tests = (tests_of_constants(predicate.conjunct, type_of) for predicate in predicates.values())
        require_all(spark, dict(chain.from_iterable(tests)))
    for pushed in distinct_filters(plan):
        fields = struct_of(schema, pushed.side, dict(pushed.names)).fields
        if pushed.equalities:
            properties = replace(pushed, name=None, conjuncts=())
            check(
                " ".join(equality.text for equality in pushed.equalities), fields, partial(filter_condition, properties)
            )
        elif pushed.name is None:
            what = f"new_edges, over the columns {listing(row_of(schema, Side.EDGE, None))},"
            check(what, fields, partial(filter_condition, pushed))


def filter_condition(pushed: PushedFilter) -> Column:
    """Over a struct with the element's name, or else over its columns."""
    names = {at: name for name, at in pushed.names}
    held = column if pushed.name is None else column(pushed.name).getField
    equalities = [held(names[equality.column]) == sql.lit(equality.value) for equality in pushed.equalities]
    return reduce(and_, equalities, sql.expr(all_of(conjunct.text for conjunct in pushed.conjuncts)))
