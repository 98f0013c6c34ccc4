"""The two things that are done with a question: answering it, and explaining how it would be answered."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, TypeVar

from stwig_spark.execution.executor import Executor
from stwig_spark.execution.explain import analyzed, outlined
from stwig_spark.execution.report import Report
from stwig_spark.execution.search import executed
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.drafts import warn_of_lacking_columns
from stwig_spark.planner.nodes import Match
from stwig_spark.planner.question import Question
from stwig_spark.runtime.pyspark_insides import WITHOUT_CALL_SITES
from stwig_spark.runtime.sessions import is_ansi
from stwig_spark.sources.checks import require_all
from stwig_spark.sources.computing import planned
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.state import GraphState

T = TypeVar("T")


def answer(state: GraphState, question: Question) -> Any:
    """A DataFrame, or for a plain count an `int`, which may pass 64 bits."""
    warn_of_lacking_columns(question, state.schema)
    return _with_plan(state, question, partial(executed, use=Executor.result))


def explain(state: GraphState, question: Question, analyze: bool) -> Report:
    return _with_plan(state, question, partial(analyzed if analyze else outlined, question.text))


def _with_plan(state: GraphState, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
    require_all(state.spark, question.tests)
    with state.jobs.starting(), WITHOUT_CALL_SITES:
        return use(_WithoutGraph(state, question)) if question.reads_no_graph else planned(state, question, use)


class _WithoutGraph(PlannedQuestion):
    def __init__(self, state: GraphState, question: Question) -> None:
        catalog = replace(Catalog.of_schema(state.schema), is_ansi=partial(is_ansi, state.spark))
        self.runtime, self.bound = state.runtime, question.bind(catalog, {})
        self.plan = self.bound

    def source(self, match: Match) -> NoReturn:
        raise AssertionError("it has no pattern")

    def blocks(self) -> NoReturn:
        raise AssertionError("it has no pattern")
