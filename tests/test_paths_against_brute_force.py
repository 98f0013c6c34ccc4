"""The path search against the oracle and NetworkX, on the `driver` runtime, by each of its ways."""

import os
import random
from collections import Counter
from dataclasses import replace

import pytest

from stwig_spark.engine.matching import run_query
from stwig_spark.physical.legs import PATH_STRATEGIES
from tests.support.cases import random_settings
from tests.support.local import LocalGraph, tuples
from tests.support.path_cases import PathCase

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
EXAMPLES = int(os.environ.get("STWIG_EXAMPLES", 200))


def check(case, graph, strategy, rng):
    """Gives the trace of its listing."""
    text, options = case.text, case.options()
    match, listing = graph.match(text, **options), graph.context(text, **options)
    names = sorted(match.variables, key=lambda name: match.variables[name].elements)
    rows = tuples(run_query(listing, strategy))
    if match.canonical:
        case.check_rows(names, list({tuple(row[-1]): row[:-1] for row in rows}.values()))
        return listing.trace
    case.check_rows(names, rows)
    total = graph.count(text, strategy, **options)
    assert total == (case.count if case.is_decided else len(rows))
    limit = rng.choice([1, total // 2 + 1, total + 1])
    assert graph.count(text, strategy, limit, **options) == min(limit, total)
    assert min(limit, total) <= len(tuples(run_query(graph.context(text, limit=limit, **options), strategy))) <= total
    vertex = rng.choice([0, case.shape.links[-1].right])
    by_vertex, totals = graph.context(text, by=f"v{vertex}", **options), Counter()
    if case.is_decided and by_vertex.sink.canonical is None:
        for key, count in tuples(run_query(by_vertex, strategy)):
            totals[key] += int(count)
        assert totals == case.counts_by(vertex)
    return listing.trace


@pytest.mark.parametrize("selects", [False, True])
def test_rows_and_counts_equal_brute_force(selects):
    seen = Counter()
    for seed in range(int(os.environ.get("FROM", 0)), EXAMPLES):
        rng = random.Random(seed)
        case = PathCase.random(rng, selects)
        settings = replace(random_settings(rng), task_memory=rng.choice([200, 2 << 10, 64 << 20, 64 << 20]))
        graph = LocalGraph.of_data(case.data, settings, batches=rng.choice([1, 1, 3]))
        if not graph.is_one_path_search(case.text, **case.options()):
            continue
        for strategy in ("auto", rng.choice(PATH_STRATEGIES[1:])):
            try:
                trace = check(case, graph, strategy, rng)
            except Exception as error:
                raise AssertionError(f"seed {seed}, {strategy}: {case.text} {case.options()}") from error
            seen.update([trace.choice.strategy, case.mode, *trace.details] * bool(case.matches))
        seen.update(rows=bool(case.matches), long=any(match.length > 2 for match in case.matches))
    print(seen)
    assert seen["rows"] > EXAMPLES // 3
    assert seen["long"] > EXAMPLES // 8
