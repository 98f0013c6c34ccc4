"""Watching Spark's jobs as they run: their names, their progress, an interrupt and a failure."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import TypeVar

from stwig_spark import failures
from stwig_spark.errors import StwigError
from stwig_spark.progress import progress
from stwig_spark.runtime import jobs
from stwig_spark.runtime.stages import Runtime, new_token

T = TypeVar("T")

_CANCEL_ATTEMPTS = 3
_WORKERS_PER_CORE = 4  # that one task may chain


class WatchedRuntime(Runtime):
    @contextmanager
    def running(self, name: str) -> Iterator[None]:
        """Name the jobs started inside, show progress, and cancel them on an interrupt."""
        title, tag = f"stwig: {name}", f"stwig: {name} #{new_token()}".replace(",", "")
        try:
            with progress(title, partial(self._share_done, tag)), self._tagged(title, tag):
                yield
        except BaseException as error:
            if failures.is_interrupt(error):
                self._cancel_patiently(tag)
                jobs.note_cancellation(self.spark)
                raise KeyboardInterrupt from None
            if not failures.is_from_spark(error):
                raise
            if jobs.is_graph_closed():
                raise StwigError("this graph is closed") from error
            raise failures.translated(name, error) from error

    def run(self, name: str, work: Callable[[], T]) -> T:
        """`running`, for jobs that are safe to start again if Spark gives them a worker that it has closed."""
        closed_workers = 0
        while True:
            try:
                with self.running(name):
                    return work()
            except StwigError as error:
                closed_workers += 1
                if not failures.met_a_closed_worker(error) or closed_workers > _WORKERS_PER_CORE * self.parallelism:
                    raise

    def _share_done(self, tag: str) -> float | None:
        """Of the tasks of the job that is running. A platform that does not tell is no reason to fail."""
        with suppress(Exception):
            done, tasks = self._tasks_done(tag)
            return done / tasks
        return None

    def _cancel_patiently(self, tag: str) -> None:
        for _ in range(_CANCEL_ATTEMPTS):
            with suppress(Exception):
                return self._cancel(tag)

    @abstractmethod
    def _tagged(self, title: str, tag: str) -> AbstractContextManager[None]: ...

    @abstractmethod
    def _tasks_done(self, tag: str) -> tuple[int, int]:
        """And how many there are."""

    @abstractmethod
    def _cancel(self, tag: str) -> None: ...
