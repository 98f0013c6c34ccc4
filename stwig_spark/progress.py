"""A line that says what is running: in terminals and notebooks, once the work is slow, and never in logs."""

from __future__ import annotations

import contextvars
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger("stwig_spark")
QUIET_SECONDS = 1.0


class _TerminalLine:
    def show(self, text: str) -> None:
        sys.stderr.write(f"\r\x1b[K{text}")
        sys.stderr.flush()


class _NotebookLine:
    def __init__(self) -> None:
        self._handle: Any = None

    def show(self, text: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": text}, raw=True)


def _line() -> _TerminalLine | _NotebookLine | None:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _NotebookLine()
    return _TerminalLine() if sys.stderr and sys.stderr.isatty() else None


@contextmanager
def progress(name: str, share_done: Callable[[], float | None] = lambda: None) -> Iterator[None]:
    log.debug("%s", name)
    line = _line()
    if line is None:
        yield
        return
    done, started = threading.Event(), time.monotonic()

    def tick() -> None:
        if done.wait(QUIET_SECONDS):
            return
        while not done.is_set():
            share = share_done()
            line.show(f"{name} ({'' if share is None else f'{share:.0%}, '}{time.monotonic() - started:.0f} s)")
            done.wait(QUIET_SECONDS)
        line.show("")

    # A notebook finds the running cell through the context.
    ticker = threading.Thread(target=contextvars.copy_context().run, args=(tick,), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
