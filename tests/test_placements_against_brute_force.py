"""Every placement on every source, forced, with no JVM. Each case asserts the route that it took."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from stwig_spark.execution.search import PLACEMENTS
from stwig_spark.planner.route import INDEXED, Placement, Reducer
from stwig_spark.settings import Settings
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.tuning import Tuning
from tests.support.arrow_tables import TableGraph
from tests.support.cases import Case, random_settings
from tests.support.local import LocalGraph
from tests.test_against_brute_force import EXAMPLES, check

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
ROOMY = {"task_memory": 64 << 20, "host_memory": 64 << 20}
# Frontiers, which only paths take, are in `test_paths_against_brute_force.py`.
FORCED_BY = {
    Placement.BROADCAST: "replicated",
    Placement.HOST_COPY: "replicated",
    Placement.COLOURS: "colours",
    Placement.LOAD_SETS: "stwig",
    Placement.REGIONS: "summa",
    Placement.PSGL: "psgl",
}


def graph_of(source, case, settings, strategy, folder):
    if source == "tables":
        return TableGraph(case.data, settings, folder)
    graph = LocalGraph.of_data(case.data, settings)
    return graph.with_indexes() if strategy in INDEXED else graph


def case_with_rows(rng, generate, fits=lambda case: True):
    return next(case for case in iter(lambda: generate(rng), None) if case.rows and case.shape.arrows and fits(case))


def test_every_placement_is_forced_somewhere():
    others = {Placement.DRIVER, Placement.SLICES, Placement.FRONTIERS, Placement.NOWHERE}
    assert FORCED_BY.keys() | others == PLACEMENTS.keys()


@pytest.mark.parametrize("source", ["blocks", "tables"])
@pytest.mark.parametrize("placement", FORCED_BY, ids=lambda placement: placement.value)
def test_placements_that_ask_for_blocks(request, tmp_path, source, placement):
    strategy = FORCED_BY[placement]
    if placement is Placement.HOST_COPY:
        request.getfixturevalue("always_copying")
    for seed in range(EXAMPLES // 16):
        rng = random.Random(f"{placement} {seed}")
        case = case_with_rows(rng, Case.random, lambda case: placement is not Placement.HOST_COPY or can_copy(case))
        settings = replace(random_settings(rng), **ROOMY, tuning=Tuning(rare_share=1))
        graph = graph_of(source, case, settings, strategy, tmp_path)
        assert check(case, graph, strategy, rng).trace.route.placement is placement, seed


def test_a_table_s_blocks_get_only_the_rows_that_the_pattern_can_use(tmp_path):
    rng, dropped = random.Random(0), 0
    for _ in range(EXAMPLES // 4):
        case = case_with_rows(rng, Case.random)
        graph = TableGraph(case.data, Settings(partitions=2, tuning=Tuning(rare_share=1)), tmp_path)
        options = case.options() | {"unique": False}
        assert graph.count(case.shape.text(), "psgl", **options) == len(case.rows)
        dropped += graph.dropped_rows > 0
    assert dropped > EXAMPLES // 40


def can_copy(case):
    return case.can_walk and not (case.comparisons or any(arrow.name for arrow in case.shape.arrows))


def fits_rows_with_no_window(case):
    pairs = {frozenset((arrow.source, arrow.target)) for arrow in case.shape.arrows}
    return case.can_walk and len(pairs) == len(case.shape.arrows) < 5 and not case.comparisons


@pytest.mark.parametrize("source", ["blocks", "tables"])
@pytest.mark.parametrize("way", ["gathered", "gathered within a window", "sliced", "marked"])
def test_placements_that_take_rows_as_they_are_read(tmp_path, source, way):
    seen, is_sliced = Counter(), way in ("sliced", "marked")
    for seed in range(EXAMPLES // (4 if source == "tables" else 16)):
        rng = random.Random(f"{way} {seed}")
        if way == "gathered":
            case = case_with_rows(rng, Case.random, fits_rows_with_no_window)
        else:
            case = case_with_rows(rng, Case.windowed, lambda case: case.can_walk)
        settings, strategy = random_settings(rng), "sliced" if is_sliced else "auto"
        tuning = replace(settings.tuning, marked_edges=0 if way == "marked" else 1000, small_bytes=1 << 20)
        memory = {"task_memory": rng.choice([400, 2 << 10])} if is_sliced else ROOMY
        graph = graph_of(source, case, replace(settings, tuning=tuning, **memory), strategy, tmp_path)
        listing = check(case, graph, strategy, rng)
        route = listing.trace.route
        assert route.placement is (Placement.SLICES if is_sliced else Placement.DRIVER), seed
        assert (Reducer.LATE_MATERIALISATION in route.reducers) == (way == "marked"), seed
        assert isinstance(listing, TableSource) == (source == "tables"), seed
        seen.update(rows=len(case.rows) > 1, cut=not is_sliced or listing.trace.details["slices"] > 1)
    assert min(seen.values()) > 1, seen
