"""Users' data lies only where it must, for only as long as it must, and their text and their session stay theirs."""

import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from stwig_spark import Graph, GraphDataError, run_scan
from stwig_spark.runtime.cluster import ClusterRuntime
from stwig_spark.scan.keyed import purge
from tests.support.exports import edges_of, written
from tests.support.graphs import pairs_graph, rows, table
from tests.support.published import ROOT
from tests.support.scans import Bank

SSN = "078-05-1120"


def holds(store, value):
    def text_of(file):
        is_table = file.suffix == ".parquet"
        return str(pq.read_table(file, partitioning=None).to_pylist()) if is_table else file.read_text("latin-1")

    return any(str(value) in text_of(file) for file in store.rglob("*") if file.is_file())


@pytest.mark.slow
def test_a_keyed_store_has_only_what_its_patterns_need_and_fetches_more_from_the_source(spark, tmp_path):
    def run(*lines, **flags):
        written(tmp_path, {"edges/all.csv": "\n".join(["tx,src,dst,ssn,amount", *lines])})
        config = {"store": tmp_path / "store", "source": {"edges": tmp_path / "edges", "key": "tx"}}
        return run_scan(spark, config | {"patterns": {"all": watch}}, **flags)

    watch = {"pattern": "(a)-->(b)", "output": {"path": tmp_path / "out"}}
    first = [f"1,1,2,{SSN},987654321", "2,2,3,x,5"]
    run(*first)
    assert not holds(tmp_path / "store", SSN) and not holds(tmp_path / "store", 987654321)
    query = "MATCH (a)-[t]->(b) WHERE t.amount > 100 RETURN a.id AS a, b.id AS b"
    watch = {"query": query, "output": watch["output"]}
    summary = run(*first, "3,3,4,y,700", accept_changes=True)
    assert (summary["matches"], summary["changed_edges"]) == ({"all": 1}, 0)
    assert holds(tmp_path / "store", 987654321) and not holds(tmp_path / "store", SSN)
    run(first[1], "3,3,4,y,700")
    assert not holds(tmp_path / "store", 987654321)


@pytest.mark.slow
def test_a_released_store_drops_the_columns_that_nothing_reads(spark, tmp_path):
    bank = Bank(spark, Path(shutil.copytree(ROOT / "tests/fixtures/format-3/scan", tmp_path / "scan")))
    bank.watch = {"pattern": "(a)-->(b)", "output": {"path": tmp_path / "pairs"}}
    config = {"store": bank.folder / "store", "source": bank.source, "patterns": {"pairs": bank.watch}}
    assert run_scan(spark, config)["matches"] == {"pairs": 2}
    with Graph.load(spark, bank.folder / "store") as graph:
        assert (graph.edges.columns, graph.vertices.columns) == (["tx", "src", "dst"], ["id"])


@pytest.mark.slow
def test_deleted_values_leave_a_large_store_within_the_stated_runs_or_days(spark, tmp_path, monkeypatch):
    def paid(tx, ssn=""):
        return {"tx": tx, "src": 1, "dst": 2, "ssn": ssn}

    monkeypatch.setattr(purge, "PURGED_AT_ONCE_ROWS", 0)
    monkeypatch.setattr(purge, "MOST_RUNS", 3)
    bank, store = Bank(spark, tmp_path).flag(2), tmp_path / "store"
    bank.pay(paid(1, SSN), paid(2, "219-09-9999"), paid(3)).run()
    bank.pay(paid(2, "219-09-9999"), paid(3)).run()
    assert holds(store, SSN)
    bank.pay(paid(2, "219-09-9999"), paid(3), paid(4)).run()
    assert not holds(store, SSN)
    bank.pay(paid(3), paid(4)).run()
    assert holds(store, "219-09-9999")
    monkeypatch.setattr(purge, "MOST_SECONDS", 0)
    assert bank.run()["run_id"] is None
    assert not holds(store, "219-09-9999")
    assert (bank.payments(), bank.payments("gone")) == ([[1, 2, 3], [4]], [[], [1], [2]])


ENCRYPTED = """
import sys
from pathlib import Path
from stwig_spark import Graph
from tests.support import sparks

with sparks.classic({"spark.io.encryption.enabled": "true"}) as spark:
    edges = spark.range(300).selectExpr("id AS src", "(id + 1) % 300 AS dst", "concat('secret', '-', id) AS note")
    with Graph(None, edges, local_dir=sys.argv[1], driver_memory=0) as graph:
        assert len(graph.match("(a)-[t]->(b)-->(c)", strategy="stwig").collect()) == 300
        assert graph.count("(a)-[t]->(b)", where="t.note = 'secret-7'", strategy="replicated") == 1
        folders = map(Path, (sys.argv[1], spark.conf.get("spark.local.dir")))
        files = [file for folder in folders for file in folder.rglob("*") if file.is_file()]
        assert files and not [file for file in files if b"secret-" in file.read_bytes()]
"""


@pytest.mark.slow
def test_with_spark_s_encryption_on_nothing_lies_in_the_clear(tmp_path):
    done = subprocess.run([sys.executable, "-c", ENCRYPTED, tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.portable
@pytest.mark.slow
def test_the_folders_that_we_make_are_private(spark, tmp_path):
    (tmp_path / "shared").mkdir(mode=0o755)
    with pairs_graph(spark, [(1, 2)], work_dir=tmp_path / "work") as graph:
        graph.save(tmp_path / "store")
        graph.save(tmp_path / "shared")
        folders = [tmp_path / "work", *(tmp_path / "work").iterdir(), tmp_path / "store", tmp_path / "shared"]
        assert [stat.S_IMODE(folder.stat().st_mode) for folder in folders] == [0o700, 0o700, 0o700, 0o755]


@pytest.mark.portable
def test_text_in_quotes_stays_text(spark):
    notes = ["${env:HOME}", "${spark.sql.session.timeZone}", "a\\${env:HOME}", "UTC"]
    edges = table(spark, [(at, at + 1, note) for at, note in enumerate(notes)], "src long, dst long, note string")
    for lazy in (False, True):
        with Graph(None, edges, lazy=lazy) as graph:
            quoted = (
                """t.note IN ('${env:HOME}', "${spark.sql.session.timeZone}") -- it's\n OR t.note = r'a\\${env:HOME}'"""
            )
            assert rows(graph.match("(a)-[t]->()", where=quoted).select("a")) == [(0,), (1,), (2,)]
            assert graph.count("(a)-[t WHERE t.note LIKE '%${env:HOME}']->(b)") == 2
            assert graph.count("(a)-->(b)", new_edges="note = '${spark.sql.session.timeZone}'", seeds={"a": [1]}) == 1
    with Graph(None, edges) as graph, graph.without(edges="note <> '${env:HOME}'") as kept:
        assert rows(kept.edges.select("src")) == [(0,)]


@pytest.mark.portable
def test_no_other_thread_sees_a_setting_of_ours(spark, monkeypatch):
    seen, real = set(), ClusterRuntime.running

    def look():
        seen.add(spark.conf.get("spark.sql.execution.arrow.maxBytesPerBatch", None))

    def running(runtime, name):
        other = threading.Thread(target=look)
        other.start()
        other.join()
        return real(runtime, name)

    monkeypatch.setattr(ClusterRuntime, "running", running)
    with pairs_graph(spark, [(1, 2)]) as graph:
        assert graph.count("(a)-->(b)") == 1
    assert seen == {None}


@pytest.mark.parametrize(
    ("name", "text", "shown"),
    [
        ("a.csv", f"ssn,src,dst\nx,1,2\n{SSN},ann,bob,{SSN}\n", "…,ann,bob,…"),
        ("a.csv", f'src,dst,ssn\n1,2,x\nann,bob,"{SSN}\n', "ann,bob,…"),
        ("a.jsonl", f'{{"src": 1, "dst": 2}}\n{{"src": "ann", "ssn": "{SSN}", "dst"\n', '"src": "ann", "ssn": …'),
    ],
)
def test_a_broken_row_is_shown_by_its_ids(spark, tmp_path, name, text, shown):
    with pytest.raises(GraphDataError, match=shown) as raised:
        edges_of(spark, tmp_path, text, name)
    assert "078" not in str(raised.value)
