"""`without` gives the graph that a build of the remaining rows would give."""

import random

import pytest

from stwig_spark import Graph, PatternError
from stwig_spark.errors import StwigWarning
from stwig_spark.planner.route import INDEXED, STRATEGIES
from tests.support.cases import Case
from tests.support.graphs import data_tables, pairs_graph, rows, table, tuned_graph
from tests.support.oracle import Data


def with_intruders(rng, data):
    """The data with edges and a vertex to remove. Each such edge is parallel to one that stays, or at the vertex."""
    ids = list(data.vertices)
    intruder = "intruder" if isinstance(ids[0], str) else 99
    edges = [{**edge, "day": 7} for edge in rng.choices(data.edges, k=3)]
    edges += [{**data.edges[0], rng.choice(["src", "dst"]): intruder} for _ in range(2)]
    edges = [{**edge, "n": -1 - at} for at, edge in enumerate(edges)]
    vertices = data.vertices | {intruder: {"id": intruder, "label": "A", "w": 77}}
    return Data(vertices, [*edges, *data.edges], data.directed)


@pytest.mark.filterwarnings("ignore::stwig_spark.errors.StwigWarning")
@pytest.mark.parametrize(
    "strategy",
    [pytest.param(strategy, marks=() if strategy == "auto" else pytest.mark.slow) for strategy in STRATEGIES],
)
def test_what_is_left_matches_as_brute_force_does(spark, strategy):
    rng = random.Random(f"without {strategy}")
    cases = iter(lambda: Case.windowed(rng) if strategy == "sliced" else Case.random(rng), None)
    case = next(case for case in cases if len(case.occurrences) > 1 and len(case.data.edges) > 12 and case.shape.arrows)
    options, columns = case.options(), case.shape.columns
    whole = tuned_graph(*data_tables(spark, with_intruders(rng, case.data)), case.data.directed)
    with whole, whole.without(edges="day = 7", vertices="abs(w) = 77") as left:
        assert left._state.built.tombstones and left._state.built.segments[0].blocks in whole._state.built.blocks
        with left.with_index(strategy) if strategy in INDEXED else left.without() as graph:
            found = graph.match(case.shape.text(), **options | {"strategy": strategy})
            case.check_rows([tuple(row) for row in found.select(*columns).collect()])
            assert graph.count(case.shape.text(), **options | {"strategy": strategy}) == len(case.occurrences)


@pytest.mark.portable
@pytest.mark.slow
def test_a_removed_vertex_can_come_back_and_a_store_holds_only_what_is_left(spark, tmp_path):
    people, pairs = "id string, flagged boolean", "src string, dst string"
    ring = [(f"v{at}", f"v{(at + 1) % 20}") for at in range(20)]
    vertices = table(spark, [(src, False) for src, _ in ring], people)
    with (
        Graph(vertices, table(spark, ring, pairs)) as whole,
        whole.without(vertices="id = 'v1'") as left,
        left.append(table(spark, [("v1", True)], people), table(spark, [("v5", "v1")], pairs)) as grown,
    ):
        assert rows(grown.match("(a)-->(b)", where="b.flagged")) == [("v5", "v1")]
        assert (whole.count("(a)-->(b)"), left.count("(a)-->(b)"), left.count("(a)")) == (20, 18, 19)
        grown.save(tmp_path / "store")
    with Graph.load(spark, tmp_path / "store") as loaded:
        assert rows(loaded.edges) == sorted([*ring[2:], ("v5", "v1")], key=repr)
        assert loaded.vertices.where("flagged").count() == 1


def test_an_implied_vertex_goes_with_its_last_edge_and_a_mostly_removed_graph_is_compacted(spark):
    with pairs_graph(spark, [(at, at + 1) for at in range(10)]) as whole, whole.with_index("spath") as indexed:
        with pytest.warns(StwigWarning, match="index would be stale"), indexed.without("src < 2") as left:
            assert (left.count("(a)"), left.count("(a)-->(b)"), "8 edges" in repr(left)) == (9, 8, True)
            with left.without("dst < 10") as last:
                assert (rows(last.edges), last._state.built.tombstones) == ([(9, 10)], None)
        with whole.without("true") as empty:
            assert empty.count("(a)") == 0
        for condition, message in (("weight > 1", "over the columns 'src', 'dst'"), ("rand() < 0.5", "may differ")):
            with pytest.raises(PatternError, match=message):
                whole.without(condition)
