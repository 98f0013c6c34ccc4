"""A graph's own Spark jobs, which an interrupt and `close` cancel.

Those that we start have the graph's tag. Those of a user's action on a result cannot have it, and are known by the
name of a function in their plan.
"""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NoReturn
from weakref import WeakKeyDictionary, WeakSet

from stwig_spark.runtime import pyspark_insides as insides
from stwig_spark.runtime.pyspark_insides import is_connect
from stwig_spark.runtime.stages import new_token
from stwig_spark.runtime.threads import in_background

_CANCEL_SECONDS = 1.0  # that an interrupt or `close` may wait for Spark to hear of it
_PLANNING_SECONDS = 30
_DYING_SECONDS = 10.0  # Spark takes a few to kill a cancelled task's Python worker, which holds its core until then

_current: ContextVar[GraphJobs | None] = ContextVar("stwig graph", default=None)
_with_results: WeakSet[GraphJobs] = WeakSet()
_cancelled_at: WeakKeyDictionary[Any, float] = WeakKeyDictionary()


def note_cancellation(spark: Any) -> None:
    _cancelled_at[spark] = time.monotonic()


def has_dying_tasks(spark: Any) -> bool:
    """Whether a new job would wait for them."""
    return spark in _cancelled_at and time.monotonic() - _cancelled_at[spark] < _DYING_SECONDS


def cancel_late_jobs(cancel: Callable[[], None]) -> None:
    """The JVM goes on with an interrupted call, and may still be planning its job."""

    def repeat() -> None:
        for _ in range(_PLANNING_SECONDS):
            time.sleep(1)
            cancel()

    in_background(repeat)


def is_graph_closed() -> bool:
    """The one that this thread is working for."""
    graph = _current.get()
    return graph is not None and graph.is_closed


def named_for_graph(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    if graph := _current.get():
        function.__name__ = graph.tag
    return function


def _beside_a_busy_gateway(call: Callable[[], Any]) -> Any:
    """A signal's handler runs inside the thread's own call to the JVM, and so needs another thread for one."""
    results: list[Any] = []
    in_background(lambda: results.append(call())).join(_CANCEL_SECONDS)
    return results[0] if results else None


def _interrupt() -> NoReturn:
    insides.close_interrupted_connection()
    raise KeyboardInterrupt


def _is_replaceable(handler: Any) -> bool:
    """A handler of the user's own stays."""
    is_usual = handler is signal.default_int_handler or getattr(handler, "__module__", "").startswith("pyspark")
    return (is_usual or isinstance(handler, _ResultsHandler)) and threading.current_thread() is threading.main_thread()


@contextmanager
def cancelling_on_interrupt(cancel: Callable[[], None]) -> Iterator[None]:
    """At once, since PySpark waits for some jobs on its way out. Its own handler would cancel other people's too."""

    def handler(*_: object) -> None:
        _beside_a_busy_gateway(cancel)
        _interrupt()

    before = signal.getsignal(signal.SIGINT)
    if not _is_replaceable(before):
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _ResultsHandler:
    """For a user's action. PySpark's own handler fails there, on the connection that the action is using."""

    def __init__(self, before: Any) -> None:
        self.before = before

    def __call__(self, *details: Any) -> None:
        graphs = list(_with_results)
        if _beside_a_busy_gateway(lambda: sum(graph.cancel_actions() for graph in graphs)):
            _interrupt()
        self.before(*details)


class GraphJobs:
    def __init__(self, spark: Any) -> None:
        self.spark, self.tag, self.is_closed = spark, f"stwig_{new_token()}", False
        self._calls: list[None] = []  # one for each that is under way

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Around a call of the graph's."""
        if _current.get() is self:
            yield
            return
        on_connect = is_connect(self.spark)
        tags = self.spark if on_connect else self.spark.sparkContext
        (tags.addTag if on_connect else tags.addJobTag)(self.tag)
        before = _current.set(self)
        self._calls.append(None)
        try:
            yield
        finally:
            self._calls.pop()
            _current.reset(before)
            (tags.removeTag if on_connect else tags.removeJobTag)(self.tag)
        if not on_connect:  # whose client cancels an action by itself
            self._heed_interrupts()

    def _heed_interrupts(self) -> None:
        """After every call, since a notebook puts its own handler back for each cell."""
        _with_results.add(self)
        handler = signal.getsignal(signal.SIGINT)
        if _is_replaceable(handler) and not isinstance(handler, _ResultsHandler):
            signal.signal(signal.SIGINT, _ResultsHandler(handler))

    def cancel_actions(self) -> int:
        if cancelled := insides.cancel_actions(self.spark, self.tag):
            note_cancellation(self.spark)
        return cancelled

    def close(self) -> None:
        self.is_closed, deadline = True, time.monotonic() + _CANCEL_SECONDS
        _with_results.discard(self)
        handler = signal.getsignal(signal.SIGINT)
        if isinstance(handler, _ResultsHandler) and _is_replaceable(handler) and not _with_results:
            signal.signal(signal.SIGINT, handler.before)
        with suppress(Exception):  # Spark has stopped, and its jobs with it
            self.cancel_actions()
            # A call in another thread may be between two jobs.
            while self._calls and time.monotonic() < deadline:
                note_cancellation(self.spark)
                on_connect = is_connect(self.spark)
                (self.spark.interruptTag if on_connect else self.spark.sparkContext.cancelJobsWithTag)(self.tag)
                time.sleep(0.05)
