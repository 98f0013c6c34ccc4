"""The record of what one query did, for `explain`. The engine writes it and never reads it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from stwig_spark.planner.physical.decomposition import STwig
from stwig_spark.planner.physical.load_sets import LoadSets
from stwig_spark.planner.route import Route


@dataclass(frozen=True)
class Superstep:
    name: str
    seconds: float | None = None
    bindings: dict[str, int] | None = None
    results: int | None = None
    bytes_sent: int | None = None
    made: int | None = None  # PSgL's partial matches
    pruned: int | None = None
    sent: int | None = None
    imbalance: float | None = None  # the most loaded partition's work over the mean


@dataclass
class Trace:
    route: Route | None = None  # with the reducers that have run
    is_measured: bool = False
    stwigs: Sequence[STwig] = ()
    load_sets: LoadSets | None = None
    load_bytes: dict[str, int] | None = None
    orders: list[tuple[int, ...]] = field(default_factory=list)  # partitions and delta queries each have their own
    orders_are_estimates: bool = False
    searches: Sequence[object] = ()  # those that were compiled on the driver
    supersteps: list[Superstep] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> Trace:
        """For one of the patterns that share what has been done so far."""
        return replace(self, supersteps=list(self.supersteps), details=dict(self.details))

    def add(self, superstep: Superstep) -> None:
        self.supersteps.append(superstep)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.add(Superstep(name, time.monotonic() - started))

    def amend(self, **figures: Any) -> None:
        """Add figures to the last superstep."""
        self.supersteps[-1:] = [replace(last, **figures) for last in self.supersteps[-1:]]

    def measure(self, job: Callable[[], object]) -> None:
        """Under `analyze`, run a job that only finds figures. The plan cannot depend on it."""
        if self.is_measured:
            job()

    def note(self, **details: Any) -> None:
        self.details |= details

    def add_orders(self, orders: Iterable[Sequence[int]], estimated: bool = False) -> None:
        self.orders = list(dict.fromkeys([*self.orders, *map(tuple, filter(None, orders))]))
        self.orders_are_estimates = estimated
