"""Stores, scans, patterns and outputs on `s3a://`, against moto on loopback, with made-up keys."""

import json
import os
from unittest import mock

import pytest

from stwig_spark import Graph, Pattern
from stwig_spark.runtime.pyspark_insides import is_connect
from tests.support import sparks
from tests.support.graphs import rows
from tests.support.scans import FILE

pytestmark = pytest.mark.storage
KEY, SECRET = "made-up-key", "made-up-secret"


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port := sparks.free_port(), verbose=False)
    with mock.patch.dict(os.environ, AWS_EC2_METADATA_DISABLED="true", NO_PROXY="127.0.0.1", no_proxy="127.0.0.1"):
        server.start()
        yield f"http://127.0.0.1:{port}"
        server.stop()


@pytest.fixture(scope="module")
def bucket(endpoint):
    import boto3

    credentials = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET, "region_name": "us-east-1"}
    return boto3.resource("s3", endpoint_url=endpoint, **credentials).create_bucket(Bucket="bank")


@pytest.fixture(scope="module")
def spark(spark_kind, endpoint):
    (hadoop,) = (sparks.SPARK_HOME / "jars").glob("hadoop-client-api-*.jar")
    s3a = {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "access.key": KEY,
        "secret.key": SECRET,
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    }
    settings = {f"spark.hadoop.fs.s3a.{name}": value for name, value in s3a.items()}
    settings["spark.jars.packages"] = f"org.apache.hadoop:hadoop-aws:{hadoop.stem.rpartition('-')[2]}"
    with sparks.KINDS[spark_kind](settings) as session:
        yield session


def put(bucket, key, text):
    bucket.put_object(Key=key, Body=text.encode())


def test_a_store_is_built_appended_to_and_compacted_once(spark, stwig, bucket):
    put(bucket, "day1.csv", "src,dst\n" + "".join(f"{n},{n + 1}\n" for n in range(20)))
    put(bucket, "day2.csv", "src,dst\n20,0\n")
    store = "s3a://bank/store"
    assert stwig("build", "s3a://bank/day1.csv", store, "--partitions", 2)[0] == 0
    assert stwig("append", store, "s3a://bank/day2.csv")[0] == 0
    removed = [stwig("compact", store, "--keep-hours", 0)[2].splitlines()[-1] for _ in range(2)]
    assert removed == ["stwig: removed 4 folders", "stwig: removed 0 folders"]
    with Graph.read(spark, store, driver_memory=0) as graph:
        assert graph.count("(a)-->(b)-->(c)", strategy="stwig") == graph.match("(a)-->(b)").count() == 21


def test_patterns_and_seeds_are_read_and_only_results_are_replaced(spark, stwig, bucket):
    put(bucket, "edges/part-0.csv", "src,dst\n1,2\n2,3\n3,4\n")
    put(bucket, "path.txt", "\ufeff(a)-->(b)-->(c)\r\n")
    put(bucket, "seeds.txt", "2\n")
    assert Pattern.read("s3a://bank/path.txt", spark) == Pattern.parse("(a)-->(b)-->(c)")
    query = ("match", "s3a://bank/edges", "s3a://bank/path.txt", "--overwrite", "--output")
    assert (
        stwig(*query, "s3a://bank/found")[0]
        == stwig(*query, "s3a://bank/found", "--seeds", "a=@s3a://bank/seeds.txt")[0]
        == 0
    )
    assert rows(spark.read.parquet("s3a://bank/found")) == [(2, 3, 4)]
    status, _, said = stwig(*query, "s3a://bank/edges")
    assert (status, "holds the input" in said) == (2, True)
    status, _, said = stwig("match", "s3a://bank/edges", "s3a://bank/absent.txt")
    assert (status, "cannot read s3a://bank/absent.txt" in said) == (2, True)


def test_a_scan_file_s_relative_paths_stay_in_its_bucket(spark, stwig, bucket):
    put(bucket, "nightly/scan.toml", FILE.format(pattern="(a)-->(b)-->(c)", output='{ path = "out" }', source=""))
    for day, edges in ((1, "1,2,1\n2,3,1\n"), (2, "3,4,2\n")):
        put(bucket, f"nightly/edges/{day}.csv", f"src,dst,day\n{edges}")
        status, summary, said = stwig("scan", "s3a://bank/nightly/scan.toml")
        assert status == 0, said
        assert json.loads(summary)["matches"] == {"paths": 1}
    assert rows(spark.read.parquet("s3a://bank/nightly/out").drop("run_id")) == [(1, 2, 3), (2, 3, 4)]


def test_the_files_of_a_lake_table_are_refused_there_too(spark, stwig, bucket):
    spark.sql("SELECT 1 AS src, 2 AS dst").write.parquet("s3a://bank/hudi/2026/01")
    assert stwig("match", "s3a://bank/hudi/2026", "(a)-->(b)", "--count")[:2] == (0, "1\n")
    put(bucket, "hudi/.hoodie/hoodie.properties", "hoodie.table.name=hudi")
    assert "files of the Hudi table s3a://bank/hudi," in stwig("match", "s3a://bank/hudi/2026", "(a)-->(b)")[2]


def test_the_workers_read_parquet_with_the_session_s_own_keys(spark, bucket, never_small):
    spark.sql("VALUES (1, 2, 1), (2, 3, 2), (3, 1, 3) AS e(src, dst, w)").write.parquet("s3a://bank/lake/a b")
    ring, soon = "(a)-[s]->(b)-[t]->(c)-[u]->(a)", "s.w < t.w AND t.w < u.w AND u.w <= s.w + 5"
    with Graph.read(spark, "s3a://bank/lake/a b", lazy=True, driver_memory=0) as graph:
        report = graph.explain(ring, where=soon, analyze=True)
    expected = "Spark, since a Connect client" if is_connect(spark) else "the workers, with Arrow"
    assert report.to_dict()["details"]["edges_read_by"].startswith(expected) and report.to_dict()["rows"] == 1
    assert SECRET not in str(report)
