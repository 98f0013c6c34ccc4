"""Real graphs against the counts that others have published."""

import numpy as np
import pytest

from stwig_spark import Graph, Pattern
from stwig_spark.settings import Settings
from tests.support import finbench
from tests.support.graphs import rows
from tests.support.local import LocalGraph
from tests.support.published import answers, ring

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.parametrize("strategy", ["stwig", "auto", "spath", "summa"])
@pytest.mark.parametrize("name", ["hprd", "yeast"])
@pytest.mark.slow
def test_protein_networks(data, name, strategy):
    graph = LocalGraph.of_graph_file(data / name / f"{name}.graph", Settings(partitions=2)).with_indexes()
    expected = {row["query"]: int(row["matches"]) for row in answers(name)}
    patterns = {query: Pattern.read(data / name / "queries" / query) for query in expected}
    chosen = [q for q in expected if name == "hprd" or (expected[q] <= 10**6 and len(patterns[q].vertices) <= 16)]
    assert len(chosen) > 50
    chosen = chosen[:: 4 if strategy in ("spath", "summa") else 1]
    assert {query: graph.count(patterns[query], strategy) for query in chosen} == {q: expected[q] for q in chosen}


@pytest.mark.parametrize("strategy", ["replicated", "psgl"])
@pytest.mark.parametrize("file", ["Wiki-Vote.txt", "facebook_combined.txt", "email-Eu-core.txt"])
@pytest.mark.slow
def test_snap_occurrences(data, file, strategy):
    graph = LocalGraph.of_pairs(np.loadtxt(data / "snap" / file, np.int64))
    expected = {row["pattern"]: int(row["occurrences"]) for row in answers("snap") if row["graph"] == file}
    quick = {pattern: count for pattern, count in expected.items() if count < 10**8}
    assert {pattern: graph.count(pattern, strategy, unique=True) for pattern in quick} == quick != {}


@pytest.mark.slow
def test_the_command_counts_an_hprd_query_on_spark(data, stwig):
    query = data / "hprd" / "queries" / "query_dense_16_2.graph"
    assert stwig("match", data / "hprd" / "hprd.graph", query, "--count", "--strategy", "stwig")[:2] == (0, "80\n")


def lsqb_definition(folder):
    """Over the files as they are, whose names give the labels."""
    vertices, edges = [], []
    for file in sorted(folder.glob("*.csv")):
        source, *rest = file.stem.split("_")
        if not rest:
            vertices.append(f"'{file}' KEY (`id:ID({source})`)")
        else:
            ends = f"SOURCE KEY (`:START_ID({source})`) REFERENCES {source} DESTINATION KEY (`:END_ID({rest[1]})`)"
            edges.append(f"'{file}' {ends} REFERENCES {rest[1]} LABEL {rest[0]}")
    return f"CREATE PROPERTY GRAPH lsqb VERTEX TABLES ({', '.join(vertices)}) EDGE TABLES ({', '.join(edges)})"


@pytest.mark.parametrize("size", ["example", "sf0.1"])
@pytest.mark.slow
def test_lsqb_as_a_declared_graph(spark, data, size):
    expected = [row for row in answers("lsqb") if row[size]]
    with Graph.define(spark, lsqb_definition(data / "lsqb" / size)) as graph:
        found = [graph.count(row["pattern"], mode="homomorphic", where=row["where"] or None) for row in expected]
    assert found == [int(row[size]) for row in expected]


_MESSAGES = "MATCH (:Tag)<-[:hasTag]-(m:Post|Comment)-[:hasCreator]->(:Person)"
LSQB_Q7 = (
    f"{_MESSAGES} OPTIONAL MATCH (m)<-[:likes]-(:Person) OPTIONAL MATCH (m)<-[:replyOf]-(:Comment) RETURN count(*)"
)


@pytest.mark.slow
@pytest.mark.parametrize("size", ["example", "sf0.1"])
def test_lsqb_in_cypher(spark, data, size):
    """The published counts let two edges be the same, so each path is a MATCH of its own."""
    expected = {LSQB_Q7: 11} if size == "example" else {}
    for row in (row for row in answers("lsqb") if row[size]):
        parts = row["pattern"].split(", ")
        tests = [
            *(f"NOT {part[1:]}" for part in parts if part[0] == "!"),
            *filter(None, [row["where"].replace(".id", "")]),
        ]
        clauses = " ".join(f"MATCH {part}" for part in parts if part[0] != "!")
        expected[f"{clauses} WHERE {' AND '.join(tests) or 'true'} RETURN count(*)"] = int(row[size])
    with Graph.read(spark, data / "lsqb" / size) as graph:
        assert {text: graph.query(text).first()[0] for text in expected} == expected
    assert len(expected) == (9 if size == "example" else 3)


@pytest.mark.peers
def test_finbench_equals_sql_in_duckdb(spark, data):
    duckdb, tables = pytest.importorskip("duckdb"), finbench.tables()
    with duckdb.connect() as database:
        database.execute("SET TimeZone = 'UTC'")
        for name, table in tables.items():
            database.from_arrow(table).create(name)
        expected = {
            number: finbench.comparable(database.sql(read.sql).fetchall()) for number, read in finbench.READS.items()
        }
    with Graph.define(spark, finbench.definition(), lazy=False) as graph:
        found = {number: graph.query(read.cypher, read.params).collect() for number, read in finbench.READS.items()}
    assert {number: finbench.comparable(answer) for number, answer in found.items()} == expected
    assert len(found) == 12 and all(answer and not {"0", "-1"} & set(answer[0]) for answer in expected.values())


@pytest.mark.slow
def test_time_ordered_rings_equal_sql_joins(spark, data):
    with Graph.read(spark, data / "amlsim" / "transactions.csv") as graph:
        spark.read.csv(
            str(data / "amlsim" / "transactions.csv"), "src long, dst long, value double, time long", header=True
        ).createOrReplaceTempView("transfers")
        for length, strategy in ((3, "stwig"), (4, "auto")):
            pattern, where = ring(length)
            hops = [f"t{at}.dst = t{(at + 1) % length}.src" for at in range(length)]
            apart = [f"t{a}.src <> t{b}.src" for a in range(length) for b in range(a)]
            columns = [f"t{at}.{name}" for at in range(length) for name in ("src", "value", "time")]
            tables = ", ".join(f"transfers t{at}" for at in range(length))
            joined = spark.sql(
                f"SELECT {', '.join(columns)} FROM {tables} WHERE {' AND '.join([*hops, *apart, where])}"
            )
            assert rows(graph.match(pattern, where=where, strategy=strategy).select(*columns)) == rows(joined) != []


@pytest.mark.parametrize(
    ("edges", "vertices", "sizes"),
    [
        ("snap/Wiki-Vote.txt", None, "7,115 vertices, 103,689 edges"),
        ("snap/email-Eu-core.txt", "snap/email-Eu-core-department-labels.txt", "1,005 vertices, 25,571 edges"),
        ("snap/soc-sign-bitcoinotc.csv.gz", None, "5,881 vertices, 35,592 edges"),
        ("amlsim/transactions.csv", "amlsim/nodes.csv", "20,000 vertices, 117,805 edges"),
    ],
)
@pytest.mark.slow
def test_the_files_read_as_they_are(spark, data, edges, vertices, sizes):
    with Graph.read(spark, data / edges, vertices and data / vertices) as graph:
        assert graph.count("(a)") > 0
        assert sizes in repr(graph)
