"""What stands behind a `Graph`, built or lazy. The command and the scans work with it directly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from stwig_spark.display import html_table
from stwig_spark.planner.question import Question
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.jobs import GraphJobs
from stwig_spark.settings import Settings
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.storage.tables.schema import GraphSchema

if TYPE_CHECKING:
    from stwig_spark.sources.built.state import BuiltState

T = TypeVar("T")


class GraphState(ABC):
    def __init__(self, spark: Any, schema: GraphSchema, settings: Settings) -> None:
        self.spark, self.schema, self.settings = spark, schema, settings
        self.jobs = GraphJobs(spark)
        self.view: GraphState | None = None  # a built graph's rows as a lazy one, to which a question can add columns

    @property
    @abstractmethod
    def runtime(self) -> ClusterRuntime: ...

    @abstractmethod
    def planned(self, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
        """What `use` makes of it. That is called again if the source proves other than it was taken for."""

    @abstractmethod
    def whole(self) -> BuiltState:
        """With all its rows and columns. A lazy graph gives a new one each time, which closes with it."""

    @contextmanager
    def borrowed(self) -> Iterator[BuiltState]:
        """`whole`, for as long as it takes to derive or store something."""
        whole = self.whole()
        try:
            with self.jobs.starting():
                yield whole
        finally:
            if whole is not self:
                whole.close()

    def html(self) -> str:
        return html_table(None, [[repr(self)]])

    def close(self) -> None:
        self.jobs.close()
        if self.view:
            self.view.close()
