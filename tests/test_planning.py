"""The physical plan on the `driver` runtime: limits, the choice of order, the trace, and a printed search."""

import random
import sys
import time
from itertools import accumulate, combinations, product
from math import comb, perm

import pytest

from stwig_spark.execution.search import place, search
from stwig_spark.planner.trace import Trace
from stwig_spark.search import halving, planning, running
from stwig_spark.settings import Settings
from tests.support.local import SEARCHES, LocalGraph, rmat
from tests.support.searches import search_for, workspace

ENDLESS = "--".join(f"(v{n % 12})" for n in range(13))


@pytest.fixture(scope="module")
def clique():
    return LocalGraph.of_pairs(list(combinations(range(60), 2))).with_indexes()


@pytest.mark.parametrize("strategy", ["auto", "stwig", "replicated", "spath", "summa"])
def test_any_limit_stops_a_count_that_would_never_end(clique, strategy):
    limits = [5, 10_000_001, *([2**31] if strategy == "auto" else [])]
    assert [clique.count(ENDLESS, strategy, limit) for limit in limits] == limits


def test_the_work_of_a_count_follows_its_limit(clique, monkeypatch):
    work, advance = [], running.Counting.advance
    monkeypatch.setattr(
        running.Counting, "advance", lambda counting, most: (advance(counting, most), work.append(counting.work))
    )

    def work_for(limit):
        work.clear()
        assert clique.count(ENDLESS, "stwig", limit) == limit
        return max(work)

    assert work_for(10_000_001) <= work_for(10_000_000) * 1.01 < work_for(30_000_000)


def test_many_small_visits_at_a_hub_pay_for_the_running_sum(monkeypatch):
    """The hub's neighbours have one way on each, but for two whose lists are too long for any one visit to sum."""
    monkeypatch.setattr(planning, "choose_order", lambda *given: [0, 1, 3, 2])
    near, far = range(2, 1002), range(2000, 22_000)
    pairs = [*product([0], near), *product(near, [1]), *product(near[-2:], far)]
    counting = search_for("(a)-->(b)-->(c), (a)-->(d)-->(c)", pairs, counts=True).begin_count(workspace())
    counting.advance(10**9)
    assert counting.found == comb(len(near), 2) + len(far)
    assert counting.work < len(near) ** 2


@pytest.mark.parametrize("strategy", SEARCHES)
def test_limits_past_64_bits(strategy):
    star = ", ".join(f"(hub)--(v{leaf})" for leaf in range(20))
    graph, rows = LocalGraph.of_pairs([(0, leaf) for leaf in range(1, 501)]).with_indexes(), perm(500, 20)
    limits = [2**61 - 1, 2**61, 2**64, rows - 1, rows + 1]
    assert [graph.count(star, strategy, limit) for limit in limits] == [min(limit, rows) for limit in limits]


def test_the_order_does_not_depend_on_any_clock(monkeypatch):
    graph, winners, least_work = rmat(400, 3000), [], halving.least_work
    monkeypatch.setattr(halving, "SLOW_WORK", 0)
    monkeypatch.setattr(halving, "_ROUNDS", [halving._Round(20, 200_000), halving._Round(3, 900_000)])
    monkeypatch.setattr(halving, "least_work", lambda *given: winners.append(least_work(*given)) or winners[-1])
    orders = set()
    for seed in range(3):
        ticks = accumulate(iter(random.Random(seed).random, None))
        for clock in ("monotonic", "perf_counter", "thread_time", "process_time"):
            monkeypatch.setattr(time, clock, ticks.__next__)
        place(source := graph.source("(a)--(b)--(c)--(a)--(d)--(e)--(f)--(a), (e)--(g)--(b)", "replicated", True))
        orders.add(tuple(source.trace.orders))
    assert (len(winners), len(orders)) == (3, 1)


class WriteOnlyTrace(Trace):
    def __getattribute__(self, name):
        is_outside = sys._getframe(1).f_globals["__name__"] != Trace.__module__
        assert not (is_outside and name in Trace.__dataclass_fields__), f"the engine read the trace's {name}"
        return super().__getattribute__(name)


@pytest.mark.parametrize(("strategy", "task_memory"), [*((name, 1 << 26) for name in SEARCHES), ("auto", 32 << 10)])
@pytest.mark.parametrize("pattern", ["(a)--(b)--(c)--(d)--(a)", "(a:1)--(b)--(c)"])
def test_the_trace_steers_nothing(strategy, task_memory, pattern):
    graph = rmat(300, 2000, 8, task_memory=task_memory).with_indexes()
    plain, measured = (graph.source(pattern, strategy, counts=True) for _ in range(2))
    measured.trace = WriteOnlyTrace(is_measured=True)
    assert search(measured).total(None) == search(plain).total(None) > 0
    assert vars(measured.trace)["route"] == plain.trace.route
    assert vars(measured.trace)["orders"] == plain.trace.orders


def test_each_partition_reports_the_order_that_it_ran():
    search(source := rmat(300, 2000, partitions=3).source("(a)--(b)--(c)", "stwig", counts=True))
    assert source.trace.orders == [(1, 0, 2)]


def test_a_compiled_search_prints_as_loops():
    pairs = [(1, 2), (2, 3), (3, 1)]
    assert str(search_for("(a)-->(b)-->(c)-->(a)", pairs)).splitlines() == [
        "for a in starts",
        "  set0 = adj0[a]",
        "  set1 = adj1[a]",
        "  for b in set0",
        "    set2 = set1 & adj0[b]",
        "    for c in set2",
    ]
    graph = LocalGraph.of_pairs([*combinations(range(5), 2), (5, 6)], settings=Settings(partitions=1))
    (search,) = place(graph.source("(a)--(b)--(c), !(a)--(d), (d)--(e)", "auto", counts=True)).searches
    assert {"count", "-", "candidates"} <= set(str(search).split())
