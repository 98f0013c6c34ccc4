"""The table of payments, and the questions that are asked of it, for us and for each peer."""

from __future__ import annotations

import shutil
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

from benchmarks.questions import Question
from benchmarks.workloads import FILES, bench_spark

_TEXTS = ("src", "dst", "label", "currency", "reference")


def payment_files(payments: int, spark: Any = None) -> dict[str, Path]:
    """As `stwig generate payments` writes them. If it must and has no `spark`, it starts one."""
    folder = FILES / f"payments-{payments}"
    if not folder.exists():
        from stwig_spark.sources.generated.payments import Payments

        shutil.rmtree(draft := folder.with_suffix(".draft"), ignore_errors=True)
        with nullcontext(spark) if spark else bench_spark() as session:
            for name, table in zip("ve", Payments(payments).tables(session)):
                table.write.parquet(str(draft / name))
        draft.rename(folder)
    return {name: folder / name for name in "ve"}


@dataclass(frozen=True)
class Asked:
    edges: tuple[tuple[str, str, str], ...]  # source, name, target
    conditions: tuple[str, ...]
    implied: tuple[str, ...] = ()  # what a careful author of SQL adds; we work it out ourselves
    labels: tuple[tuple[str, str], ...] = ()
    window: str = ""  # the first edge is then the earliest

    @property
    def pattern(self) -> str:
        shown = {name: f"{name}:{label}" for name, label in self.labels}
        return ", ".join("({})-[{}]->({})".format(*(shown.get(name, name) for name in edge)) for edge in self.edges)

    @property
    def where(self) -> str | None:
        return " AND ".join(self.conditions) or None

    def summary(self, seconds: str = "unix_seconds({})") -> str:
        """One value that reads every column of every row, and that each engine can work out alike."""
        names = [name for _, name, _ in self.edges]
        amounts = " + ".join(f"{name}.amount" for name in names)
        times = " + ".join(f"CAST({seconds.format(name + '.ts')} AS BIGINT)" for name in names)
        texts = " + ".join(f"length({name}.{column})" for name in names for column in _TEXTS)
        return f"concat_ws(' ', count(*), sum({amounts}), sum({times}), sum({texts}))"

    def answer(self, graph: Any) -> str:
        return graph.match(self.pattern, where=self.where).selectExpr(self.summary()).first()[0]

    def _for_peers(self) -> list[str]:
        return [*self.conditions, *self.implied, *(f"{name}.label = '{label}'" for name, label in self.labels)]

    def _apart(self) -> list[tuple[str, str]]:
        return list(combinations(dict.fromkeys(end for edge in self.edges for end in edge[::2]), 2))

    def sql(self, summary: str | None = None) -> Question:
        """The accounts are joined only where a condition reads them."""
        ids: dict[str, str] = {}
        tables, tests = [f"e {name}" for _, name, _ in self.edges], self._for_peers()
        for source, name, target in self.edges:
            for end, column in ((source, f"{name}.src"), (target, f"{name}.dst")):
                tests += [f"{ids[end]} = {column}"] if end in ids else []
                ids.setdefault(end, column)
        read = [end for end in ids if any(test.startswith(f"{end}.") for test in self._for_peers())]
        # Each edge at such an account is joined to it, so that the engine can narrow all of them first.
        for source, name, target in self.edges:
            for end, column in ((source, "src"), (target, "dst")):
                of_end = " AND ".join(test for test in self._for_peers() if test.startswith(f"{end}."))
                tests += [f"{name}.{column} IN (SELECT id FROM v {end} WHERE {of_end})"] if end in read else []
        tests = [test for test in tests if not any(test.startswith(f"{end}.") for end in read)]
        tests += [f"{ids[one]} <> {ids[other]}" for one, other in self._apart()]
        return Question(f"SELECT {summary or self.summary()} FROM {', '.join(tables)} WHERE {' AND '.join(tests)}")

    def motif(self) -> Question:
        tests = [*self._for_peers(), *(f"{one}.id <> {other}.id" for one, other in self._apart())]
        motif = "; ".join("({})-[{}]->({})".format(*edge) for edge in self.edges)
        return Question(motif=motif, condition=" AND ".join(tests), summary=self.summary())


def rising(names: str, window: str, column: str = "ts") -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The conditions as a user writes them, and the windows that they imply."""
    pairs = list(combinations(names, 2))
    within = {pair: f"{pair[1]}.{column} <= {pair[0]}.{column} + {window}" for pair in pairs}
    later = {pair: f"{pair[0]}.{column} < {pair[1]}.{column}" for pair in pairs}
    written = (*(later[pair] for pair in pairwise(names)), within[names[0], names[-1]])
    return written, tuple(test for test in (*later.values(), *within.values()) if test not in written)


def ring(length: int, window: str, *conditions: str) -> Asked:
    vertices, names = "abcdfg"[:length], "stuwxy"[:length]
    written, implied = rising(names, window)
    return Asked(tuple(zip(vertices, names, vertices[1:] + "a")), (*written, *conditions), implied, window=window)


def _two_hops() -> Asked:
    written, _ = rising("st", "INTERVAL 30 DAYS")
    return Asked((("a", "s", "b"), ("b", "t", "c")), ("b.risk > 0.99", *written))


def _fan() -> Asked:
    written, implied = rising("stu", "INTERVAL 1 HOUR")
    return Asked(tuple(zip("abc", "stu", "ddd")), written, implied, window="INTERVAL 1 HOUR")


QUESTIONS = {
    "two hops through the riskiest 1%, in 30 days": _two_hops(),
    "ring of 4, each over 1,000, in 7 days": ring(4, "INTERVAL 7 DAYS", *(f"{edge}.amount > 1000" for edge in "stuw")),
    "ring of 3 in 3 days": ring(3, "INTERVAL 3 DAYS"),
    "ring of 4 in 3 days": ring(4, "INTERVAL 3 DAYS"),
    "ring of 5 in 3 days, each 90 to 100% of the last": ring(
        5, "INTERVAL 3 DAYS", *(f"{t}.amount BETWEEN 0.9 * {s}.amount AND {s}.amount" for s, t in pairwise("stuwx"))
    ),
    "three senders to one account in an hour": _fan(),
    "two risky accounts that pay one counterparty": Asked(
        (("a", "s", "c"), ("b", "t", "c")), ("a.risk > 0.995", "b.risk > 0.995", "s.ts < t.ts")
    ),
    "labels only: a refund, and then cash to an exchange": Asked(
        (("a", "s", "b"), ("b", "t", "c")),
        (),
        labels=(("a", "Business"), ("s", "refund"), ("b", "Person"), ("t", "cash"), ("c", "Exchange")),
    ),
}
