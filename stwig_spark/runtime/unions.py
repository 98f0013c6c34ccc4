"""Many DataFrames, or many RDDs, as one."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any


def union(parts: Iterable[Any]) -> Any:
    return reduce(lambda left, right: left.union(right), parts)


def union_by_name(tables: Iterable[Any]) -> Any:
    """A column that a table lacks is null in its rows."""
    return reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), tables)
