"""The path search against the oracle and NetworkX, on the `driver` runtime, by each of its ways."""

import os
import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import groupby, permutations, product
from operator import itemgetter

import networkx
import numpy as np
import pytest

from stwig_spark import Pattern
from stwig_spark.execution.search import search
from stwig_spark.kernels import path_program as p
from stwig_spark.planner import bind
from stwig_spark.planner.bind import Call, Options
from stwig_spark.planner.physical.query import PATH_STRATEGIES
from stwig_spark.planner.rules import optimise
from stwig_spark.planner.traversal import matches
from stwig_spark.search.paths import running
from stwig_spark.settings import Settings
from tests.support.cases import random_settings
from tests.support.local import LocalGraph, timed_graph, tuples
from tests.support.oracle import Data
from tests.support.path_cases import SELECTORS, PathCase, link_text
from tests.support.path_oracle import Condition, Link, PathShape, Step, TooMany
from tests.support.published import answers, ring

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
EXAMPLES = int(os.environ.get("STWIG_EXAMPLES", 100))


def check(case, graph, strategy, rng):
    """Gives the trace of its listing."""
    text, options = case.text, case.options()
    match, listing = graph.match(text, **options), graph.source(text, strategy, **options)
    names = sorted(match.variables, key=lambda name: match.variables[name].elements)
    rows = tuples(search(listing))
    if match.canonical:
        case.check_rows(names, list({tuple(row[-1]): row[:-1] for row in rows}.values()))
        return listing.trace
    case.check_rows(names, rows)
    total = graph.count(text, strategy, **options)
    assert total == (case.count if case.is_decided else len(rows))
    limit = rng.choice([1, total // 2 + 1, total + 1])
    assert graph.count(text, strategy, limit, **options) == min(limit, total)
    assert min(limit, total) <= len(tuples(search(graph.source(text, strategy, limit=limit, **options)))) <= total
    vertex = rng.choice([0, case.shape.links[-1].right])
    by_vertex, totals = graph.source(text, strategy, by=f"v{vertex}", **options), Counter()
    if case.is_decided and by_vertex.sink.canonical is None:
        for key, count in tuples(search(by_vertex)):
            totals[key] += int(count)
        assert totals == case.counts_by(vertex)
    return listing.trace


def random_graph(case, rng):
    settings = replace(random_settings(rng), task_memory=rng.choice([200, 2 << 10, 64 << 20, 64 << 20]))
    settings = replace(settings, host_memory=rng.choice([1, settings.host_memory]))
    return LocalGraph.of_data(case.data, settings, batches=rng.choice([1, 1, 3]))


@pytest.mark.parametrize("selects", [False, True])
@pytest.mark.bounds
def test_rows_and_counts_equal_brute_force(selects):
    seen = Counter()
    for seed in range(EXAMPLES):
        rng = random.Random(seed)
        case = PathCase.random(rng, selects)
        graph, strategy = random_graph(case, rng), rng.choice(["auto", *PATH_STRATEGIES])
        if graph.is_one_path_search(case.text, **case.options()):
            try:
                check(case, graph, strategy, rng)
            except AssertionError as error:
                raise AssertionError(f"seed {seed}, {strategy}: {case.text} {case.options()}") from error
            seen.update(["rows", case.mode, case.shape.selector] * bool(case.matches))
            seen.update(long=any(match.length > 2 for match in case.matches))
    assert seen["rows"] > EXAMPLES // 3
    assert seen["long"] > EXAMPLES // 10
    assert all(seen[kind] for kind in ("trail", "homomorphic", *(SELECTORS if selects else ["induced"]))), seen


def denser_case(rng):
    """One repeated edge, on a graph with so many paths that the backward search gets its turn."""
    size, is_simple = rng.randint(8, 12), rng.random() < 0.5
    pairs = [tuple(rng.choices(range(size), k=2)) for _ in range(size * 3)]
    edges = [
        {"src": src, "dst": dst, "label": None, "n": n, "w": rng.choice([None, *range(12)]), "day": int(n % 7 == 0)}
        for n, (src, dst) in enumerate(dict.fromkeys(pairs) if is_simple else pairs + pairs[:size])
    ]
    data = Data({id_: {"id": id_, "label": None, "w": int(id_ % 4 == 0)} for id_ in range(size)}, edges)
    conditions = [Condition("prev(t)", rng.choice(["<", "<=", ">"]), "t")] * (rng.random() < 0.7)
    if conditions and rng.random() < 0.5:
        conditions.append(Condition("t", *((">=", "first(t)", -6) if ">" in conditions[0] else ("<=", "first(t)", 6))))
    right, name = rng.choice([0, 0, 1]), "t" if conditions or rng.random() < 0.5 else None
    repeats = (rng.randint(1, 3), rng.choice([4, 5, None if conditions else 3]))
    link = Link(0, right, (Step(">", None, name),), repeats, (), tuple(conditions))
    mode, selector = rng.choice(["injective"] * 3 + ["trail"]), rng.choice([None, None, None, *SELECTORS])
    text = f"{selector or ''} (v0){link_text(rng, link)}(v{right})"
    where = (Condition(f"v{rng.choice([0, 1])}", ">=", None, 1),) * right
    unique = mode == "injective" and not selector and rng.random() < 0.2
    shape = PathShape([None] * (right + 1), [link], selector=selector)
    return PathCase(data, shape, mode, text, unique, where, {}, rng.random() < 0.1)


@pytest.mark.bounds
def test_pruned_and_bundled_searches_equal_brute_force(monkeypatch):
    seen, follow_paths = Counter(), running.follow_paths

    def watched(program, state, *others):
        follow_paths(program, state, *others)
        legs = program.legs
        seen.update(pruned=bool(state.legs[:, p.LEVELS].any()), blocked=bool(state.log.any()))
        seen.update(bundled=bool(legs[:, p.BUNDLES].any()), counted_to_the_end=bool(state.closers.any()))

    monkeypatch.setattr(running, "follow_paths", watched)
    for seed in range(EXAMPLES // 2):
        rng = random.Random(seed)
        with suppress(TooMany):
            case = denser_case(rng)
            if (graph := random_graph(case, rng)).is_one_path_search(case.text, **case.options()):
                trace = check(case, graph, rng.choice(PATH_STRATEGIES), rng)
                seen.update(sliced=bool(case.matches) and trace.route.strategy == "sliced")
    assert min(seen.values()) > EXAMPLES // 100, seen


def test_a_fixed_ring_that_is_counted_as_a_path_has_the_same_count():
    rng = random.Random(0)
    edges = [(*rng.sample(range(12), 2), rng.randrange(20)) for _ in range(150)]
    for graph in (timed_graph(edges), timed_graph(list({edge[:2]: edge for edge in edges}.values()))):
        for length, order in product((3, 4, 5), ("<", ">=")):
            pattern, where = ring(length)
            where = where.replace("time", "w").replace("<", order)
            (folded,) = matches(
                optimise(bind.count(Call.of(Pattern.parse(pattern), Options(where=where)), graph.catalog))
            )
            assert folded.searches_paths
            found = search(graph.source_of(folded, "auto")).total(None)
            assert found == graph.count(pattern, "replicated", where=where) > 0


@pytest.mark.parametrize("way", ["replicated", "supersteps"])
def test_shortest_paths_equal_networkx(way):
    peer = networkx.gnm_random_graph(600, 1500, seed=1, directed=True)
    settings = Settings(partitions=3, **{"task_memory": 200, "host_memory": 1} if way == "supersteps" else {})
    graph = LocalGraph.of_pairs(list(peer.edges), dict.fromkeys(peer), settings, directed=True)
    seeds, far = {"a": list(range(70))}, {"a": list(range(9)), "b": [599]}
    lengths = {(a, b): hops for a in seeds["a"] for b, hops in networkx.shortest_path_length(peer, a).items() if hops}

    def rows(pattern, **options):
        return tuples(search(graph.source(pattern, "auto", **options)))

    def routes(selector, **options):
        return sorted((a, *later) for a, later, _ in rows(f"{selector} (a) (()-->(y))+ (b)", **options))

    pairs = graph.source("ANY (a)-->+(b)", seeds=seeds)
    assert sorted(tuples(search(pairs))) == sorted(lengths)
    assert pairs.trace.route.strategy == way
    assert graph.count("ANY (a)-->{0,3}(b)", "auto", seeds=seeds) == 70 + sum(hops <= 3 for hops in lengths.values())
    assert sorted(rows("ANY (b)<--+(a)", seeds=seeds)) == sorted(pair[::-1] for pair in lengths)
    chosen = routes("ANY SHORTEST", seeds=seeds)
    assert {(path[0], path[-1]): len(path) - 1 for path in chosen if networkx.is_path(peer, path)} == lengths
    assert len(chosen) == len(lengths)
    every = sorted(
        tuple(path) for a in far["a"] if (a, 599) in lengths for path in networkx.all_shortest_paths(peer, a, 599)
    )
    assert routes("ALL SHORTEST", seeds=far) == every != []
    assert graph.count("ALL SHORTEST (a)-->+(b)", "auto", seeds=far) == len(every)
    # From both ends, ties are broken as they are from one.
    assert routes("ANY SHORTEST", seeds={"a": [every[0][0]], "b": [599]})[0] in chosen


def test_a_deep_graph_does_not_cost_a_job_a_hop():
    settings = Settings(partitions=3, task_memory=64 << 10, host_memory=1)
    graph = LocalGraph.of_pairs([(at, at + 1) for at in range(10_000)], settings=settings, directed=True)
    source = graph.source("ANY SHORTEST (a)-->+(b)", counts=True, seeds={"a": [0]})
    assert search(source).total(None) == 10_000
    assert "too deep" in source.trace.route.reason
    assert len(source.trace.supersteps) < 20
    ends = {"a": [0], "b": [10_000]}
    for selector in ("", "ALL SHORTEST"):
        ((_, later, _),) = tuples(search(graph.source(f"{selector} (a) (()-->(y))+ (b)", "auto", seeds=ends)))
        assert later == list(range(1, 10_001))


def test_what_is_not_given_is_not_listed():
    """Any of these would take centuries otherwise."""
    diamonds = [(at + near, at + far) for at in range(0, 210, 3) for near, far in ((0, 1), (0, 2), (1, 3), (2, 3))]
    graph = LocalGraph.of_pairs([*diamonds, (0, 999)], directed=True)
    assert graph.count("ALL SHORTEST (a)-->+(b)", "auto", seeds={"a": [0], "b": [210]}) == 2**70
    assert len(tuples(search(graph.source("ALL SHORTEST (a)(()-->(y))+(b)", "auto", seeds={"b": [999]})))) == 1
    assert graph.count("(a)-->+(b)", "auto", seeds={"a": [0], "b": [999]}) == 1
    # The only way on from the clique is through a vertex that the path has taken, so only blocking helps.
    pocket = [(0, 1), (1, 0), *permutations(range(1, 40), 2)]
    graph = LocalGraph.of_pairs(pocket, directed=True)
    assert graph.count("(a)-->+(a)", "auto", seeds={"a": [0]}) == 1
    assert graph.count("ANY SHORTEST (a)-->{3,}(a)", "auto", seeds={"a": [0]}) == 0


def test_parallel_edges_are_counted_as_bundles_past_64_bits():
    graph = timed_graph([(at, (at + 1) % 12, at * 50 + offset) for at in range(12) for offset in range(50)])
    assert graph.count("(a)-[t*2.. WHERE prev(t).w < t.w]->(a)", "auto") == 50**12
    assert graph.count("(a)-[t]->+(a)", "auto") == 12 * 50**12


@pytest.mark.slow
def test_temporal_cycles_equal_the_published_counts_by_length(data):
    for name, published in groupby(answers("temporal"), itemgetter("graph")):
        src, dst, times = np.loadtxt(data / "temporal" / f"{name}.txt.gz", np.int64).T
        graph = LocalGraph.of_pairs(np.stack([src, dst], axis=1), directed=True, weights=times)
        for row in published:
            steps = f"WHERE prev(t).w < t.w AND t.w <= first(t).w + {row['window']}"
            counts = list(map(int, row["by_length"].split(",")))
            assert graph.count(f"(a)-[t*2.. {steps}]->(a)", "auto") == int(row["total"]) == sum(counts)
            assert [graph.count(f"(a)-[t*{at + 2} {steps}]->(a)", "sliced") for at in range(len(counts))] == counts
