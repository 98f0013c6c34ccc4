"""Our side of the other suites, on this tree and on the last release in turn."""

import os
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from benchmarks import workloads
from benchmarks.comparing import Trial
from benchmarks.releases import RELEASED, version
from benchmarks.sheet import Sheet, agreed, ratio
from benchmarks.timing import Timing, once, settled, within

COMPARED = ("payments", "scans", "dense", "labelled", "properties", "cycles", "published")
_open: dict[str, Any] = {}  # in each version's process: its trial and that one's graph


def _trials(suite: str) -> Iterator[Trial]:
    return import_module(f"benchmarks.suites.{suite}").trials()


def _build(spark: Any, suite: str, number: int) -> Timing:
    if _open:
        _open["graph"].close()
    trial = _open["trial"] = list(_trials(suite))[number]
    _open["graph"] = trial.graph(spark)
    seconds = once(trial.prepare, _open["graph"]).seconds
    if trial.prepare is workloads.built:
        _ask(spark, next(iter(trial.queries)))
    return Timing(seconds)


def _ask(spark: Any, name: str) -> Timing:
    query, cut_off = _open["trial"].queries[name], _open["trial"].cut_off
    return settled(lambda: within(cut_off, query, _open["graph"]) if cut_off else once(query, _open["graph"]))


def run(sheet: Sheet) -> None:
    commit = os.environ.get("STWIG_RELEASE", RELEASED)
    with version(commit) as then, version(None) as now:
        then(workloads.warm_up)
        now(workloads.warm_up)
        for suite in os.environ.get("STWIG_COMPARED", " ".join(COMPARED)).split():
            every: list[dict[Any, Timing]] = []
            for number, trial in enumerate(_trials(suite)):
                builds = [call(_build, suite, number) for call in (now, then)]
                # Whichever goes second may find the machine warmer, so they take turns.
                timings = [
                    {call: call(_ask, name) for call in ((now, then) if at % 2 else (then, now))}
                    for at, name in enumerate(trial.queries)
                ]
                for name, pair in zip(trial.queries, timings):
                    if not any(timing.cut_off for timing in pair.values()):
                        agreed(f"{trial.name}, {name}", pair.values())
                    if max(timing.seconds for timing in pair.values()) > 2:
                        sheet.row(
                            "released-slow", {"query": f"{trial.name}, {name}", "now": pair[now], commit: pair[then]}
                        )
                new, old = ([pair[call] for pair in timings] for call in (now, then))
                sheet.row(
                    "released",
                    {
                        "suite": suite,
                        "work": trial.name,
                        "queries": len(timings),
                        "time, now over then": f"{ratio(new, old):.2f}×",
                        "sum now": sum(timing.seconds for timing in new),
                        "sum then": sum(timing.seconds for timing in old),
                        "build now": builds[0],
                        "build then": builds[1],
                    },
                )
                every += timings
            found = ratio((pair[now] for pair in every), (pair[then] for pair in every))
            sheet.at_most(f"The queries of `{suite}` against release {commit}", found, 1.1)
