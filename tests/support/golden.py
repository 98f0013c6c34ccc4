"""Golden files: a graph's statistics, and then calls, each with the route that it gets. No Spark runs.

A line that begins with `graph(` sets the statistics for the calls below it. An indented line is a route.
"""

import ast
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from stwig_spark import Pattern
from stwig_spark.budget import Budget
from stwig_spark.planner import bind
from stwig_spark.planner.catalog import Catalog, Ranges, codes_by_label
from stwig_spark.planner.choice import choose
from stwig_spark.planner.filters import filter_of, filters_of
from stwig_spark.planner.lowering import query_of, seeds_of, sink_of
from stwig_spark.planner.obstacles import (
    obstacle_to_joins,
    obstacle_to_role_graph,
    obstacle_to_rows,
    obstacle_to_walking_rows,
)
from stwig_spark.planner.physical.bindings import Bindings
from stwig_spark.planner.physical.estimates import GraphStatistics
from stwig_spark.planner.physical.hops import next_hops
from stwig_spark.planner.physical.slices import KEY_BYTES, columns_of_side, marked_columns
from stwig_spark.planner.route import Kernel, Placement, Statistics
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.trace import Trace
from stwig_spark.planner.traversal import matches
from stwig_spark.planner.zones import UTC
from stwig_spark.runtime.driver import DriverRuntime
from stwig_spark.settings import Settings
from stwig_spark.sides import Side
from stwig_spark.sources.built.reader import Conditions
from stwig_spark.sources.built.source import BlockSource
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.summary import EDGE_FOLD, VERTEX_FOLD, Summary
from stwig_spark.tuning import TUNING
from tests.support import plans

RANGES = {f"c{column}": (0, 10**7) for column in (plans.W, plans.N, plans.DAY)}


@dataclass(frozen=True)
class Described:
    """The labels are L0, L1 and so on, all equally common. A filter lets `passing` of the rows through."""

    vertices: int
    edges: int
    labels: int = 1
    greatest_degree: int = 1000
    edge_bytes: int = 8  # of each column
    passing: float = 0.01
    table_bytes: int | None = None  # given for a lazy graph
    growth: float | None = None  # of its joins over its edges, if that has been sampled
    is_on_driver: bool = False
    signatures: float = 1  # the share of the candidates that pass the test of an SPath index
    machines: int = 1
    cores: int = 2
    task_mib: float = 512
    host_mib: float = 2048

    @property
    def summary(self):
        codes = np.arange(1, self.labels + 1)
        pairs = ((codes[:, None] * VERTEX_FOLD + codes) * EDGE_FOLD).ravel()
        return Summary(
            label_counts=np.array([0, *[self.vertices // self.labels] * self.labels]),
            triples=pairs,
            triple_counts=np.full(len(pairs), self.edges // len(pairs)),
            edges=self.edges,
            loops=0,
            degree_squares=8 * self.edges**2 / self.vertices,
            greatest_degree=self.greatest_degree,
            size=32 * self.edges,
            vertex_widths={},
            edge_widths=dict.fromkeys(RANGES, 2 * self.edges * self.edge_bytes),
            vertex_ranges=RANGES,
            edge_ranges=RANGES,
        )

    def match(self, action, pattern, seeds=0, **options):
        """The first vertex has so many seeds."""
        labels = codes_by_label(f"L{number}" for number in range(self.labels))
        known = Ranges(RANGES, RANGES) if self.table_bytes else self.summary
        call = bind.Call.of(Pattern.parse(pattern), bind.Options(**options))
        call = replace(call, seeds={0: Seeds(np.arange(seeds))} if seeds else {})
        plan = optimise(getattr(bind, action)(call, Catalog(plans.schema(), known, labels, {}, lambda: UTC)))
        (match,) = matches(plan)
        return plan, match

    def route(self, action, pattern, **options):
        plan, match = self.match(action, pattern, **options)
        query, sink = query_of(match), sink_of(match)
        if self.table_bytes and obstacle_to_rows(plan):
            return Placement.BLOCKS.value
        statistics = self._of_tables(match, query, sink) if self.table_bytes else self._of_blocks(match, query)
        settings = Settings(task_memory=int(self.task_mib * 2**20), host_memory=int(self.host_mib * 2**20))
        return choose(query, sink, statistics, Budget(settings, self.cores, self.machines), match.strategy)

    def _of_tables(self, match, query, sink):
        rows = [self.edges * (self.passing if filter_of(match, arrow) else 1) for arrow in match.pattern.arrows]
        read = columns_of_side(query, sink, Side.EDGE), marked_columns(query.core or query)
        obstacles = [obstacle_to_walking_rows(query), obstacle_to_role_graph(match), obstacle_to_joins(match)]
        return Statistics(
            max(rows),
            *(KEY_BYTES + self.edge_bytes * len(columns) for columns in read),
            [],
            self.table_bytes,
            obstacles={kernel: why for kernel, why in zip((Kernel.WALK, Kernel.JOIN, Kernel.SQL), obstacles) if why},
            edge_rows=rows,
            has_narrow_hop=bool(next_hops(query, rows, Bindings(), TUNING, ())),
            joined_rows=self.growth and self.growth * self.edges,
        )

    def _of_blocks(self, match, query):
        rows = {Side.VERTEX: self.vertices, Side.EDGE: self.edges}
        passing = {number: int(self.passing * rows[pushed.side]) for number, pushed in enumerate(filters_of(match))}
        layout = SimpleNamespace(partitions=2 * self.cores)
        graph = SimpleNamespace(runtime=DriverRuntime(Settings()), layout=layout, indexes={})
        conditions = Conditions({}, passing, seeds_of(match))
        source = BlockSource(graph, GraphStatistics(self.summary), match, query, conditions, Trace())
        return replace(source.statistics(source.seeds), is_on_driver=self.is_on_driver, signature_share=self.signatures)


def with_routes(text):
    """The file's text, with the routes that its calls get now."""
    lines, graph = [], None
    for line in (line for line in text.splitlines() if not line.startswith(" ")):
        lines.append(line)
        if not line or line.startswith("#"):
            continue
        call = ast.parse(line, mode="eval").body
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        if call.func.id == "graph":
            graph = Described(**keywords)
        else:
            lines.append(f"    {graph.route(call.func.id, *map(ast.literal_eval, call.args), **keywords)}")
    return "\n".join(lines) + "\n"
