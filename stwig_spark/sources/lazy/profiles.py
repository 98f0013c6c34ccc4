"""The first look at the source: how many rows pass, the ranges of what is compared, and the keys of rare vertices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import ceil, prod

import numpy as np

from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.physical.trace import Trace
from stwig_spark.planner.selections import Selections, Use
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.sources.lazy.arrow_reader import ArrowScan
from stwig_spark.sources.lazy.id_check import route_vertices
from stwig_spark.sources.lazy.reader import Scan
from stwig_spark.sources.lazy.spark_reader import SparkScan
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.request import Keying, Request, Role, TableProfile
from stwig_spark.storage.blocks.arrays import distinct, joined
from stwig_spark.storage.blocks.arrow_tests import NotForArrow

_RARE = 1 / 3  # of all vertices


@dataclass
class Survey:
    """Mappings go by whether a table is that of the vertices."""

    runtime: ClusterRuntime
    source: Source
    selections: Selections
    keying: Keying
    trace: Trace = field(default_factory=Trace)
    scans: dict[bool, Scan] = field(default_factory=dict)
    profiles: dict[bool, TableProfile] = field(default_factory=dict)
    key_sets: dict[int, np.ndarray] = field(default_factory=dict)  # by the number of the vertices' selection

    def spark_scan(self, of_vertex: bool, reason: str = "") -> SparkScan:
        self.trace.note(
            **{f"{'vertices' if of_vertex else 'edges'}_read_by": "Spark" + f", since {reason}" * bool(reason)}
        )
        return SparkScan(self.runtime, self.source, of_vertex, self.selections.of[of_vertex])

    def look(self, of_vertex: bool, used: Sequence[int], compared: Sequence[int], window: Window | None) -> None:
        """Choose how the table is read, and profile it."""
        own, reason = self.selections.of[of_vertex], ""
        with self.trace.timed(f"profile the {'vertices' if of_vertex else 'edges'}"):
            if of_vertex in self.source.parquet:
                try:
                    scan: Scan = ArrowScan(self.runtime, self.source, of_vertex, own, used)
                    self.profiles[of_vertex], self.scans[of_vertex] = scan.profile(compared, window), scan
                    return self.trace.note(**{f"{scan.name}_read_by": scan.reader})
                except NotForArrow as refusal:
                    reason = str(refusal)
            self.scans[of_vertex] = scan = self.spark_scan(of_vertex, reason)
            if not of_vertex or compared or self._narrowing():
                self.profiles[of_vertex] = scan.profile(compared, window)
        return None

    def _narrowing(self) -> list[int]:
        """The vertices' selections that could narrow the edges, if they turn out to be rare."""
        ends = {end for use in self.selections.uses for end in use.ends if end is not None}
        return sorted(end for end in ends if self.selections.of[True][end].seeds is None)

    def collect_key_sets(self) -> None:
        selections, profile = self.selections.of[True], self.profiles.get(True)
        self.key_sets |= {number: own.seeds.keys for number, own in enumerate(selections) if own.seeds}
        most = profile and min(profile.rows * _RARE, self.runtime.settings.tuning.binding_keys / 4)
        rare = [number for number in self._narrowing() if profile and profile.passing[number] <= (most or 0)]
        if not rare:
            return
        request = Request(self.keying, [Role(1 << number, number, (None,)) for number in rare])
        with self.trace.timed("collect the rare vertices"):
            intake = self.scans[True].intake(request, partial(route_vertices, request, 1))
            pieces = self.runtime.fetch("collect the rare vertices", intake)
        for number in rare:
            flags = [np.broadcast_to(own.roles >> number & 1 != 0, len(own)) for own in pieces]
            self.key_sets[number] = distinct(joined(own.keys[chosen] for own, chosen in zip(pieces, flags)))

    def role(self, bit: int, use: Use) -> Role:
        return Role(bit, use.selection, tuple(end if end in self.key_sets else None for end in use.ends))

    def edges_with(self, roles: Sequence[Role]) -> int:
        """About so many have one. A vertex in a key set is taken to have twice the usual edges."""
        edges, vertices = self.profiles[False], self.profiles.get(True)
        total = max(vertices.rows if vertices else edges.rows // 16, 1)

        def share(key_set: int | None) -> float:
            return 1 if key_set is None else min(1, 2 * len(self.key_sets[key_set]) / total)

        kinds = {(role.selection, role.key_sets) for role in roles}
        return min(edges.rows, ceil(sum(edges.passing[number] * prod(map(share, ends)) for number, ends in kinds)))

    @property
    def ranges(self) -> tuple[Mapping[str, tuple[int, int]], ...]:
        return tuple(self.profiles[side].ranges if side in self.profiles else {} for side in (True, False))
