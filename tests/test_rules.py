"""Each rewrite by itself, with no Spark session. `test_rules_switched_off.py` compares the rows."""

import dataclasses
import doctest
import importlib
from itertools import combinations
from pathlib import Path

import pytest

from stwig_spark.language.motif import parse_motif
from stwig_spark.planner import bind, rules
from stwig_spark.planner.filters import filters_of
from stwig_spark.planner.lowering import query_of
from stwig_spark.planner.nodes import SUM_OF_COUNTS, Aggregate, Distinct, Filter, Limit, Match, Project, Union
from stwig_spark.planner.physical.query import KEY, SERIAL
from stwig_spark.planner.rules import (
    break_symmetry,
    expand_lengths,
    optimise,
    prune_columns,
    push_aggregates,
    push_limit,
    push_predicates,
    split_new_edges,
)
from stwig_spark.planner.traversal import matches, rewrite, walk
from tests.support.plans import DAY, N, W, bound, queried

pytestmark = pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
TRIANGLE, PATH = "(a)--(b)--(c)--(a)", "(a)-[s]->(b)-[t]->(c)"
FOR_SPARK = "a.w * b.w > c.w"


def kinds(plan):
    return [type(node) for node in walk(plan)]


def only_match(plan):
    (match,) = matches(plan)
    return match


def texts(predicates):
    return [predicate.conjunct.text for predicate in predicates]


def test_every_rule_is_listed_and_has_an_example():
    files = {path.stem for path in Path(rules.__file__).parent.glob("[a-z]*.py")}
    assert files == {rule.__name__ for rule in rules.RULES}
    assert all(
        doctest.DocTestFinder().find(rule, module=importlib.import_module(rule.__module__))[0].examples
        for rule in rules.RULES
    )


@pytest.mark.parametrize("rule", rules.RULES, ids=lambda rule: rule.__name__)
@pytest.mark.parametrize("action", ["match", "count"])
def test_a_rule_depends_on_its_input_alone_and_leaves_that_as_it_was(rule, action):
    plan = bound("(a)-[*1..2]-(b)--(c)", action, where="a.w > 1", unique=True, limit=4, new_edges="day = 1")
    for earlier in rules.RULES[: rules.RULES.index(rule)]:
        plan = earlier(plan)
    before = repr(plan)
    assert (rule(plan), repr(plan)) == (rule(plan), before)


def test_lengths_expand_below_a_limit_and_a_count_but_above_the_rest():
    plan = expand_lengths(bound("(a)-[p*1..2]->(b)-[*2..3]->(c)", "count", where="size(p) > 0", unique=True, limit=9))
    assert kinds(plan) == [Aggregate, Limit, Union, *[Project, Distinct, Filter, Match] * 4]
    assert [len(match.pattern.edges) for match in matches(plan)] == [3, 4, 4, 5]
    assert [len(match.variables["p"].elements) for match in matches(plan)] == [1, 1, 2, 2]
    assert all(match.variables["p"].is_path for match in matches(plan))


def test_expanding_leaves_a_fixed_pattern_and_a_motif_s_union_alone():
    fixed = bound(PATH, where="a.w > 1")
    motif = bind.find(parse_motif("(a)-[]-(b); !(b)-[]->(a)"), only_match(fixed).catalog)
    assert (expand_lengths(fixed), expand_lengths(motif)) == (fixed, motif)


def test_only_positive_edges_get_a_delta_query_and_one_written_twice_gets_one():
    match = only_match(split_new_edges(bound("(a)-->(b), (a)-->(b)-[t]->(c), !(c)-->(a)", new_edges="day = 1")))
    assert [delta.new for delta in match.deltas] == [0, 1, 2]
    first, second = query_of(match, dict.fromkeys(filters_of(match), 0)).delta_queries()
    assert [(edge.negated, edge.delta_only) for edge in first.edges] == [(False, True), (False, False), (True, False)]
    assert [(edge.ends, edge.negated) for edge in second.edges if edge.delta_only] == [((1, 2), False), ((0, 1), True)]
    assert only_match(split_new_edges(bound(PATH))).deltas == ()


@pytest.mark.parametrize(
    ("where", "place"),
    [
        ("A.w % 2 = 0 OR a.id > 3", "filter"),
        ("s.w + 1 <= t.w", "comparison"),
        ("a.id <> c.id", "comparison"),
        (FOR_SPARK, "Spark"),
        ("s.n + 1 < t.n", "Spark"),  # no range is known, so the sum could overflow
        ("a.w > rand()", "Spark"),
        ("1 = 1", "Spark"),
    ],
)
def test_a_predicate_is_pushed_only_where_that_is_exact(where, place):
    plan = push_predicates(bound(PATH, where=where))
    pushed = [("comparison" if predicate.comparisons else "filter") for predicate in only_match(plan).predicates]
    assert (pushed or ["Spark"], Filter in kinds(plan)) == ([place], place == "Spark")


def test_a_predicate_on_a_path_or_one_that_has_failed_stays_above():
    assert Filter in kinds(push_predicates(expand_lengths(bound("(a)-[p*1]->(b)", where="p.w IS NULL"))))
    plan = bound(PATH, where="1 / a.w > 0 AND b.w > 0")
    first, second = plan.child.predicates
    failed = dataclasses.replace(plan.child, predicates=(dataclasses.replace(first, can_fail=True), second))
    plan = push_predicates(rewrite(plan, lambda node: failed if isinstance(node, Filter) else node))
    assert (texts(plan.child.predicates), texts(only_match(plan).predicates)) == (["1 / a.w > 0"], ["b.w > 0"])


@pytest.mark.parametrize(
    ("where", "repeats"),
    [
        (None, 1),
        ("a.w > 1 AND b.w > 1 AND c.w > 1", 1),
        ("a.w > 1", 3),
        ("a.w = b.w", 3),
        ("a.w < b.w", 6),
        (FOR_SPARK, 6),
    ],
)
def test_a_distinct_stays_for_the_symmetries_that_the_conditions_do_not_keep(where, repeats):
    plan = break_symmetry(push_predicates(bound(TRIANGLE, where=where, unique=True)))
    assert [node.most_repeats for node in walk(plan) if isinstance(node, Distinct)] == [repeats] * (repeats > 1)
    assert (only_match(plan).unique, only_match(plan).canonical) == (True, repeats > 1)


def test_no_symmetry_moves_the_vertex_that_rows_are_counted_by():
    plan = break_symmetry(push_predicates(bound(TRIANGLE, by="a", where="a.w > 1", unique=True)))
    assert Distinct not in kinds(plan)


def test_a_count_goes_into_each_branch_that_spark_need_not_see():
    def pushed(*arguments, **options):
        return push_aggregates(break_symmetry(push_predicates(expand_lengths(bound(*arguments, **options)))))

    plain = pushed(PATH, "count", limit=10**12)
    assert (kinds(plain), plain.counts, plain.limit) == ([Match], True, 10**12)
    assert kinds(pushed(PATH, "count", where=FOR_SPARK, limit=3)) == [Aggregate, Limit, Project, Filter, Match]
    # The condition costs the path of three vertices its symmetry. The longer one has none, by its labels.
    mixed = pushed("(a:X)-[*1..2]-(b:Y)--(c:X)", "count", where="a.w > 1", unique=True)
    assert (mixed.measures, [match.counts for match in matches(mixed)]) == ((SUM_OF_COUNTS,), [False, True])
    assert pushed(PATH, by="b").key.name == "b"
    assert kinds(pushed(PATH, by="b", limit=3)) == [Aggregate, Limit, Project, Match]


def test_a_few_occurrences_of_a_very_symmetric_pattern_are_listed():
    clique = ", ".join(f"(v{a})--(v{b})" for a, b in combinations(range(21), 2))
    counts = [only_match(optimise(bound(clique, "count", unique=True, limit=n))).counts for n in (5, 10**12, None)]
    assert counts == [False, True, True]


def test_a_limit_passes_a_union_and_a_known_distinct_but_no_filter():
    assert [match.limit for match in matches(push_limit(expand_lengths(bound("(a)-[*1..2]->(b)", limit=7))))] == [7, 7]
    assert only_match(push_limit(bound(PATH, where=FOR_SPARK, limit=7))).limit is None
    assert only_match(push_limit(bound(TRIANGLE, unique=True, limit=7))).limit is None
    assert only_match(optimise(bound(TRIANGLE, unique=True, where="a.w > 1", limit=7))).limit == 21
    plan = optimise(bound(TRIANGLE, unique=True, where=FOR_SPARK, limit=7))
    assert ([node.rows for node in walk(plan) if isinstance(node, Limit)], only_match(plan).limit) == ([7, 42], None)


def test_only_the_columns_that_are_read_are_emitted():
    def emitted(*arguments, **options):
        return [
            (output.element, output.column, output.name)
            for output in only_match(optimise(bound(*arguments, **options))).outputs
        ]

    assert emitted("(a)-->()-->(b)", where="a.w > 1") == [(0, KEY, "a"), (2, KEY, "b")]
    # An edge's ends are its vertices' ids.
    assert [output[:2] for output in emitted("()-[t]->()")] == [(0, KEY), (2, W), (2, N), (2, DAY), (1, KEY)]
    assert {output[:2] for output in emitted(PATH, "count", where=FOR_SPARK)} == {(0, W), (1, W), (2, W)}
    assert emitted("()-->()") == [(0, KEY, "_stwig_0")]
    assert [output[2] for output in emitted("(a)-->(A)-->(`b c`)")] == ["_stwig_0", "A", "_stwig_2"]


def test_a_motif_keeps_what_tells_its_later_edges_apart():
    motif = bind.find(parse_motif("(a); (b); !(b)-[]->(a); (a)-[]->(b)"), only_match(bound(PATH)).catalog)
    assert (2, SERIAL) in [(output.element, output.column) for output in only_match(prune_columns(motif)).outputs]


@pytest.mark.parametrize(
    ("more", "is_simple", "named"),
    [
        ("RETURN count(*)", True, 0),
        ("RETURN count(*)", False, 3),
        ("RETURN t.w", True, 3),
        ("AND t.w > 1 RETURN count(*)", True, 3),
        ("AND t.w * a.w > b.w RETURN count(*)", True, 3),
    ],
)
def test_edges_lose_their_names_only_if_none_is_read_or_parallel(more, is_simple, named):
    text = f"MATCH (a)-[t]->(b)-->(c)-->(a) WHERE a <> b AND b <> c AND c <> a {more}"
    (match,) = matches(optimise(queried(text, is_simple)))
    assert sum(edge.name is not None for edge in match.pattern.edges) == named
