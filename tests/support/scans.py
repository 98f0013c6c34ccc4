"""Scans in folders of their own."""

import json
import os
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from stwig_spark import run_scan
from stwig_spark.cli import main
from tests.support import sparks
from tests.support.graphs import rows

FILE = """
store = "store"

[source]
edges = "edges"
new_by = "day"
{source}

[patterns.paths]
pattern = "{pattern}"
output = {output}
"""


class ScanFolder:
    """A scan file, with a source of CSV batches."""

    def __init__(self, spark, stwig, folder):
        self.spark, self.stwig, self.folder, self.file = spark, stwig, folder, folder / "scan.toml"
        (folder / "edges").mkdir(parents=True, exist_ok=True)

    def define(self, pattern="(a)-->(b)-->(c)", output='{ path = "out" }', source="", more=""):
        self.file.write_text(FILE.format(pattern=pattern, output=output, source=source) + more)
        return self

    def add(self, name, *edges, header="src,dst,day"):
        (self.folder / "edges" / f"{name}.csv").write_text("\n".join([header, *edges]) + "\n")
        return self

    def run(self, *flags):
        status, summary, said = self.stwig("scan", self.file, *flags)
        assert status == 0, said
        return json.loads(summary)

    def refusal(self, *flags):
        status, _, said = self.stwig("scan", self.file, *flags)
        assert status == 2
        return said

    def reported(self, name="out", format="parquet"):
        return rows(self.spark.read.format(format).load(str(self.folder / name)).drop("run_id"))

    def files(self):
        return {path: path.stat().st_mtime_ns for path in self.folder.rglob("*")}


class Bank:
    """A mapping for `run_scan`, which watches the payments to flagged accounts in Parquet."""

    def __init__(self, spark, folder):
        self.spark, self.folder = spark, folder
        self.source = {"edges": folder / "payments", "vertices": folder / "accounts", "key": "tx"}
        self.watch = {"pattern": "(a)-[t]->(b)", "where": "b.risky"}
        self.watch |= {"output": {"path": folder / "out"}, "withdrawn": {"path": folder / "gone"}}

    def write(self, name, rows, file="all", **types):
        table = pa.Table.from_pylist(rows)
        (self.folder / name).mkdir(exist_ok=True)
        table = table.cast(pa.schema({field.name: types.get(field.name, field.type) for field in table.schema}))
        pq.write_table(table, self.folder / name / f"{file}.parquet")
        return self

    def pay(self, *payments):
        return self.write("payments", payments)

    def flag(self, *ids):
        return self.write("accounts", [{"id": id_, "risky": id_ in ids} for id_ in range(1, 6)])

    def run(self, **flags):
        config = {"store": self.folder / "store", "source": self.source, "patterns": {"risky": self.watch}}
        return run_scan(self.spark, config, **flags)

    def rows(self, output):
        """Of each run that wrote there."""
        runs = sorted((self.folder / output).glob("run_id=*"))
        return [pq.read_table(run, partitioning=None).to_pylist() for run in runs]

    def payments(self, output="out"):
        return [sorted(row["t"]["tx"] for row in run) for run in self.rows(output)]

    def files(self, below=""):
        return {path: path.stat().st_mtime_ns for path in (self.folder / below).rglob("*") if path.is_file()}


def _scan_until(writes, file):
    """Runs the scan, and dies by SIGKILL as soon as so many writes are done."""
    from pyspark.sql.connect.client import SparkConnectClient

    real, done = SparkConnectClient.execute_command, count(1)

    def execute(client, command, *rest, **keywords):
        outcome = real(client, command, *rest, **keywords)
        if command.HasField("write_operation") and next(done) == int(writes):
            os.kill(os.getpid(), signal.SIGKILL)
        return outcome

    SparkConnectClient.execute_command = execute
    main(["scan", file])


def _second_run(spark, folder):
    """The scan file, in a copy of a fixture whose source has been changed."""
    if (folder / "edges").exists():
        return ScanFolder(spark, None, folder).add("2", "3,4,2").file
    Bank(spark, folder).pay({"tx": 2, "src": 3, "dst": 4, "status": "settled"}).flag(2, 4)
    return folder / "scan.toml"


def kill_and_rerun(first_run, parent):
    """For each write of a second run, a copy of the scan whose process was killed after it, and that was run again."""
    script = "import sys; from tests.support.scans import _scan_until; _scan_until(*sys.argv[1:])"
    with sparks.connect() as spark:
        environment = {**os.environ, "SPARK_REMOTE": f"sc://{spark.client._builder.endpoint}"}
        for writes in count(1):
            file = _second_run(spark, Path(shutil.copytree(first_run, f"{parent}/{writes}")))
            status = subprocess.run([sys.executable, "-c", script, str(writes), file], env=environment).returncode
            if status == 0:
                return
            assert status == -signal.SIGKILL
            main(["scan", str(file)])
