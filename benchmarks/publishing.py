"""A run's tables and chart, put into the docs between `<!-- bench: NAME -->` and `<!-- end -->`."""

import re
from pathlib import Path

from benchmarks.sheet import Sheet, markdown
from tests.support.published import ROOT

_BLOCK = re.compile(r"(<!-- bench: ([\w-]+) -->\n).*?(<!-- end -->)", re.S)
_COLOURS = {
    "`auto`": "#08519c",
    "`replicated`": "#6baed6",
    "GraphFrames": "#e6550d",
    "Spark SQL": "#fdae6b",
    "DuckDB": "#bdbdbd",
}


def _chart(sheet: Sheet, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.85 / len(_COLOURS)
    for number, (engine, colour) in enumerate(_COLOURS.items()):
        found = [row[engine] for row in sheet.bars.values()]
        places = [at + (number - (len(_COLOURS) - 1) / 2) * width for at in range(len(found))]
        bars = axes.bar(places, [time for time, _ in found], width, color=colour, label=engine.replace("`", ""))
        axes.bar_label(bars, [label for _, label in found], fontsize=7)
    axes.set_xticks(range(len(sheet.bars)), list(sheet.bars))
    axes.set(yscale="log", ylabel="seconds (log scale)", title="Counting occurrences in wiki-Vote on two cores")
    axes.margins(y=0.14)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(_COLOURS), frameon=False)
    figure.savefig(path, dpi=110)


def _with_figures(block: str, figures: dict[str, str]) -> list[list[str]]:
    """The pages choose which figures they show, and where, by their names."""
    rows = [line[2:-2].split(" | ") for line in block.splitlines() if line.startswith("| ") and "---" not in line]
    return [[work, figures.get(work, measured)] for work, measured in rows]


def publish(sheet: Sheet) -> None:
    """The tables and the figures of a suite that has not been run here stay as they are."""
    figures = {work: measured for work, measured, *_ in sheet.targets}

    def filled(found: re.Match[str]) -> str:
        rows = _with_figures(found[0], figures) if found[2] == "figures" else sheet.tables.get(found[2])
        return found[0] if rows is None else f"{found[1]}{markdown(rows)}\n{found[3]}"

    if sheet.bars:
        _chart(sheet, ROOT / "docs" / "wiki-vote.png")
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(_BLOCK.sub(filled, page.read_text()))
