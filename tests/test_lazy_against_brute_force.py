"""Each way in which a lazy graph answers, forced, against the oracle on real Spark."""

import os
import random
from dataclasses import replace

import pytest

from stwig_spark import Graph
from stwig_spark.budget import Budget
from tests.support.cases import ALWAYS_MARKING, Case, random_settings
from tests.support.graphs import check_limit, data_tables, tuned_lazy

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
SAMPLES = int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))
# Per route: its settings, and what `explain` then says of it.
ROUTES = {
    "small": ({}, {"built": "the whole source, on the driver, since it is small"}),
    "narrowed": ({"driver_memory": 0}, {"built": "a graph of the rows and columns that this query can use"}),
    "listed": ({}, {"built": "nothing"}),  # with no window
    "spread": ({"driver_memory": 0}, {"neighbour_lists": "made on the executors, straight from the rows"}),
    "gathered": ({}, {"built": "nothing", "slices": 1}),
    "sliced": ({"driver_memory": 0, "task_memory": 600}, {"built": "nothing"}),
    "marked": ({"driver_memory": 0, "task_memory": 2 << 10}, {"built": "nothing"}),
}
WAYS = [(route, "frames") for route in ROUTES] + [(route, "paths") for route in ("gathered", "sliced", "marked")]
PORTABLE = [("small", "frames", 1), ("narrowed", "frames", 0), ("marked", "frames", 0), ("gathered", "paths", 0)]
PORTABLE += [("spread", "frames", 1)]
CASES = [(*way, sample) for way in WAYS for sample in range(SAMPLES)]


def fitting_case(rng, route):
    while True:
        case = Case.random(rng) if route in ("small", "narrowed", "listed", "spread") else Case.windowed(rng)
        shape = case.shape
        pairs = {frozenset((arrow.source, arrow.target)) for arrow in shape.arrows}
        can_walk = case.can_walk and (route != "listed" or 0 < len(pairs) == len(shape.arrows) < 5)
        can_walk &= route != "spread" or len(pairs) >= len(shape.labels) > 2  # a tree would be left to joins
        if len(case.occurrences) > 1 and (can_walk or route in ("small", "narrowed")):
            return case


def marked(route, given, sample):
    marks = [pytest.mark.portable] if (route, given, sample) in PORTABLE else []
    marks += [pytest.mark.thorough] if sample and given == "paths" else []
    is_quick = not sample and (marks or (given == "frames" and route != "spread"))
    return pytest.param(route, given, sample, marks=marks if is_quick else [*marks, pytest.mark.slow])


@pytest.mark.parametrize(("route", "given", "sample"), [marked(*case) for case in CASES])
def test_rows_and_counts_equal_brute_force(spark, tmp_path, monkeypatch, route, given, sample):
    rng = random.Random(f"{route} {given} {sample}")
    case, (settings, details) = fitting_case(rng, route), ROUTES[route]
    monkeypatch.setattr(Budget, "driver_table_files", 1 << 30 if route == "small" else 0)
    tables = data_tables(spark, case.data)
    if given == "paths" or route != "small":
        for name, table in zip(("v", "e"), tables):
            table.write.parquet(str(tmp_path / name))
        tables = [spark.read.parquet(str(tmp_path / name)) for name in ("v", "e")]
    if given == "paths":
        graph = Graph.read(spark, tmp_path / "e", tmp_path / "v", lazy=True, directed=case.data.directed)
        details = details | {"edges_read_by": "the workers, with Arrow"}
    else:
        # The workers would read a plain scan themselves.
        graph = Graph(
            tables[0].where("hash(id) <> 7"), tables[1].where("n >= 0"), directed=case.data.directed, lazy=True
        )
    settings = replace(random_settings(rng), **{"task_memory": 64 << 20, **settings})
    tuning = (ALWAYS_MARKING if route == "marked" else {"marked_edges": 1000}) | {"binding_keys": 1000, "rare_share": 1}
    tuning |= {"join_growth": -1} if route == "spread" else {}
    strategies = {"narrowed": ["stwig", "replicated"], "small": ["auto", "stwig"]}.get(route, ["auto"])
    options = case.options() | {"strategy": strategies[sample % len(strategies)]}
    with tuned_lazy(graph, settings, **tuning):
        text, columns = case.shape.text(), case.shape.columns
        case.check_rows([tuple(row) for row in graph.match(text, **options).select(*columns).collect()])
        if route == "listed":
            assert graph.explain(text, **options).to_dict()["details"]["built"] == "nothing"
        elif sample % 2:
            assert dict(graph.count_by(text, "v0", **options).collect()) == case.counts_by(0)
        else:
            report = graph.explain(text, analyze=True, **options).to_dict()
            assert report["rows"] == len(case.occurrences)
            assert details.items() <= report["details"].items()
            assert ("late_fetch" in report["details"]) == (route == "marked") or route in ("small", "narrowed")
        if sample % 2:
            check_limit(graph, case, options)
