"""A scan stops, or compares in full, where going on as usual would lose matches in silence."""

import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stwig_spark import GraphDataError, PatternError, run_scan
from stwig_spark.errors import StwigWarning, UsageError
from stwig_spark.scan.config import Watch
from tests.support.exports import written
from tests.support.graphs import rows
from tests.support.scans import Bank

KINDS = pytest.mark.parametrize("follow", [{"new_by": "tx"}, {"key": "tx"}], ids=["no key", "a key"])


def scan_of(folder, follow, edges=None, **watch):
    watch = {"pattern": "(a)-[t]->(b)"} | watch if "query" not in watch else watch
    patterns = {"found": {"output": {"path": folder / "out"}, **watch}}
    return {"store": folder / "store", "source": {"edges": edges or folder / "edges", **follow}, "patterns": patterns}


def volatile_part(**watch):
    return Watch(
        output={"path": "out"}, **({} if "query" in watch else {"pattern": "(a)-[t]->(b)"}) | watch
    ).volatile_part


@pytest.mark.parametrize(
    ("where", "part"),
    [
        ("is_sanctioned(t.dst)", "is_sanctioned()"),
        ("risk.upper(t.kind) = 'A'", "upper()"),
        ("`is sanctioned`(t.dst)", "`is sanctioned`()"),
        ("""t.kind = "it's" AND t.ts > now() AND t.note = 'x'""", "now()"),
        ("t.note = 'a\\'' AND t.day < CURRENT_DATE -- it's", "CURRENT_DATE"),
        ("t.n > unix_timestamp( )", "unix_timestamp()"),
        ("t.dst IN (SELECT id FROM sanctions)", "a subquery"),
        ("t.dst IN (TABLE sanctions)", "a subquery"),
        ("t.day > DATE 'yesterday'", "'yesterday'"),
        ("t.amount > threshold", "threshold, which is no name in the pattern"),
        ("t.amount > ${least}", "a Spark setting"),
        ("rand() < 0.5", "rand()"),
        ("t.note = 'now()' AND t.kind IN ('today', 'select') /* rand() */ AND t.user = t.current_date", None),
        ("NOT (unix_timestamp(t.ts) > 1) AND CAST(t.n AS DECIMAL(9, 2)) > 1 AND t.note = '${x}'", None),
        ("exists(t.tags, tag -> tag LIKE ANY ('a%')) AND timestampdiff(HOUR, t.at, t.ts) < pmod(1, 2)", None),
        ("extract(DAY FROM (t.ts)) BETWEEN (1) AND (2) AND t.ts < t.at + INTERVAL 1 DAY", None),
    ],
)
def test_what_is_volatile(where, part):
    assert volatile_part(where=where) == part


def test_a_pattern_s_own_conditions_and_a_query_s_are_judged_too():
    assert volatile_part(pattern="(a)-[t*2.. WHERE prev(t).ts < t.ts AND first(t).ts < t.ts]->(b)") is None
    assert volatile_part(pattern="(a WHERE is_new(a.id))-->(b)") == "is_new()"
    assert (
        volatile_part(query="MATCH (a)-[t]->() WHERE t.at > datetime() AND a.k <> ' RETURN ' RETURN a") == "datetime()"
    )
    assert volatile_part(query="MATCH (a)-[t]->() WHERE date(t.at) > $day RETURN a, timestamp() AS seen") is None


def test_without_a_key_a_volatile_condition_is_refused(spark, tmp_path):
    with pytest.raises(UsageError, match=r"patterns.found.where: .*is_sanctioned\(\).* give source.key"):
        run_scan(spark, scan_of(tmp_path, {"new_by": "tx"}, where="is_sanctioned(t.dst)"))


@KINDS
@pytest.mark.parametrize(
    ("watch", "cause"),
    [
        ({"query": "MATCH (a)-[t]->(b) WHERE t.amout > 5 RETURN a"}, "no edge has the property 'amout'"),
        ({"query": "MATCH (a {risk: 1})-->(b) RETURN a"}, "no vertex has the property 'risk'"),
        ({"query": "MATCH (a)-[t]->(b) RETURN t.amout"}, "no edge has the property 'amout'"),
        ({"where": "t.amout > 5"}, "no column 'amout'"),
        ({"where": "t.fee > '5'"}, "'fee' stays text.*#DIV/0!"),
    ],
)
def test_a_pattern_that_cannot_be_right_stops_the_run(spark, tmp_path, follow, watch, cause):
    written(tmp_path, {"edges/1.csv": "tx,src,dst,amount,fee\n1,1,2,9,1\n2,2,3,9,#DIV/0!\n"})
    with (
        pytest.warns(StwigWarning),
        pytest.raises((GraphDataError, PatternError), match=f"(?s)patterns.found: .*{cause}"),
    ):
        run_scan(spark, scan_of(tmp_path, follow, **watch))
    assert not (tmp_path / "store").exists()


@pytest.mark.slow
@KINDS
def test_warnings_are_in_the_summary_and_a_restored_or_lost_store_stops_the_run(spark, tmp_path, follow):
    def run(tx, label="PAID"):
        written(tmp_path, {f"edges/{tx}.csv": f"tx,src,dst,label\n{tx},1,{tx + 1},{label}\n"})
        return run_scan(spark, scan_of(tmp_path, follow, pattern="(a)-[t:PAID|PAYED]->(b)"))

    with pytest.warns(StwigWarning):
        assert "no edge has the label 'PAYED'" in run(1)["warnings"][0]
        shutil.copytree(tmp_path / "store", tmp_path / "backup")
        lost = run(2)["run_id"]
        shutil.rmtree(tmp_path / "store")
        with pytest.raises(GraphDataError, match=f"has the rows of {lost}, but the store has no run"):
            run(3)
        shutil.rmtree(tmp_path / "store", ignore_errors=True)
        shutil.copytree(tmp_path / "backup", tmp_path / "store")
        with pytest.raises(GraphDataError, match=f"has the rows of {lost}, but the store's last run is run-000001"):
            run(3)
        shutil.rmtree(tmp_path / "out" / f"run_id={lost}")
        run(3)
    assert rows(spark.read.parquet(str(tmp_path / "out")).select("b")) == [(2,), (3,), (4,)]


@pytest.mark.slow
def test_the_catalog_says_what_a_partition_holds(spark, tmp_path):
    def land(tx, kind, folder):
        (tmp_path / "t" / folder).mkdir(parents=True)
        pq.write_table(pa.table({"tx": [tx], "src": [1], "dst": [2]}), tmp_path / "t" / folder / "a.parquet")
        spark.sql(f"ALTER TABLE parted ADD PARTITION (kind='{kind}') LOCATION '{tmp_path}/t/{folder}'")

    def run():
        summary = run_scan(spark, scan_of(tmp_path, {"key": "tx"}, "parted", where="t.kind = 'cash'"))
        return summary["matches"]["found"], summary["read"]["edges"]

    columns = "tx long, src long, dst long, kind string"
    spark.sql(f"CREATE TABLE parted ({columns}) USING parquet PARTITIONED BY (kind) LOCATION '{tmp_path}/t'")
    land(1, "card", "kind=card")
    assert run() == (0, "all its rows")
    land(2, "wire", "kind=wire")
    assert run() == (0, "1 new or changed file")
    compared = "all its rows, compared, since its folders are not named as its partitions are"
    land(3, "cash", "2026/01")
    assert run() == (1, compared)
    spark.sql("ALTER TABLE parted DROP PARTITION (kind='cash')")
    spark.sql("ALTER TABLE parted DROP PARTITION (kind='card')")
    spark.sql(f"ALTER TABLE parted ADD PARTITION (kind='cash') LOCATION '{tmp_path}/t/kind=card'")
    assert run() == (1, compared)


@pytest.mark.slow
def test_an_error_shows_ids_and_not_the_row(spark, tmp_path):
    bank = Bank(spark, tmp_path).flag(2)
    bank.source |= {"key": None, "new_by": "tx"}
    del bank.watch["withdrawn"]
    bank.pay({"tx": 1, "src": 1, "dst": 2, "ssn": "078-05-1120"}, {"tx": 2, "src": 3, "dst": 2, "ssn": ""}).run()
    with pytest.raises(GraphDataError, match=r"such as \{'src': 1, 'dst': 2, 'tx': 1\}") as raised:
        bank.pay({"tx": 2, "src": 3, "dst": 2, "ssn": ""}).run()
    assert "078" not in str(raised.value)
