"""Spark's failures, as one clear line each."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import get_ident

from stwig_spark import __version__, errors
from stwig_spark.errors import GraphDataError, StwigError

INSTALL_HINT = (
    f"Install stwig-spark {__version__} on every executor: as a cluster library, or as a packed environment "
    "given to spark-submit with --archives (see docs/deploy.md)"
)


def is_from_spark(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in ("pyspark", "py4j")


def _pyspark_logger(name: str) -> logging.Logger:
    """It must be of PySpark's own class, where there is one."""
    try:
        return import_module("pyspark.logger").PySparkLogger.getLogger(name)
    except ImportError:
        return logging.getLogger(name)


@contextmanager
def without_logged_errors() -> Iterator[None]:
    """PySpark 4 logs an error in a query with all its Java trace, though it is caught and explained here."""
    thread, loggers = get_ident(), list(map(_pyspark_logger, ("SQLQueryContextLogger", "DataFrameQueryContextLogger")))

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    for logger in loggers:
        logger.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_of_another_thread)


def is_interrupt(error: BaseException) -> bool:
    """Py4J drops its connection on an interrupt, and the next call on the way out may then fail in its place."""
    cause = error.__context__ if type(error).__module__.startswith("py4j") else None
    return isinstance(error, KeyboardInterrupt) or (cause is not None and is_interrupt(cause))


def is_missing_path(error: BaseException) -> bool:
    return is_from_spark(error) and "PATH_NOT_FOUND" in str(error)


def met_a_closed_worker(error: BaseException) -> bool:
    """Cancelling a task can close a Python worker that has gone back to the pool (SPARK-54217).

    The next task to get that worker fails, and with it the job, where the master gives a task only one try.
    """
    closed = r"SocketException: Socket (is )?closed|CancelledKeyException|ClosedChannelException"
    said = f"{error}\n{error.__cause__}"  # Spark 3.5 wraps the failure of a collect through Arrow
    return isinstance(error, SparkFailure) and bool(re.search(rf"failed 1 times.*({closed})", said))


def _java_trace(error: BaseException) -> str:
    """PySpark leaves the JVM's stack trace, which names the causes, out of most messages."""
    for name in ("getStackTrace", "_stackTrace", "stackTrace"):
        trace = getattr(error, name, None)
        if isinstance(trace := trace() if callable(trace) else trace, str):
            return trace
    return ""


def _tidied(line: str) -> str:
    line = re.sub(r" SQLSTATE: \w+|; line \d+ pos.*", "", line)
    return re.sub(r"\b(?:[a-z]\w*\.)+(?=[A-Z][\w$]*(?:Error|Exception)\b)", "", line).strip()


def explanation(error: BaseException) -> str:
    """What Spark has to say and its root cause, on one line, without plans and stack traces."""
    # A line that ends in a colon has its point on the next.
    text, trace = (re.sub(r":[ \t]*\n\s*(?!\s|at )", ": ", part) for part in (str(error), _java_trace(error)))
    if from_python := re.findall(r"^\s*(\w+(?:Error|Exception): .*)$", str(error), re.M):
        return from_python[-1]
    found = re.search(r"\[[A-Z_.]+\] .*", text) or re.search(r"[\w$]*(?:Exception|Error)(?:: .*|$)", text, re.M)
    headline = _tidied(found[0] if found else text.strip().split("\n")[0])
    headline = re.sub(r"^(?:Spark|Analysis)Exception: ", "", headline)
    causes = re.findall(r"^Caused by: (.*)", f"{text}\n{trace}", re.M)
    root = _tidied(causes[-1]) if causes else ""
    if re.sub(r"^\w+: (?=\[[A-Z_.]+\])", "", root) in headline:
        return headline
    return f"{headline.rstrip('.')}; caused by {root}"


def translated(name: str, error: BaseException) -> StwigError:
    text = str(error)
    if ours := re.search(r"stwig_spark\.errors\.(\w+): (.*)", text):
        return getattr(errors, ours[1], StwigError)(ours[2])
    if missing := re.search(r"No module named '(stwig_spark|numba|llvmlite|numpy|pyarrow|pandas)\b", text):
        return StwigError(f"an executor's Python lacks {missing[1]}. {INSTALL_HINT}")
    if "maxResultSize" in text:
        return StwigError(f"{name} is over spark.driver.maxResultSize; raise it, or use strategy='stwig'")
    if re.search(r"FAILED_READ_FILE|CANNOT_READ_FILE|is not a Parquet file|FileNotFoundException", text):
        return UnreadableFile(f"{name} could not read a file: {explanation(error)}")
    return SparkFailure(f"Spark failed during {name}: {explanation(error)}")


class SparkFailure(StwigError):
    """A job failed for a reason that is not known to be bad input. Its cause has Spark's own report."""


class UnreadableFile(GraphDataError):
    """A job met a file that is gone or damaged."""
