"""A graph's life: built on first use, extended into new graphs, and freed."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from stwig_spark.budget import Budget
from stwig_spark.display import html_panel, html_table
from stwig_spark.errors import StwigError, UsageError, listing, one_of, warn, whole_number
from stwig_spark.language.elements import Tables
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.physical.estimates import GraphStatistics
from stwig_spark.planner.question import Question
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.runtime.sessions import is_ansi
from stwig_spark.runtime.stages import Persisted
from stwig_spark.settings import Settings, format_bytes
from stwig_spark.sides import Side
from stwig_spark.sources.built.batches import batch_by_tables, split_by_tables
from stwig_spark.sources.built.plan import BlockPlan
from stwig_spark.sources.declared.diagram import schema_html
from stwig_spark.sources.declared.typed import as_two_tables
from stwig_spark.sources.session_facts import zone_of
from stwig_spark.sources.source import PlannedQuestion
from stwig_spark.sources.state import GraphState
from stwig_spark.sources.tables import GraphTables
from stwig_spark.sources.unique_columns import is_unique_in
from stwig_spark.storage import spath_index, summa_index
from stwig_spark.storage.blocks.arrays import keys_of_texts
from stwig_spark.storage.blocks.parallels import has_parallel_edges
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import BuiltGraph, KeyCollision, RepeatedId, compacted, with_vertex_indexes
from stwig_spark.storage.blocks.summary import EDGE_FOLD
from stwig_spark.storage.builds import Built, NeedsRebuilding, build, build_on_driver, with_batch
from stwig_spark.storage.tables.description import batch_for
from stwig_spark.storage.tables.elements import stored_table, user_table
from stwig_spark.storage.tables.foreign import as_dataframe
from stwig_spark.storage.tables.schema import GraphSchema, allowing_nulls, column, is_plain_id
from stwig_spark.storage.tables.seeds import resolve_seeds, seed_ids

if TYPE_CHECKING:
    pass
_LABELS_SHOWN = 10
T = TypeVar("T")


def graph_text(state: BuiltState) -> str:
    if not state.is_built:
        return f"<Graph, {'closed' if state.closed else 'not built yet'}>"
    return "<Graph: " + ", ".join(f"{value} {name}" for name, value in _sizes(state)[:3]) + ">"


def _sizes(state: BuiltState) -> list[tuple[str, str]]:
    built = state.built
    return [
        ("vertices", f"{state.statistics.vertex_total:,}"),
        ("edges" if state.schema.directed else "undirected edges", f"{built.summary.edges:,}"),
        ("partitions", str(built.layout.partitions)),
        ("size", format_bytes(built.summary.size)),
        *([("indexes", ", ".join(built.indexes))] if built.indexes else []),
    ]


def _label_table(kind: str, labels: Sequence[str], counts: np.ndarray | None) -> str:
    if not labels:
        return ""
    if counts is None:
        rows = [[label, ""] for label in labels[:_LABELS_SHOWN]]
    else:
        commonest = [code for code in np.argsort(-counts, kind="stable")[:_LABELS_SHOWN] if counts[code]]
        rows = [[labels[code - 1] if code else "(none)", f"{int(counts[code]):,}"] for code in commonest]
    more = [[f"and {len(labels) - _LABELS_SHOWN:,} more", ""]] if len(labels) > _LABELS_SHOWN else []
    return html_table([f"{kind} label", "count"], rows + more)


def graph_html(state: BuiltState) -> str:
    built = state.built
    summary, exact = built.summary, len(built.edge_labels) < EDGE_FOLD
    edge_counts = np.bincount(summary.triples % EDGE_FOLD, summary.triple_counts) if exact else None
    labels = (
        _label_table("vertex", built.vertex_labels, summary.label_counts),
        _label_table("edge", built.edge_labels, edge_counts),
    )
    return html_panel(schema_html(state.schema), [html_table(None, _sizes(state)), *labels])


class BuiltState(GraphState):
    """`make` builds it, and returns it with all its persisted data held."""

    def __init__(self, spark: Any, schema: GraphSchema, settings: Settings, make: Callable[[], Built]) -> None:
        super().__init__(spark, schema, settings)
        self._make: Callable[[], Built] | None = make
        self._built: BuiltGraph | None = None
        self._copy: BuiltGraph | None = None
        self.built_on_driver: BuiltGraph | None = None  # if it was, then its conditions need no worker either
        self.appended_files: frozenset[str] = frozenset()  # as a store's manifest has them
        self._lock = threading.RLock()

    @staticmethod
    def of_tables(tables: GraphTables, settings: Settings) -> BuiltState:
        def make() -> Built:
            runtime = runtime_for(tables.spark, settings)
            runtime.run("check the tables", tables.check)
            return build(runtime, tables.schema, tables.whole(Side.VERTEX), tables.whole(Side.EDGE))

        return BuiltState(tables.spark, tables.schema, settings, make)

    @staticmethod
    def of_built(built: BuiltGraph, schema: GraphSchema, copy: BuiltGraph | None = None) -> BuiltState:
        state = BuiltState(built.runtime.spark, schema, built.runtime.settings, lambda: Built(built, schema))
        state._built, state._copy, state.built_on_driver = built, copy, copy
        return state

    @staticmethod
    def on_driver(
        runtime: ClusterRuntime, schema: GraphSchema, vertices: Any, edges: Any, most_rows: int
    ) -> BuiltState | None:
        """Built in this process, with no Python worker. None if a table has more rows."""
        found = build_on_driver(runtime, schema, vertices, edges, most_rows)
        return BuiltState.of_built(*found[0], copy=found[1]) if found else None

    def planned(self, question: Question, use: Callable[[PlannedQuestion], T]) -> T:
        return use(BlockPlan(self, question))

    def whole(self) -> BuiltState:
        return self

    def __repr__(self) -> str:
        return graph_text(self)

    def html(self) -> str:
        return super().html() if self.closed else graph_html(self)

    @property
    def closed(self) -> bool:
        return self._make is None

    @property
    def is_built(self) -> bool:
        return self._built is not None

    @property
    def built(self) -> BuiltGraph:
        with self._lock:
            if self._make is None:
                raise StwigError("this graph is closed")
            if self._built is None:
                self._built, self.schema = self._make()
            return self._built

    @property
    def runtime(self) -> ClusterRuntime:
        assert isinstance(self.built.runtime, ClusterRuntime)
        return self.built.runtime

    @cached_property
    def statistics(self) -> GraphStatistics:
        return GraphStatistics(self.built.summary)

    @cached_property
    def catalog(self) -> Catalog:
        catalog = Catalog.of(self.built, self.schema, partial(zone_of, self.spark))
        catalog = replace(catalog, is_ansi=partial(is_ansi, self.spark))
        return replace(
            catalog, seeds=partial(self.seeds, ""), is_simple=cache(self._is_simple), is_unique=cache(self._is_unique)
        )

    def seeds(self, name: str, given: Any, tables: Tables) -> Seeds:
        keys_of = partial(keys_of_texts, salt=self.built.layout.salt, bits=self.built.layout.key_bits)
        return resolve_seeds(
            name,
            seed_ids(name, given, tables, self.schema, partial(self.table, Side.VERTEX)),
            tables,
            self.schema,
            keys_of,
        )

    def _is_unique(self, tables: Tables, at: int) -> bool:
        """Among the edges. A small graph's groups cost less than the jobs that would tell."""
        schema = self.schema
        if self.driver_copy() or not is_plain_id(schema.edge[at].dataType):
            return False
        edges = self.table(Side.EDGE)
        if tables is not None and schema.edge_label is not None:
            tags = [table.tag for table in schema.tables(Side.EDGE, tables)]
            edges = edges.where(column(schema.edge[schema.edge_label].name).isin(tags))
        return self.runtime.run(
            "look for repeated values", partial(is_unique_in, edges.select(column(schema.edge[at].name)))
        )

    def _is_simple(self, either_way: bool) -> bool:
        return not has_parallel_edges(self.driver_copy() or self.built, either_way)

    def driver_copy(self) -> BuiltGraph | None:
        """The blocks of a graph within `driver_memory`, collected once, so that `auto` needs no job to read them."""
        with self._lock:
            built = self.built
            if self._copy is None and built.summary.size <= Budget(self.settings).driver_blocks:
                blocks, local = built.blocks, DriverRuntime(self.settings, built.runtime.parallelism)
                stage = built.stage(
                    lambda task: [np.frombuffer(task.open(persisted), np.uint8) for persisted in blocks]
                )
                for persisted, parts in zip(blocks, zip(*built.runtime.collect("copy a small graph", stage))):
                    local.contents[persisted] = [part.data for part in parts]
                self._copy = replace(built, runtime=local, indexes={})
            return self._copy

    def stored(self, side: Side, stand_ins: bool = False) -> Any:
        """The rows that it was made of, with all its columns."""
        return stored_table(self.built, self.schema, side, stand_ins)

    def table(self, side: Side) -> Any:
        """As users see it."""
        stored = self.stored(side, stand_ins=True)
        return user_table(self.schema, side, stored)

    def warn_of_stale_indexes(self) -> None:
        if self.built.indexes:
            warn(f"the {listing(self.built.indexes)} index would be stale, so the new graph has none; build it again")

    def _rebuilt(self, schema: GraphSchema, held: Sequence[Any], batch: Sequence[Any]) -> BuiltState:
        vertices, edges = (old if new is None else old.union(new) for old, new in zip(held, batch))
        built, schema = build(self.runtime, schema, vertices, edges, first_salt=self.built.layout.salt + 1)
        state = BuiltState.of_built(built, schema)
        state.appended_files = self.appended_files
        return state

    def appended(self, vertices: Any, edges: Any) -> BuiltState:
        """A stand-in whose row arrives gets it."""
        built, schema = self.built, self.schema
        batch: Any = [as_dataframe(table, spark=self.spark) for table in (vertices, edges)]
        if not schema.is_declared:
            held = partial(self.table, Side.VERTEX)
            shown = as_two_tables(schema, *map(self.stored, Side)) if schema.knows_tables else None
            plain = shown[2] if shown else schema
            batch = batch_for(plain, held, *batch)
            plain = replace(
                plain, vertex=allowing_nulls(plain.vertex, batch[0]), edge=allowing_nulls(plain.edge, batch[1])
            )
            split = [
                {} if new is None else split_by_tables(schema, side, new) for side, new in zip(Side, batch) if shown
            ]
            if shown and None in split:
                self.warn_of_stale_indexes()
                return self._rebuilt(plain, shown[:2], batch)
            schema, batch = (schema, split) if shown else (plain, batch)
        if schema.knows_tables:
            batch = [batch_by_tables(self.spark, schema, side, new) for side, new in zip(Side, batch)]
        if all(new is None for new in batch):
            return self.derived(lambda built, _: built)
        with self._lock:
            self._built = built = with_vertex_indexes(built)
        self.warn_of_stale_indexes()
        try:
            extended, schema = with_batch(self.runtime, built, schema, *batch)
        except (KeyCollision, NeedsRebuilding, RepeatedId) as error:
            if isinstance(error, RepeatedId) and not schema.has_stand_ins:
                raise
            return self._rebuilt(schema, list(map(self.stored, Side)), batch)

        def merged(_: BuiltGraph, made: list[Persisted]) -> BuiltGraph:
            made.append(extended.segments[-1].blocks)
            return merging(extended, made, completely=False)

        return self.derived(merged, schema)

    def compacted(self) -> BuiltState:
        return self.derived(lambda built, made: merging(built, made, completely=True))

    def indexed(self, kind: str, radius: object) -> BuiltState:
        one_of("the index", kind, ("spath", "summa"))
        if kind == "summa" and radius is not None:
            raise UsageError("only the 'spath' index has a radius")
        hops = whole_number("radius", 2 if radius is None else radius, 1)
        if kind == "spath":
            spath_index.check_radius(self.built, hops, self.settings.task_memory)

        def index(built: BuiltGraph, made: list[Persisted]) -> BuiltGraph:
            built = merging(built, made, completely=True)
            new = spath_index.build_index(built, hops) if kind == "spath" else summa_index.build_index(built)
            made.append(new.parts)
            return replace(built, indexes={**built.indexes, kind: new})

        return self.derived(index)

    def derived(
        self, change: Callable[[BuiltGraph, list[Persisted]], BuiltGraph], schema: GraphSchema | None = None
    ) -> BuiltState:
        """Another graph, which shares what it can. `change` lists what it persists on the way."""
        with _holding(self.runtime) as made:
            built = change(self.built, made)
            self.runtime.hold(built.persisted)
        state = BuiltState.of_built(built, schema or self.schema)
        state.appended_files = self.appended_files
        return state

    def close(self) -> None:
        super().close()
        with self._lock:
            built, self._built, self._copy, self._make = self._built, None, None, None
            if built is not None:
                built.runtime.release(built.persisted)


@contextmanager
def _holding(runtime: ClusterRuntime) -> Iterator[list[Persisted]]:
    made: list[Persisted] = []
    try:
        yield made
    finally:
        if made:
            runtime.release(made)


def merging(built: BuiltGraph, made: list[Persisted], completely: bool) -> BuiltGraph:
    merged = compacted(built, completely)
    made += [] if merged is built else [merged.segments[-1].blocks]
    return merged
