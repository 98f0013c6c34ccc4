"""Input below the stated limits is answered, or refused with its cause, and users' text stays text."""

import logging
from itertools import permutations

import networkx as nx
import pytest

from stwig_spark import Graph, GraphDataError, Pattern, PatternError, limits
from stwig_spark.cli.output import csv_columns
from stwig_spark.language import symmetry
from stwig_spark.language.motif import parse_motif
from stwig_spark.settings import Settings
from stwig_spark.sources.files import delimited
from tests.support.exports import edges_of
from tests.support.graphs import graph_on_driver, rows, table, tuned_lazy

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiled")]
EDGE = "(a)-[e]->(b)"
RING = [(at, (at + 1) % 8, at) for at in range(8)]


@pytest.fixture(scope="module")
def ring(spark):
    with graph_on_driver(None, table(spark, RING, "src long, dst long, w long")) as graph:
        yield graph


@pytest.mark.parametrize("part", ["e.w <> {}", "hash(e.w) <> hash({}L)", "a.id + e.w - b.id % 1 <> 2 * {}"])
def test_a_thousand_conjuncts(ring, part):
    assert ring.count(EDGE, where=" AND ".join(part.format(number) for number in range(5, 1005))) == 5


def test_a_thousand_conjuncts_in_a_lazy_scan(spark):
    graph = Graph(None, table(spark, RING, "src long, dst long, w long"), lazy=True)
    with tuned_lazy(graph, Settings(driver_memory=0)):
        assert graph.count(EDGE, where=" AND ".join(f"e.w <> {number}" for number in range(5, 1005))) == 5


def test_the_one_conjunct_that_is_wrong_is_named_and_no_trace_is_logged(ring, capfd, caplog):
    parts = [f"abs(e.w) <> {number}" for number in range(100)]
    with caplog.at_level(logging.ERROR), pytest.raises(PatternError, match=r"^where 'nosuch\(e.w\)' is not a valid"):
        ring.count(EDGE, where=" AND ".join([*parts[:60], "nosuch(e.w)", *parts[60:]]))
    assert "UNRESOLVED" not in capfd.readouterr().err + caplog.text


def test_a_long_chain_of_operators(ring):
    assert ring.count(EDGE, where=" OR ".join(f"e.w = {number}" for number in range(5, 805))) == 3
    assert ring.count(EDGE, where=" OR ".join(f"e.w = a.id + {number}" for number in range(450))) == 8
    assert ring.count(EDGE, where="a.id" + "+1" * 200 + " > 205") == 2
    with pytest.raises(PatternError, match="too long a chain of operators"):
        ring.count(EDGE, where="a.id" + "+1" * 20_000 + " > 0")
    assert ring.count(EDGE) == 8


def test_a_line_over_the_limit_is_refused_before_spark_holds_it(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 1 << 20)
    monkeypatch.setattr(delimited, "_WHOLE_FILE_BYTES", 0)
    monkeypatch.setattr(delimited, "profile_of", lambda *_: pytest.fail("Spark was given the file"))
    with pytest.raises(GraphDataError, match=r"a line is over the limit of 1\.0 MiB"):
        edges_of(spark, tmp_path, "src,dst\n" + "1,2\n" * 100_000 + "3," + "x" * (3 << 20) + "\n")


def test_a_wide_file(spark, tmp_path):
    header, row = ",".join(f"v{at}" for at in range(300)), ",".join(['"a,b"', "7"] * 150)
    edges = edges_of(spark, tmp_path, f"src,dst,{header}\n1,2,{row}\n")
    with graph_on_driver(None, edges) as graph:
        assert rows(graph.match(EDGE).select("e.*")) == [(1, 2, *["a,b", 7] * 150)]


def test_a_motif_of_many_undirected_edges_has_two_branches(ring):
    motif = "; ".join(f"(v{at})-[]-(v{at + 1})" for at in range(8))
    assert (len(parse_motif(motif).branches), ring.find(motif).count()) == (2, 8 * 2**8)


@pytest.mark.parametrize("directed", [True, False])
def test_an_undirected_edge_of_a_motif_gives_a_row_for_each_way_that_it_fits(spark, directed):
    pairs = [(1, 1), (1, 2), (1, 2)]
    steps = [*pairs, *((b, a) for a, b in pairs)] * (1 if directed else 2)
    steps = steps if directed else [step for step in steps if step != (1, 1)] + [(1, 1)] * 2
    expected = [(a, b, d) for a, b in steps for c, d in steps if b == c]
    with graph_on_driver(None, table(spark, pairs, "src long, dst long"), directed=directed) as graph:
        assert rows(graph.find("(a)-[]-(b); (b)-[]-(c)").select("a.id", "b.id", "c.id")) == sorted(expected)


def test_names_that_differ_only_in_case_are_refused_in_a_motif(ring):
    with pytest.raises(PatternError, match="'A', 'a' differ only in letter case"):
        ring.find("(a)-[]->(A)")


def test_one_search_finds_all_the_rotations_of_a_ring(monkeypatch):
    searches, real = [], symmetry._find_move
    monkeypatch.setattr(symmetry, "_find_move", lambda *given: searches.append(1) or real(*given))
    shape = symmetry.Shape.of([0] * 127, (symmetry.Arc(at, (at + 1) % 127, 0) for at in range(127)))
    assert (symmetry.symmetry_count(shape), len(searches)) == (127, 1)


def test_as_many_labels_as_the_limit_are_taken(spark, monkeypatch):
    monkeypatch.setattr(limits, "LABELS", 3)
    edges = table(spark, [(1, 2, "A"), (1, 2, "B"), (1, 2, "C"), (1, 2, None)], "src long, dst long, label string")
    with Graph(spark.range(3), edges) as graph:
        assert graph.count("()-[:C]->()") == 1
    with pytest.raises(GraphDataError, match="may have 3 labels"):
        Graph(None, edges.fillna("D")).count(EDGE)


@pytest.mark.parametrize("mode", ["injective", "homomorphic"])
def test_parallel_edges_of_a_multigraph_need_as_many_edges(spark, mode):
    pairs = [(1, 2)] * 3 + [(2, 1)] * 2 + [(2, 3), (3, 2), (3, 2), (3, 4)]
    doubled = {pair for pair in pairs if pairs.count(pair) > 1}
    path = Pattern.from_networkx(nx.MultiDiGraph(["ab", "ab", "bc"]))
    expected = sorted({(a, b, d) for a, b in doubled for c, d in pairs if b == c and (mode != "injective" or a != d)})
    with graph_on_driver(None, table(spark, pairs, "src long, dst long")) as graph:
        assert (rows(graph.match(path, mode)), graph.count(path, mode)) == (expected, len(expected))
        if mode == "injective":
            both_ways = Pattern.from_networkx(nx.MultiDiGraph(list(permutations("ab")) * 2))
            assert (graph.count(both_ways), graph.count(both_ways, unique=True)) == (2, 1)
            assert rows(graph.count_by(both_ways, "a", unique=True)) == [(1, 1), (2, 1)]


def test_text_stays_text(spark, ring):
    assert csv_columns(ring.match("(`=x`)-->(b)"), raw=False).columns == ["'=x", "b"]
    assert "$x$" not in Pattern.parse("(`$x$`:`$x$`)")._repr_html_()
    text = "${spark.master} ${env:HOME}"
    found = ring.query(
        "RETURN $text AS a, [$text] AS b, {k: $text}.k AS c, keys($map)[0] AS d", {"text": text, "map": {text: 1}}
    )
    assert rows(found) == [(text, [text], text, text)]
    with graph_on_driver(None, table(spark, [(text, "b", text)], "src string, dst string, label string")) as graph:
        assert graph.count(f"(a {{id: '{text}'}})-[:`{text}`]->()", seeds={"a": [text]}) == 1
