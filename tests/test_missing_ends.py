"""Edges with an end that is null or not among the vertices, on a graph of two tables."""

import random
from dataclasses import replace

import pytest

from stwig_spark import Graph, GraphDataError
from stwig_spark.errors import StwigWarning, UsageError
from tests.support.cases import Case
from tests.support.graphs import data_tables, rows, table
from tests.support.oracle import Data

pytestmark = pytest.mark.filterwarnings("ignore:left out 1 rows with two null ends")
EDGES = [(1, 2, 10), (2, 9, 11), (9, 1, 12), (None, 1, 13), (None, 2, 14), (2, None, 15), (None, None, 16)]
WAYS = ["built", "small", "large"]


@pytest.fixture
def graph_of(spark, request):
    def made(way, kind="long", **keywords):
        if way == "large":
            request.getfixturevalue("never_small")
        vertices = table(spark, [(1, "A", 5), (2, "A", 6)], "id long, label string, w int")
        edges = table(spark, EDGES, "src long, dst long, n int")
        ids = {name: f"CAST({name} AS {kind}) AS {name}" for name in ("id", "src", "dst")}
        frames = (frame.selectExpr(*(ids.get(name, name) for name in frame.columns)) for frame in (vertices, edges))
        return Graph(*frames, lazy=way != "built", **keywords)

    return made


@pytest.mark.parametrize("kind", ["long", pytest.param("string", marks=pytest.mark.slow)])
@pytest.mark.parametrize("way", ["small", *(pytest.param(way, marks=pytest.mark.slow) for way in ("built", "large"))])
def test_no_edge_is_dropped_and_no_path_leads_through_a_null_end(graph_of, way, kind):
    with graph_of(way, kind) as graph:
        found = graph.query("MATCH (a)-[t]->(b) RETURN t.n, toInteger(a.id), a.w, labels(a)")
        assert rows(found) == [
            (10, 1, 5, ["A"]), (11, 2, 6, ["A"]), (12, 9, None, []), (13, None, None, []), (14, None, None, []),
            (15, 2, 6, ["A"]),
        ]  # fmt: skip
        assert rows(graph.match("(a)-[s]->(b)-[t]->(c)", where="b.w IS NULL").select("s.n", "t.n")) == [(11, 12)]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_they_can_be_dropped_or_refused(graph_of, way):
    with graph_of(way, missing_ends="drop") as graph, pytest.warns(StwigWarning, match="left out") as warned:
        assert graph.count("(a)-[t]->(b)") == 1
    said = " ".join(str(warning.message) for warning in warned)
    assert "3 edges with a null end" in said and "2 edges with an end that is not among" in said
    with graph_of(way, missing_ends="error") as graph, pytest.raises(GraphDataError, match="3 edges with a null end"):
        graph.count("(a)-[t]->(b)")


def test_another_policy_is_refused(graph_of):
    with pytest.raises(UsageError, match="missing_ends"):
        graph_of("small", missing_ends="ignore")


@pytest.mark.slow
@pytest.mark.portable
def test_a_row_that_comes_later_takes_its_stand_in_s_place(spark, graph_of, tmp_path):
    with graph_of("built") as graph:
        graph.save(tmp_path / "store")
    late = table(spark, [(9, "B", 7)], "id long, label string, w int")
    more = table(spark, [(None, 8, 17)], "src long, dst long, n int")
    with Graph.load(spark, tmp_path / "store") as loaded, loaded.append(vertices=late, edges=more) as grown:
        assert rows(grown.query("MATCH (a:B)-[t]->() RETURN a.w, t.n")) == [(7, 12)]
        assert (loaded.count("(a)-[t]->(b)"), grown.count("(a)-[t]->(b)"), grown.count("(a)")) == (6, 7, 8)


@pytest.mark.slow
def test_find_binds_a_named_vertex_only_to_a_row_as_graphframes_does(graph_of):
    with graph_of("small") as graph:
        assert rows(graph.find("(a)-[e]->(b)").select("e.n")) == [(10,)]
        assert rows(graph.find("(a)-[e]->()").select("e.n")) == [(10,), (11,), (15,)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
@pytest.mark.parametrize("way", WAYS)
def test_generated_cases(spark, request, way):
    if way == "large":
        request.getfixturevalue("never_small")
    rng = random.Random(way)
    while True:
        case = Case.random(rng)
        at_edges = sorted({edge[end] for edge in case.data.edges for end in ("src", "dst")})
        missing = at_edges[1::2]
        vertices = case.data.vertices | {id_: {"id": id_, "label": None, "w": None} for id_ in missing}
        case = replace(case, data=replace(case.data, vertices=vertices))
        if any(set(missing) & set(row[: len(case.shape.labels)]) for row in case.rows):
            break
    given = Data({id_: row for id_, row in vertices.items() if id_ not in missing}, case.data.edges)
    with Graph(*data_tables(spark, given), directed=case.data.directed, lazy=way != "built") as graph:
        columns = case.shape.columns
        case.check_rows(
            [tuple(row) for row in graph.match(case.shape.text(), **case.options()).select(*columns).collect()]
        )
