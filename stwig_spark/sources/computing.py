"""Answering a question with the help of computed columns, which only a lazy graph can have."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from pyspark.sql import functions as sql
from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError, PatternError
from stwig_spark.failures import SparkFailure, is_from_spark, without_logged_errors
from stwig_spark.language.formulas import Formula, formula_sql
from stwig_spark.planner.computed_columns import with_computed_columns
from stwig_spark.planner.question import Question
from stwig_spark.sides import Side
from stwig_spark.sources.built.state import BuiltState
from stwig_spark.sources.lazy.state import LazyState
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.storage.tables.schema import nullable
from stwig_spark.text import backticked

T = TypeVar("T")


def _type_of(state: GraphState, formula: Formula) -> t.DataType | None:
    """None if Spark refuses it. The question's own checks then say why."""
    try:
        with without_logged_errors():
            rows = state.spark.range(0).drop("id").to(nullable(state.schema.edge))
            return rows.select(sql.expr(formula_sql(formula, backticked))).schema[0].dataType
    except Exception as error:
        if not is_from_spark(error):
            raise
        return None


def _as_lazy(state: GraphState) -> GraphState:
    if isinstance(state, BuiltState) and not state.view:
        vertices, edges = map(state.stored, Side)
        schema: Any = replace(state.schema, has_stand_ins=False, has_null_ids=False)
        tables = GraphTables.of_frames(None if schema.implied else vertices, edges, schema)
        state.view = LazyState(lambda _: tables, tables, state.settings)
    return state.view or state


def planned(state: GraphState, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
    """An expression may fail on an edge that is in no match. The question is then asked as it was written."""
    helped = None
    with suppress(PatternError, GraphDataError):  # a lazy graph's tables may have changed, so `planned` is the judge
        is_free = question.strategy in ("auto", "sliced")
        helped = with_computed_columns(question, state.schema, partial(_type_of, state)) if is_free else None
    with suppress(SparkFailure):
        if helped:
            return _as_lazy(state).planned(helped, use)
    return state.planned(question, use)
