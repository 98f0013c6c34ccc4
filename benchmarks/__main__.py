"""Run the benchmarks and print each figure against its target. A wrong answer ends the run."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from benchmarks import publishing
from benchmarks.sheet import Sheet, markdown
from benchmarks.suites import ONLY_BY_NAME, PUBLIC_GRAPHS, QUICK, SUITES
from benchmarks.workloads import FILES
from stwig_spark.kernels import compile_kernels
from tests.support.published import DATA
from tests.support.sparks import end_process_tree


def _result(suite: str) -> Path:
    return FILES / f"{suite}.json"


def _run_here(suite: str, quick: bool) -> None:
    sheet = Sheet(quick)
    import_module(f"benchmarks.suites.{suite}").run(sheet)
    if not quick:
        FILES.mkdir(exist_ok=True)
        _result(suite).write_text(json.dumps(asdict(sheet)))


def _run_apart(suite: str, quick: bool) -> int:
    """Peers are killed, and so leave gigabytes of shuffles. All the suite's temporary files go when it ends."""
    command = [sys.executable, "-m", "benchmarks", "--here", suite, *["--quick"] * quick]
    with tempfile.TemporaryDirectory(prefix="stwig-bench-", ignore_cleanup_errors=True) as folder:
        process = subprocess.Popen(command, env=os.environ | {"TMPDIR": folder})
        try:
            return process.wait()
        finally:
            if process.poll() is None:
                end_process_tree(process.pid)


def _merged(suites: list[str]) -> Sheet:
    whole = Sheet()
    for part in (Sheet(**json.loads(_result(suite).read_text())) for suite in suites):
        whole.tables |= part.tables
        whole.targets += part.targets
        whole.bars |= part.bars
    return whole


def _has_its_data(suite: str) -> bool:
    if lacking := [folder for folder in PUBLIC_GRAPHS.get(suite, ()) if not (DATA / folder).is_dir()]:
        print(f"{suite}: left out, since {DATA} lacks {', '.join(lacking)}; see docs/development.md", file=sys.stderr)
    return not lacking


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all but the last two")
    parser.add_argument("--quick", action="store_true", help="small inputs; only compare the answers with the peers'")
    parser.add_argument("--publish", action="store_true", help="run nothing; put the latest results in the docs")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    suites = given.suites or [suite for suite in (QUICK if given.quick else SUITES) if suite not in ONLY_BY_NAME]
    if unknown := set(suites) - set(SUITES):
        parser.error(f"there is no suite {', '.join(sorted(unknown))}")
    if given.publish:
        measured = [suite for suite in SUITES if _result(suite).exists()]
        return publishing.publish(_merged(measured))
    if not (suites := list(filter(_has_its_data, suites))):
        parser.error("no suite has its data")
    if given.here:
        return _run_here(suites[0], given.quick)
    compile_kernels()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for suite in suites:
        started = time.monotonic()
        if _run_apart(suite, given.quick):
            sys.exit(f"the suite {suite} failed")
        print(f"{suite}: the answers agree ({time.monotonic() - started:.0f} s)", file=sys.stderr)
    if not given.quick:
        print(markdown([["work", "measured", "target", "met"], *_merged(suites).targets]))


if __name__ == "__main__":
    main()
