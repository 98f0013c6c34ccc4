"""What the first lines of a delimited file show: its separator, and what Matrix Market, KONECT or SNAP declare."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from stwig_spark.errors import GraphDataError, listing, warn
from stwig_spark.sources.files.options import SPACES
from stwig_spark.sources.files.records import cells_of
from stwig_spark.text import printable

NUMBER = re.compile(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?")


@dataclass(frozen=True)
class Declaration:
    directed: bool | None = None
    sides: tuple[str, str] | None = None  # labels for the sources and the targets, if they are numbered apart
    edges: int | None = None
    matrix: tuple[int, int] | None = None  # its rows and columns, given on a line that is no comment
    is_spaced: bool = False  # any run of spaces and tabs separates its fields

    @property
    def notes(self) -> list[str]:
        sides = ["two kinds of vertex, {} and {}".format(*self.sides)] if self.sides else []
        return [f"{note}, as declared" for note in (*(["undirected"] if self.directed is False else []), *sides)]

    def check_rows(self, path: str, rows: int) -> None:
        """The others count an edge once though they may list it twice, and people cut them down."""
        if self.matrix and rows != self.edges:
            raise GraphDataError(f"{path} declares {self.edges:,} entries, but has {rows:,}")
        if self.edges is not None and rows < self.edges:
            warn(f"{path} declares {self.edges:,} edges, but has only {rows:,}; is it cut short?")


def _matrix_market(path: str, lines: Sequence[str]) -> Declaration:
    words = lines[0].lower().split()
    if words[1:3] != ["matrix", "coordinate"]:
        raise GraphDataError(f"{path} is a dense Matrix Market file, which is not read; save it as a sparse matrix")
    size = next((line for line in lines if line.strip() and not line.startswith("%")), "")
    if not (found := re.fullmatch(r"\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\s*", size)):
        raise GraphDataError(f"{path}: expected the numbers of rows, columns and entries, not {printable(size[:80])!r}")
    rows, columns, entries = map(int, found.groups())
    is_symmetric = words[-1] in ("symmetric", "skew-symmetric", "hermitian")
    return Declaration(not is_symmetric, None if rows == columns else ("row", "column"), entries, (rows, columns), True)


def declaration_of(path: str, lines: Sequence[str]) -> Declaration:
    """
    >>> declaration_of("out.x", ["% sym unweighted", "% 3 2 2", "1 2"])
    Declaration(directed=False, sides=None, edges=3, matrix=None, is_spaced=True)
    """
    first, top = lines[0] if lines else "", "\n".join(line for line in lines[:20] if line[:1] in ("#", "%"))
    if re.match(r"%%?MatrixMarket\s", first, re.I):
        return _matrix_market(path, lines)
    if konect := re.fullmatch(r"%\s*(sym|asym|bip)(?:\s+[a-z]+)?\s*", first):
        size = re.search(r"^%\s*(\d+)\s+\d+\s+\d+\s*$", top, re.M)
        sides = ("left", "right") if konect[1] == "bip" else None
        return Declaration(konect[1] != "sym", sides, int(size[1]) if size else None, is_spaced=True)
    snap = re.search(r"^# (Undirected|Directed) graph", top, re.M)
    size = re.search(r"^# Nodes: \d+ Edges: (\d+)", top, re.M)
    return Declaration(snap[1] == "Directed" if snap else None, edges=int(size[1]) if size else None)


def likeliest_separator(records: Sequence[str], least_width: int) -> str:
    """The one that gives most rows the same number of fields; commas may be decimal, so they yield on a tie."""
    body = [record for record in records if record.strip() and record[0] not in "#%"]

    def score(separator: str) -> float:
        rows = [cells for record in body if any(cells := cells_of(record, separator))]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        agreeing = max(widths.values(), default=0)
        return (agreeing + sum(widths.values())) / 2 / max(len(rows), 1) * (0.45 if separator == SPACES else 1)

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", SPACES)}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > (0.4 if least_width < 2 else 0) else ","


def mixes_tabs_and_spaces(records: Sequence[str]) -> bool:
    """As in `1<tab>2 1 100`, and unlike `New York<tab>Los Angeles`."""
    body = [record for record in records if record.strip() and record[0] not in "#%"]
    words, cells = [record.split() for record in body], [record.strip().split("\t") for record in body]
    if len(set(map(len, words))) != 1 or len(words[0]) < 2 or any('"' in record for record in body):
        return False
    if len(set(map(len, cells))) > 1:
        return True
    if any(len(cell) < 2 or (" " in cell[0].strip()) == (" " in cell[1].strip()) for cell in cells):
        return False
    is_linked = {word[0] for word in words} & {word[1] for word in words}
    return all(NUMBER.fullmatch(word) for line in words for word in line[2 if is_linked else 0 :])


def require_one_separator(path: str, rows: Sequence[list[str]]) -> None:
    """`1,2 5` would be an edge to "2 5"."""
    ends = [sorted(len(re.split(r"[\s;|]+", cell)) for cell in cells[:2]) for cells in rows]
    are_numbers = all(re.fullmatch(r"\d[\d.\s;|]*", cell) for cells in rows for cell in cells[:2])
    if rows and are_numbers and all(end[0] == 1 < end[-1] for end in ends):
        raise GraphDataError(
            f"{path}: {printable(listing(rows[0][:2]))} seem to have two kinds of separator; save the file with "
            "one, or name the real one with separator= (--separator)"
        )
