"""Without an optional rule, Spark does that part of the work above the search. The rows must be the same."""

import os
import random
from collections import Counter
from itertools import count

import pytest

from stwig_spark import Graph
from stwig_spark.planner import rules
from tests.support.cases import Case
from tests.support.graphs import data_tables, rows, table

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
ALL = rules.RULES
# The others touch only whole queries, which `test_queries_against_brute_force.py` runs without them.
OF_QUERIES = (rules.prove_apart, rules.prune_variables, rules.push_groups, rules.push_having, rules.choose_any_path)
OF_QUERIES += (rules.absorb_optional, rules.anchor_groups, rules.choose_shortest_path, rules.keep_best)
OPTIONAL = [rule for rule in ALL if rule not in (*rules.REQUIRED, *OF_QUERIES)]
SAMPLES = 2 * int(os.environ.get("STWIG_SPARK_EXAMPLES", 2))


def without(monkeypatch, *off):
    monkeypatch.setattr(rules, "RULES", tuple(rule for rule in ALL if rule not in off))


def telling_case(sample):
    """One with conditions and several rows. Every other one also has a symmetry to break."""
    for attempt in count():
        case = Case.random(random.Random(f"{sample} {attempt}"))
        if case.where() and len(case.occurrences) > 2 and (len(case.rows) > len(case.occurrences)) == (sample % 2 == 0):
            return case


@pytest.mark.parametrize(
    "sample", [pytest.param(at, marks=pytest.mark.thorough if at % 3 else ()) for at in range(SAMPLES)]
)
@pytest.mark.slow
def test_generated_cases_equal_brute_force(spark, sample, monkeypatch):
    case = telling_case(sample)
    text, options = case.shape.text(), case.options()
    columns = case.shape.columns
    with Graph(*data_tables(spark, case.data), directed=case.data.directed) as graph:
        for off in [*([rule] for rule in OPTIONAL), OPTIONAL]:
            without(monkeypatch, *off)
            case.check_rows([tuple(row) for row in graph.match(text, **options).select(*columns).collect()])
            assert graph.count(text, limit=2, **options) == 2
            if sample % 4 < 2:
                assert dict(graph.count_by(text, "v0", **options).collect()) == case.counts_by(0)
            else:
                assert graph.count(text, **options) == len(case.occurrences)
        # `auto` searched so small a graph on the driver. With all the rules still off, the executors do it.
        found = graph.match(text, strategy=("stwig", "psgl", "replicated")[sample % 3], **options)
        case.check_rows([tuple(row) for row in found.select(*columns).collect()])


def test_lengths_and_motifs_with_no_optional_rule(spark, monkeypatch):
    pairs = [(1, 2, 5), (2, 3, 6), (3, 1, 7), (1, 2, 8), (3, 4, 1)]
    lengths = {"pattern": "(a)-[p*1..2]->(b)", "where": "a.id < b.id AND p[0].w > 5"}

    def answers(graph):
        found = graph.find("(a)-[e]->(b); !(b)-[]->(a); (b)-[]->(c)")
        counts = graph.count(**lengths), graph.count("(a)-[*1..2]->(b)", limit=7)
        return rows(graph.match(**lengths)), rows(graph.count_by(name="b", **lengths)), counts, Counter(rows(found))

    with Graph(None, table(spark, pairs, "src long, dst long, w int")) as graph:
        expected = answers(graph)
        without(monkeypatch, *OPTIONAL)
        assert answers(graph) == expected
    assert expected[1:3] == ([(2, 1), (3, 2), (4, 1)], (4, 7))
