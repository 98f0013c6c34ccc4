"""The errors and the warning that users see."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class StwigError(Exception):
    """The base of every error that stwig-spark raises on purpose."""


class PatternError(StwigError):
    """A pattern, a motif or a `where` condition is wrong."""


class GraphDataError(StwigError):
    """The vertices, the edges, the seeds or a store are wrong."""


class SourceChanged(GraphDataError):
    """A graph's tables no longer give the rows that it was built from, and Spark had to read them again."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "the graph's source has changed since the graph was built, or differs from one read to the next, and "
            "Spark had to read it again. Make the Graph anew; with work_dir, or saved and loaded, it keeps its own copy"
        )


class UsageError(StwigError, ValueError):
    """An argument, a setting or a scan file is wrong."""


class StwigWarning(UserWarning):
    """The answer is right, but may not be what was meant."""


_collected: ContextVar[list[str] | None] = ContextVar("stwig warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """They are still given. Unlike `warnings.catch_warnings`, this is blind to other threads and to filters."""
    collected: list[str] = []
    before = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(before)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (collected := _collected.get()) is not None and message not in collected:
        collected.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("stwig_spark"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StwigWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, quoted, and cut short when there are many."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return (shown or "none") + (f" and {len(names) - most} more" if len(names) > most else "")


def nearest(name: str, known: Iterable[str]) -> list[str]:
    """The known names most like `name`, whatever their letter case."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), by_folded, 3) or get_close_matches(
        name.casefold(), by_folded, 3, cutoff=0
    )
    return [by_folded[folded] for folded in close]


def one_of(what: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise UsageError(f"{what} must be one of {listing(choices)}, not {value!r}")


def require_flags(**flags: object) -> None:
    """Python takes any text for true, even "no"."""
    for name, value in flags.items():
        if value not in (True, False, None):
            raise UsageError(f"{name} must be True or False, not {value!r}")


def whole_number(what: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int; digits in a string count, since Spark's settings are text."""
    text = str(value).strip()
    number = int(text) if text.isascii() and text.isdigit() and len(text) < 1000 else least - 1
    if number < least or (most is not None and number > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise UsageError(f"{what} must be a whole number {span}, not {value!r}")
    return number


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise StwigError(f"this needs {name}: pip install 'stwig-spark[{extra}]'") from error
