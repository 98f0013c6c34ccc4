"""Exact, fast subgraph matching on Apache Spark.

>>> from stwig_spark import Pattern
>>> print(Pattern.parse("(a:Account) --> (b)"))
(a:Account)-->(b)
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stwig_spark.errors import GraphDataError, PatternError, StwigError
    from stwig_spark.graph import Graph
    from stwig_spark.language.pattern import Pattern
    from stwig_spark.scan.run import run_scan

__version__ = "0.3.0"
__all__ = ["Graph", "GraphDataError", "Pattern", "PatternError", "StwigError", "run_scan"]

# Exports load lazily, so that a worker imports only NumPy, Numba and Arrow.
_HOMES = {"Graph": "graph", "Pattern": "language.pattern", "run_scan": "scan.run"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'errors')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
