"""A pattern's part that the driver, or any host, cannot hold: copies, colours, large bindings and their costs."""

import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, product
from math import perm

import pytest

from stwig_spark import Graph
from stwig_spark.budget import Budget
from stwig_spark.execution.placements import colours
from stwig_spark.execution.search import place, search
from stwig_spark.planner.choice import choose
from stwig_spark.planner.physical import costs
from stwig_spark.planner.physical.colours import ways_to_colour
from stwig_spark.planner.route import Placement
from stwig_spark.runtime import driver
from stwig_spark.search.running import Counting
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support.cases import FIGURES, Case, random_settings
from tests.support.graphs import lose_blocks, rows, table, three_cycles, tuned_graph
from tests.support.local import LocalGraph, rmat
from tests.support.oracle import Arrow, Data, Shape
from tests.test_against_brute_force import EXAMPLES, check

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
CYCLE, TRIANGLE, SQUARE = "(a)-->(b)-->(c)-->(a)", "(a)--(b)--(c)--(a)", "(a)--(b)--(c)--(d)--(a)"
CLIQUE = "(a)--(b)--(c)--(d)--(a)--(c), (b)--(d)"
HOUSE = [*FIGURES[1], (0, 4), (3, 4)]


def keep_one_colouring(monkeypatch, way):
    monkeypatch.setattr(costs, "ways_to_colour", lambda *given: [ways_to_colour(*given)[way]])


def traced(graph, pattern, strategy, **options):
    source = graph.source(pattern, strategy, counts=True, **options)
    return search(source).total(None), source.trace


def test_copies_equal_brute_force_on_hosts_that_come_and_go(always_copying, monkeypatch):
    """Each task lands on any of three hosts, and so often finds no copy there."""
    hosts, copied = random.Random(0), 0
    landing = property(lambda task: vars(task).setdefault("landed", hosts.choice("xyz")))
    monkeypatch.setattr(driver._LocalTask, "host", landing)
    for seed in range(EXAMPLES // 4):
        rng = random.Random(seed)
        case, settings = Case.random(rng), random_settings(rng)
        settings = replace(settings, host_memory=1 << 26)
        graph = LocalGraph.of_data(case.data, settings, batches=rng.choice([1, 3]))
        check(case, graph, "replicated", rng)
        copied += bool(graph.built.runtime.copies and case.rows)
    assert copied > EXAMPLES // 10


@pytest.mark.parametrize("way", [0, -1], ids=["every vertex", "a cover"])
def test_both_colourings_equal_brute_force(monkeypatch, way):
    covered = 0
    keep_one_colouring(monkeypatch, way)
    for seed in range(EXAMPLES // 8):
        rng = random.Random(f"{way} {seed}")
        case = Case.random(rng)
        graph = LocalGraph.of_data(case.data, random_settings(rng), batches=rng.choice([1, 3]))
        graph.built.runtime._parallelism = rng.choice([2, 6])
        check(case, graph, "colours", rng)
        coloured = traced(graph, case.shape.text(), "colours")[1].details.get("coloured", "")
        covered += bool(case.rows) and 0 < len(coloured.split()) < len(case.shape.labels)
    assert covered > EXAMPLES // 25 if way else not covered


def dense_data(rng, vertex_count, share):
    """Its matches have every number of colours."""
    vertices = {id_: {"id": id_, "label": None, "w": 0} for id_ in rng.sample(range(100), vertex_count)}
    ends = [pair for pair in product(vertices, repeat=2) if rng.random() < share]
    edges = [{"src": a, "dst": b, "label": None, "n": n, "w": 0, "day": 0} for n, (a, b) in enumerate(ends)]
    return Data(vertices, edges, True)


@pytest.mark.parametrize(
    ("pairs", "way"),
    [(FIGURES[0], 0), (FIGURES[3], 0), (FIGURES[0], -1), (FIGURES[2], -1), (HOUSE, -1)],
    ids=["triangle", "4-clique", "a triangle's cover", "a diamond's cover", "a house's cover"],
)
def test_rainbows_and_the_smaller_sets_count_each_match_once(monkeypatch, pairs, way):
    with_rows = 0
    keep_one_colouring(monkeypatch, way)
    for seed in range(max(EXAMPLES // 60, 3)):
        rng = random.Random(seed)
        # One edge has a direction, since a clique whose vertices are all alike is searched in tiers.
        arrows = [Arrow(*pair, at == 0 or rng.random() < 0.2) for at, pair in enumerate(pairs)]
        shape = Shape([None] * (1 + max(map(max, pairs))), arrows)
        mode, unique = [("injective", True), ("homomorphic", False), ("injective", False), ("induced", False)][seed % 4]
        case = Case(dense_data(rng, 7, 0.6), shape, mode, unique, [], {}, {}, False)
        graph = LocalGraph.of_data(case.data, Settings(partitions=2))
        graph.built.runtime._parallelism = rng.choice([2, 6])
        check(case, graph, "colours", rng)
        assert traced(graph, shape.text(), "colours")[1].details["counted_by_cells"] == "rainbow matches"
        with_rows += len(case.rows) > 1
    assert with_rows >= 3


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_a_clique_that_is_searched_in_tiers_has_each_match_once(monkeypatch, size):
    keep_one_colouring(monkeypatch, 0)
    shape, with_rows = Shape([None] * size, [Arrow(*pair, False) for pair in combinations(range(size), 2)]), 0
    for seed in range(max(EXAMPLES // 60, 4)):
        rng = random.Random(seed)
        case = Case(dense_data(rng, 7, 0.7), shape, "injective", seed % 2 == 0, [], {}, {}, False)
        graph = LocalGraph.of_data(case.data, Settings(partitions=2))
        graph.built.runtime._parallelism = rng.choice([1, 2, 7])
        check(case, graph, "colours", rng)
        assert traced(graph, shape.text(), "colours")[1].details["searched_by_cells"] == "in tiers"
        with_rows += len(case.rows) > 1
    assert with_rows >= 3


@pytest.fixture
def work(monkeypatch):
    """What the counting kernel has done, pause by pause."""
    done, advance = [], Counting.advance

    def counted(counting, effort):
        before = counting.work
        advance(counting, effort)
        done.append(counting.work - before)

    monkeypatch.setattr(Counting, "advance", counted)
    return done


def test_a_cell_s_tiers_repeat_little_of_the_search(monkeypatch, work):
    graph = rmat(300, 12_000)
    source = graph.source(CLIQUE, counts=True)
    tiered = ways_to_colour(source.query, source.sink)[0]
    graph.built.runtime._parallelism, counts, totals = 30, set(), []
    for way in (tiered, replace(tiered, tiered=False, rainbow=True)):
        monkeypatch.setattr(costs, "ways_to_colour", lambda *given, way=way: [way])
        counts.add(graph.count(CLIQUE, "colours"))
        totals.append(sum(work))
        work.clear()
    assert counts == {graph.count(CLIQUE, "stwig")} != {0}
    assert 0 < 1.5 * totals[0] < totals[1]


@pytest.mark.parametrize(
    ("pairs", "directed"),
    [(FIGURES[1], False), (FIGURES[1], True), (HOUSE, False), (FIGURES[0], True), ([*FIGURES[5], (4, 0)], False)],
    ids=["square", "directed square", "house", "directed triangle", "pentagon"],
)
def test_cells_that_rank_alike_break_the_symmetries_that_move_a_cover(monkeypatch, pairs, directed):
    keep_one_colouring(monkeypatch, -1)
    ranked_alike = 0
    for seed in range(max(EXAMPLES // 40, 4)):
        rng = random.Random(seed)
        # From no hub but one in each partition, to nothing but hubs.
        monkeypatch.setattr(colours, "_BYTES_PER_HUB", rng.choice([1, 100, 10**6]))
        arrows = [Arrow(*pair, directed, None, f"e{at}" if seed % 4 == 3 else None) for at, pair in enumerate(pairs)]
        shape, data = Shape([None] * (1 + max(map(max, pairs))), arrows), dense_data(rng, 7, 0.45)
        case = Case(data, shape, "injective", False, [], {}, {}, False)
        graph = LocalGraph.of_data(data, Settings(partitions=rng.choice([2, 7])), batches=rng.choice([1, 3]))
        graph.built.runtime._parallelism = rng.choice([2, 12])
        check(case, graph, "colours", rng)
        occurrences, trace = traced(graph, shape.text(), "colours", unique=True)
        assert occurrences == graph.count(shape.text(), "psgl", unique=True)
        ranked_alike += bool(case.rows) and "ranked_by_cells" in trace.details
    assert ranked_alike >= 3


@pytest.mark.parametrize("strategy", ["auto", "replicated", "colours"])
@pytest.mark.parametrize("pattern", [SQUARE, SQUARE.replace("--", "-->")])
def test_squares_through_hubs_cost_no_more_than_the_hubs_edges(always_copying, monkeypatch, work, pattern, strategy):
    """Every pair of the leaves makes a square with the two hubs, which have neither the least nor the greatest id."""
    keep_one_colouring(monkeypatch, -1)
    leaves, hubs = [*range(5000), *range(5002, 10_002)], (5000, 5001)
    pairs = [*product(hubs, leaves), *product(leaves, hubs)]
    settings = Settings(partitions=2)
    graph = LocalGraph.of_pairs(pairs, settings=settings, directed=True)
    assert graph.count(pattern, strategy) == 4 * perm(len(leaves), 2)
    assert sum(work) < len(leaves) ** 2 / 4


def test_a_cell_that_filters_nothing_by_degree_still_tests_loops():
    pairs = [*combinations(range(6), 2), (0, 0), (1, 1), (2, 2)]
    assert LocalGraph.of_pairs(pairs).count("(a)--(b), (a)--(a), (b)--(b)", "colours") == 6


def test_a_cover_s_independent_branches_are_still_multiplied():
    spider = "(hub)--(short), " + ", ".join(f"(hub)--(knee{n})--(foot{n})" for n in range(3))
    source = rmat(50, 100).source(spider, counts=True)
    cover = ways_to_colour(source.query, source.sink)[-1]
    assert (cover.width, cover.rainbow) == (4, False)


def test_a_copy_serves_other_patterns_and_makes_room_for_the_next(always_copying):
    graph = rmat(2000, 16_000, 2, host_memory=220_000)
    plain = rmat(2000, 16_000, 2)
    asked = [TRIANGLE, CLIQUE, "(a:0)--(b:1)--(c:1)--(a)", SQUARE]
    found = [traced(graph, pattern, "replicated") for pattern in asked]
    assert [count for count, _ in found] == [plain.count(pattern, "stwig") for pattern in asked]
    assert [trace.details["host_copy"].split()[0] for _, trace in found] == ["made", "kept", "made", "made"]
    assert len(graph.built.runtime.copies) == 1


def test_a_copy_is_not_taken_for_one_with_other_seeds(always_copying):
    graph, plain = rmat(300, 2000), rmat(300, 2000)
    counts = [[asked.count(TRIANGLE, "replicated", seeds={"a": [id_]}) for id_ in (0, 1)] for asked in (graph, plain)]
    assert counts[0] == counts[1]
    assert (len(set(counts[0])), len(graph.built.runtime.copies)) == (2, 2)


def test_cells_keep_to_the_budget_and_share_a_hub_s_edges():
    pairs = [*((0, leaf) for leaf in range(1, 30_000)), *((leaf, leaf + 1) for leaf in range(1, 29_999))]
    graph = LocalGraph.of_pairs(pairs, settings=Settings(partitions=4, task_memory=200_000, host_memory=1))
    count, trace = traced(graph, TRIANGLE, "colours", unique=True)
    assert count == 29_998
    assert trace.details["largest_cell_bytes"] < 2 * trace.details["bytes_to_cells"] / trace.details["cells"] < 500_000


def test_a_binding_that_is_too_large_for_the_driver_still_prunes():
    def explored(most_keys):
        graph = rmat(20_000, 20_000, 4, partitions=8, tuning=Tuning(binding_keys=most_keys, fuse_bytes=0))
        count, trace = traced(graph, "(a:0)--(b:1)--(c:2)--(d:3)--(e:0)", "stwig")
        steps = [step for step in trace.supersteps if step.name.startswith(("explore", "filter"))]
        return count, sum(steps[-1].bindings.values()), sum(step.bytes_sent for step in steps)

    (count, left, sent), (same, filtered, little) = explored(10**6), explored(20)
    assert count == same > 0
    assert left <= filtered < 1.2 * left < 10_000
    assert little < sent / 3


def test_auto_weighs_traffic_and_never_floods_while_something_else_can_run():
    source = rmat(20_000, 160_000).source(SQUARE, counts=True)
    statistics = source.statistics(source.seeds)

    def chosen(host_memory, is_kept=False):
        budget = Budget(Settings(task_memory=1 << 19, host_memory=host_memory), cores=4, machines=2)
        known = replace(statistics, partitions=16, has_host_copy=lambda: is_kept)
        return choose(source.query, source.sink, known, budget)

    roomy, tight = chosen(1 << 30), chosen(1 << 18)
    assert (roomy.placement, tight.placement) == (Placement.HOST_COPY, Placement.COLOURS)
    assert chosen(1 << 30, is_kept=True).costs[0].bytes_sent == 0 < roomy.costs[0].bytes_sent
    by_name = {cost.strategy: cost for cost in tight.costs}
    assert "host_memory is 256.0 KiB" in by_name["replicated"].obstacle
    assert "every partition" in by_name["stwig"].drawback


def test_a_long_search_has_many_tasks():
    graph = LocalGraph.of_pairs(list(combinations(range(120), 2)))
    ring = "--".join(f"(v{n % 9})" for n in range(10))
    widths = [place(graph.source(pattern, "replicated", counts=True)).rounds[0].width for pattern in (TRIANGLE, ring)]
    assert widths == [2, 32]


@pytest.mark.portable
@pytest.mark.slow
def test_a_copy_on_spark_is_kept_outlives_its_files_and_goes_with_the_graph(spark, tmp_path, always_copying):
    rng = random.Random(0)
    pairs = [(rng.randrange(60), rng.randrange(60)) for _ in range(400)]
    cycles, edges = three_cycles(pairs), table(spark, pairs, "src long, dst long")
    settings = Settings(partitions=3, driver_memory=0, local_dir=str(tmp_path))

    def copies():
        return list(tmp_path.glob("stwig-*/*-lists"))

    with tuned_graph(None, edges, settings=settings) as graph:
        assert graph.count(CYCLE, strategy="replicated") == len(cycles)
        (made,) = copies()
        found = graph.match(CYCLE, strategy="replicated")
        assert copies() == [made]
        lose_blocks(spark, graph)
        assert graph.count(CYCLE, strategy="replicated") == len(cycles)
        made.unlink()
        assert rows(found) == cycles
    assert not copies()


@pytest.mark.portable
@pytest.mark.slow
def test_shared_ranks_tiers_and_large_bindings_on_spark(spark, monkeypatch, searched):
    data = dense_data(random.Random(0), 12, 0.4)
    edges = table(spark, [(edge["src"], edge["dst"]) for edge in data.edges], "src long, dst long")

    def trace_of(pairs, way, strategy):
        keep_one_colouring(monkeypatch, way)
        shape = Shape([None] * len(pairs), [Arrow(*pair, False) for pair in pairs])
        expected = Case(data, shape, "injective", False, [], {}, {}, False).rows
        assert graph.count(shape.text(), strategy=strategy) == len(expected) > 0
        assert searched[-1].runtime.name != "driver"
        return searched[-1].trace

    # The lone vertices leave a binding so much to prune that its filter is worth a superstep.
    settings = Settings(partitions=3, driver_memory=0)
    with tuned_graph(spark.range(200), edges, settings=settings, binding_keys=3, fuse_bytes=0) as graph:
        assert "ranked_by_cells" in trace_of(FIGURES[1], -1, "colours").details
        assert trace_of(FIGURES[0], 0, "colours").details["searched_by_cells"] == "in tiers"
        assert "filter large bindings" in [step.name for step in trace_of(FIGURES[1], 0, "stwig").supersteps]


@pytest.mark.slow
def test_host_memory_is_a_setting_and_explain_shows_the_costs(spark):
    ring = spark.range(0, 40_000, 1, 2).selectExpr("id AS src", "(id + 1) % 4 + id div 4 * 4 AS dst")
    with Graph(None, ring, host_memory="200k", driver_memory=0) as graph:
        report = graph.explain("(a)-->(b)-->(c)-->(d)-->(a)")
    strategies = Counter(cost["strategy"] for cost in report.to_dict()["costs"])
    assert strategies == dict.fromkeys(["replicated", "colours", "psgl", "stwig"], 1)
    assert "host_memory is 200.0 KiB" in str(report)
    assert "bytes sent (est.)" in report._repr_html_()
