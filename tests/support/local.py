"""The engine on the `driver` runtime, from Arrow tables and with no Spark at all."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from stwig_spark import Pattern
from stwig_spark.execution.search import search
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Call, Options
from stwig_spark.planner.catalog import Catalog
from stwig_spark.planner.filters import delta_filter, filters_of
from stwig_spark.planner.lowering import query_of, seeds_of
from stwig_spark.planner.nodes import Choose, Fields, Filter
from stwig_spark.planner.outputs import named, outputs_read
from stwig_spark.planner.physical.estimates import GraphStatistics
from stwig_spark.planner.question import Question
from stwig_spark.planner.route import STRATEGIES
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.trace import Trace
from stwig_spark.planner.traversal import matches, walk
from stwig_spark.planner.zones import UTC
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.settings import Settings
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.sources.generated.rmat import Rmat
from stwig_spark.storage import spath_index, summa_index
from stwig_spark.storage.blocks.arrays import keys_of_texts
from stwig_spark.storage.blocks.layout import Block, Layout
from stwig_spark.storage.blocks.parallels import has_parallel_edges
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.segments import BuiltGraph, NewRows, add_segment, compacted
from tests.support import plans
from tests.support.oracle import Data
from tests.support.plans import ID, N

SEARCHES = tuple(strategy for strategy in STRATEGIES if strategy != "joins")  # which need no Spark


class LocalGraph:
    def __init__(self, batches, settings=Settings(partitions=3), directed=True, hashed=False):  # noqa: B008
        """Each batch is a table of vertices and one of edges, with the columns that `blocks.messages` takes."""
        words = [sorted({x for batch in batches for x in batch[side]["label"].to_pylist()} - {None}) for side in (0, 1)]
        layout = Layout(settings.partitions, hashed, id_column=(ID, "string" if hashed else "int64"))
        self.built = BuiltGraph(DriverRuntime(settings, 2), layout, *map(tuple, words))
        for batch in batches:
            vertices, edges = (
                NewRows(table.append_column("digest", [np.arange(len(table))]), len(table), sum(range(len(table))))
                for table in batch
            )
            self.built = compacted(add_segment(self.built, vertices, edges, None)[0])
        self.catalog = replace(
            Catalog.of(self.built, plans.schema(hashed, directed), lambda: UTC), summary=plans.RANGES
        )

    @staticmethod
    def of_data(data, settings, batches=1):
        hashed = isinstance(next(iter(data.vertices)), str)
        kind = pa.string() if hashed else pa.int64()
        ids = list(data.vertices)
        arrival = {id_: at * batches // (2 * len(ids)) for at, id_ in enumerate(ids)}

        def table(rows, columns):
            types = {"label": pa.string(), "id": kind, "src": kind, "dst": kind}
            return pa.table(
                {
                    name: pa.array([row[key] for row in rows], types.get(name, pa.int64()))
                    for name, key in columns.items()
                }
            )

        last = max((edge["n"] for edge in data.edges), default=0)

        def batch_of(edge):
            return max(arrival[edge["src"]], arrival[edge["dst"]], edge["n"] - last + batches - 1)

        edge_columns = {
            "src": "src",
            "dst": "dst",
            "label": "label",
            "tie_breaker": "n",
            "c1": "w",
            "c2": "n",
            "c3": "day",
        }
        tables = [
            (
                table(
                    [row for id_, row in data.vertices.items() if arrival[id_] == batch],
                    {"id": "id", "label": "label", "c1": "w"},
                ),
                table([edge for edge in data.edges if batch_of(edge) == batch], edge_columns),
            )
            for batch in range(batches)
        ]
        return LocalGraph(tables, settings, data.directed, hashed)

    @staticmethod
    def of_pairs(pairs, labels=None, settings=Settings(partitions=3), directed=False, weights=None):  # noqa: B008
        pairs = np.asarray(pairs, np.int64).reshape(-1, 2)
        labels = labels or dict.fromkeys(np.unique(pairs).tolist())
        vertices = pa.table({"id": pa.array(labels, pa.int64()), "label": pa.array(labels.values(), pa.string())})
        edges = pa.table({"src": pairs[:, 0], "dst": pairs[:, 1], "label": pa.nulls(len(pairs), pa.string())})
        edges = edges if weights is None else edges.append_column("c1", [weights])
        return LocalGraph([(vertices, edges)], settings, directed)

    @staticmethod
    def of_graph_file(path, settings=Settings(partitions=3)):  # noqa: B008
        lines = [line.split() for line in path.read_text().splitlines()]
        labels = {int(line[1]): line[2] for line in lines if line[0] == "v"}
        return LocalGraph.of_pairs([line[1:3] for line in lines if line[0] == "e"], labels, settings)

    def with_indexes(self, radius=2):
        built = compacted(self.built, completely=True)
        self.built = replace(
            built, indexes={"spath": spath_index.build_index(built, radius), "summa": summa_index.build_index(built)}
        )
        return self

    def plan(self, pattern, by=None, seeds=None, **options):
        pattern = pattern if isinstance(pattern, Pattern) else Pattern.parse(pattern)
        call = Call.of(pattern, Options(seeds=seeds, **options))
        resolved = {tuple(ids): self.seeds(ids) for ids in call.seeds.values()}
        call = replace(call, seeds={vertex: resolved[tuple(ids)] for vertex, ids in call.seeds.items()})
        return optimise(bind.count_by(by, call, self.catalog) if by else bind.match(call, self.catalog))

    def is_one_path_search(self, pattern, **options):
        """That leaves Spark no rows to filter or to choose among."""
        plan = self.plan(pattern, **options)
        return matches(plan)[0].searches_paths and not any(isinstance(node, Filter | Choose) for node in walk(plan))

    def match(self, pattern, **options):
        return with_ids_and_numbers(self.plan(pattern, **options))

    def source(self, pattern, strategy="auto", counts=False, limit=None, **options):
        match = self.match(pattern, **options)
        return self.source_of(replace(match, counts=counts or match.counts, limit=limit), strategy)

    def source_of(self, match, strategy="auto"):
        numbers = {
            pushed: 2 if pushed == delta_filter(match) else int(pushed.side is Side.EDGE)
            for pushed in filters_of(match)
        }
        conditions = Conditions(*(self.bitmaps() if numbers else ({}, {})), seeds_of(match))
        match, statistics = replace(match, strategy=strategy), GraphStatistics(self.built.summary)
        return BlockSource(self.built, statistics, match, query_of(match, numbers), conditions, Trace())

    def count(self, pattern, strategy="stwig", limit=None, **options):
        return search(self.source(pattern, strategy, True, limit, **options)).total(limit)

    def seeds(self, ids):
        if not self.built.layout.hashed:
            return Seeds(np.sort(np.array(ids, np.int64)))
        return Seeds(np.sort(keys_of_texts(pa.array(ids, pa.string()), 0)), pa.array(ids, pa.large_binary()))

    def bitmaps(self):
        """What Spark would work out: filters 0 and 1 are `w >= 1` for vertices and edges, and 2 is `day = 1`."""
        bitmaps, passing = {}, Counter()
        for segment, persisted in enumerate(self.built.blocks):
            for partition, data in enumerate(self.built.runtime.contents[persisted]):
                block = Block.read(data)
                for number, (table, column) in enumerate(
                    [(block.vertex_table, "c1"), (block.edge_table, "c1"), (block.edge_table, "c3")]
                ):
                    flags = [] if table is None else [bool(value) for value in table[column].to_pylist()]
                    if any(flags):
                        bitmaps[number, segment, partition] = np.packbits(flags, bitorder="little")
                    passing[number] += sum(flags)
        return bitmaps, passing


def with_ids_and_numbers(plan):
    """The plan's one `Match`, giving each vertex's id and each edge's `n`."""
    assert not any(isinstance(node, Filter) for node in walk(plan)), "only Spark can run a Filter"
    (match,) = matches(plan)
    variables = sorted(match.variables.items(), key=lambda item: item[1].elements)
    columns = [Fields(name, (ID if variable.side is Side.VERTEX else N,)) for name, variable in variables]
    return replace(match, outputs=named(outputs_read(match, columns)))


def timed_graph(edges, settings=Settings(partitions=3)):  # noqa: B008
    """From `(src, dst, w)`."""
    rows = [{"src": src, "dst": dst, "label": None, "n": n, "w": w, "day": 0} for n, (src, dst, w) in enumerate(edges)]
    vertices = {id_: {"id": id_, "label": None, "w": 0} for edge in edges for id_ in edge[:2]}
    return LocalGraph.of_data(Data(vertices, rows), settings)


def rmat(vertices, edges, labels=1, **settings):
    model = Rmat(vertices, edges, labels)
    ids, codes = (column.to_pylist() for column in model.vertex_chunk(0).columns)
    pairs = np.stack([column.to_numpy() for column in model.edge_chunk(0).columns], axis=1)
    return LocalGraph.of_pairs(pairs, dict(zip(ids, map(str, codes))), Settings(**{"partitions": 4, **settings}))


def tuples(found):
    batches = found.results + [batch for table in found.tables for batch in table]
    return [row for batch in batches for row in zip(*(column.to_pylist() for column in batch.columns))]


def plan_of(graph, text):
    summary = type(plans.RANGES)(**vars(plans.RANGES), loops=graph.built.summary.loops)
    catalog = replace(
        graph.catalog,
        summary=summary,
        seeds=lambda ids, _: graph.seeds(ids),
        is_simple=lambda way: not has_parallel_edges(graph.built, way),
    )
    return optimise(Question.of_query(text, catalog.schema).bind(catalog, {}))


def partial_rows(graph, match, strategy="auto"):
    found = search(graph.source_of(match, strategy))
    return [
        row
        for batch in (*found.results, *(part for table in found.tables for part in table))
        for row in batch.to_pylist()
    ]
