"""Every strategy against the oracle, on the `driver` runtime: many partitions, tiny budgets, appended batches."""

import os
import random
from collections import Counter
from dataclasses import replace
from itertools import product
from math import inf

import pytest
from hypothesis import HealthCheck, given, note, settings
from hypothesis import strategies as st

from stwig_spark.execution import drain
from stwig_spark.execution.search import search
from stwig_spark.kernels import program as p
from stwig_spark.planner.route import INDEXED
from stwig_spark.search import equivalence, halving, kernel_state, running
from stwig_spark.settings import Settings
from tests.support.cases import Case, random_settings
from tests.support.local import SEARCHES, LocalGraph, tuples
from tests.support.oracle import Data

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
EXAMPLES = int(os.environ.get("STWIG_EXAMPLES", 100))


def check(case, graph, strategy, rng):
    """Gives the source of its listing."""
    text, options, width = case.shape.text(), case.options(), len(case.shape.names)
    listing = graph.source(text, strategy, **options)
    rows = tuples(search(listing))
    if listing.sink.canonical:
        case.check_rows(list({row[width:]: row[:width] for row in rows}.values()))
        return listing
    case.check_rows(rows)
    assert graph.count(text, strategy, **options) == len(rows)

    limit = rng.choice([rng.randint(1, 5), len(rows) // 2 + 1, len(rows) + 1])
    assert graph.count(text, strategy, limit, **options) == min(limit, len(rows))
    some = tuples(search(graph.source(text, strategy, limit=limit, **options)))
    assert len(some) == len(set(some)) >= min(limit, len(rows))
    assert set(some) <= set(case.rows)

    vertex = rng.randrange(len(case.shape.labels))
    by_vertex = graph.source(text, strategy, by=f"v{vertex}", **options)
    if not by_vertex.sink.canonical:
        found, totals = search(by_vertex), Counter()
        for key, count in tuples(found):
            totals[key] += int(count)
        assert {key: found.symmetry.true_count(count) for key, count in totals.items()} == case.counts_by(vertex)
    return listing


@settings(max_examples=EXAMPLES // 2, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 2**48))
@pytest.mark.bounds
def test_rows_and_counts_equal_brute_force(seed):
    rng = random.Random(seed)
    case = Case.random(rng)
    graph = LocalGraph.of_data(case.data, random_settings(rng), batches=rng.choice([1, 1, 2, 4]))
    for strategy in SEARCHES:
        if not graph.built.indexes and (strategy in INDEXED or rng.random() < 0.03):
            graph.with_indexes(rng.randint(1, 3))
        note(strategy)
        check(case, graph, strategy, rng)


@pytest.mark.bounds
def test_windowed_rows_and_counts_equal_brute_force():
    """A slice may hold a few edges, so most windows are over what fits, and ties fall on the cuts."""
    seen = Counter()
    for seed in range(EXAMPLES // 2):
        rng = random.Random(seed)
        case = Case.windowed(rng)
        tuned = replace(random_settings(rng), task_memory=rng.choice([200, 400, 2 << 10, 1 << 20]))
        graph = LocalGraph.of_data(case.data, tuned, batches=rng.choice([1, 1, 3]))
        for strategy in ("sliced", rng.choice(["auto", "auto", "stwig", "replicated"])):
            check(case, graph, strategy, rng)
        search(source := graph.source(case.shape.text(), "sliced", **case.options()))
        details = source.trace.details
        seen.update(rows=len(case.rows) > 1, cut=details.get("slices", 0) > 2, marked="late_fetch" in details)
    assert min(seen.values()) > EXAMPLES // 12, seen


@pytest.mark.parametrize("generate", [Case.random, Case.windowed])
def test_the_executors_take_just_the_shares_that_the_driver_left(generate, monkeypatch):
    rng, budget = random.Random(0), drain.Allowance
    monkeypatch.setattr(
        drain, "Allowance", lambda *given: budget(*given[:3], rng.choice([0, inf]) if given[3:] else inf)
    )
    for case in (generate(rng) for _ in range(EXAMPLES // 4)):
        graph = LocalGraph.of_data(case.data, Settings(partitions=2))
        assert graph.count(case.shape.text(), "auto", **case.options() | {"unique": False}) == len(case.rows)


def test_most_generated_cases_have_rows():
    cases = [Case.random(random.Random(seed)) for seed in range(300)]
    assert sum(bool(case.rows) for case in cases) > 200
    assert sum(bool(case.rows) and len(case.shape.arrows) > 1 for case in cases) > 120
    assert sum(not case.rows for case in cases) > 20


def with_equivalent_vertices(rng, data):
    """A few of its vertices, and copies of them with all their edges."""
    kept = list(data.vertices)[:4]
    copies = dict(enumerate([*kept, *rng.choices(kept, k=2)]))
    edges = [
        {**edge, "src": near, "dst": far}
        for edge in data.edges[:10]
        for near, far in product(copies, repeat=2)
        if (copies[near], copies[far]) == (edge["src"], edge["dst"])
    ]
    vertices = {number: {**data.vertices[id_], "id": number} for number, id_ in copies.items()}
    return Data(vertices, [{**edge, "n": n} for n, edge in enumerate(edges)], data.directed)


def test_counts_that_merge_equivalent_vertices_equal_brute_force(monkeypatch):
    merged, find = [], equivalence.find_equivalence
    monkeypatch.setattr(equivalence, "LEAST_VERTICES", 1)
    monkeypatch.setattr(
        equivalence, "find_equivalence", lambda candidates: merged.append(find(candidates)) or merged[-1]
    )
    for seed in range(EXAMPLES):
        rng = random.Random(seed)
        case = Case.random(rng)
        if case.shape.names[-1][0] == "v":
            seeds = dict.fromkeys(case.seeds, (0, 1, 2))
            case = replace(
                case, data=with_equivalent_vertices(rng, case.data), seeds=seeds, comparisons=[], new_only=False
            )
            graph = LocalGraph.of_data(case.data, replace(random_settings(rng), task_memory=1 << 24))
            if not graph.match(case.shape.text(), **case.options()).canonical:
                assert graph.count(case.shape.text(), "replicated", **case.options()) == len(case.occurrences), seed
    assert sum(found.merged_share > equivalence.PLENTY for found in merged) > EXAMPLES // 20


def mappings(pattern, labels, edges, vertex_labels, mapped=()):
    """Counts by plain backtracking, which reaches larger patterns than the oracle does."""
    if len(mapped) == len(labels):
        return 1
    wanted = [(a, b) for a, b in pattern if max(a, b) == len(mapped)]
    rows = ((*mapped, vertex) for vertex, label in vertex_labels.items() if label == labels[len(mapped)])
    good = (row for row in rows if row[-1] not in mapped and all((row[a], row[b]) in edges for a, b in wanted))
    return sum(mappings(pattern, labels, edges, vertex_labels, row) for row in good)


@pytest.mark.bounds
def test_counts_of_larger_patterns_equal_backtracking(monkeypatch):
    """Hubs, equivalent vertices and long arms, where nogoods are cached and paths are counted by arithmetic."""
    programs, count_rows = [], running.count_rows
    monkeypatch.setattr(running, "count_rows", lambda *given: programs.append(given[0]) or count_rows(*given))
    monkeypatch.setattr(kernel_state, "_MOST_SURVIVOR_LISTS", 4)
    monkeypatch.setattr(halving, "SLOW_WORK", 0)
    found = 0
    for seed in range(EXAMPLES // 2):
        rng = random.Random(seed)
        monkeypatch.setattr(halving, "least_work", lambda searches, _, rng=rng: rng.randrange(len(searches)))
        alphabet, directed, size = rng.choice(["A", "A", "AAB"]), rng.random() < 0.3, rng.randint(6, 8)
        vertex_labels = {vertex: rng.choice(alphabet) for vertex in range(14)}
        pairs = [(rng.randrange(3), rng.randrange(14)) for _ in range(16)]
        pairs += [(rng.randrange(9), rng.randrange(11)) for _ in range(8 + 14 * directed)]
        edges = {*pairs, *(() if directed else ((b, a) for a, b in pairs))}
        pattern = [(rng.choice([at - 1, at - 1, rng.randrange(at)]), at) for at in range(1, size)]
        pattern += [tuple(rng.sample(range(size - rng.choice([0, 2, 3])), 2)) for _ in range(rng.randint(1, 3))]
        labels = [rng.choice(alphabet) for _ in range(size)]
        text = ", ".join(f"(v{a}:{labels[a]})-->(v{b}:{labels[b]})" for a, b in pattern)
        graph = LocalGraph.of_pairs(pairs, vertex_labels, directed=directed)
        expected = mappings(pattern, labels, edges, vertex_labels)
        assert [graph.count(text, way) for way in ("replicated", "stwig")] == [expected] * 2, seed
        limit = rng.choice([1, expected // 2 + 1, expected + 1])
        assert graph.count(text, "replicated", limit) == min(limit, expected), seed
        found += expected > 0
    assert found > EXAMPLES // 5
    assert sum(p.PENDANT in program.steps[:, p.SHORTCUT] for program in programs) > EXAMPLES // 10
    assert sum(program.steps[:, p.NOGOOD_CACHE].max() >= 0 for program in programs) > EXAMPLES // 10
    assert sum(len(program.class_ends) > 0 for program in programs) > EXAMPLES // 40
