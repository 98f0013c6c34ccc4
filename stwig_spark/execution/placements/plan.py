"""What a placement gives, if it leaves the search to the executors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from stwig_spark.planner.physical.symmetry_breaking import SymmetryConstraints
from stwig_spark.runtime.stages import Persisted, Stage


@dataclass(frozen=True)
class DistributedPlan:
    """What is left of a query once it is narrowed: rounds of a stage that yields `SearchTask`s."""

    rounds: Sequence[Stage] = ()
    symmetry: SymmetryConstraints = field(default_factory=SymmetryConstraints)
    temporary: Sequence[Persisted] = ()
    # A stage may yield metrics among its tasks; once they have run, this gets each partition's.
    record_metrics: Callable[[list[list[Any]]], None] | None = None
    # Its tasks' counts may be negative, so only their whole sum means anything. They see to a limit themselves.
    is_signed: bool = False
    is_walked: bool = False  # edge by edge, as an anchor needs
