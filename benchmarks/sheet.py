"""What a suite reports: tables, and figures against their targets."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean
from typing import Any

from benchmarks.timing import Timing


def seconds(value: float | Timing) -> str:
    if isinstance(value, Timing):
        if value.out_of_memory:
            return "out of memory"
        return f"over {value.seconds:.0f}" if value.cut_off else seconds(value.seconds)
    return f"{value:.3f}" if value < 1 else f"{value:.2f}" if value < 10 else f"{value:.1f}"


def mebibytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MiB"


def ratio(slow: Iterable[Timing], fast: Iterable[Timing]) -> float:
    return geometric_mean(one.seconds / other.seconds for one, other in zip(slow, fast, strict=True))


def agreed(what: str, timings: Iterable[Timing], *known: Any) -> Any:
    """The answer of all that finished. There must be two to compare."""
    answers = [*known, *(timing.answer for timing in timings if not timing.cut_off)]
    if len(answers) < 2 or any(answer != answers[0] for answer in answers):
        raise SystemExit(f"{what}: the answers are not alike, or too few to compare: {str(answers)[:2000]}")
    return answers[0]


def markdown(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


@dataclass
class Sheet:
    quick: bool = False
    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    targets: list[list[str]] = field(default_factory=list)
    bars: dict[str, dict[str, tuple[float, str]]] = field(default_factory=dict)  # seconds, and their label

    def row(self, table: str, cells: dict[str, Any]) -> None:
        shown = [
            seconds(cell) if isinstance(cell, float | Timing) else f"{cell:,}" if isinstance(cell, int) else cell
            for cell in cells.values()
        ]
        self.tables.setdefault(table, [list(cells)]).append(shown)
        print(f"{table}: {' | '.join(shown)}", file=sys.stderr, flush=True)

    def target(self, work: str, measured: str, wanted: str, met: bool | None) -> None:
        self.targets.append([work, measured, wanted, "" if met is None else "yes" if met else "**no**"])
        print(f"target: {' | '.join(self.targets[-1])}", file=sys.stderr, flush=True)

    def faster(self, work: str, peer: Sequence[Timing], ours: Sequence[Timing], least: float | None) -> None:
        """With no `least`, the figure has no target."""
        found = ratio(peer, ours)
        measured = f"{found:.{int(found < 100)}f}× faster" if found >= 1 else f"{1 / found:.1f}× slower"
        if any(timing.cut_off for timing in peer):
            measured = f"at {'least' if found >= 1 else 'most'} {measured}"
        self.target(
            work, measured, "none" if least is None else f"{least:g}×", None if least is None else found >= least
        )

    def at_most(self, work: str, found: float, most: float) -> None:
        self.target(work, f"{found:.2f}×", f"at most {most:g}×", found <= most)
