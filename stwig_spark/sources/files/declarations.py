"""What an edge list says of itself in its first lines, as Matrix Market, KONECT and SNAP write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from stwig_spark.errors import GraphDataError, warn
from stwig_spark.text import printable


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
