"""The sink that groups, on the `driver` runtime: every strategy, tiny batches and budgets, and runs that break."""

import os
import random
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa
import pytest

from stwig_spark import StwigError
from stwig_spark.planner.nodes import Filter
from stwig_spark.planner.outputs import outputs_of
from stwig_spark.planner.physical.reductions import Numbering
from stwig_spark.planner.route import INDEXED
from stwig_spark.planner.traversal import matches, walk
from stwig_spark.search.walking import Slide
from stwig_spark.settings import Settings
from stwig_spark.tuning import Tuning
from tests.support import query_cases
from tests.support.cases import FIGURES, random_settings
from tests.support.local import SEARCHES, LocalGraph, partial_rows, plan_of
from tests.support.query_cases import AGGREGATES, Hop, query_data

EXAMPLES = int(os.environ.get("STWIG_EXAMPLES", 100))


def grouped_case(rng, data):
    """A query whose keys are `id` or `n`, its aggregate, and the groups that pass."""
    pairs = rng.choice([[(0, 1)], [(1, 0), (2, 0)], [(0, 1), (1, 2)], [(0, 1), (1, 0)], *FIGURES[:2], *FIGURES[4:7]])
    hops = [
        Hop(f"v{a}", f"e{at}", f"v{b}", rng.random() < 0.5, rng.choice([None, None, "X"]))
        for at, (a, b) in enumerate(pairs)
    ]
    names = sorted({name for hop in hops for name in hop[:3]})
    keys, argument = rng.sample(names, rng.randint(1, 2)), rng.choice(names)
    function = rng.choice(
        ["rows", "sum", "min", "max", "count", *["distinct"] * 3 * (argument[0] == "v" and argument not in keys)]
    )
    least, later = rng.randint(1, 3) * (function in ("rows", "count", "distinct")), hops[1:] * (rng.random() < 0.4)
    pattern = ", ".join(
        f"({hop.near})-[{hop.name}{':X' if hop.label else ''}]-{'>' if hop.directed else ''}({hop.far})" for hop in hops
    )
    where = " AND ".join(f"e0.w <= {hop.name}.w <= e0.w + 2" for hop in later)
    call = {"rows": "count(*)", "distinct": f"count(DISTINCT {argument})"}.get(function, f"{function}({argument}.w)")
    columns = [f"{name}.{'id' if name[0] == 'v' else 'n'}" for name in keys]
    text = f"MATCH {pattern} {where and 'WHERE '}{where} WITH {', '.join(keys)}, {call} AS x "
    text += f"WHERE x >= {least} " * bool(least)
    groups = {}
    for row in query_cases.matches(data, hops, {}, {}):
        times = [row[hop.name]["w"] for hop in (hops[0], *later)]
        if not later or (None not in times and times[0] == min(times) >= max(times) - 2):
            value = 1 if function == "rows" else row[argument]["id" if function == "distinct" else "w"]
            groups.setdefault(tuple(row[name][column[3:]] for name, column in zip(keys, columns)), []).append(value)
    reduce = AGGREGATES.get(function, len if function == "rows" else lambda values: len(set(values)))
    totals = {key: reduce([value for value in values if value is not None]) for key, values in groups.items()}
    expected = {key: total for key, total in totals.items() if not least or total >= least}
    return text + f"RETURN {', '.join(columns)}, x", keys, function, least, expected


def merged(match, rows, keys, function):
    """As Spark would merge them."""
    sink_keys = {(output.element, output.column): output.name for output in outputs_of(match)}
    elements = [match.variables[name].elements[0] for name in keys]
    columns = [sink_keys.get((at, 0 if match.is_vertex(at) else 2)) or sink_keys[at, -1] for at in elements]
    name, groups = match.grouping.totals[0].name if match.grouping.totals else match.grouping.weight, {}
    for row in rows:
        groups.setdefault(tuple(row[column] for column in columns), []).append(row)
    present = {key: [row[name] for row in group if row[name] is not None] for key, group in groups.items()}
    if function == "distinct":
        return {
            key: len(set(present[key])) + sum(row[f"{name}_settled"] for row in group) for key, group in groups.items()
        }
    return {
        key: AGGREGATES[function if function in ("min", "max") else "sum"](values) for key, values in present.items()
    }


@pytest.mark.bounds
def test_groups_equal_brute_force():
    seen = Counter()
    for seed in range(EXAMPLES // 2):
        rng = random.Random(seed)
        data, settings = query_data(rng), random_settings(rng)
        data = replace(data, edges=data.edges[:14])
        settings = replace(settings, task_memory=rng.choice([settings.task_memory, 4 << 10, 16 << 10]))
        graph = LocalGraph.of_data(data, settings, batches=rng.choice([1, 1, 3]))
        text, keys, function, least, expected = grouped_case(rng, data)
        plan = plan_of(graph, text)
        (match,) = matches(plan)
        if not match.grouping or any(isinstance(node, Filter) and node.child is match for node in walk(plan)):
            continue
        for strategy in ("auto", "sliced" if match.window else "replicated", rng.choice(list(SEARCHES))):
            rows = partial_rows(graph.with_indexes() if strategy in INDEXED else graph, match, strategy)
            found = merged(match, rows, keys, function)
            assert {key: total for key, total in found.items() if not least or total >= least} == expected, (
                seed,
                strategy,
                text,
            )
            seen.update(
                rows=bool(expected), windows=bool(match.window and expected), injective=match.mode == "injective"
            )
            seen.update(
                settled=any(row.get(f"{total.name}_settled") for row in rows for total in match.grouping.totals)
            )
    assert min(seen.values()) >= EXAMPLES // 50 and len(seen) == 4, seen


@pytest.fixture(scope="module")
def hub():
    """With 100,000 edges in and as many out, and a weight of 2 on each."""
    leaves = np.arange(1, 200_001)
    pairs = np.stack([np.where(leaves % 2, leaves, 0), np.where(leaves % 2, 0, leaves)], axis=1)
    return LocalGraph.of_pairs(pairs, settings=Settings(partitions=2), directed=True, weights=np.full(len(leaves), 2))


def test_independent_parts_multiply_and_make_no_row_for_each_match(hub):
    plan = plan_of(hub, "MATCH (a)-[s]->(h)-[t]->(b) RETURN h.id, sum(s.w), sum(t.w), count(*)")
    totals = [list(row.values())[1:] for match in matches(plan) for row in partial_rows(hub, match)]
    assert totals == [[10**10, 2 * 10**10]] * 2


def test_distinct_stops_at_the_first_witness(hub):
    star = "MATCH (h)-->(a), (h)-->(b), (h)-->(c), (h)-->(d), (h)<--(e) WHERE a.id < b.id < c.id < d.id"
    (match,) = matches(plan_of(hub, f"{star} RETURN DISTINCT h.id"))
    assert {next(iter(row.values())) for row in partial_rows(hub, match)} == {0}


def test_too_many_rows_in_a_group_are_refused(hub):
    (match,) = matches(plan_of(hub, "MATCH (h)-[t]->(a), (h)-->(b), (h)-->(c), (h)-->(d), (h)-->(e) RETURN sum(t.w)"))
    with pytest.raises(StwigError, match="over 2\\^61 rows"):
        partial_rows(hub, match)


@pytest.mark.parametrize(("strategy", "seconds"), [("auto", 60), ("auto", -1), ("replicated", 60)])
def test_groups_that_are_too_small_never_leave_the_search(strategy, seconds):
    pairs = [*product(range(3), range(10, 14)), *product(range(3, 9), [10])]
    graph = LocalGraph.of_pairs(pairs, settings=Settings(partitions=2, tuning=Tuning(driver_seconds=seconds)))
    text = "MATCH (a)--(m)--(b) WHERE a.id < b.id WITH a, b, count(DISTINCT m) AS n WHERE n >= 4 RETURN n"
    assert len(partial_rows(graph, *matches(plan_of(graph, text)), strategy)) == 3


def test_groups_past_the_budget_come_in_several_parts():
    pairs, text = list(product(range(60), range(60, 120))), "MATCH (a)-->(m)<--(b) RETURN a.id, b.id, sum(m.id)"
    sizes = {}
    for memory in (64 << 10, 64 << 20):
        graph = LocalGraph.of_pairs(pairs, settings=Settings(partitions=2, task_memory=memory), directed=True)
        rows = partial_rows(graph, *matches(plan_of(graph, text)), "stwig")
        assert sum(row["sum_part"] for row in rows) == 60 * 59 * sum(range(60, 120))
        sizes[memory] = len(rows)
    assert sizes[64 << 20] <= 2 * 60 * 59 < sizes[64 << 10]


def test_sums_are_exact_past_64_bits_and_nan_is_the_greatest():
    groups, weights = Numbering.of([np.array([1, 1, 2])], 3), np.array([2**60, 1, 5])
    assert groups.total(pa.array([2**62, 1, None]), weights).to_pylist() == [2**122 + 1, None]
    wide = pa.array(
        [Decimal("0.000000000000000001"), Decimal("12345678901234567890.5"), Decimal(1)], pa.decimal128(38, 18)
    )
    assert groups.total(wide, np.array([3, 1, 5])).to_pylist() == [
        Decimal("12345678901234567890.500000000000000003"),
        5,
    ]
    extreme = partial(groups.extreme, pa.array([1.0, float("nan"), None]))
    assert (str(extreme(True).to_pylist()), extreme(False).to_pylist()) == ("[nan, None]", [1.0, None])


@pytest.mark.bounds
def test_a_sliding_window_equals_brute_force(monkeypatch):
    slides, real = [], Slide.tallies
    monkeypatch.setattr(Slide, "tallies", lambda *arguments: slides.append(seed) or real(*arguments))
    for seed in range(EXAMPLES // 4):
        rng = random.Random(seed)
        data, before, after = query_data(rng), rng.choice([0, 0, 0, 1, -1]), rng.randint(1, 3)
        graph = LocalGraph.of_data(data, replace(random_settings(rng), task_memory=rng.choice([2 << 10, 1 << 20])))
        hops = [
            Hop(ends[0], name, ends[1], rng.random() < 0.7, None)
            for name, ends in (("s", rng.choice(["bx", "xb"])), ("t", rng.choice(["ba", "ab"])))
        ]
        clauses = " ".join(f"MATCH ({hop.near})-[{hop.name}]-{'>' * hop.directed}({hop.far})" for hop in hops)
        text = f"""{clauses} WHERE s.w - {before} <= t.w <= s.w + {after}
                   WITH b, s, count(DISTINCT a) AS n WHERE n >= 2 RETURN b.id, s.n, n"""
        expected = {}
        for one in query_cases.matches(data, hops[:1], {}, {}):
            for row in query_cases.matches(data, hops[1:], {}, {}):
                times = one["s"]["w"], row["t"]["w"]
                if row["b"] == one["b"] and None not in times and -before <= times[1] - times[0] <= after:
                    expected.setdefault((one["b"]["id"], one["s"]["n"]), set()).add(row["a"]["id"])
        (match,) = matches(plan_of(graph, text))
        for strategy in ("auto", "sliced"):
            found = merged(match, partial_rows(graph, match, strategy), ["b", "s"], "distinct")
            assert {key: total for key, total in found.items() if total >= 2} == {
                key: len(values) for key, values in expected.items() if len(values) >= 2
            }, (seed, text)
    assert len(set(slides)) >= EXAMPLES // 10


def test_a_walk_passes_over_starts_with_too_few_edges_and_loses_no_group():
    seen = Counter()
    for seed in range(EXAMPLES // 4):
        rng = random.Random(seed)
        data, least = query_data(rng), rng.randint(2, 3)
        data, settings = replace(data, edges=data.edges[:20]), random_settings(rng)
        graph = LocalGraph.of_data(data, replace(settings, tuning=replace(settings.tuning, shared_vertex_edges=0)))
        hops = [Hop(ends[0], name, ends[1], rng.random() < 0.6, None) for name, ends in zip("fst", ("ax", "am", "mb"))]
        clauses = " ".join(f"MATCH ({hop.near})-[{hop.name}]-{'>' * hop.directed}({hop.far})" for hop in hops)
        text = f"""{clauses} WHERE f.w <= s.w AND s.w <= t.w <= f.w + 3
                   WITH a, f, b, count(DISTINCT m) AS n WHERE n >= {least} RETURN a.id, f.n, b.id, n"""
        mules = {}
        for f, s, t in product(*(list(query_cases.matches(data, [hop], {}, {})) for hop in hops)):
            times = f["f"]["w"], s["s"]["w"], t["t"]["w"]
            is_chain = f["a"] == s["a"] and s["m"] == t["m"] and None not in times
            if is_chain and times[0] <= times[1] <= times[2] <= times[0] + 3:
                mules.setdefault((f["a"]["id"], f["f"]["n"], t["b"]["id"]), set()).add(s["m"]["id"])
        expected = {key: len(mule) for key, mule in mules.items() if len(mule) >= least}
        (match,) = matches(plan_of(graph, text))
        for strategy in ("auto", "sliced"):
            found = merged(match, partial_rows(graph, match, strategy), ["a", "f", "b"], "distinct")
            assert {key: total for key, total in found.items() if total >= least} == expected, (seed, text)
        seen.update(rows=bool(expected))
    assert seen["rows"] >= EXAMPLES // 20, seen
