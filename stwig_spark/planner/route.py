"""A `Route`: how one pattern is matched. `choice.choose` makes it, `explain` prints it, and `execution` runs it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from stwig_spark.planner.physical.costs import Cost
from stwig_spark.planner.physical.estimates import Estimates

STRATEGIES = ("auto", "stwig", "replicated", "colours", "psgl", "spath", "summa", "sliced", "joins")
INDEXED = ("spath", "summa")


class Reducer(Enum):
    """A step that finds out more about the rows that can be in a match. The choice is then made again."""

    ABSENT_EDGES = "absent edges"
    EXPANSION = "expansion"
    HOPS = "hops"
    SIGNATURES = "signatures"
    EXPLORATION = "exploration"
    SAMPLING = "sampling"
    JOIN_SIZES = "join sizes"
    TIMELESS_EDGES = "timeless edges"
    LATE_MATERIALISATION = "late materialisation"


class Placement(Enum):
    """Where the search runs, and so what travels."""

    NOWHERE = "nowhere"  # no row is possible
    BLOCKS = "blocks"  # a table's rows will not do, so blocks are built of them, and the choice is made there
    ROLE_GRAPH = "neighbour lists"  # the executors make them of a table's keys, and the choice is made there
    JOINS = "joins"
    DRIVER = "driver"
    BROADCAST = "broadcast"
    HOST_COPY = "host copy"
    SLICES = "slices"
    COLOURS = "colours"
    LOAD_SETS = "load sets"
    REGIONS = "regions"
    PSGL = "psgl"
    FRONTIERS = "frontiers"


class Kernel(Enum):
    JOIN = "generic join"
    SQL = "Spark SQL"
    WALK = "edge walk"
    PATHS = "path search"
    BREADTH_FIRST = "breadth-first search"
    PARTIAL_MATCHES = "partial matches"


@dataclass(frozen=True)
class Route:
    strategy: str  # as users name it
    placement: Placement
    kernel: Kernel | None = Kernel.JOIN
    reason: str = "asked for by name"
    reducers: tuple[Reducer, ...] = ()
    costs: tuple[Cost, ...] = ()
    remarks: Mapping[str, str] = field(default_factory=dict)  # why a strategy that was asked for gave way

    def after(self, *reducers: Reducer) -> Route:
        return replace(self, reducers=(*reducers, *self.reducers))

    def __str__(self) -> str:
        steps = " > ".join([*(reducer.value for reducer in self.reducers), self.placement.value])
        return f"{steps}, by {self.kernel.value}" if self.kernel else steps


@dataclass(frozen=True)
class Statistics:
    """What a source knows of a pattern's part of the graph, under the bindings so far."""

    edges: float  # that take part
    row_bytes: float  # of one, with all that travels to a slice
    key_bytes: float  # and with just what the search needs to mark it
    candidates: Sequence[float]  # per pattern vertex
    table_bytes: int = 0  # that a second pass would read
    timeless_edges: float = 0  # among the edges, as far as is known
    obstacles: Mapping[Kernel, str] = field(default_factory=dict)  # why one cannot search this source's rows
    # Only tables have these.
    is_counted: bool = True  # or else no first pass has been made
    edge_rows: Sequence[float] = ()  # per edge of the pattern, and then per negation
    has_narrow_hop: bool = False
    is_narrowed: bool = False  # by a runtime filter
    joined_rows: float | None = None  # the most that a chain of joins would have at any step, if it has been sampled
    counts_lost_edges: bool = False  # for which each edge must meet the rows of both its ends
    # Only blocks have the rest.
    estimates: Estimates | None = None
    partitions: int = 1
    is_on_driver: bool = False
    signature_share: float = 1  # of the candidates, that would pass the test of an SPath index
    has_host_copy: Callable[[], bool] = lambda: False  # from an earlier query; it takes a digest of the bindings


class History(NamedTuple):
    """What has been tried for this pattern."""

    reduced: tuple[Reducer, ...] = ()
    overflowed: frozenset[Placement] = frozenset()  # the statistics proved too hopeful for these
