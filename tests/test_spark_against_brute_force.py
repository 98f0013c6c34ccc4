"""The public API against the oracle, on real Spark: a sample of what the `driver` runtime is given by the thousand."""

import os
import random
from dataclasses import replace

import pytest

from stwig_spark import budget
from stwig_spark.planner.route import INDEXED, STRATEGIES, Placement
from stwig_spark.settings import Settings
from tests.support.cases import ALWAYS_MARKING, Case, random_settings
from tests.support.graphs import check_limit, data_tables, tuned_graph

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
THOROUGH = [pytest.mark.slow, pytest.mark.thorough]
SAMPLES = int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))
EACH_SAMPLE = [pytest.param(at, marks=THOROUGH if at else pytest.mark.portable) for at in range(SAMPLES)]


def case_with_rows(rng):
    while True:
        case = Case.random(rng)
        if len(case.occurrences) > 1 and len(case.shape.arrows) > 1:
            return case


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("sample", EACH_SAMPLE)
def test_rows_and_counts_equal_brute_force(spark, strategy, sample):
    rng = random.Random(f"{strategy} {sample}")
    case, settings = case_with_rows(rng), random_settings(rng)
    check(spark, case, replace(settings, driver_memory=rng.choice([0, 1 << 20])), strategy, sample)


@pytest.mark.parametrize("sample", EACH_SAMPLE)
def test_auto_hands_over_from_the_driver_s_copy_to_a_distributed_strategy(spark, sample, monkeypatch, searched):
    rng = random.Random(f"copy {sample}")
    monkeypatch.setattr(budget, "_MOST_COLLECTED", 0)
    check(spark, case_with_rows(rng), replace(random_settings(rng), task_memory=1 << 20), "auto", sample)
    assert {source.runtime.name for source in searched} == {"driver"}
    assert Placement.DRIVER not in {source.trace.route.placement for source in searched}


@pytest.mark.portable
def test_a_built_graph_s_slices_fetch_only_the_marked_edges(spark):
    rng, settings = random.Random("marked"), Settings(partitions=3, driver_memory=0, task_memory=2 << 10)
    case = next(
        drawn for drawn in iter(lambda: Case.windowed(rng), None) if 1 < len(drawn.occurrences) < 50 and drawn.can_walk
    )
    options = case.options() | {"strategy": "sliced"}
    with tuned_graph(*data_tables(spark, case.data), case.data.directed, settings, **ALWAYS_MARKING) as graph:
        columns = case.shape.columns
        case.check_rows([tuple(row) for row in graph.match(case.shape.text(), **options).select(*columns).collect()])
        assert "late_fetch" in graph.explain(case.shape.text(), analyze=True, **options).to_dict()["details"]


def check(spark, case, settings, strategy, sample):
    options = case.options() | {"strategy": strategy}
    with tuned_graph(*data_tables(spark, case.data), case.data.directed, settings) as plain:
        graph, text = plain.with_index(strategy) if strategy in INDEXED else plain, case.shape.text()
        columns = case.shape.columns
        case.check_rows([tuple(row) for row in graph.match(text, **options).select(*columns).collect()])
        if sample % 2:
            assert dict(graph.count_by(text, "v0", **options).collect()) == case.counts_by(0)
        else:
            assert graph.count(text, **options) == len(case.occurrences)
            check_limit(graph, case, options)
        graph.close()
