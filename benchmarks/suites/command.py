"""The command on a CSV of three edges, from the start of its process to the end, beside a plain Spark SQL script."""

import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once
from stwig_spark.cli.session import local_settings

_RUNS = 3
_SCRIPT = """
import sys
from pyspark.sql import SparkSession

spark = SparkSession.builder.config(map={settings!r}).getOrCreate()
spark.read.csv(sys.argv[1], header=True, inferSchema=True).createTempView("e")
print("a,b,c")
for row in spark.sql(
    "SELECT s.src, t.src, u.src FROM e s JOIN e t ON s.dst = t.src JOIN e u ON t.dst = u.src AND u.dst = s.src"
).collect():
    print(*row, sep=",")
spark.stop()
"""


def _printed(*arguments: object) -> list[str]:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True)
    return sorted(done.stdout.splitlines())


def run(sheet: Sheet) -> None:
    with tempfile.TemporaryDirectory() as folder:
        edges, script = Path(folder, "edges.csv"), Path(folder, "script.py")
        edges.write_text("src,dst\n1,2\n2,3\n3,1\n")
        script.write_text(_SCRIPT.format(settings=local_settings(folder)))  # the command's own, which are the quicker
        command = ("-m", "stwig_spark", "match", edges, "(a)-->(b)-->(c)-->(a)")
        ways = {"`stwig match`": command, "with `--no-lazy`": (*command, "--no-lazy"), "the script": (script, edges)}
        runs = [[once(_printed, *arguments) for arguments in ways.values()] for _ in range(_RUNS)]
    agreed("the command", [timing for own in runs for timing in own])
    medians = [Timing(median(timing.seconds for timing in own)) for own in zip(*runs)]
    sheet.row("command", dict(zip(ways, medians)))
    sheet.at_most("The command on a tiny CSV against a Spark SQL script", medians[0].seconds / medians[2].seconds, 1.1)
