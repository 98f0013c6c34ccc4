"""A standalone cluster on loopback whose workers share nothing: each has its own address, scratch folder and home."""

import json
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil

from tests.support import sparks

HOSTS = ("127.0.0.2", "127.0.0.3", "127.0.0.4")
_SMALL_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
_DAEMON_SETTINGS = "-Dspark.master.rest.enabled=false -Dspark.deploy.maxExecutorRetries=-1"


def eventually(holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.2)


@dataclass(frozen=True)
class Cost:
    jobs: int
    shuffled: int  # bytes
    mapped: int  # files

    def __sub__(self, earlier):
        return Cost(self.jobs - earlier.jobs, self.shuffled - earlier.shuffled, self.mapped - earlier.mapped)


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self._stack, self._workers = Path(folder), stack, {}
        self._port, self._ui_port = sparks.free_port(), sparks.free_port()
        master = self._start("master", "127.0.0.1", "master.Master", "--port", self._port)
        sparks.wait_for_port(self._port, master, self.folder / "master" / "log")

    def _start(self, name, host, program, *arguments):
        home = self.folder / name
        for part in ("home", "scratch"):
            (home / part).mkdir(parents=True, exist_ok=True)
        environment = {
            key: value for key, value in os.environ.items() if key not in ("XDG_CACHE_HOME", "STWIG_CACHE_DIR")
        }
        environment |= {
            "HOME": str(home / "home"),
            "SPARK_LOCAL_DIRS": str(home / "scratch"),
            "SPARK_LOCAL_IP": host,
            "SPARK_LOCAL_HOSTNAME": host,
            "SPARK_DAEMON_MEMORY": "256m",
            "SPARK_DAEMON_JAVA_OPTS": f"{_SMALL_JVM} {_DAEMON_SETTINGS}",
        }
        command = [sparks.SPARK_HOME / "bin" / "spark-class", f"org.apache.spark.deploy.{program}", "--host", host]
        with (home / "log").open("w") as log:
            process = subprocess.Popen(
                list(map(str, [*command, "--webui-port", 0, *arguments])), env=environment, stdout=log, stderr=log
            )
        self._stack.callback(lambda: process.poll() is None and sparks.end_process_tree(process.pid))
        return process

    @property
    def url(self):
        return f"spark://127.0.0.1:{self._port}"

    def add_worker(self, host):
        work = self.folder / host / "executors"
        self._workers[host] = self._start(host, host, "worker.Worker", "-c", 1, "-m", "1g", "-d", work, self.url)

    @property
    def settings(self):
        return {
            "spark.master": self.url,
            "spark.executor.memory": "1g",
            "spark.executor.extraJavaOptions": _SMALL_JVM,
            "spark.sql.files.maxPartitionBytes": "52k",  # a small file is read by many hosts, as a large one is
            "spark.shuffle.reduceLocality.enabled": "false",  # as in conf/cluster.conf
            "spark.shuffle.io.maxRetries": "0",
            "spark.stage.maxConsecutiveAttempts": "10",
            "spark.ui.enabled": "true",
            "spark.ui.port": str(self._ui_port),
            "spark.ui.retainedStages": "100000",
            "spark.ui.retainedJobs": "100000",
        }

    def report(self, what):
        """From the driver's own monitoring interface, which classic Spark and a Connect server have alike."""
        get, root = build_opener(ProxyHandler({})).open, f"http://127.0.0.1:{self._ui_port}/api/v1/applications"
        (application,) = json.load(get(root))
        return json.load(get(f"{root}/{application['id']}/{what}"))

    def executors(self):
        return {executor["id"] for executor in self.report("executors")} - {"driver"}

    def wait_for_executors(self, number):
        eventually(lambda: len(self.executors()) >= number)

    def kill_executor(self, host):
        """Its files go with it, as a container's would. Its worker then starts another."""
        before = self.executors()
        files = self.mapped_files(host)
        # A worker has other children too, for a moment each.
        for child in psutil.Process(self._workers[host].pid).children():
            with suppress(psutil.Error):
                if any(word.endswith("CoarseGrainedExecutorBackend") for word in child.cmdline()):
                    sparks.end_process_tree(child.pid)
        for file in files:
            file.unlink(missing_ok=True)
        eventually(lambda: len(now := self.executors()) == len(before) and now != before)

    def mapped_files(self, host="*"):
        return [file for file in self.folder.glob(f"{host}/scratch/**/stwig-*/*") if "broadcast-" not in file.name]

    def logs(self):
        return "".join(log.read_text(errors="replace") for log in self.folder.glob("*/executors/**/stderr"))

    def _spent(self):
        time.sleep(0.5)  # the driver learns of its own jobs by a queue
        eventually(lambda: not self.report("jobs?status=running"))
        shuffled = sum(stage["shuffleWriteBytes"] for stage in self.report("stages"))
        return Cost(len(self.report("jobs")), shuffled, len(self.mapped_files()))

    def cost(self, work):
        before = self._spent()
        work()
        return self._spent() - before


@contextmanager
def running(kind, folder, hosts=HOSTS, extra=None):
    with ExitStack() as stack:
        cluster = Cluster(folder, stack)
        for host in hosts:
            cluster.add_worker(host)
        with sparks.KINDS[kind](cluster.settings | (extra or {})) as spark:
            yield cluster, spark
