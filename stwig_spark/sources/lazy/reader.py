"""A scan reads one table of the source, and gives the rows that pass some selection."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from stwig_spark.planner.physical.query import Window
from stwig_spark.planner.selections import Selection
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.stages import Intake
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.request import Request, TableProfile
from stwig_spark.storage.tables.schema import GraphSchema

Route = Callable[[Iterator[pa.RecordBatch]], Iterable[tuple[int, Any]]]
_UNKNOWN_BYTES = 1 << 30


def id_columns(schema: GraphSchema, of_vertex: bool) -> tuple[int, ...]:
    """Those that the keys are made of. Names that must be made come after the table's own columns."""
    own = (schema.id,) if of_vertex else (schema.src, schema.dst)
    return tuple(len(schema.fields(of_vertex)) + at for at in range(len(own))) if schema.has_made_names else own


class Scan(ABC):
    reader: str  # for `explain`

    def __init__(
        self, runtime: ClusterRuntime, source: Source, of_vertex: bool, selections: Sequence[Selection]
    ) -> None:
        self.runtime, self.schema, self.of_vertex, self.selections = runtime, source.schema, of_vertex, selections
        self.size = source.sizes.get(of_vertex) or _UNKNOWN_BYTES
        self.ids = id_columns(source.schema, of_vertex)
        self.name = "vertices" if of_vertex else "edges"

    @property
    def sampled_share(self) -> float:
        """Some 50,000 rows; or of a huge table enough to tell its slices apart, while the driver can hold them."""
        return min(1, max(2**21 / self.size, min(2**-12, 2**26 / self.size)))

    @property
    @abstractmethod
    def tasks(self) -> int:
        """About so many read the table."""

    @abstractmethod
    def profile(self, columns: Sequence[int], window: Window | None = None) -> TableProfile:
        """With the ranges of these columns, and a sample of the window's."""

    @abstractmethod
    def intake(self, request: Request, route: Route) -> Intake:
        """`route` gets batches with the columns `KEYS`, `ROLES`, and the request's under their `column_name`s."""
