"""Golden files: a graph's statistics, and then calls, each with the route that it gets. No Spark runs.

A line that begins with `graph(` sets the statistics for the calls below it. An indented line is a route.
"""

import ast
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from stwig_spark import Pattern
from stwig_spark.planner import bind
from stwig_spark.planner.catalog import Catalog, Ranges, codes_by_label
from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.lowering import query_of, seeds_of, sink_of
from stwig_spark.planner.nodes import matches
from stwig_spark.planner.physical.statistics import Statistics
from stwig_spark.planner.rules import optimise
from stwig_spark.settings import Settings
from stwig_spark.storage.blocks.partition import Seeds
from stwig_spark.storage.blocks.summary import EDGE_FOLD, VERTEX_FOLD, Summary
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
    is_on_driver: bool = False
    signatures: float | None = None  # with an SPath index, the share of its counters that are not zero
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
        plan = optimise(getattr(bind, action)(call, Catalog(plans.schema(), known, labels, {}, lambda: "UTC")))
        (match,) = matches(plan)
        return plan, match

    def route(self, action, pattern, **options):
        plan, match = self.match(action, pattern, **options)
        return (self._of_tables if self.table_bytes else self._of_blocks)(plan, match)

    @property
    def settings(self):
        return Settings(task_memory=int(self.task_mib * 2**20), host_memory=int(self.host_mib * 2**20))

    def _of_tables(self, plan, match):
        from stwig_spark.execution.reducers import late_materialisation
        from stwig_spark.planner.choice import gather_room
        from stwig_spark.planner.physical.sinks import MARKING
        from stwig_spark.planner.physical.slices import columns_of_side, walked_columns
        from stwig_spark.sources.lazy.source import walkable

        if not (found := walkable(plan, match.strategy)):
            return "blocks"
        _, query, sink = found
        edges = self.edges * (1 if any(edge.test.filter is None for edge in query.edges) else self.passing)
        row_bytes, key_bytes = (
            24 + self.edge_bytes * len(columns_of_side(query, walked_columns(*asked), False))
            for asked in ((query, sink), (late_materialisation.relaxed(query), MARKING))
        )
        kernel, tuning = "path search" if query.paths else "edge walk", self.settings.tuning
        if match.strategy == "auto" and edges * row_bytes < min(gather_room(self.settings), 128 << 20):
            return f"driver, by {kernel}"
        if not query.window:
            return "blocks"
        is_much = edges * row_bytes > tuning.rescan_cost * self.table_bytes
        marks = is_much and late_materialisation.marking_pays(query, sink, edges, key_bytes, row_bytes, tuning)
        return "late materialisation > " * marks + f"slices, by {kernel}"

    def _of_blocks(self, plan, match):
        from stwig_spark.execution.placements import auto, driver, paths, slices
        from stwig_spark.execution.reducers import expansion, late_materialisation
        from stwig_spark.planner.choice import exploration_pays, gather_room, should_copy
        from stwig_spark.planner.physical.path_estimates import part_bytes
        from stwig_spark.planner.physical.sinks import MARKING
        from stwig_spark.runtime.driver import DriverRuntime
        from stwig_spark.runtime.stages import Hosts
        from stwig_spark.sources.built.reader import Conditions
        from stwig_spark.sources.built.rows import Load
        from stwig_spark.sources.built.source import Context

        settings, filters = self.settings, {pushed: at for at, pushed in enumerate(filters_of(match))}
        hosts = Hosts(self.machines, self.cores, settings.host_memory, settings.task_memory)
        runtime = DriverRuntime(settings, 2) if self.is_on_driver else SimpleNamespace(settings=settings, copies={})
        passing = {at: int(self.passing * (self.vertices if f.of_vertex else self.edges)) for f, at in filters.items()}
        graph = SimpleNamespace(runtime=runtime, layout=SimpleNamespace(partitions=2 * self.cores))
        conditions = Conditions({}, passing, seeds_of(match))
        context = Context(graph, Statistics(self.summary), query_of(match, filters), sink_of(match), conditions)
        context.hosts = hosts
        query, seeds, estimates = context.query, context.seeds, context.estimate(context.seeds)
        strategy = "auto" if auto.gives_way(context, match.strategy) else match.strategy
        steps = ["absent edges"] * bool(query.absent)

        def sliced_steps():
            load = Load.of(query, context.sink)
            keys = replace(Load.of(late_materialisation.relaxed(query), MARKING), recorded=0)
            sizes = (slices._row_bytes(context, one) for one in (keys, load))
            edges = max(map(estimates.pairs, query.edges))
            marks = late_materialisation.marking_pays(query, context.sink, edges, *sizes, settings.tuning)
            return ["sampling", *["late materialisation"] * marks, "slices"]

        if query.paths:
            choice, legs = paths._choose(context, seeds, strategy), query.paths.legs
            rarest = min(estimates.candidates[end] for end in (legs[0].left, legs[0].right))
            is_rare = rarest * 8 <= min(2e6, self.vertices / 8) and len(legs) == len(legs[0].edges) == 1
            steps += ["expansion"] * (is_rare and part_bytes(estimates) > slices.gathered_room(context))
            if choice.strategy == "supersteps":
                return " > ".join([*steps, "frontiers, by breadth-first search"])
            if choice.strategy == "sliced":
                gathers = strategy == "auto" and estimates.all_bytes <= slices.gathered_room(context)
                return " > ".join([*steps, *(["driver"] if gathers else sliced_steps())]) + ", by path search"
            return " > ".join([*steps, "host copy" if choice.copies else "driver"]) + ", by path search"
        if expansion.is_impossible(context):
            return "nowhere"
        steps += ["expansion"] * (query.delta_filter is not None)
        choice, kernel = auto.choose(context, seeds), "generic join"
        way = choice.strategy if strategy == "auto" else strategy
        sparse = self.signatures is not None and self.signatures < 0.1 and not seeds.narrow_anything
        explores = [*["signatures"] * sparse, "exploration"]
        if way == "sliced":
            room = min(gather_room(settings), settings.tuning.gather_bytes)
            steps += ["exploration"] * (
                exploration_pays(estimates, room, settings) and slices._has_rare_vertex(context, seeds)
            )
            gathers = strategy == "auto" and estimates.all_bytes <= slices.gathered_room(context)
            steps, kernel = steps + (["driver"] if gathers else sliced_steps()), "edge walk"
        elif strategy == "auto":
            steps += explores * choice.explores or ["exploration"] * (way == "stwig")
            steps.append({"replicated": "host copy" if choice.copies else "driver", "stwig": "load sets"}.get(way, way))
        elif way == "replicated":
            steps += ["exploration"] * exploration_pays(estimates, driver.room(hosts), settings)
            steps.append("host copy" if should_copy(estimates, hosts, settings) else "broadcast")
        elif way == "colours":
            steps += [*["exploration"] * exploration_pays(estimates, hosts.memory, settings), "colours"]
        else:
            steps += {
                "stwig": [*explores, "load sets"],
                "spath": ["signatures", "exploration", "load sets"],
                "summa": ["regions"],
                "psgl": ["psgl"],
            }[way]
        return " > ".join(steps) + f", by {'partial matches' if steps[-1] == 'psgl' else kernel}"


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
