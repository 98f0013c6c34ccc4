"""Patterns within a window on the table of payments, for us and in SQL."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise

from benchmarks.questions import Question


@dataclass(frozen=True)
class Asked:
    edges: tuple[tuple[str, str, str], ...]  # source, name, target
    conditions: tuple[str, ...]
    implied: tuple[str, ...] = ()  # what a careful author of SQL adds; we work it out ourselves

    @property
    def pattern(self) -> str:
        return ", ".join("({})-[{}]->({})".format(*edge) for edge in self.edges)

    @property
    def where(self) -> str | None:
        return " AND ".join(self.conditions) or None

    def sql(self, columns: str) -> Question:
        """The accounts are joined only where a condition reads them."""
        ids: dict[str, str] = {}
        tables, given = [f"e {name}" for _, name, _ in self.edges], [*self.conditions, *self.implied]
        ends = [(end, f"{name}.{column}") for a, name, b in self.edges for end, column in ((a, "src"), (b, "dst"))]
        tests = [test for test in given if not any(test.startswith(f"{end}.") for end, _ in ends)]
        for end, column in ends:
            tests += [f"{ids[end]} = {column}"] if end in ids else []
            ids.setdefault(end, column)
            # Each edge at such an account is joined to it, so that the engine can narrow all of them first.
            of_end = " AND ".join(test for test in given if test.startswith(f"{end}."))
            tests += [f"{column} IN (SELECT id FROM v {end} WHERE {of_end})"] if of_end else []
        tests += [f"{one} <> {other}" for one, other in combinations(ids.values(), 2)]
        return Question(f"SELECT {columns} FROM {', '.join(tables)} WHERE {' AND '.join(tests)}")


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
    return Asked(tuple(zip(vertices, names, vertices[1:] + "a")), (*written, *conditions), implied)
