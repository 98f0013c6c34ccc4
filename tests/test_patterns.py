"""The pattern language, its files, its symmetries and its limits. No Spark."""

import time
from itertools import combinations
from math import factorial

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stwig_spark import Pattern, PatternError
from stwig_spark.language.expr import split_condition
from stwig_spark.language.motif import parse_motif
from stwig_spark.language.query_grammar import parse_query
from stwig_spark.language.symmetry import Shape, chain_order, full_chain
from stwig_spark.language.tokens import SHORT_ARROW
from stwig_spark.planner.rules import optimise
from tests.support.plans import bound


@pytest.mark.parametrize(
    "text",
    [
        "(a:Account)-[t:PAID]->(b:Account|Shop)<--(c), (a)--(c); !(b)-->(a)",
        "(`two words`:`a``b`|7)-[]->()-[:X|Y*1..3]-(b), (c)",
        "(a {country: 'N\\'L', n: -1.5, ok: true, day: DATE '2026-12-21'})<-[p*2]-(b), !(a)-[:X {k: 1e3}]->(:Y)",
        "ALL SHORTEST (a WHERE a.x IN (1, ')'))<-[t:X WHERE prev(t).ts[0] < t.ts -- ]\n]-{2,}(b)--*()",
        "(a) ((x:A)-[t]->(y WHERE y.w > 1)<--() WHERE first(t).w = t.w){,4} ((z)--())+ -[e*0..]->(b)",
        "(any)-[prev]->(first)-[where*2]->(shortest WHERE shortest.where > 1)",
    ],
)
def test_a_pattern_s_text_parses_back(text):
    assert Pattern.parse(str(Pattern.parse(text))) == Pattern.parse(text)


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("SHORTEST 1 (a)-->+(b)", "ANY SHORTEST (a)-[*]->(b)"),
        ("(a)<-->(b)", "(a)--(b)"),
        ("(a)-[:A&B|C]->(b:7up)", "(a)-[:C|B&A]->(b:`7up`)"),
    ],
)
def test_a_pattern_and_a_query_have_one_grammar(text, same):
    assert Pattern.parse(text) == Pattern.parse(same)
    assert parse_query(f"MATCH {text} RETURN a") == parse_query(f"MATCH {same} RETURN a")


def test_a_syntax_error_has_the_line_a_caret_and_what_was_expected():
    with pytest.raises(PatternError) as caught:
        Pattern.parse("(a)-->(b),\n(b)->(c)")
    assert str(caught.value) == f"line 2, column 4: {SHORT_ARROW}\n  (b)->(c)\n     ^"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "expected"),
        ("(a)-[a]->(b)", "both a vertex and an edge"),
        ("(a)-[e]->(b)-[e]->(c)", "names two edges"),
        ("(a)-[*2]->+(b)", "has a length already"),
        ("(a)(b)", "an edge or ','"),
        ("((x)){1,2}", "needs an edge"),
        ("((x)-->{1,2}(y)){1,2}", "cannot be inside a repeated group"),
        ("(x)((x)-->(y))+", "'x' repeats in a group"),
        ("((x)-->(y))+, (y)", "'y' repeats in a group"),
        ("(a)-[t WHERE prev(a).w > 1]->+(b)", "a name that repeats here"),
        ("(a)-[WHERE a.w > 1]->+(b)", "needs a name for the step"),
        ("(a), (b), !(a)-[t WHERE t.w > 1]->(b)", "cannot have a WHERE"),
        ("ANY (a)-->+(b), (c)", "the whole pattern"),
        ("(a), (b), !(a)-[*2]->(b)", "cannot have a length"),
        ("!(a)-->(b)", "needs a vertex outside its negations"),
        ("(a {d: DATE '21/12/2026'})", "ISO form"),
    ],
)
def test_a_wrong_pattern_names_its_cause(text, cause):
    with pytest.raises(PatternError, match=cause):
        Pattern.parse(text)


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        ("(a)-[t WHERE ", "prev(t).w < t.w]->(b)", "only in the WHERE of a repeated edge"),
        ("(a)-[t]->+(b WHERE b.w > ", "first(t).w)", "only in the WHERE of a repeated edge"),
        ("(a)-->", "{3,2}(b)", "the lower bound 3 is above the upper bound 2"),
        ("(a)-[t", "*3..2]->(b)", "the lower bound 3 is above the upper bound 2"),
        ("(a) ((x)", "-->{0,1}(y))+ (b)", "cannot be inside a repeated group"),
        ("(a) ", "((x))* (b)", "needs an edge"),
        ("(a)-->{1,2}(b)-[t", "*2..]->(c)", "unbounded walk"),
    ],
)
def test_a_wrong_path_has_a_caret_at_its_cause(before, after, cause):
    with pytest.raises(PatternError, match=cause) as caught:
        bound(before + after, mode="homomorphic")
    assert str(caught.value).endswith(f"\n  {before}{after}\n  {' ' * len(before)}^")


@pytest.mark.parametrize(
    ("parse", "text", "limit"),
    [
        (Pattern.parse, "(a)" + " " * 200_000, "100,000 characters"),
        (Pattern.parse, "()--" * 20_000 + "()", "128 vertices"),
        (Pattern.parse, "(a)--" * 3_000 + "(a)", "2,500 edges"),
        (lambda text: optimise(bound(text)), "(a)-->+" * 31 + "(a)", "30 edges"),
        (lambda text: optimise(bound(text)), "()-->*" * 9 + "()", "8 paths that can be empty"),
        (parse_motif, ";".join(f"(a)-[]-(b{n})" for n in range(40)), "256 branches"),
        (lambda text: split_condition("where", text), "(" * 9_000 + "true" + ")" * 9_000, "nested 32 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_past_a_limit_the_refusal_is_clear_and_needs_little_work(parse, text, limit):
    started = time.process_time()
    with pytest.raises(PatternError, match=limit):
        parse(text)
    assert time.process_time() - started < 10


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_pattern_files_in_any_encoding(tmp_path, encoding):
    (tmp_path / "p.txt").write_bytes("# cafés\r\n(a:Café)\r\n  -->(b)\r\n".encode(encoding))
    assert Pattern.read(tmp_path / "p.txt") == Pattern.parse("(a:Café)-->(b)")


def test_a_graph_file_keeps_its_edge_labels(tmp_path):
    (tmp_path / "q.graph").write_text("t 3 2\nv 0 4 1\nv 1 5 2\nv 2 4 1\ne 0 1 9\ne 1 2\n")
    assert str(Pattern.read(tmp_path / "q.graph")) == "(v0:4)-[:9]-(v1:5)-[:0]-(v2:4)"
    (tmp_path / "q.graph").write_text("t 1 1\nv 0 4\ne 0 1\n")
    with pytest.raises(PatternError, match=r"q\.graph: line 3"):
        Pattern.read(tmp_path / "q.graph")


def test_from_networkx():
    graph = networkx.DiGraph([("a", "b", {"kind": "X"})])
    graph.nodes["a"]["kind"] = 7
    assert Pattern.from_networkx(graph, label="kind") == Pattern.parse("(a:7)-[:X]->(b)")
    assert Pattern.from_networkx(networkx.path_graph("ab")) == Pattern.parse("(a)--(b)")


@pytest.mark.parametrize(
    ("pairs", "order"),
    [
        (list(combinations(range(12), 2)), factorial(12)),
        ([(0, leaf) for leaf in range(1, 21)], factorial(20)),
        (list(networkx.petersen_graph().edges), 120),
        (list(networkx.convert_node_labels_to_integers(networkx.hypercube_graph(6)).edges), 2**6 * factorial(6)),
        ([(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 6), (6, 3)], 48),
    ],
)
def test_symmetries_are_counted_without_being_listed(pairs, order):
    ties = [(*way, "edge") for pair in pairs for way in (pair, pair[::-1])]
    assert chain_order(full_chain(Shape.of([0] * (1 + max(map(max, pairs))), ties))) == order


PIECES = [*"()[]{}-<>!:;,|*`'\\. \n0", "(a)", "-->", "-[e]->", "..", "k: ", "DATE", "1e9", "\ud800"]
PIECES += ["+", "{1,}", " WHERE ", "prev(e)", "ANY ", "((x)-->(y))"]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join), st.sampled_from([Pattern.parse, parse_motif]))
def test_any_text_parses_or_gives_a_pattern_error(text, parse):
    try:
        outcome = parse(text)
    except PatternError as error:
        outcome = str(error)
    assert outcome
