"""Paths through the public API, on real Spark: built and lazy, inside the search and with Spark doing the work."""

import datetime
import os
import random
from decimal import Decimal
from itertools import permutations

import pytest

from stwig_spark import Graph, GraphDataError, Pattern, PatternError
from stwig_spark.errors import StwigWarning, UsageError
from stwig_spark.execution.explain import AFTER, BEFORE, INSIDE, LOOSELY
from stwig_spark.planner import rules
from stwig_spark.settings import Settings
from tests.support.cases import ALWAYS_MARKING, random_settings
from tests.support.graphs import data_tables, pairs_graph, rows, setting, table, tuned_graph, tuned_lazy
from tests.support.path_cases import PathCase

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
SAMPLES = int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))


def case_where(rng, suits, selects=None):
    cases = iter(lambda: PathCase.random(rng, selects), None)
    return next(case for case in cases if 1 < len(case.matches) < 60 and case.is_decided and suits(case))


def check(graph, case, sample, **more):
    options, names = case.options() | more, Pattern.parse(case.text).columns
    found = graph.match(case.text, **options).select(*(name + ".n" * (name[0] == "t") for name in names))
    case.check_rows(names, found.collect())
    if sample % 2:
        assert dict(graph.count_by(case.text, "v0", **options).collect()) == case.counts_by(0)
    else:
        assert graph.count(case.text, **options) == case.count


def has_conditions(case):
    return any(link.conditions for link in case.shape.links)


def has_window(case):
    link, *others = case.shape.links
    is_plain = not (others or case.shape.negations or case.new_only or case.mode == "induced")
    texts = {f"{condition.left} {condition.operator} {condition.right}" for condition in link.conditions}
    return (
        is_plain
        and link.repeats
        and link.repeats[0]
        and len(link.steps) == 1
        and {"prev(t00) < t00", "t00 <= first(t00)"} <= texts
    )


@pytest.mark.parametrize("selects", [False, True])
@pytest.mark.parametrize("sample", [pytest.param(0, marks=pytest.mark.portable), *range(1, SAMPLES // 2)])
@pytest.mark.slow
def test_a_built_graph_equals_brute_force_with_the_rules_and_without(spark, monkeypatch, selects, sample):
    rng = random.Random(f"{selects} {sample}")
    case = case_where(rng, has_conditions, selects)
    with tuned_graph(*data_tables(spark, case.data), case.data.directed, random_settings(rng)) as graph:
        check(graph, case, sample, strategy=("replicated", "auto")[sample % 2])
        monkeypatch.setattr(rules, "RULES", tuple(rule for rule in rules.RULES if rule in rules.REQUIRED))
        check(graph, case, sample + 1)


@pytest.mark.parametrize("sample", range(SAMPLES // 2))
@pytest.mark.parametrize(
    "route", [pytest.param("marked", marks=pytest.mark.portable), "sliced", "gathered", "narrowed"]
)
@pytest.mark.slow
def test_a_lazy_graph_equals_brute_force(spark, tmp_path, never_small, route, sample):
    rng = random.Random(f"{route} {sample}")
    case = case_where(rng, has_conditions if route == "narrowed" else has_window, route == "narrowed")
    for name, frame in zip("ve", data_tables(spark, case.data)):
        frame.write.parquet(str(tmp_path / name))
    graph = Graph.read(spark, tmp_path / "e", tmp_path / "v", lazy=True, directed=case.data.directed)
    settings = Settings() if route == "gathered" else Settings(driver_memory=0, task_memory=600)
    with tuned_lazy(graph, settings, **ALWAYS_MARKING if route == "marked" else {}):
        check(graph, case, sample)
        details = graph.explain(case.text, analyze=route == "marked", **case.options()).to_dict()["details"]
    assert (details["built"] == "nothing", "late_fetch" in details) == (route != "narrowed", route == "marked")


@pytest.mark.portable
def test_supersteps_give_the_pairs_that_one_task_gives(spark):
    rng = random.Random(0)
    pairs = [(f"v{rng.randrange(60)}", f"v{rng.randrange(60)}") for _ in range(110)]
    pattern, options = "ANY (a)-->{1,6}(b)", {"seeds": {"a": ["v1", "v2", "v3"]}}
    with pairs_graph(spark, pairs, host_memory=1, driver_memory=0, partitions=3) as graph:
        assert graph.explain(pattern, **options).to_dict()["strategy"] == "supersteps"
        found = rows(graph.match(pattern, **options))
        assert found == rows(graph.match(pattern, strategy="replicated", **options))
    assert len(found) > 20


@pytest.fixture(scope="module")
def payments(spark):
    """Around a change of New York's clocks, with ties, nulls, and every odd double."""
    rng, start = random.Random(3), datetime.datetime(2026, 3, 7, tzinfo=datetime.timezone.utc)
    reals = [None, float("nan"), float("inf"), float("-inf"), -0.0, 0.0, 0.1, 0.3, 0.2, 0.30000000000000004, -1.5]
    edges = [
        (
            f"v{rng.randrange(7)}",
            f"v{rng.randrange(7)}",
            n,
            None if n % 17 == 0 else start + datetime.timedelta(hours=rng.choice([0, 12, 23, 24, 35, 36, 47, 48])),
            Decimal(rng.choice(["100", "90", "89.99", "95", "81"])),
            rng.choice(reals),
            rng.choice("abc"),
        )
        for n in range(40)
    ]
    schema = "src string, dst string, n int, ts timestamp, amount decimal(9, 2), real double, note string"
    with Graph(None, table(spark, edges, schema)) as graph:
        yield graph


STEPS = [  # the parts of a condition, and where the last one runs
    (["{prev}.ts < {t}.ts"], INSIDE),
    (["{prev}.ts <= {t}.ts", "{t}.ts <= {first}.ts + INTERVAL 1 DAY"], LOOSELY),
    (["{t}.amount BETWEEN 0.9 * {prev}.amount AND {prev}.amount"], INSIDE),
    (["{prev}.real < {t}.real"], INSIDE),
    (["{prev}.real >= {t}.real", "{t}.real >= {first}.real - 0.2"], INSIDE),
    (["{prev}.note <> {t}.note"], INSIDE),
    (["{t}.amount / {prev}.amount > 0.9"], LOOSELY),
    (["({prev}.note = 'a' OR {t}.note = 'prev(t)')"], AFTER),
    (["{prev}.note <> 'a'"], BEFORE),
]


def spelled_out(parts):
    """For an array `p` of up to three edges."""
    return " AND ".join(
        f"(size(p) <= {at} OR {part.format(t=f'get(p, {at})', prev=f'get(p, {at - 1})', first='p[0]')})"
        for part in parts
        for at in range("{prev}" in part, 3)
    )


def test_a_condition_on_steps_equals_filtering_afterwards(spark, payments):
    with setting(spark, "spark.sql.session.timeZone", "America/New_York"):
        every = (
            payments.match("(a)-[p*1..3]->(b)")
            .selectExpr("b", "p.n", *(spelled_out(step) for step, _ in STEPS))
            .collect()
        )
        for at, (parts, place) in enumerate(STEPS):
            pattern = f"(a)-[t*1..3 WHERE {' AND '.join(parts).format(t='t', prev='prev(t)', first='first(t)')}]->(b)"
            # From seeds at its right end, a path is searched backwards.
            seeds = {"b": ["v1", "v2"]} if at % 2 == 0 else None
            expected = [(row.n,) for row in every if row[2 + at] and (not seeds or row.b in seeds["b"])]
            assert any(len(edges) > 1 for (edges,) in expected)
            assert rows(payments.match(pattern, seeds=seeds).select("t.n")) == sorted(expected, key=repr), parts
            assert payments.explain(pattern).to_dict()["where"][-1]["place"] == place, parts


def test_what_where_says_of_an_array_moves_into_the_path(payments):
    pattern = "(a)-[p*1..3]->(b)"
    places = {
        "forall(p, t -> t.amount > 85 AND t.note <> 't.note')": BEFORE,
        "size(p) BETWEEN 2 AND 9": INSIDE,
        "p[0].note <> 'a'": BEFORE,
        "p[0].n < p[1].n": AFTER,
        "forall(p, t -> t.n >= size(p))": AFTER,
    }
    where = " AND ".join(places)
    expected = rows(payments.match(pattern).where(f"CASE WHEN size(p) > 1 THEN {where} END").select("p.n"))
    assert rows(payments.match(pattern, where=where).select("p.n")) == expected != []
    (plan,) = payments.explain(pattern, where=where).to_dict()["plans"]
    assert {part["text"]: part["place"] for part in plan["where"]} == places
    assert payments.count(pattern, where=where, strategy="psgl") == len(expected)


def test_where_comes_after_a_selector_s_choice_and_an_inline_condition_before(spark):
    edges = table(spark, [(1, 3, 0), (1, 2, 5), (2, 3, 5)], "src int, dst int, w int")
    ends = {"a": [1], "b": [3]}
    with Graph(None, edges) as graph:
        assert graph.count("ANY SHORTEST (a)-[p]->+(b)", seeds=ends, where="forall(p, t -> t.w > 1)") == 0
        assert graph.count("ANY SHORTEST (a)-[p]->+(b)", seeds=ends, new_edges="w > 1") == 0
        assert rows(graph.match("ANY SHORTEST (a)-[p WHERE p.w > 1]->+(b)", seeds=ends).select("p.dst")) == [([2, 3],)]
        # Either path may be empty, and the shortest of all three ways is chosen.
        assert graph.count("ALL SHORTEST (a)-->*(c)-->*(b)", seeds=ends) == 2
        assert rows(graph.match("(a)-[p WHERE p.w > 9]->*(b)", seeds={"a": [2]})) == [(2, [], 2)]


def test_a_named_strategy_runs_what_can_be_spelled_out_and_else_says_which_can(payments):
    rising = "(a WHERE a.id <> 'v0')-[t WHERE prev(t).ts < t.ts]->{2,3}(b)"
    assert payments.count(rising, strategy="stwig") == payments.count(rising) > 0
    for pattern, mode in (("(a)-->+(b)", "injective"), ("ANY (a)-->(b)", "injective"), ("(a)-->(b)", "trail")):
        with pytest.raises(UsageError, match=r"strategy='psgl' cannot run .* 'auto', 'replicated', 'sliced'"):
            payments.match(pattern, mode, strategy="psgl")


@pytest.mark.parametrize(
    ("pattern", "options", "error", "cause"),
    [
        ("(a)-[t]->+(b)", {"where": "a.id <> b.id AND prev(t).n > 1"}, PatternError, r"prev\(t\).n > 1\n  \^"),
        ("(a)-[t WHERE t.none > 1]->+(b)", {}, GraphDataError, "no column 'none'"),
        ("(a)-[t WHERE t.n >]->+(b)", {}, PatternError, "not a valid condition"),
        ("(a)-->+(b)", {"mode": "trail", "unique": True}, UsageError, "mode='trail'"),
        ("ANY (a)-->+(b)", {"mode": "induced"}, UsageError, "the selector ANY"),
        ("(a)((x)-->(y))+(b)", {"seeds": {"y": ["v1"]}}, PatternError, "repeats in a group"),
        ("ANY (a)-[t]->+(b WHERE size(t) = 9)", {"mode": "homomorphic"}, PatternError, "no end to the walks"),
    ],
)
def test_a_wrong_call_names_its_cause(payments, pattern, options, error, cause):
    with pytest.raises(error, match=cause):
        payments.match(pattern, **options)


def test_an_astronomical_listing_is_warned_of(spark):
    with pairs_graph(spark, list(permutations(range(20), 2))) as graph:
        with pytest.warns(StwigWarning, match="this pattern may have some"):
            graph.match("(a)-->+(b)")
        assert graph.match("(a)-->+(b)", limit=3).count() == 3


def test_a_drawing_shows_a_path_s_vertices_and_leaves_out_the_middle_of_a_long_one(spark):
    with pairs_graph(spark, [(f"n{at}", f"n{at + 1}") for at in range(40)]) as graph:
        picture = graph.draw("ANY SHORTEST (b)<--+(a)", seeds={"a": ["n0"], "b": ["n40"]}).svg
    assert [f">n{at}<" in picture for at in (0, 6, 7, 33, 34, 40)] == [True, True, False, False, True, True]
    assert ">28 more<" in picture
