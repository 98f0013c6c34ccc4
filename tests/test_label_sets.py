"""Several labels on a vertex, from a column of arrays."""

import json
import random
import re
import shutil
from pathlib import Path

import pytest

from stwig_spark import Graph, Pattern, PatternError
from stwig_spark.cli.sampling import sample_queries
from stwig_spark.errors import StwigWarning
from tests.support.graphs import graph_on_driver, rows, table

FIXTURES = Path(__file__).parent / "fixtures"
VERTICES = [(1, ["X", "Y"]), (2, ["Z", "X"]), (3, ["X, Y"]), (4, []), (5, None), (6, ["Y", None, "Y"])]
EDGES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1)]
HAVING = {":X": [1, 2], ":X:Y": [1], ":Y|Z": [1, 2, 6], ":X&Z|`X, Y`": [2, 3], ":X|Y:Y|Z": [1, 2, 6]}


def check(graph, **options):
    for labels, ids in HAVING.items():
        assert rows(graph.match(f"(a{labels})-->()", **options)) == [(id_,) for id_ in ids]


@pytest.fixture(scope="module")
def tables(spark):
    return table(spark, VERTICES, "id long, label array<string>"), table(spark, EDGES, "src long, dst long")


@pytest.mark.portable
def test_patterns_and_queries_ask_for_one_or_for_all(tables):
    with graph_on_driver(*tables) as graph:
        check(graph)
        assert rows(graph.match("(a:X|Y)-->(), ()-->(a:Z|Y)")) == [(1,), (2,), (6,)]
        assert rows(graph.match("(a:Y)-->(b), !(b)-->(:X:Z)")) == [(1, 2)]
        found = graph.query("MATCH (a) WHERE NOT a:X RETURN labels(a), a:Y ORDER BY a.id").collect()
        assert found == [(["X, Y"], False), ([], False), ([], False), (["Y"], True)]


def test_only_single_labels_are_offered(tables):
    with graph_on_driver(*tables) as graph:
        with pytest.warns(StwigWarning, match=r"no vertex has the label '\[X\]'; the nearest are [^[]*$"):
            assert graph.count("(a:`[X]`)") == 0
        patterns = list(sample_queries(graph._state, random.Random(0), "random", 20, 3, 2))
        drawn = {label for pattern in patterns for label in re.findall(r":`?([^`)]+)", str(pattern))}
        assert drawn == {"X", "Y", "Z", "X, Y"}


def test_a_lazy_graph_reads_them_in_its_scan(spark, tables, tmp_path, never_small):
    for name, frame in zip("ve", tables):
        frame.write.parquet(str(tmp_path / name))
    with Graph.read(spark, tmp_path / "e", tmp_path / "v", lazy=True) as graph:
        assert rows(graph.match("(a:X:Y)-->(b:Z|`X, Y`)")) == [(1, 2)]
        assert rows(graph.query("MATCH (a:X)-->(:X) RETURN a.id")) == [(1,)]


def test_with_one_label_two_mentions_that_disagree_are_still_refused(spark):
    assert Pattern.parse(str(pattern := Pattern.parse("(a:X|Y)-->(a:Y|Z)"))) == pattern
    with graph_on_driver(
        table(spark, [(1, "X"), (2, "Y")], "id long, label string"), table(spark, [(1, 1)], "src long, dst long")
    ) as graph:
        assert graph.count("(a:X:Y)") == graph.query("MATCH (a:X), (a:Y) RETURN count(*)").first()[0] == 0
        with pytest.raises(PatternError, match="column 9: 'a' has other labels earlier"):
            graph.count("(a:X)-->(a:Y)")


def version_of(store):
    return json.loads(max(store.glob("commits/*/final-*/part-*")).read_text())["stwig_store"]


@pytest.mark.slow
def test_a_store_of_format_1_is_migrated_with_its_index(spark, stwig, tmp_path):
    store = Path(shutil.copytree(FIXTURES / "format-1" / "label-sets", tmp_path / "store"))
    with Graph.load(spark, store) as graph:
        check(graph)
        assert rows(graph.match("(a:Y)-->(:X:Z)", strategy="spath")) == [(1,)]
        assert (rows(graph.vertices), rows(graph.edges)) == (VERTICES, EDGES)
    assert version_of(store) == 1
    assert stwig("compact", store)[0] == 0
    assert version_of(store) == 2


def test_a_store_of_format_2_opens_as_it_is(spark):
    with Graph.load(spark, FIXTURES / "format-2" / "label-sets") as graph:
        check(graph)
        assert graph._state.built.blocks[0].stored
