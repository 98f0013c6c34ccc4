"""A released commit of this project as a peer: a process with its own Spark, which imports that commit's package."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from tests.support import sparks
from tests.support.published import ROOT
from tests.support.releases import checkout, start_python

RELEASED = "71b1a45"
Call = Callable[..., Any]
_GENERATORS = ("chunks", "payments", "queries", "rmat")
# The few modules that the workloads import from inside the package, and where the release has them.
_MOVED = {
    "stwig_spark.storage.blocks.arrays": "stwig_spark.blocks.arrays",
    **{f"stwig_spark.sources.generated.{name}": f"stwig_spark.generate.{name}" for name in _GENERATORS},
}


@contextmanager
def version(commit: str | None) -> Iterator[Call]:
    """Gives `call(function, *arguments)`, which runs `function(spark, *arguments)` there. None is this tree.

    The function is found by its name, so it and its module may use only what that commit has.
    """
    ours, theirs = Pipe()

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        ours.send((function, arguments))
        try:
            return ours.recv()
        except EOFError:
            raise SystemExit(f"{commit or 'this tree'} failed") from None

    with checkout(commit) if commit else nullcontext(ROOT) as folder:
        process = start_python(folder, "-m", __name__, str(theirs.fileno()), pass_fds=[theirs.fileno()])
        theirs.close()
        try:
            if (homes := set(ours.recv())) != {Path(folder, "stwig_spark").resolve()}:
                raise SystemExit(f"the driver and the workers of {commit or 'this tree'} import {homes}")
            yield call
        finally:
            sparks.end_process_tree(process.pid)


def _serve(pipe: Connection) -> None:
    if not find_spec("stwig_spark.sources"):
        sys.modules |= {name: import_module(old_name) for name, old_name in _MOVED.items()}
    from benchmarks.workloads import bench_spark

    def home(_: object) -> Path:
        import stwig_spark

        return Path(stwig_spark.__file__).parent.resolve()

    with bench_spark() as spark:
        pipe.send([home(None), *spark.sparkContext.parallelize([0], 1).map(home).collect()])
        for function, arguments in iter(pipe.recv, None):
            pipe.send(function(spark, *arguments))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
