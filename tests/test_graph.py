"""What a row is, what ids come back, and what bad input gets."""

import datetime
import sys
from decimal import Decimal
from itertools import pairwise

import pytest
from pyspark.sql import Row

from stwig_spark import Graph, GraphDataError, Pattern, PatternError, StwigError
from stwig_spark.errors import StwigWarning
from stwig_spark.runtime.pyspark_insides import is_connect
from tests.support.graphs import pairs_graph, rows, table, tuned_graph

portable = pytest.mark.portable
EXAMPLES = [
    ("(a)-->(b)", {"injective": 3, "induced": 0}),
    ("(a)--(b)", {"injective": 4, "induced": 2, "homomorphic": 5}),
    ("(a)-[e]->(b)", {"injective": 4}),
    ("(a)-[e]-(b)", {"injective": 8}),
    ("(a)-->(a)", {"injective": 1}),
    ("(a)-->(b)-->(c)", {"injective": 1, "homomorphic": 5}),
    ("(a)-->(b), (c)", {"injective": 3}),
    ("(a)-->(b), !(b)-->(a)", {"injective": 1}),
    ("(a)-[e]->(b), (a)-[f]->(b)", {"injective": 2, "homomorphic": 7}),
]


@pytest.fixture(scope="module")
def xyz(spark):
    with pairs_graph(spark, [("x", "y"), ("x", "y"), ("y", "x"), ("y", "z"), ("z", "z")], partitions=3) as graph:
        yield graph


@pytest.fixture(scope="module")
def bank(spark):
    vertices = [(1, "Account", "NL"), (2, "Account", "O'x"), (3, "Shop", None), (4, None, "NL")]
    edges = [(1, 2, "PAID", 1), (2, 3, "PAID", 2), (3, 4, "OWNS", 3), (1, 3, None, 4)]
    tables = table(spark, vertices, "id int, label string, country string")
    with Graph(tables, table(spark, edges, "src int, dst int, label string, time long")) as graph:
        yield graph


@pytest.mark.parametrize(("pattern", "counts"), EXAMPLES)
def test_the_contract_s_examples(xyz, pattern, counts):
    for mode, expected in counts.items():
        assert xyz.count(pattern, mode=mode) == expected
        assert len(xyz.match(pattern, mode=mode).collect()) == expected
    assert xyz.count(pattern, strategy="stwig") == counts["injective"]


@portable
def test_columns_are_the_names_in_order_with_the_ids_type(bank):
    found = bank.match("(z:Account)-[t:PAID]->()-[:PAID]->(a)")
    assert found.dtypes == [("z", "int"), ("t", "struct<src:int,dst:int,label:string,time:bigint>"), ("a", "int")]
    assert rows(found) == [(1, Row(src=1, dst=2, label="PAID", time=1), 3)]
    assert rows(bank.match("(s:Shop)", attributes=True)) == [(Row(id=3, label="Shop", country=None),)]


@portable
@pytest.mark.parametrize("strategy", ["auto", "replicated"])
def test_any_name_makes_a_column(bank, strategy):
    found = bank.match("(a:Account)-[:PAID]->(A)-[:PAID]->(`x.y`)-->(_stwig_1)", strategy=strategy)
    assert found.columns == ["a", "A", "x.y", "_stwig_1"]
    assert rows(found) == [(1, 2, 3, 4)]


def test_spark_does_not_copy_rows_to_name_their_ids(bank, capsys):
    bank.match("(a)-->(b)", strategy="replicated").explain()
    plan = capsys.readouterr().out
    assert "MapInArrow" in plan
    assert "Project" not in plan


def test_a_result_serves_many_actions_until_the_graph_is_closed(spark):
    graph = pairs_graph(spark, [(1, 2), (2, 3)])
    found = graph.match("(a)-->(b)", strategy="stwig")
    assert found.count() == 2
    assert rows(found) == [(1, 2), (2, 3)]
    graph.close()
    graph.close()
    with pytest.raises(StwigError, match="closed"):
        graph.count("(a)")


def test_variable_length_gives_a_row_per_path(bank):
    found = bank.match("(a {id: 1})-[p*1..2]->(b)").selectExpr("b", "p.time")
    assert rows(found) == [(2, [1]), (3, [1, 2]), (3, [4]), (4, [4, 3])]
    assert bank.count("(a)-[:PAID*2]-(b)") == 2
    assert rows(bank.count_by("(a)-[*1..3]->(b)", "a")) == [(1, 5), (2, 2), (3, 1)]


def test_a_null_label_matches_only_an_element_without_one(bank):
    assert bank.count("(a)") == 4
    assert bank.count("(a:Account|Shop)") == 3
    assert bank.count("(a)-[:PAID|OWNS]->(b)") == 3


def test_a_limit_gives_that_many_rows(xyz):
    assert [len(xyz.match("(a)--(b)", limit=n, strategy="stwig").collect()) for n in (0, 3)] == [0, 3]
    assert [xyz.count("(a)--(b)", limit=n) for n in (0, 3, 99, 2**70)] == [0, 3, 4, 4]


def test_ids_come_back_exactly_and_labels_compare_as_text(spark):
    ids = [-(2**63), -1, 2**53 + 1, 2**63 - 1]
    vertices = table(spark, [(id_, 7) for id_ in ids], "node long, kind int")
    edges = table(spark, list(pairwise(ids)), "`from` long, `to` long")
    with Graph(vertices, edges, id="node", src="from", dst="to", vertex_label="kind") as graph:
        assert set(rows(graph.match("(a:7)-->(b:7)", strategy="stwig"))) == set(pairwise(ids))


@pytest.mark.slow
def test_colliding_hashes_never_merge_two_ids(spark):
    path = [(f"n{at}", f"n{at + 1}") for at in range(7)]
    with tuned_graph(None, table(spark, path, "src string, dst string"), key_bits=4) as graph:
        assert rows(graph.match("(a)-->(b)")) == path
        assert graph._state.built.layout.salt > 0
        assert graph.count("(a)", seeds={"a": [f"absent {at}" for at in range(200)]}) == 0


@portable
def test_attributes_of_every_type_come_back(spark):
    moment = datetime.datetime(2026, 3, 29, 2, 30)
    schema = "src long, dst long, a decimal(20, 4), b timestamp, c date, d array<int>, e struct<x: string>, f binary"
    edges = spark.createDataFrame([(1, 2, Decimal("1.25"), moment, moment.date(), [1, None], ("é",), b"\0")], schema)
    with Graph(None, edges) as graph:
        for strategy in ("auto", "stwig"):
            assert graph.match("(a)-[e]->(b)", strategy=strategy).select("e.*").collect() == edges.collect()


@portable
def test_tables_of_types_have_ids_unique_per_type(spark):
    people, cities = table(spark, [(1, 30), (2, 40)], "id long, age int"), table(spark, [(1,)], "id long")
    edges = {
        ("Person", "knows", "Person"): table(spark, [(1, 2)], "src long, dst long"),
        ("Person", "in", "City"): table(spark, [(1, 1), (2, 1)], "src long, dst long"),
    }
    with Graph.from_tables({"Person": people, "City": cities}, edges) as graph:
        found = graph.match("(a)-[:knows]->(b)-[:in]->(c)", where="a.age < b.age", seeds={"a": [("Person", 1)]})
        assert rows(found) == [(Row(label="Person", id=1), Row(label="Person", id=2), Row(label="City", id=1))]
        assert graph.count("(a)--(b)", seeds={"a": found.select("c")}) == 2


def test_seeds_may_be_a_list_or_a_table(spark, bank):
    assert rows(bank.match("(a)-->(b)", seeds={"a": [2, 99, 2**70]})) == [(2, 3)]
    assert rows(bank.match("(a)-->(b)", seeds={"b": bank.vertices.where("label = 'Shop'")})) == [(1, 3), (2, 3)]
    assert bank.count("(a)-->(b)", seeds={"a": []}) == 0


def test_a_label_that_the_graph_lacks_warns_and_keeps_the_schema(bank):
    with pytest.warns(StwigWarning, match="'Acount'; the nearest are 'Account'"):
        found = bank.match("(a:Acount)-[t]->(b)")
    assert (found.count(), found.dtypes) == (0, bank.match("(a)-[t]->(b)").dtypes)


@portable
def test_an_empty_graph_has_no_rows(spark):
    with pairs_graph(spark, []) as graph:
        found = graph.match("(a)-->(b)", strategy="stwig")
        assert (found.collect(), found.dtypes, graph.count("(a)")) == ([], [("a", "bigint"), ("b", "bigint")], 0)


def test_null_and_dangling_rows_are_left_out_on_request_with_one_warning(spark):
    vertices = table(spark, [(1,), (2,), (None,)], "id long")
    edges = table(spark, [(1, 2), (1, None), (None, None), (2, 9), (9, 9), (8, 9)], "src long, dst long")
    with Graph(vertices, edges, missing_ends="drop") as graph, pytest.warns(StwigWarning) as caught:
        assert rows(graph.match("(a)-->(b)")) == [(1, 2)]
    assert [str(item.message) for item in caught if item.category is StwigWarning] == [
        "left out 1 vertices with a null id, 1 rows with two null ends, 1 edges with a null end, "
        "3 edges with an end that is not among the vertices"
    ]


@portable
def test_a_repeated_id_is_refused_with_an_example(spark):
    graph = Graph(table(spark, [("a",), ("b",), ("a",)], "id string"), table(spark, [], "src string, dst string"))
    with pytest.raises(GraphDataError, match="'a' appears more than once"):
        graph.count("(v)")


@pytest.mark.parametrize(
    ("vertices", "edges", "keywords", "message"),
    [
        (None, "a long, dst long", {}, "no column 'src'; it has 'a', 'dst'"),
        ("id date", "src long, dst long", {}, "vertices.id is date, edges.src is bigint"),
        ("id long", "src long, dst long", {"vertex_label": "kind"}, "no column 'kind'; it has 'id'"),
    ],
)
def test_wrong_columns_are_named(spark, vertices, edges, keywords, message):
    with pytest.raises(GraphDataError, match=message):
        Graph(vertices and spark.createDataFrame([], vertices), spark.createDataFrame([], edges), **keywords)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"mode": "iso"}, StwigError, "mode must be one of"),
        ({"strategy": "fast"}, StwigError, "strategy must be one of"),
        ({"strategy": "spath"}, StwigError, "with_index"),
        ({"limit": -1}, StwigError, "limit must be a whole number"),
        ({"unique": True, "mode": "homomorphic"}, StwigError, "unique"),
        ({"where": "c.id = 1"}, PatternError, "'c', but the pattern's names are 'a', 'b'"),
        ({"where": "a.age = 1"}, GraphDataError, "no column 'age'; they have 'id', 'label', 'country'"),
        ({"where": "a.id +"}, PatternError, "not a valid condition"),
        ({"seeds": {"a": ["1"]}}, GraphDataError, "'1' of 'a' is str, but the ids are int"),
        ({"seeds": {"z": [1]}}, PatternError, "seeds names 'z'"),
        ({"new_edges": "day = 1"}, PatternError, "over the columns 'src', 'dst', 'label', 'time'"),
        ({"wehre": "a.id = 1"}, TypeError, "wehre"),
    ],
)
def test_wrong_arguments_are_named(bank, keywords, error, message):
    with pytest.raises(error, match=message):
        bank.count(Pattern.parse("(a)-->(b)"), **keywords)


@portable
def test_the_runtime_follows_the_session_and_a_keyword_beats_a_setting(spark, spark_kind):
    edges = table(spark, [(1, 2)], "src long, dst long")
    if spark_kind != "serverless":
        spark.conf.set("spark.stwig.partitions", "5")
        try:
            assert Graph(None, edges)._state.settings.partitions == 5
            assert Graph(None, edges, partitions=3)._state.settings.partitions == 3
        finally:
            spark.conf.unset("spark.stwig.partitions")
    with Graph(None, edges) as graph:
        assert graph.explain("(a)").to_dict()["runtime"] == ("connect" if is_connect(spark) else "rdd")


def test_a_missing_extra_is_named_with_its_install_command(xyz, monkeypatch):
    monkeypatch.setitem(sys.modules, "graphframes", None)
    with pytest.raises(StwigError, match=r"pip install 'stwig-spark\[graphframes\]'"):
        xyz.to_graphframe()


def test_auto_on_a_graph_that_fits_the_driver_with_a_pattern_that_does_not(spark):
    edges = spark.range(10000).selectExpr("id % 5000 AS src", "(id*7 + id div 5000 + 1) % 5000 AS dst")
    with Graph(None, edges, task_memory="1m") as graph:
        assert graph.count("(a)-[e]-(b)--(c)-->(d)") == 89_848


def test_seeds_from_a_generator_serve_every_use_of_them(spark):
    with pairs_graph(spark, [(1, 2), (2, 3)]) as graph:
        assert rows(graph.match("(a)-->(b)", seeds={"a": iter([1])}, limit=2**31)) == [(1, 2)]
        assert rows(graph.match("(a)-->(b)", seeds=dict.fromkeys("ab", iter([2, 3])))) == [(2, 3)]
