"""`Graph.define` and the commands, on a small bank whose tables have keys of their own."""

import re
import shutil
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, PatternError
from stwig_spark.errors import UsageError
from tests.support import sparks
from tests.support.graphs import rows, table

TABLES = {
    "customers": {"customer_id": [11, 2, 3], "risk": [0.9, 0.1, 0.5], "mail": ["k@x", "b@x", "c@x"]},
    "accounts": {"bank": ["nl", "nl", "d,e"], "number": [1, 2, 1], "customer_id": [11, 11, 2], "risk": ["a", "b", "c"]},
    "payments": {
        "txn_id": [1, 2, 3, 4, 5],
        "from_bank": ["nl", "d,e", "uk", None, None],
        "from_number": [1, 1, 7, None, None],
        "to_bank": ["d,e", "uk", "nl", "nl", "nl"],
        "to_number": [1, 7, 2, 1, 2],
        "day": [1, 2, 3, 1, 1],
    },
    "logins": {"mail": ["k@x", "b@x", "b@x", "z@x"], "device_id": ["d1", "d1", "d1", "d2"]},
}
DEFINITION = """
CREATE PROPERTY GRAPH bank
  VERTEX TABLES (
    'customers' KEY (customer_id) LABEL Customer LABEL Party PROPERTIES (customer_id, risk, round(risk * 10) AS score),
    'accounts' KEY (bank, number) LABEL Account,
    Device WITHOUT TABLE
  )
  EDGE TABLES (
    'payments' KEY (txn_id) SOURCE KEY (from_bank, from_number) REFERENCES accounts (bank, number)
      DESTINATION KEY (to_bank, to_number) REFERENCES accounts (bank, number) LABEL PAID,
    'accounts' AS holdings KEY (bank, number) SOURCE KEY (customer_id) REFERENCES customers
      DESTINATION KEY (bank, number) REFERENCES accounts LABEL HOLDS NO PROPERTIES,
    'logins' SOURCE KEY (mail) REFERENCES customers (mail) DESTINATION KEY (device_id) REFERENCES Device LABEL USED
  )
"""
ROUND_TRIP = (
    "(c)-[:HOLDS]->(a)-[t:PAID*2..6 WHERE prev(t).day < t.day AND t.day <= first(t).day + 3]->(b)<-[:HOLDS]-(c)"
)
ANSWERS = {
    f"MATCH {ROUND_TRIP} RETURN id(c), a.number, b.number, [x IN t | x.txn_id]": [(11, 1, 2, [1, 2, 3])],
    "MATCH (a)-[t:PAID]->(b:Account {bank: 'nl'}) RETURN t.txn_id, a.bank, a.risk, labels(a), b.risk": [
        (3, "uk", None, ["Account"], "b"),
        (4, None, None, ["Account"], "a"),
        (5, None, None, ["Account"], "b"),
    ],
    "MATCH (a:Party)-[:USED]->(d)<-[:USED]-(b) WHERE a.id < b.id RETURN DISTINCT a.id, b.id, b.score, d.id": [
        (2, 11, 9.0, "d1")
    ],
    "MATCH (a {customer_id: 2}) RETURN id(a)": [(("Account", "d%2Ce,1"),), (("Customer", "2"),)],
    "MATCH (c:Customer) OPTIONAL MATCH (c)-[h:HOLDS]->() WITH c, count(h) AS n WHERE c.risk > 0.2 RETURN c.id, n": [
        (11, 2),
        (3, 0),
    ],
}


def written(folder, definition=DEFINITION, **changed):
    for name, columns in (TABLES | changed).items():
        (folder / name).mkdir(exist_ok=True)
        pq.write_table(pa.table(columns), folder / name / "rows.parquet")
    (folder / "bank.sql").write_text(definition)
    return folder / "bank.sql"


@pytest.fixture
def bank(tmp_path):
    return written(tmp_path)


def check_answers(graph):
    assert {text: rows(graph.query(text)) for text in ANSWERS} == ANSWERS


@pytest.mark.portable
def test_a_vertex_is_given_and_seeded_as_its_key(spark, bank):
    with Graph.define(spark, bank) as graph:
        found = graph.match("(c)-[:HOLDS]->(a)", seeds={"c": [11], "a": [("nl", 2), ("d,e", 1)]})
        assert found.dtypes == [("c", "bigint"), ("a", "struct<bank:string,number:bigint>")]
        assert rows(found) == [(11, ("nl", 2))]
        found = graph.match("(c)-[:HOLDS]->(a)", where="c.id % a.number = c.customer_id - 10", attributes=True)
        assert [(row.c.__fields__, row.a.number) for row in found.collect()] == [
            (["customer_id", "risk", "mail", "score"], 2)
        ]
        assert rows(graph.match("(a)-->(b)", seeds={"b": [("Account", "d%2Ce,1")]}).select("a")) == [
            (("Account", "nl,1"),),
            (("Customer", "2"),),
        ]


@pytest.mark.slow
def test_a_seed_may_be_any_value_that_equals_its_key(spark):
    """As a warehouse's keys are often decimals, and their users write integers."""
    wires = spark.sql(
        "SELECT CAST(id AS DECIMAL(12)) AS payer, DATE '2026-01-02' AS day, id AS payee FROM range(9, 12)"
    )
    text = """CREATE PROPERTY GRAPH g VERTEX TABLES (Payer WITHOUT TABLE KEY (number, day), Payee WITHOUT TABLE)
              EDGE TABLES (wires SOURCE KEY (payer, day) REFERENCES Payer DESTINATION KEY (payee) REFERENCES Payee)"""
    with Graph.define(spark, text, tables={"wires": wires}) as graph:
        seeds = [(9, "2026-01-02"), (Decimal("10.6"), "2026-01-02"), (10, "2026-01-03")]
        assert rows(graph.match("(a)-->(b)", seeds={"a": seeds}).select("b")) == [(9,)]
        with pytest.raises(GraphDataError, match="seed 'soon' of 'a' is not an id of type date"):
            graph.match("(a)-->(b)", seeds={"a": [(9, "soon")]})


@pytest.mark.slow
@pytest.mark.parametrize("way", ["small", "large", "stored"])
def test_queries(spark, bank, tmp_path, request, way):
    if way == "large":
        request.getfixturevalue("never_small")
    with Graph.define(spark, bank, lazy=way != "stored") as graph:
        if way != "stored":
            return check_answers(graph)
        graph.save(tmp_path / "store")
    with Graph.load(spark, tmp_path / "store") as loaded:
        check_answers(loaded)


def test_a_question_reads_only_the_tables_that_it_needs(spark, bank, never_small):
    def tables(pattern, **options):
        return graph.explain(pattern, **options).to_dict()["details"]["tables"]

    with Graph.define(spark, bank) as graph:
        assert tables(ROUND_TRIP) == ["payments", "holdings"]
        (bank.parent / "payments" / "rows.parquet").write_text("no Parquet")
        assert tables("(c)-[:HOLDS]->(a)", where="a.risk = 'b'") == ["holdings"]
        assert rows(graph.match("(c)-[:HOLDS]->(a)", where="c.risk > 0.5 AND a.risk = 'b'")) == [(11, ("nl", 2))]


@pytest.mark.slow
def test_a_property_is_refused_only_where_its_tables_disagree(spark, bank):
    with Graph.define(spark, bank) as graph:
        assert graph.query("MATCH (c)-[:HOLDS]->(a) RETURN c.risk, a.risk").dtypes == [
            ("c.risk", "double"),
            ("a.risk", "string"),
        ]
        with pytest.raises(PatternError, match="'risk' is double in 'customers' and string in 'accounts'"):
            graph.match("(a)-->(b)", where="a.risk IS NULL")


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("'logins'", "'login'", "there is no data at .*the nearest are 'logins'"),
        ("'logins'", "no_such_table", "there is no table no_such_table"),
        ("KEY (txn_id)", "KEY (tx_id)", "'payments' has no column 'tx_id'; the nearest are 'txn_id'"),
        ("SOURCE KEY (customer_id)", "SOURCE KEY (risk)", "'risk' of 'holdings' is string, and cannot be compared"),
        ("(from_bank, from_number)", "(from_bank)", "must be as many"),
        ("round(risk * 10)", "rand()", "be the same every time"),
        ("round(risk * 10)", "round(rsk)", "no valid expression"),
    ],
)
def test_a_definition_that_does_not_suit_its_tables_is_refused_before_any_job(spark, tmp_path, old, new, problem):
    file = written(tmp_path, DEFINITION.replace(old, new))
    frames = {name: spark.read.parquet(str(tmp_path / name)) for name in TABLES if f"'{name}'" in file.read_text()}
    with sparks.counting_jobs(spark) as jobs, pytest.raises(GraphDataError, match=problem) as raised:
        Graph.define(spark, file, tables=frames)
    assert "^" in str(raised.value)
    assert jobs.count == 0


@pytest.mark.slow
@pytest.mark.parametrize("way", ["small", "large", "built"])
def test_a_repeated_key_is_refused_with_an_example(spark, tmp_path, request, way):
    if way == "large":
        request.getfixturevalue("never_small")
    file = written(tmp_path, accounts=TABLES["accounts"] | {"number": [2, 2, 1]})
    with pytest.raises(GraphDataError, match="Account 'nl,2'"), Graph.define(spark, file, lazy=way != "built") as graph:
        graph.count("(c)-[:HOLDS]->(a)", where="a.risk <> 'x'")


def test_columns_that_edges_refer_to_must_be_unique(spark, tmp_path):
    file = written(tmp_path, customers=TABLES["customers"] | {"mail": ["k@x", "k@x", None]})
    with pytest.raises(GraphDataError, match="'k@x' is repeated"), Graph.define(spark, file) as graph:
        graph.count("(c)-[:USED]->(d)")


# Our own bank, as the documentation of each writes a definition.
DIALECTS = {
    "Oracle": """CREATE OR REPLACE PROPERTY GRAPH "BANK"
        VERTEX TABLES (people AS p KEY (pid) LABEL person PROPERTIES ARE ALL COLUMNS EXCEPT (secret)
                       DEFAULT LABEL NO PROPERTIES)
        EDGE TABLES (wires KEY (wid) SOURCE KEY (payer) REFERENCES p (pid) DESTINATION KEY (payee) REFERENCES p (pid)
                     LABEL paid PROPERTIES (cents / 100 AS amount))
        OPTIONS (ENFORCED MODE, ALLOW MIXED PROPERTY TYPES);""",
    "Spanner": """CREATE PROPERTY GRAPH IF NOT EXISTS Bank  # a comment
        NODE TABLES (People LABEL person PROPERTIES ALL COLUMNS EXCEPT (secret))
        EDGE TABLES (Wires SOURCE KEY (payer) REFERENCES People (pid) DESTINATION KEY (payee) REFERENCES People (pid)
                     LABEL paid PROPERTIES (cents / 100 AS amount));""",
    "BigQuery": """CREATE PROPERTY GRAPH `my-project.finance.Bank`
        NODE TABLES (`people` AS Person KEY (pid) LABEL person OPTIONS (description = "Who banks here")
                     PROPERTIES (pid, name OPTIONS (synonyms = ["called"])))
        EDGE TABLES (wires KEY (wid) SOURCE KEY (payer) REFERENCES Person (pid)
                     DESTINATION KEY (payee) REFERENCES Person (pid) LABEL paid PROPERTIES (cents / 100 AS amount))""",
    "DuckPGQ": """CREATE PROPERTY GRAPH bank
        VERTEX TABLES (people PROPERTIES (pid, name) LABEL person)
        EDGE TABLES (wires SOURCE KEY (payer) REFERENCES people (pid) DESTINATION KEY (payee) REFERENCES people (pid)
                     PROPERTIES (cents / 100 AS amount) LABEL paid);""",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_vendor_s_dialect(spark, dialect):
    table(spark, [(1, "a", "x"), (2, "b", "y")], "pid int, name string, secret string").createOrReplaceTempView(
        "people"
    )
    table(spark, [(7, 1, 2, 250)], "wid int, payer long, payee long, cents int").createOrReplaceTempView("wires")
    with Graph.define(spark, DIALECTS[dialect]) as graph:
        assert rows(graph.query("MATCH (a:person)-[t:paid]->(b) RETURN a, t, b.name")) == [((1, "a"), (2.5,), "b")]


def test_odd_names_stay_text(spark):
    frame = table(spark, [(1, 2), (2, 1)], "`k``'.` int, `to \\` int")
    text = """CREATE PROPERTY GRAPH g VERTEX TABLES (`a'b` KEY (`k``'.`) LABEL `<i>'\\`) EDGE TABLES (`a'b` AS e
              SOURCE KEY (`k``'.`) REFERENCES `a'b` DESTINATION KEY (`to \\`) REFERENCES `a'b`)"""
    with Graph.define(spark, text, tables={"a'b": frame}) as graph:
        found = graph.query("MATCH (a:`<i>'\\`)-->(b {`k``'.`: 2}) RETURN labels(a), a.`to \\`")
        assert rows(found) == [(["<i>'\\"], 2)]
        assert "<svg" in graph._repr_html_() and "&lt;i&gt;" in graph._repr_html_() and "<i>" not in graph._repr_html_()
    with pytest.raises(UsageError, match="no table 'ab'"):
        Graph.define(spark, text, tables={"ab": frame})


def test_from_tables_compares_each_type_s_ids_as_they_are(spark):
    people, places = table(spark, [(2,), (11,)], "id int"), table(spark, [("x",)], "id string")
    lives = table(spark, [(2, "x"), (11, "x")], "src int, dst string")
    with Graph.from_tables({"P": people, "L": places}, {("P", "IN", "L"): lives}, lazy=True) as graph:
        found = graph.match("(a:P)-->()<--(b:P {id: 11})", where="a.id < b.id")
        assert rows(found) == [(("P", "2"), ("P", "11"))]


@pytest.mark.slow
def test_the_commands_take_a_definition(spark, stwig, bank, tmp_path):
    assert stwig("match", bank, "(a)-[t:PAID]->(b)", "--count")[:2] == (0, "5\n")
    assert stwig("match", bank, "(a)-[t:PAID]->(b)", "--count", "--missing-ends", "drop")[:2] == (0, "1\n")
    assert re.search("^tables: +holdings$", stwig("explain", bank, "(c)-[:HOLDS]->(a)")[1], re.M)
    assert stwig("match", bank, "(c)-[:HOLDS]->(a)", "--output", tmp_path / "payments", "--overwrite")[0] == 2
    assert stwig("build", bank, tmp_path / "store")[0] == 0
    shutil.copytree(tmp_path / "payments", tmp_path / "more")
    assert stwig("append", tmp_path / "store", tmp_path / "more", "--table", "payments")[0] == 0
    assert stwig("match", tmp_path / "store", "(a)-[t:PAID]->(b)", "--count")[:2] == (0, "10\n")


@pytest.mark.slow
def test_the_generated_bank_has_its_typologies(spark, stwig, tmp_path, never_small):
    assert stwig("generate", "bank", tmp_path, "--payments", 20_000)[0] == 0
    payments = pq.read_table(tmp_path / "payments").to_pylist()

    def planted(typology):
        return {row["txn_id"] for row in payments if row["reference"].startswith(typology)}

    step = "prev(t).booked_at < t.booked_at AND t.booked_at <= first(t).booked_at + INTERVAL 3 DAYS"
    trips = f"(c)-[:HOLDS]->(a)-[t:PAID*2..6 WHERE {step} AND t.amount > 1000]->(b)<-[:HOLDS]-(c)"
    with Graph.read(spark, tmp_path / "bank.sql", driver_memory=0) as graph:
        assert graph.explain(trips).to_dict()["strategy"] == "sliced"
        assert {edge.txn_id for row in graph.match(trips).collect() for edge in row.t} >= planted("round trip") != set()
        in_cypher = f"MATCH {trips.replace('INTERVAL 3 DAYS', 'duration({days: 3})')} RETURN t"
        assert {edge.txn_id for row in graph.query(in_cypher).collect() for edge in row.t} >= planted("round trip")
        cash = graph.query("MATCH (a)-[t:PAID]->() WHERE a.iban IS NULL AND t.amount >= 9000 RETURN t.txn_id")
        assert {row[0] for row in cash.collect()} >= planted("structuring") != set()
        assert graph.count("(a)-[t:PAID]->(b)") == len(payments) == 20_000
