"""Real Sparks on loopback: classic, a Connect server in a process of its own, and one that acts as serverless does."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pyspark
from pyspark import SparkContext
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from stwig_spark.cli.session import local_settings

SPARK_HOME = Path(pyspark.__file__).parent
SCALA = "2.12" if pyspark.__version__ < "4" else "2.13"
SPARK_SUBMIT = str(SPARK_HOME / "bin" / "spark-submit")

# Compiling a query for a few rows takes a third of a test's time. `COMPILED` has Spark's defaults.
INTERPRETED = {"spark.sql.codegen.wholeStage": "false", "spark.sql.codegen.factoryMode": "NO_CODEGEN"}
COMPILED = {"spark.sql.codegen.wholeStage": "true", "spark.sql.codegen.factoryMode": "FALLBACK"}

os.environ.update(
    PYSPARK_PYTHON=sys.executable, SPARK_HOME=str(SPARK_HOME), SPARK_SCALA_VERSION=SCALA, SPARK_LOCAL_IP="127.0.0.1"
)


def graphframes_package():
    return f"io.graphframes:graphframes-spark4_{SCALA}:{version('graphframes-py')}"


def peer_settings():
    """GraphFrames and Delta, with the jars that go with the installed Python packages."""
    series = ".".join(pyspark.__version__.split(".")[:2])
    packages = (graphframes_package(), f"io.delta:delta-spark_{series}_{SCALA}:{version('delta-spark')}")
    return {
        "spark.jars.packages": ",".join(packages),
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def settings_in(folder, short_lived=True):
    settings = local_settings(folder) | {
        "spark.master": "local[2]",
        "spark.local.dir": f"{folder}/local",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": f"{folder}/warehouse",
        "spark.sql.session.timeZone": "UTC",
    }
    if short_lived:
        # The optimising compiler would take more processor time than it could give back. Without it the cache of
        # compiled code would be a fifth of its usual size, and Spark's code would be compiled over and over.
        flags = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m -XX:+UseSerialGC"
        settings["spark.driver.extraJavaOptions"] += f" {flags}"
        settings["spark.driver.memory"] = "2g"
        settings |= INTERPRETED
    return settings


def conf_flags(settings):
    return [word for pair in settings.items() for word in ("--conf", "=".join(pair))]


def end_process_tree(pid):
    processes = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    for process in processes:
        try:
            process.kill()
        except psutil.NoSuchProcess:
            continue
    psutil.wait_procs(processes, timeout=10)


@contextmanager
def classic(extra=None, short_lived=True):
    with tempfile.TemporaryDirectory() as folder:
        spark = SparkSession.builder.config(map=settings_in(folder, short_lived) | (extra or {})).getOrCreate()
        try:
            yield spark
        finally:
            spark.stop()
            # The session that starts the JVM leaves its settings there, as the defaults of the next.
            for name in extra or ():
                SparkContext._jvm.System.clearProperty(name)


@contextmanager
def counting_jobs(spark):
    """Of a classic Spark. The `count` is set at the end."""
    scheduler, jobs = spark.sparkContext._jsc.sc().dagScheduler(), SimpleNamespace()
    first = scheduler.nextJobId()
    yield jobs
    jobs.count = scheduler.nextJobId() - first


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, server, log):
    deadline = time.monotonic() + 300
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    raise RuntimeError(f"the server did not start:\n{log.read_text()}")


@contextmanager
def connect(extra=None, short_lived=True):
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = settings_in(folder, short_lived) | (extra or {})
        settings |= {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": str(port)}
        program = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
        if pyspark.__version__ < "4":
            settings["spark.jars.packages"] = f"org.apache.spark:spark-connect_{SCALA}:{pyspark.__version__}"
            program = [Path(__file__).with_name("old_connect_server.py"), str(port)]
        log = Path(folder, "server.log")
        with log.open("w") as output:
            command = [SPARK_SUBMIT, *conf_flags(settings), *program]
            server = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        try:
            wait_for_port(port, server, log)
            spark = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
            try:
                yield spark
            finally:
                spark.stop()
        finally:
            end_process_tree(server.pid)


@contextmanager
def serverless(extra=None):
    """ANSI SQL, and a client that refuses caching and every setting of ours, as Databricks' serverless compute does."""
    from pyspark.sql.connect.conf import RuntimeConf
    from pyspark.sql.connect.dataframe import DataFrame

    def refuse(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] this is not supported on serverless compute")

    def get(conf, key, *default, real=RuntimeConf.get):
        return refuse() if key.startswith("spark.stwig") else real(conf, key, *default)

    caching = dict.fromkeys(("persist", "cache", "unpersist", "checkpoint", "localCheckpoint"), refuse)
    with (
        connect(COMPILED | {"spark.sql.ansi.enabled": "true"} | (extra or {})) as spark,
        mock.patch.multiple(DataFrame, **caching),
        mock.patch.multiple(RuntimeConf, get=get, set=refuse),
    ):
        yield spark


KINDS = {
    "classic": classic,
    "connect": connect,
    "serverless": serverless,
    "peers": lambda: classic(peer_settings()),
    "peers-connect": lambda: connect(peer_settings()),
}
