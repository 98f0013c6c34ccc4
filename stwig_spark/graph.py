"""`Graph`, the one door to the engine. It holds no algorithm."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from stwig_spark.errors import GraphDataError, StwigError, UsageError, require_flags, whole_number
from stwig_spark.sides import Side
from stwig_spark.sources.opening import declared_state, read_state, save_graph, state_of, store_at
from stwig_spark.sources.tables import GraphTables

try:
    import pyspark  # noqa: F401
except ImportError as error:
    raise StwigError("a Graph needs PySpark: pip install 'stwig-spark[spark]'") from error

from stwig_spark.execution import actions
from stwig_spark.execution.pictures import Drawing, draw_matches, with_named_steps
from stwig_spark.language.pattern import Pattern
from stwig_spark.language.tokens import is_whole_query
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Options
from stwig_spark.planner.question import Question
from stwig_spark.runtime.sessions import require_session
from stwig_spark.sources.built.removal import state_without
from stwig_spark.sources.declared.typed import typed_tables
from stwig_spark.sources.opening import opened_graph
from stwig_spark.sources.state import GraphState
from stwig_spark.storage.tables.description import describe_tables
from stwig_spark.storage.tables.foreign import as_dataframe, is_foreign_table, is_networkx, networkx_tables, session_for
from stwig_spark.storage.tables.graphframes import to_graphframe

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from stwig_spark.execution.report import Report

    _Batch = DataFrame | Mapping[str, DataFrame] | None

_Path = str | os.PathLike[str]
_MOST_DRAWN = 20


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
        missing_ends: what becomes of an edge whose end is null or not among the vertices: "keep", "drop" or "error".
        **settings: the others of `docs/settings.md`, beside `partitions`, `task_memory` and `work_dir`.
    """

    _state: GraphState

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
        missing_ends: str = "keep",
        **settings: Any,
    ) -> None:
        whole: Any = edges if vertices is None else vertices if edges is None else None
        if is_networkx(whole):
            vertices, edges = networkx_tables(session_for(()), whole)
            directed = whole.is_directed() if directed is None else directed
        roles = (id, src, dst, vertex_label, edge_label, True if directed is None else directed)
        settings |= {
            "partitions": partitions,
            "task_memory": task_memory,
            "work_dir": work_dir,
            "missing_ends": missing_ends,
        }
        self._state = state_of(GraphTables.of_frames(*describe_tables(vertices, edges, *roles)), settings, lazy)

    @classmethod
    def _of(cls, state: GraphState) -> Graph:
        graph = cls.__new__(cls)
        graph._state = state
        return graph

    @classmethod
    def read(
        cls,
        spark: SparkSession,
        edges: _Path | None = None,
        vertices: _Path | None = None,
        lazy: bool | None = None,
        **options: Any,
    ) -> Graph:
        """A graph from files, folders or catalog tables, from a definition in a `.sql` file, or from a store.

        It takes `Graph`'s keywords and the options of `docs/input-files.md`, and says on standard error what it
        had to assume. A store is never lazy, and only a definition is so by default. A pandas frame, an Arrow table or
        a NetworkX graph is taken too.
        """
        require_session(spark, "Graph.read")
        require_flags(lazy=lazy)
        if is_networkx(edges) and vertices is None:
            return cls.from_networkx(edges, spark, lazy=bool(lazy), **options)
        if is_foreign_table(edges):
            return cls(
                as_dataframe(vertices, spark=spark), as_dataframe(edges, spark=spark), lazy=bool(lazy), **options
            )
        return cls._of(read_state(spark, edges, vertices, lazy, options))

    @classmethod
    def define(
        cls,
        spark: SparkSession,
        definition: _Path,
        tables: Mapping[str, DataFrame] | None = None,
        lazy: bool = True,
        **settings: Any,
    ) -> Graph:
        """The graph that a `CREATE PROPERTY GRAPH` statement declares, as `docs/declared-graphs.md` has it.

        Args:
            definition: its text, or the path of a file with it.
            tables: DataFrames that stand for some of the tables that it names.
            lazy: with `False` the graph is built once. By default it is a view of its tables.
            **settings: `missing_ends`, those of `docs/settings.md`, and the options for reading files.
        """
        require_session(spark, "Graph.define")
        return cls._of(declared_state(spark, definition, tables, lazy, settings))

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
        return cls._of(state_of(typed_tables(vertices, edges, id, src, dst, directed), settings, lazy))

    @classmethod
    def from_graphframe(cls, graphframe: Any, **keywords: Any) -> Graph:
        """The graph of a GraphFrame's vertices and edges. It takes `Graph`'s keywords, and drops missing ends."""
        if not (hasattr(type(graphframe), "vertices") or "vertices" in getattr(graphframe, "__dict__", ())):
            raise GraphDataError(f"from_graphframe takes a GraphFrame, not {type(graphframe).__name__}")
        return cls(graphframe.vertices, graphframe.edges, **{"missing_ends": "drop", **keywords})

    @classmethod
    def from_networkx(cls, graph: Any, spark: SparkSession | None = None, **keywords: Any) -> Graph:
        """The graph of a NetworkX graph, with its direction and its attributes. It takes `Graph`'s keywords."""
        if not is_networkx(graph):
            raise GraphDataError(f"from_networkx takes a NetworkX graph, not {type(graph).__name__}")
        return cls(*networkx_tables(spark or session_for(()), graph), **{"directed": graph.is_directed(), **keywords})

    def to_graphframe(self) -> Any:
        """This graph as a GraphFrame, good until `close`. An undirected edge becomes one each way."""
        with self._state.jobs.starting():
            state = self._state.whole()
            return to_graphframe(state.schema, state.table(Side.VERTEX), state.table(Side.EDGE))

    @property
    def vertices(self) -> DataFrame:
        """The vertices that the graph holds."""
        with self._state.jobs.starting():
            return self._state.whole().table(Side.VERTEX)

    @property
    def edges(self) -> DataFrame:
        """The edges that the graph holds."""
        with self._state.jobs.starting():
            return self._state.whole().table(Side.EDGE)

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
            strategy: "auto", "stwig", "replicated", "colours", "sliced", "joins", "psgl", "spath" or "summa".
            unique: one row per occurrence, instead of one per symmetry of the pattern.
            where: a Spark SQL condition over `name.column`.
            seeds: for some vertex names, a list or a DataFrame of the only ids that they may take.
            attributes: give each vertex's whole row instead of its id.
            new_edges: a condition on the edges' columns; only rows that need such an edge are given.
        """
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        return actions.answer(self._state, Question.of(bind.match, pattern, options))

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
        return actions.answer(self._state, Question.of(bind.count, pattern, options))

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
        return actions.answer(self._state, Question.of(partial(bind.count_by, name), pattern, options))

    def query(self, text: str, params: Mapping[str, Any] | None = None, strategy: str = "auto") -> DataFrame:
        """The rows of a read-only openCypher query, as `docs/queries.md` has it. They are good until `close`.

        Args:
            params: the values of its `$names`.
            strategy: as for `match`. A path that the strategy cannot search is left to "auto".
        """
        return actions.answer(self._state, Question.of_query(text, self._state.schema, params, strategy))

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
        count: bool = False,
        params: Mapping[str, Any] | None = None,
    ) -> Report:
        """The plan of `match` with these arguments. With `count`, that of `count`. `analyze` runs the plan.

        A whole query takes only `params`, `strategy` and `analyze`. As in `query`, its `params` may stand second.
        """
        require_flags(analyze=analyze, count=count)
        if isinstance(mode, Mapping):
            params, mode = mode, "injective"
        options = Options(mode, limit, strategy, unique, where, seeds, attributes, new_edges)
        if isinstance(pattern, str) and is_whole_query(pattern):
            if count or options != Options(strategy=strategy):
                raise UsageError("a whole query takes only the keywords params, strategy and analyze")
            question = Question.of_query(pattern, self._state.schema, params, strategy)
        elif params is not None:
            raise UsageError("only a whole query, such as MATCH (a) RETURN a, takes params")
        else:
            question = Question.of(bind.count if count else bind.match, pattern, options)
        return actions.explain(self._state, question, analyze)

    def find(self, motif: str) -> DataFrame:
        """What `GraphFrame.find` gives for this motif, repeats included."""
        return actions.answer(self._state, Question.of_motif(motif))

    def draw(self, pattern: str | Pattern, limit: int = 3, **keywords: Any) -> Drawing:
        """A few matches drawn on their vertices, for a notebook. It takes `match`'s keywords."""
        pattern = pattern if isinstance(pattern, Pattern) else Pattern.parse(pattern)
        shown = with_named_steps(pattern, keywords.get("strategy", "auto"))
        rows = self.match(
            shown,
            limit=whole_number("limit", limit, 1, _MOST_DRAWN),
            **{**keywords, "attributes": not self._state.schema.is_declared},
        )
        return draw_matches(self._state.schema, shown, rows.collect(), str(pattern))

    def append(self, vertices: _Batch = None, edges: _Batch = None) -> Graph:
        """A new graph with these rows too. This one, and any store, stay as they are; close each of them.

        A declared graph takes them by the names of their tables, as in `edges={"payments": rows}`.
        """
        with self._state.borrowed() as state:
            return self._of(state.appended(vertices, edges))

    def without(self, edges: str | None = None, vertices: str | None = None) -> Graph:
        """A new graph without the rows that pass these conditions, each in Spark SQL over its table's columns.

        A vertex takes its edges with it. This graph, and any store, stay as they are; close each of them.
        """
        with self._state.borrowed() as state:
            return self._of(state_without(state, edges, vertices))

    def with_index(self, kind: str, radius: int | None = None) -> Graph:
        """A new graph that also has the index "spath", of radius 2 unless given, or "summa"."""
        with self._state.borrowed() as state:
            return self._of(state.indexed(kind, radius))

    def save(self, path: _Path, overwrite: bool = False) -> None:
        """Write a store, all at once or not at all. `overwrite` adds a new version to a store that exists."""
        require_flags(overwrite=overwrite)
        save_graph(self._state, path, overwrite)

    @classmethod
    def load(cls, spark: SparkSession, path: _Path, **settings: Any) -> Graph:
        """The latest version of a store, with its checksums verified. It keeps its own number of partitions."""
        require_session(spark, "Graph.load")
        store = store_at(spark, path, settings)
        return cls._of(opened_graph(store, store.require_latest()))

    def close(self) -> None:
        """Cancel the graph's jobs, and free its caches and files. Its DataFrames must not be used afterwards."""
        self._state.close()

    def __enter__(self) -> Graph:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return repr(self._state)

    def _repr_html_(self) -> str:
        return self._state.html()
