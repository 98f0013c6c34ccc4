"""`Graph`, the one door to the engine. It holds no algorithm."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import GraphDataError, StwigError, UsageError, require_flags, whole_number

try:
    import pyspark  # noqa: F401
except ImportError as error:
    raise StwigError("a Graph needs PySpark: pip install 'stwig-spark[spark]'") from error

from stwig_spark.display import html_table
from stwig_spark.execution import actions
from stwig_spark.execution.actions import Question
from stwig_spark.execution.pictures import Drawing, draw_matches, with_named_steps
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.syntax import is_whole_query
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.drafts import warn_of_lacking_columns
from stwig_spark.runtime.choice import runtime_for
from stwig_spark.runtime.jobs import GraphJobs
from stwig_spark.runtime.sessions import is_local, read_setting, require_session
from stwig_spark.settings import KEYWORDS, Settings, resolve_settings
from stwig_spark.sources.built import description
from stwig_spark.sources.built.removal import state_without
from stwig_spark.sources.built.state import GraphState
from stwig_spark.sources.checks import require_all
from stwig_spark.sources.files.graphs import read_graph
from stwig_spark.sources.lazy.files import FileSource
from stwig_spark.sources.lazy.state import LazyView
from stwig_spark.sources.lazy.tables import Source
from stwig_spark.sources.stores import commit_graph, opened_graph
from stwig_spark.storage.store import Store, Version
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.foreign import as_dataframe, is_foreign_table, is_networkx, networkx_tables, session_for
from stwig_spark.storage.tables.graphframes import to_graphframe
from stwig_spark.storage.tables.schema import GraphSchema
from stwig_spark.storage.tables.typed import stack_tables

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from stwig_spark.planner.physical.report import Report

_Path = str | os.PathLike[str]
_MOST_DRAWN = 20


def _settings(spark: Any, keywords: Mapping[str, Any]) -> Settings:
    return resolve_settings(keywords, lambda name: read_setting(spark, name))


def _state_of(
    vertices: Any, edges: Any, schema: GraphSchema, keywords: Mapping[str, Any], lazy: bool
) -> GraphState | LazyView:
    require_flags(lazy=lazy)
    settings, source = _settings(edges.sparkSession, keywords), Source(vertices, edges, schema)
    return (
        LazyView(lambda: source, source, settings) if lazy else GraphState.of_tables(vertices, edges, schema, settings)
    )


class Graph:
    """A graph partitioned across Spark. It is built on first use and never changes, unless it is `lazy`.

    A `lazy` graph builds nothing ahead. Each query reads the tables as they are then, and takes only the rows and
    columns that it can use, which is the quickest way to ask one question.

    Args:
        vertices: a Spark DataFrame, a pandas frame or an Arrow table. With `None`, the edges' ends are the vertices.
            A NetworkX graph stands for both tables.
        edges: a table of the same kinds, with a row for each edge.
        id: the vertices' column of ids, which may have any type that Spark can join on.
        src: the edges' column of sources.
        dst: the edges' column of targets.
        vertex_label: the vertices' column of labels. Under its default name it may be absent.
        edge_label: the edges' column of labels. Under its default name it may be absent.
        directed: with `False`, an edge row goes both ways. By default it goes one way, or as a NetworkX graph says.
        lazy: whether to read the tables anew for each query, instead of building the graph once.
        **settings: the others of `docs/settings.md`, beside `partitions`, `task_memory` and `work_dir`.
    """

    _state: GraphState | LazyView
    _jobs: GraphJobs

    def __init__(
        self,
        vertices: DataFrame | None,
        edges: DataFrame | None = None,
        id: str = "id",
        src: str = "src",
        dst: str = "dst",
        vertex_label: str | None = "label",
        edge_label: str | None = "label",
        directed: bool | None = None,
        partitions: int | None = None,
        task_memory: int | str | None = None,
        work_dir: _Path | None = None,
        lazy: bool = False,
        **settings: Any,
    ) -> None:
        whole: Any = edges if vertices is None else vertices if edges is None else None
        if is_networkx(whole):
            vertices, edges = networkx_tables(session_for(()), whole)
            directed = whole.is_directed() if directed is None else directed
        roles = (id, src, dst, vertex_label, edge_label, True if directed is None else directed)
        settings |= {"partitions": partitions, "task_memory": task_memory, "work_dir": work_dir}
        self._state = _state_of(*describe_tables(vertices, edges, *roles), settings, lazy)
        self._jobs = GraphJobs(self._state.spark)

    @classmethod
    def _of(cls, state: GraphState | LazyView) -> Graph:
        graph = cls.__new__(cls)
        graph._state, graph._jobs = state, GraphJobs(state.spark)
        return graph

    @classmethod
    def read(
        cls,
        spark: SparkSession,
        edges: _Path | None = None,
        vertices: _Path | None = None,
        lazy: bool = False,
        **options: Any,
    ) -> Graph:
        """A graph from files, folders or catalog tables, or from a store.

        It takes `Graph`'s keywords and the options of `docs/input-files.md`, and says on standard error what it
        had to assume. A store is never lazy. A pandas frame, an Arrow table or a NetworkX graph is taken too.
        """
        require_session(spark, "Graph.read")
        require_flags(lazy=lazy)
        if is_networkx(edges) and vertices is None:
            return cls.from_networkx(edges, spark, lazy=lazy, **options)
        if is_foreign_table(edges):
            return cls(as_dataframe(vertices, spark=spark), as_dataframe(edges, spark=spark), lazy=lazy, **options)
        settings = {keyword: options.pop(keyword) for keyword in KEYWORDS if keyword in options}
        resolved = _settings(spark, settings)
        # Reading needs the package on the executors too, and making a runtime checks that.
        runtime_for(spark, resolved, idle=lazy and is_local(spark))
        if lazy and (files := FileSource(spark, edges, vertices, options)).first:
            return cls._of(LazyView(files.current, files.first, resolved))
        source = None if lazy else read_graph(spark, edges, vertices, options)
        if source is None:
            assert edges is not None
            return cls.load(spark, edges, **settings)
        return cls._of(_state_of(*source.described(), settings, lazy=False))

    @classmethod
    def from_tables(
        cls,
        vertices: Mapping[str, DataFrame],
        edges: Mapping[tuple[str, str, str], DataFrame],
        id: str = "id",
        src: str = "src",
        dst: str = "dst",
        directed: bool = True,
        lazy: bool = False,
        **settings: Any,
    ) -> Graph:
        """A graph from a table per vertex label and per `(source label, edge label, target label)`.

        Ids need only be unique per label, so a vertex is given, and seeded, as `struct(label, id)`.
        """
        require_flags(directed=directed)
        return cls._of(_state_of(*stack_tables(vertices, edges, id, src, dst, directed), settings, lazy))

    @classmethod
    def from_graphframe(cls, graphframe: Any, **keywords: Any) -> Graph:
        """The graph of a GraphFrame's vertices and edges. It takes `Graph`'s keywords."""
        if not (hasattr(type(graphframe), "vertices") or "vertices" in getattr(graphframe, "__dict__", ())):
            raise GraphDataError(f"from_graphframe takes a GraphFrame, not {type(graphframe).__name__}")
        return cls(graphframe.vertices, graphframe.edges, **keywords)

    @classmethod
    def from_networkx(cls, graph: Any, spark: SparkSession | None = None, **keywords: Any) -> Graph:
        """The graph of a NetworkX graph, with its direction and its attributes. It takes `Graph`'s keywords."""
        if not is_networkx(graph):
            raise GraphDataError(f"from_networkx takes a NetworkX graph, not {type(graph).__name__}")
        return cls(*networkx_tables(spark or session_for(()), graph), **{"directed": graph.is_directed(), **keywords})

    def to_graphframe(self) -> Any:
        """This graph as a GraphFrame, good until `close`. An undirected edge becomes one each way."""
        with self._jobs.starting():
            state = self._whole
            return to_graphframe(state.schema, state.table(of_vertex=True), state.table(of_vertex=False))

    @property
    def _whole(self) -> GraphState:
        """Of a lazy graph, a new one each time."""
        return self._state.whole() if isinstance(self._state, LazyView) else self._state

    @contextmanager
    def _borrowed(self) -> Iterator[GraphState]:
        state = self._whole
        try:
            with self._jobs.starting():
                yield state
        finally:
            if state is not self._state:
                state.close()

    def _answer(self, question: Question) -> Any:
        warn_of_lacking_columns(question, self._state.schema)
        require_all(self._state.spark, question.tests)
        with self._jobs.starting():
            state = self._state
            return state.answer(question) if isinstance(state, LazyView) else actions.run(state, question)

    @property
    def vertices(self) -> DataFrame:
        """The vertices that the graph holds."""
        with self._jobs.starting():
            return self._whole.table(of_vertex=True)

    @property
    def edges(self) -> DataFrame:
        """The edges that the graph holds."""
        with self._jobs.starting():
            return self._whole.table(of_vertex=False)

    def match(
        self,
        pattern: str | Pattern,
        mode: str = "injective",
        limit: int | None = None,
        strategy: str = "auto",
        unique: bool = False,
        where: str | None = None,
        seeds: Mapping[str, Any] | None = None,
        attributes: bool = False,
        new_edges: str | None = None,
    ) -> DataFrame:
        """Every match, with a column for each name in the pattern. The DataFrame is good until `close`.

        Args:
            mode: "injective", "induced", "homomorphic" or "trail".
            limit: any so many rows, found without finding the rest.
            strategy: "auto", "stwig", "replicated", "colours", "sliced", "psgl", "spath" or "summa".
            unique: one row per occurrence, instead of one per symmetry of the pattern.
            where: a Spark SQL condition over `name.column`.
            seeds: for some vertex names, a list or a DataFrame of the only ids that they may take.
            attributes: give each vertex's whole row instead of its id.
            new_edges: a condition on the edges' columns; only rows that need such an edge are given.
        """
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        return self._answer(Question.of(bind.match, pattern, options))

    def count(
        self,
        pattern: str | Pattern,
        mode: str = "injective",
        limit: int | None = None,
        strategy: str = "auto",
        unique: bool = False,
        where: str | None = None,
        seeds: Mapping[str, Any] | None = None,
        attributes: bool = False,
        new_edges: str | None = None,
    ) -> int:
        """Exactly how many rows `match` would give with these arguments, mostly without making them."""
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        return self._answer(Question.of(bind.count, pattern, options))

    def count_by(
        self,
        pattern: str | Pattern,
        name: str,
        mode: str = "injective",
        limit: int | None = None,
        strategy: str = "auto",
        unique: bool = False,
        where: str | None = None,
        seeds: Mapping[str, Any] | None = None,
        attributes: bool = False,
        new_edges: str | None = None,
    ) -> DataFrame:
        """How many rows each data vertex has as the vertex `name`: the columns `name` and `count`.

        With `unique=True`, how many occurrences it can play that part in. The other arguments are those of `match`.
        """
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        return self._answer(Question.of(partial(bind.count_by, name), pattern, options))

    def query(self, text: str, params: Mapping[str, Any] | None = None, strategy: str = "auto") -> DataFrame:
        """The rows of a read-only openCypher query, as `docs/queries.md` has it. They are good until `close`.

        Args:
            params: the values of its `$names`.
            strategy: as for `match`. A path that the strategy cannot search is left to "auto".
        """
        return self._answer(Question.of_query(text, self._state.schema, params, strategy))

    def explain(
        self,
        pattern: str | Pattern,
        mode: str | Mapping[str, Any] = "injective",
        limit: int | None = None,
        strategy: str = "auto",
        unique: bool = False,
        where: str | None = None,
        seeds: Mapping[str, Any] | None = None,
        attributes: bool = False,
        new_edges: str | None = None,
        *,
        analyze: bool = False,
        params: Mapping[str, Any] | None = None,
    ) -> Report:
        """The plan of `match` with these arguments. With `analyze` it runs `count`, and reports that plan instead.

        A whole query takes only `params` and `strategy`, and with `analyze` it is run. As in `query`, its `params` may
        stand second.
        """
        require_flags(analyze=analyze)
        if isinstance(mode, Mapping):
            params, mode = mode, "injective"
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        if isinstance(pattern, str) and is_whole_query(pattern):
            if options != Options(strategy=strategy):
                raise UsageError("a whole query takes only the keywords params, strategy and analyze")
            question = Question.of_query(pattern, self._state.schema, params, strategy)
        elif params is not None:
            raise UsageError("only a whole query, such as MATCH (a) RETURN a, takes params")
        else:
            question = Question.of(bind.count if analyze else bind.match, pattern, options)
        require_all(self._state.spark, question.tests)
        with self._jobs.starting():
            if isinstance(self._state, LazyView):
                return self._state.answer(question, bool(analyze))
            return actions.explain(self._state, question, analyze)

    def find(self, motif: str) -> DataFrame:
        """What `GraphFrame.find` gives for this motif, repeats included."""
        return self._answer(Question.of_motif(motif))

    def draw(self, pattern: str | Pattern, limit: int = 3, **keywords: Any) -> Drawing:
        """A few matches drawn on their vertices, for a notebook. It takes `match`'s keywords."""
        pattern = pattern if isinstance(pattern, Pattern) else Pattern.parse(pattern)
        shown = with_named_steps(pattern, keywords.get("strategy", "auto"))
        rows = self.match(shown, limit=whole_number("limit", limit, 1, _MOST_DRAWN), **{**keywords, "attributes": True})
        return draw_matches(self._state.schema, shown, rows.collect(), str(pattern))

    def append(self, vertices: DataFrame | None = None, edges: DataFrame | None = None) -> Graph:
        """A new graph with these rows too. This one, and any store, stay as they are; close each of them."""
        with self._borrowed() as state:
            return self._of(state.appended(vertices, edges))

    def without(self, edges: str | None = None, vertices: str | None = None) -> Graph:
        """A new graph without the rows that pass these conditions, each in Spark SQL over its table's columns.

        A vertex takes its edges with it. This graph, and any store, stay as they are; close each of them.
        """
        with self._borrowed() as state:
            return self._of(state_without(state, edges, vertices))

    def with_index(self, kind: str, radius: int | None = None) -> Graph:
        """A new graph that also has the index "spath", of radius 2 unless given, or "summa"."""
        with self._borrowed() as state:
            return self._of(state.indexed(kind, radius))

    def save(self, path: _Path, overwrite: bool = False) -> None:
        """Write a store, all at once or not at all. `overwrite` adds a new version to a store that exists."""
        require_flags(overwrite=overwrite)
        with self._borrowed() as state:
            store = Store(state.runtime, path)
            last = store.latest_for_writing()
            if last and not overwrite:
                raise UsageError(
                    f"{store.path} is a store already; pass overwrite=True (--overwrite) to replace its graph"
                )
            if last and last.manifest.scan:
                raise UsageError(f"{store.path} belongs to a scan, whose state would be lost; save to another folder")
            commit_graph(state, store, last)

    @classmethod
    def load(cls, spark: SparkSession, path: _Path, **settings: Any) -> Graph:
        """The latest version of a store, with its checksums verified. It keeps its own number of partitions."""
        require_session(spark, "Graph.load")
        store = cls._store(spark, path, settings)
        return cls._opened(store, store.require_latest())

    # The commands and scans that change a store use these four.

    @staticmethod
    def _store(spark: Any, path: _Path, settings: Mapping[str, Any], idle: bool = False) -> Store:
        return Store(runtime_for(spark, _settings(spark, settings), idle), path)

    @classmethod
    def _opened(cls, store: Store, version: Version, verify: bool = True) -> Graph:
        return cls._of(opened_graph(store, version, verify))

    def _commit(self, store: Store, after: Version | None, scan: dict[str, Any] | None = None) -> Version:
        return commit_graph(self._whole, store, after, scan)

    def _compacted(self) -> Graph:
        return self._of(self._whole.compacted())

    def close(self) -> None:
        """Cancel the graph's jobs, and free its caches and files. Its DataFrames must not be used afterwards."""
        self._jobs.close()
        self._state.close()

    def __enter__(self) -> Graph:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if isinstance(self._state, LazyView):
            return f"<Graph, {'closed' if self._state.closed else 'lazy'}>"
        return description.graph_text(self._state)

    def _repr_html_(self) -> str:
        return (
            html_table(None, [[repr(self)]])
            if isinstance(self._state, LazyView)
            else description.graph_html(self._state)
        )
