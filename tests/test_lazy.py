"""A lazy graph as its users meet it. `test_lazy_against_brute_force.py` has the generated cases."""

import itertools
import random
import shutil
import warnings
from dataclasses import replace

import pyarrow as pa
import pytest
from pyspark.sql import functions as sql

from stwig_spark import Graph
from stwig_spark.errors import GraphDataError, SourceChanged, StwigError, StwigWarning, UsageError
from stwig_spark.settings import Settings
from stwig_spark.sources.generated.payments import Payments
from stwig_spark.sources.lazy.source import TableSource
from stwig_spark.sources.lazy.statistics import TableStatistics
from stwig_spark.sources.request import Keying
from stwig_spark.storage.tables.plans import explained, is_repeatable
from tests.support.cases import ALWAYS_MARKING
from tests.support.graphs import rows, setting, table, tuned_lazy

RING = "(a)-[s]->(b)-[t]->(c)-[u]->(a)"
SOON = "s.w < t.w AND t.w < u.w AND u.w <= s.w + 5"
EDGES = "src string, dst string, w int"
TRIANGLE = [("x", "y", 1), ("y", "z", 2), ("z", "x", 3)]
LARGE = {"driver_memory": 0}  # so that a tiny source takes the path of a large one


@pytest.fixture
def stored(spark, tmp_path):
    def write(name, data, schema, mode="error"):
        table(spark, data, schema).coalesce(1).write.mode(mode).parquet(str(tmp_path / name))
        return spark.read.parquet(str(tmp_path / name))

    return write


@pytest.mark.portable
def test_python_and_the_jvm_give_an_id_the_same_key(spark):
    texts = ["é" * (length % 3) + "abcdefghij"[length % 10] * length for length in range(100)]
    keys = table(spark, [(text,) for text in texts], "id string").select(sql.xxhash64(sql.lit(3).cast("long"), "id"))
    assert Keying(True, 3).keys(pa.array(texts)).tolist() == [key for (key,) in keys.collect()]


@pytest.mark.slow
def test_every_method_gives_what_a_built_graph_gives(spark, stored, tmp_path):
    vertices = stored("v", [(id_, "L", 7) for id_ in "xyzq"], "id string, label string, age int")
    edges = stored("e", [*TRIANGLE, ("x", "y", 1), ("x", "gone", 2), (None, "x", 2)], EDGES)
    asks = [
        lambda g: rows(g.match(RING, where=SOON, attributes=True)),
        lambda g: rows(g.match("(a:L)-[p*1..2]->(b), !(b)-->(a)", seeds={"a": (id_ for id_ in "xq")})),
        lambda g: rows(g.count_by("(a {age: 7}), !(a)--()", "a")),
        lambda g: rows(g.find("(a)-[e]->(b); (b)-[]->(c)")),
        lambda g: (rows(g.vertices), rows(g.edges)),
        lambda g: repr(g.draw(RING, where=SOON)),
    ]
    with warnings.catch_warnings(), Graph(vertices, edges) as built, Graph(vertices, edges, lazy=True, **LARGE) as lazy:
        warnings.simplefilter("ignore", StwigWarning)
        assert [ask(lazy) for ask in asks] == (expected := [ask(built) for ask in asks])
        assert len(expected[0]) == 2  # identical rows stay separate
        assert all(expected)
        lazy.save(tmp_path / "store")
        with Graph.read(spark, tmp_path / "store", lazy=True) as loaded, lazy.append(edges=edges.limit(1)) as more:
            assert (loaded.count(RING), more.count("(a)-[e]->(b)")) == (built.count(RING), 7)
            assert "lazy" not in repr(loaded)
        with pytest.raises(UsageError, match="needs its index"):
            lazy.count(RING, strategy="spath")
    with pytest.raises(StwigError, match="closed"):
        lazy.count(RING)


@pytest.mark.portable
def test_each_query_reads_the_source_as_it_is_then_and_its_rows_stay(spark, stored, tmp_path):
    stored("e", TRIANGLE, EDGES)
    with Graph.read(spark, tmp_path / "e", lazy=True, **LARGE) as graph:
        before = graph.match(RING, where=SOON)
        stored("e", [("z", "x", 4)], EDGES, "append")
        assert graph.count(RING, where=SOON) == 2
        stored("e", TRIANGLE[:2], EDGES, "overwrite")
        assert (graph.count(RING, where=SOON), before.count()) == (0, 1)


def after_the_first_pass(monkeypatch, change):
    scan = TableSource.scan
    monkeypatch.setattr(TableSource, "scan", lambda *given: (change(), scan(*given))[1])


def test_a_source_that_changes_between_two_passes_is_read_again(spark, stored, tmp_path, monkeypatch):
    stored("e", TRIANGLE, EDGES)
    after_the_first_pass(monkeypatch, lambda: stored("e", [("z", "x", 4)], EDGES, "append"))
    with Graph.read(spark, tmp_path / "e", lazy=True, **LARGE) as graph:
        assert graph.count(RING, where=SOON) == 2


@pytest.mark.parametrize("given", ["path", "frame"])
def test_files_that_go_between_two_passes_fail_the_query(spark, stored, tmp_path, monkeypatch, given):
    edges = stored("e", TRIANGLE, EDGES)
    after_the_first_pass(monkeypatch, lambda: shutil.rmtree(tmp_path / "e"))
    graph = (
        Graph.read(spark, tmp_path / "e", lazy=True, **LARGE)
        if given == "path"
        else Graph(None, edges, lazy=True, **LARGE)
    )
    with graph, pytest.raises(SourceChanged, match="has changed"):
        graph.count(RING, where=SOON)


@pytest.mark.portable
def test_only_a_table_that_is_sure_to_repeat_is_read_twice(spark, stored):
    edges = stored("e", TRIANGLE, EDGES)
    wide = [sql.lit(at).alias(f"k{at}") for at in range(40)]
    assert all(
        map(is_repeatable, [edges, edges.where("w > 1").union(edges).select("*", *wide), edges.join(edges, "w")])
    )
    unsure = [
        edges.limit(2),
        edges.sample(0.5),
        edges.dropDuplicates(["src"]),
        edges.where("rand() < 2"),
        edges.where("w < year(current_timestamp())"),
        edges.select("*", *wide, sql.expr("uuid() AS tag")),
        edges.select(sql.udf(random.random, "double")()),
    ]
    assert not any(map(is_repeatable, unsure))


@pytest.mark.slow
def test_columns_that_differ_at_each_read_come_from_the_read_that_was_searched(spark):
    edges = spark.range(600).selectExpr("id % 7 AS src", "id % 11 AS dst")
    noisy = edges.withColumn("w", sql.udf(lambda: random.randrange(400), "int").asNondeterministic()())
    with Graph(None, noisy, lazy=True, **LARGE) as graph:
        found = graph.match(RING, where=SOON.replace("5", "50"))
        assert found.count() == found.where(SOON.replace("5", "50")).count() > 0


@pytest.mark.parametrize("settings", [Settings(driver_memory=0), Settings()], ids=["slices", "gathered"])
@pytest.mark.slow
def test_ids_whose_hashes_collide_stay_apart(spark, stored, monkeypatch, never_small, settings):
    every = ([f"v{first + at}" for at in range(6)] for first in itertools.count())
    ids = next(six for six in every if len(set(Keying(True, 0, 10).keys(pa.array(six[:3])))) < 3)
    salts, collect = [], TableStatistics.collect
    monkeypatch.setattr(
        TableStatistics,
        "collect",
        lambda self, readers, *more: salts.append(readers[-1][-1].keying.salt) or collect(self, readers, *more),
    )
    edges = stored("e", [(ids[base + at], ids[base + (at + 1) % 3], at) for base in (0, 3) for at in range(3)], EDGES)
    with tuned_lazy(Graph(None, edges, lazy=True), settings, key_bits=10, **ALWAYS_MARKING) as graph:
        assert rows(graph.match(RING, where=SOON).select("a", "b", "c")) == sorted([tuple(ids[:3]), tuple(ids[3:])])
    assert max(salts) > 0


@pytest.mark.slow
def test_checks_cover_the_rows_that_the_query_reads(spark, stored, stwig, tmp_path):
    edges = stored("e", [*TRIANGLE, ("x", "gone", 2)], EDGES)
    elsewhere = stored("v", [(id_, "L") for id_ in "xyzqq"], "id string, label string")
    with Graph(elsewhere, edges, lazy=True, missing_ends="drop", **LARGE) as graph:
        with pytest.warns(StwigWarning, match="left out 1 edges with an end that is not among the vertices"):
            assert graph.count(RING, where=SOON) == 1
        with pytest.warns(StwigWarning, match="no vertex has the label 'l'; the nearest are 'L'"):
            assert graph.count(RING.replace("(b)", "(b:l)"), where=f"{SOON} AND s.w = 1 AND t.w = 2 AND u.w = 3") == 0
    repeated = Graph(elsewhere.union(elsewhere), edges, lazy=True, **LARGE)
    with repeated, pytest.raises(GraphDataError, match="appears more than once"):
        repeated.count(RING.replace("(b)", "(b:L)"), where=SOON)
    for flags in (["--driver-memory", "0"], []):
        status, _, said = stwig("match", tmp_path / "e", RING, "--where", SOON, "--vertices", tmp_path / "v", *flags)
        assert (status, "'q' appears more than once" in said) == (2, True)


@pytest.mark.parametrize("settings", [LARGE, {}], ids=["large", "small"])
@pytest.mark.slow
def test_a_division_never_fails_on_an_edge_that_is_in_no_row(spark, stored, settings):
    edges = stored("e", [*TRIANGLE, ("p", "q", 0)], EDGES)
    with setting(spark, "spark.sql.ansi.enabled", "true"), Graph(None, edges, lazy=True, **settings) as graph:
        assert graph.count(RING, where=f"{SOON} AND 10 / s.w > 1") == 1
        with pytest.raises(StwigError, match="DIVIDE_BY_ZERO"):
            graph.count(RING, where=f"{SOON} AND 10 / (s.w - 1) > 1")


def test_labels_seeds_and_conditions_reach_the_file_scan_and_unused_columns_stay(spark, stored):
    edges = stored("e", [(*edge, "pay", "text") for edge in TRIANGLE], f"{EDGES}, label string, note string")
    with Graph(None, edges.where("w < 9"), lazy=True, **LARGE) as graph:
        found = graph.match("(a)-[s:pay]->(b)", where="s.w > 0", seeds={"a": ["x", "y"]}).select("a", "b")
        assert rows(found) == [("x", "y"), ("y", "z")]
        plan = explained(found, "formatted")
    assert all(part in plan for part in ("In(src, [x,y])", "EqualTo(label,pay)", "GreaterThan(w,0)")), plan
    assert "note" not in plan.partition("ReadSchema")[2].splitlines()[0]


@pytest.mark.slow
def test_typed_tables_and_implied_vertices_are_sliced_too(spark, stored):
    people, firms = (stored(name, [(1,), (2,)], "id int") for name in ("people", "firms"))
    there, back = (stored(name, [(1, 1, w), (2, 1, 50)], "src int, dst int, w int") for name, w in (("t", 1), ("b", 2)))
    tables = {"P": people, "F": firms}, {("P", "pays", "F"): there, ("F", "pays", "P"): back}
    pattern, where = "(a:P)-[s]->(b)-[t]->(a)", "t.w BETWEEN s.w AND s.w + 5"
    with Graph.from_tables(*tables) as built, Graph.from_tables(*tables, lazy=True, **LARGE) as lazy:
        options = {"where": where, "seeds": {"b": [("F", 1)]}}
        assert rows(lazy.match(pattern, **options)) == rows(built.match(pattern, **options)) != []
        assert lazy.explain(pattern, **options).to_dict()["details"]["built"] == "nothing"
    with Graph(None, stored("e", TRIANGLE, EDGES), lazy=True, **LARGE) as graph:
        assert rows(graph.match(RING, where=SOON, seeds={"b": ["y"]}).select("a", "c")) == [("x", "z")]
        assert graph.count(RING, where=f"{SOON} AND a.id LIKE 'x%'") == 1


def test_a_small_file_is_answered_with_no_python_worker(spark, stwig, tmp_path, monkeypatch):
    (tmp_path / "e.csv").write_text("src,dst,w\nx,y,1\ny,z,2\nz,x,3\n")
    arguments = ("match", tmp_path / "e.csv", RING, "--where", f"{SOON} AND s.w > 0")
    built = stwig(*arguments, "--no-lazy")
    monkeypatch.setattr(type(spark.range(0)), "mapInArrow", None)
    assert stwig(*arguments) == built
    assert built[1].splitlines()[1].startswith("x,x,y,1,y,")


@pytest.mark.slow
def test_generated_payments_are_seeded_and_hold_their_planted_rings_and_fans(spark, stwig, tmp_path):
    model = Payments(20_000)
    assert model.payment_chunk(0) == Payments(20_000).payment_chunk(0) != replace(model, seed=1).payment_chunk(0)
    assert stwig("generate", "payments", tmp_path, "--payments", 20_000)[0] == 0
    assert "accounts must be" in stwig("generate", "payments", tmp_path, "--accounts", 1)[2]
    planted = [row for row in model.payment_chunk(0).to_pylist() if row["reference"].startswith(("ring", "fan"))]
    assert {len(row["src"]) for row in planted} == {18}
    with Graph.read(spark, tmp_path / "payments", tmp_path / "accounts", lazy=True) as graph:
        for name, pattern, where in [
            (
                "ring",
                "(a)-[s]->(b)-[t]->(c)",
                "t.ts <= s.ts + INTERVAL 2 DAYS AND t.amount / s.amount BETWEEN 0.9 AND 1",
            ),
            ("fan", "(a)-[s]->(b)<-[t]-(c)", "t.ts <= s.ts + INTERVAL 1 HOUR AND s.amount BETWEEN 900 AND 1000"),
        ]:
            found = graph.match(pattern, where=f"s.ts < t.ts AND {where}").where("s.reference = t.reference")
            wanted = {row["reference"] for row in planted if row["reference"].startswith(name)}
            assert {reference for (reference,) in found.select("s.reference").collect()} == wanted != set()


@pytest.mark.slow
def test_the_workers_read_a_catalog_s_table_but_never_round_a_view_s_filter_or_mask(spark, tmp_path, never_small):
    edges = table(spark, [(*edge, "secret", "p") for edge in TRIANGLE], f"{EDGES}, note string, part string")
    edges.write.partitionBy("part").option("path", str(tmp_path / "e")).saveAsTable("governed")
    views = {
        "SELECT * FROM governed": (True, ["secret"]),
        "SELECT dst AS src, src AS dst, 4 - w AS w, note FROM governed": (False, ["secret"]),
        "SELECT * FROM governed WHERE src <> 'x'": (False, []),
        "SELECT src, dst, w, mask(note) AS note FROM governed": (False, ["xxxxxx"]),
    }
    try:
        for view, (is_direct, notes) in views.items():
            with Graph(None, spark.sql(view), lazy=True) as graph:
                assert [note for (note,) in graph.match(RING, where=SOON).select("s.note").collect()] == notes
                read_by = graph.explain(RING, where=f"{SOON} AND s.note <> ''").to_dict()["details"]["edges_read_by"]
                assert read_by.startswith("the workers") == is_direct, view
    finally:
        spark.sql("DROP TABLE governed")
