"""Scans report each new match once, and never skip a row in silence."""

import shutil
from pathlib import Path

import pytest

from stwig_spark import Graph, StwigError
from stwig_spark.errors import StwigWarning, UsageError
from stwig_spark.scan import places
from stwig_spark.scan.config import read_scan
from stwig_spark.storage.store import Store
from tests.support.graphs import rows
from tests.support.published import ROOT, ring
from tests.support.scans import ScanFolder

FIXTURE = Path(__file__).parent / "fixtures" / "format-1" / "scan"


@pytest.fixture
def scan(spark, stwig, tmp_path):
    """After a first run of an earlier release on 1→2→3, which reported the one path."""
    return ScanFolder(spark, stwig, Path(shutil.copytree(FIXTURE, tmp_path / "scan")))


@pytest.mark.portable
@pytest.mark.slow
def test_a_scan_of_format_1_goes_on_and_an_idle_or_dry_run_changes_nothing(scan):
    before = scan.files()
    assert scan.run()["run_id"] is None
    assert scan.files() == before
    before = scan.add("2", "3,4,2", "1,2,2").files()
    assert scan.run("--dry-run")["matches"] == {"paths": 1}
    assert scan.files() == before
    summary = scan.run()
    assert (summary["new_edges"], summary["matches"]) == (2, {"paths": 1})
    assert scan.reported() == [(1, 2, 3), (2, 3, 4)]
    assert (scan.folder / "out" / f"run_id={summary['run_id']}").is_dir()


@pytest.mark.slow
def test_late_rows_are_taken_in_and_a_new_pattern_reports_everything(spark, scan):
    scan.define(more='[patterns.pairs]\npattern = "(a)-[e]->(b)"\noutput = { table = "scanned_pairs" }')
    summary = scan.add("late", "0,1,1").run()
    assert (summary["late_edges"], summary["matches"]) == (1, {"paths": 1, "pairs": 3})
    assert scan.reported() == [(0, 1, 2), (1, 2, 3)]
    assert rows(spark.table("scanned_pairs").select("e.*")) == [(0, 1, 1), (1, 2, 1), (2, 3, 1)]


@pytest.mark.slow
def test_a_changed_pattern_stops_the_scan_until_it_is_accepted(scan):
    scan.define("(a)-->(b)--(c)").add("2", "4,3,2")
    assert "--accept-changes" in scan.refusal()
    scan.run("--accept-changes")
    assert scan.reported() == [(1, 2, 3), (2, 3, 4), (4, 3, 2)]


@pytest.mark.slow
def test_deleted_rows_and_changed_columns_stop_the_scan_until_it_is_rebuilt(scan):
    scan.add("1", "2,3,1", "3,4,2")
    assert "1 edges were deleted or changed" in scan.refusal()
    scan.add("1", "2,3,1,x", "3,4,2,y", header="src,dst,day,note")
    assert "--rebuild" in scan.refusal()
    assert scan.run("--rebuild")["new_edges"] == 1
    assert scan.reported() == [(1, 2, 3), (2, 3, 4)]


@pytest.mark.slow
def test_of_two_overlapping_runs_one_commits(scan, monkeypatch):
    commit = Store.commit

    def overtaken(*arguments):
        monkeypatch.setattr(Store, "commit", commit)
        scan.run()
        return commit(*arguments)

    monkeypatch.setattr(Store, "commit", overtaken)
    status, _, said = scan.add("2", "3,4,2").stwig("scan", scan.file)
    assert (status, "another writer committed" in said) == (1, True)
    assert scan.reported() == [(1, 2, 3), (2, 3, 4)]


@pytest.mark.slow
def test_amlsim_in_batches_equals_one_full_match(spark, stwig, data, tmp_path):
    header, *lines = (data / "amlsim" / "transactions.csv").read_text().splitlines()
    pattern, where = ring(3)
    scan = ScanFolder(spark, stwig, tmp_path).define(pattern, more=f'where = "{where}"')
    scan.file.write_text(scan.file.read_text().replace('"day"', '"time"'))
    found = []
    for days in (range(100), range(100, 120), range(120, 1000)):
        scan.add(days.start, *(line for line in lines if int(line.rsplit(",", 1)[1]) in days), header=header)
        found.append(scan.run()["matches"]["paths"])
    with Graph.read(spark, data / "amlsim" / "transactions.csv") as graph:
        assert scan.reported() == rows(graph.match(pattern, where=where))
    assert all(found)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("new_by", "newby", "source.newby: unknown key; did you mean 'new_by'"),
        ("(a)-->(b)-->(c)", "(a)->(b)", "patterns.paths.pattern: line 1"),
        ('path = "out"', 'path = "out", format = "xml"', "patterns.paths.output.format"),
        ('store = "store"', "store = 7", "store: Input should be a valid string"),
        ("[source]", "[source", "is not TOML"),
    ],
)
def test_a_mistake_is_reported_by_its_key(tmp_path, old, new, message):
    text = (FIXTURE / "scan.toml").read_text().replace(old, new)
    (tmp_path / "scan.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    with pytest.raises(StwigError, match=message):
        read_scan(str(tmp_path / "scan.toml"))


def test_the_commented_example_is_valid():
    assert len(read_scan(str(ROOT / "conf" / "scan.toml")).patterns) == 3


@pytest.mark.slow
def test_a_mistyped_output_is_refused_before_the_commit_or_corrected_after_it(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).add("1", "1,2,1", "2,3,1")
    assert "there is no schema `fr-ad`" in scan.define(output='{ table = "`fr-ad`.p" }').refusal()
    assert not list(tmp_path.glob("store/commits"))
    (tmp_path / "file").touch()
    status, _, said = stwig("scan", scan.define(output='{ path = "file/out" }').file)
    assert (status, "correct patterns.paths.output" in said) == (1, True), said
    # Nor does a clean-up take what is still to be published.
    assert stwig("compact", tmp_path / "store", "--keep-hours", 0)[0] == 0
    assert scan.define().run()["completed_run"].startswith("run-000001")
    assert scan.reported() == [(1, 2, 3)]


@pytest.mark.slow
def test_a_scan_goes_on_after_its_store_is_compacted(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, tmp_path).define()
    scan.add("1", *(f"{n},{n + 100},1" for n in range(20))).run()
    scan.add("2", "100,200,2").run()
    assert stwig("compact", tmp_path / "store", "--keep-hours", 0)[0] == 0
    assert "completed_run" not in scan.run()
    shutil.rmtree(tmp_path / "store" / "runs")  # as version 0.1's compact left it
    scan.add("3", "101,201,3").run()
    assert scan.reported() == [(0, 100, 200), (1, 101, 201)]


def test_relative_paths_stay_on_the_scan_file_s_own_file_system(spark, stwig, tmp_path, monkeypatch):
    file = ScanFolder(spark, stwig, tmp_path).define().file
    assert read_scan(f"file:{file}", spark).store == f"file:{tmp_path}/store"
    monkeypatch.setattr(places, "default_file_system", lambda _: "hdfs://cluster")
    monkeypatch.setattr(places, "glob_files", lambda *_: [])
    assert read_scan(str(file), spark).source.edges == f"file:{tmp_path}/edges"
    # A store that an earlier release put on the default file system is not left behind.
    monkeypatch.setattr(places, "glob_files", lambda _, path: [path] * path.endswith("store/commits"))
    with pytest.warns(StwigWarning, match="on hdfs://cluster"):
        assert read_scan(str(file), spark).store == f"{tmp_path}/store"
    monkeypatch.setattr(places, "driver_is_in_cluster", lambda _: True)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match="a new container on every run"):
        read_scan("scan.toml", spark)
