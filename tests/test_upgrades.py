"""What release 0.1 made of files goes on with the types, the names and the direction that it gave them."""

import shutil
from pathlib import Path

import pytest

from stwig_spark import Graph
from stwig_spark.cli.stores import append_to_store
from stwig_spark.errors import StwigWarning
from tests.support.exports import written
from tests.support.graphs import rows
from tests.support.scans import ScanFolder

HEADER = "src,dst,day,wei,price,paid,tags:string[],name,fee"
FIXTURE = Path(__file__).parent / "fixtures" / "format-1" / "exports"  # with the first day's payment, and a store


def payment(src, day):
    return (
        f'{src},{src + 1}.0,{day},31000000000000000000,"$1,250.50",31 Jan 2026,a;b,Москва Казань,0.1000000000000000001'
    )


def land(folder, day, *lines):
    written(folder, {f"edges/label=PAID/{day}.csv": "\n".join([HEADER, *lines]).encode("cp1251")})


@pytest.mark.slow
def test_a_scan_and_a_store_of_the_first_release_read_their_files_as_it_did(spark, stwig, tmp_path):
    scan = ScanFolder(spark, stwig, shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True))
    written(tmp_path, {"later/day=2/a.csv": "payee,payer\n3,4.0\n"})
    for day in (2, 3):
        land(tmp_path, day, payment(day, day))
        summary = scan.run()
        assert (summary["new_edges"], summary["matches"]) == (1, {"paths": 1})
    assert summary["read"] == {"edges": "1 new or changed file"}
    edges = [row[1] for row in scan.reported()]
    assert [edge[:2] for edge in edges] == [("1", "2.0"), ("2", "3.0"), ("3", "4.0")]
    assert len({edge[3:] for edge in edges}) == 1

    with pytest.warns(StwigWarning, match="edges go from 'payee' to 'payer', as the store's did"):
        append_to_store(spark, str(tmp_path / "built"), str(tmp_path / "later"), {}, {})
    with Graph.load(spark, tmp_path / "built") as graph:
        assert rows(graph.edges) == [("1", "2.0"), ("3", "4.0")]


@pytest.mark.slow
def test_a_store_of_this_release_keeps_the_direction_of_its_header(spark, stwig, tmp_path):
    written(tmp_path, {"a.csv": "payer,payee\n1,2\n", "b.csv": "payee,payer\n3.0,2\n"})
    assert stwig("build", tmp_path / "a.csv", tmp_path / "store")[0] == 0
    assert stwig("append", tmp_path / "store", tmp_path / "b.csv")[0] == 0
    with Graph.load(spark, tmp_path / "store") as graph:
        assert rows(graph.edges) == [(1, 2), (2, 3)]


@pytest.mark.histories
@pytest.mark.parametrize("key", ["", 'key = ["src", "dst"]'], ids=["no key", "a key"])
def test_a_new_scan_reads_partitions_and_long_numbers(spark, stwig, tmp_path, key):
    source = f'{key}\nread = {{ types = {{ src = "decimal(20,0)", wei = "decimal(38,0)" }} }}'
    scan = ScanFolder(spark, stwig, tmp_path).define("(a)-[s:PAID]->(b)-[t WHERE s.wei < t.wei]->(c)", source=source)
    for day, wei in ((1, 7 * 10**18), (2, 31 * 10**18), (3, 100 * 10**18)):
        written(tmp_path, {f"edges/label=PAID/day={day}/a.csv": f"src,dst,wei\n{day},{day + 1},{wei}\n"})
        assert scan.run()["matches"] == {"paths": int(day > 1)}
