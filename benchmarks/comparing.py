"""Our strategies and the peers on the same graph and queries, side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks.peers import SQL_PEERS, Peer, Tables
from benchmarks.questions import Question
from benchmarks.sheet import Sheet, agreed
from benchmarks.timing import Timing, once, timed
from benchmarks.workloads import built
from stwig_spark import Graph


@dataclass(frozen=True)
class Trial:
    """Our side of a comparison, for another version of this project to run too."""

    name: str
    graph: Callable[[Any], Any]  # given Spark; or anything else that has `close`
    queries: Mapping[str, Callable[[Any], Any]]
    cut_off: float | None = None
    prepare: Callable[[Any], object] = built  # what `graph` gave, before any query is timed


class Race:
    """Collects a timing per engine and query. The first query is also each engine's warm-up."""

    def __init__(self, sheet: Sheet, table: str, questions: Mapping[str, Question]) -> None:
        self._sheet, self._table, self._questions = sheet, table, questions
        self.timings: dict[str, list[Timing]] = {}

    def _started(self, engine: str, build: Timing | float, first: Timing) -> None:
        self._sheet.row(f"{self._table}-start", {"engine": engine, "build or load": build, "first query": first})

    def ours(self, graph: Graph, strategies: Sequence[str], ask: Callable[[Graph, str, str], Any]) -> None:
        """`ask` takes the graph, the query's name and the strategy."""
        first = next(iter(self._questions))
        self._started(f"`{strategies[0]}`", built(graph), once(lambda: ask(graph, first, strategies[0])))
        for strategy in strategies:
            self.timings[f"`{strategy}`"] = [timed(ask, graph, name, strategy) for name in self._questions]

    def peers(self, names: Sequence[str], tables: Tables, staged: Mapping[str, Question] | None = None) -> None:
        """A SQL peer gets the better of a question and its `staged` form."""
        for name in names:
            forms = [
                [staged[query], question] if staged and name in SQL_PEERS else [question]
                for query, question in self._questions.items()
            ]
            with Peer(name, tables, forms[0][0]) as peer:
                self._started(name, peer.build_seconds, peer.first_query)
                self.timings[name] = list(map(peer.time, forms))

    def finish(self, known: Mapping[str, int] | None = None) -> None:
        for at, name in enumerate(self._questions):
            row = {engine: timings[at] for engine, timings in self.timings.items()}
            finished = [timing for timing in row.values() if not timing.cut_off]
            if len(finished) == 1 and not known and not self._sheet.quick:
                name, answer = f"{name} (no peer finished to compare with)", finished[0].answer
            else:
                answer = agreed(f"{self._table}, {name}", finished, *([known[name]] if known else []))
            rows = len(answer) if isinstance(answer, list) else answer[0] if isinstance(answer, tuple) else answer
            self._sheet.row(self._table, {"query": name, "rows": rows, **row})

    def auto_against_the_best(self) -> float:
        ours = [timings for engine, timings in self.timings.items() if engine.startswith("`")]
        return max(auto.seconds / min(t.seconds for t in forced) for auto, *forced in zip(*ours))
