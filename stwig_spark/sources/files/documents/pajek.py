"""Pajek's `.net` files. NetworkX's reader takes its lists of neighbours for weights, and merges vertices by name."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from stwig_spark import limits
from stwig_spark.sources.files.documents.model import Document, number_or_text

_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_SHAPES = ("ellipse", "box", "diamond", "triangle", "cross", "empty")


def _words(line: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]


def _attributes(words: list[str], numbers: tuple[str, ...]) -> dict[str, Any]:
    """Some numbers, perhaps a shape, and then pairs of a name and a value."""
    found: dict[str, Any] = {}
    for name in numbers:
        if words and not isinstance(value := number_or_text(words[0]), str):
            found[name], words = float(value), words[1:]
    if words and words[0] in _SHAPES:
        found["shape"], words = words[0], words[1:]
    return found | {name: number_or_text(text) for name, text in zip(words[::2], words[1::2])}


class _Network:
    def __init__(self) -> None:
        self.vertices: dict[int, dict[str, Any]] = {}
        self.edges: list[tuple[int, int, dict[str, Any], bool]] = []
        self._section, self._relation, self._first_mode, self._matrix_rows = "", dict[str, str](), 0, 0

    def _open(self, words: list[str]) -> None:
        self._section, self._matrix_rows = words[0].lower(), 0
        if self._section == "*vertices" and not self.vertices:
            if int(words[1]) > limits.UNPACKED_BYTES // 16:
                raise ValueError(f"{words[1]} vertices are too many for one process")
            self._first_mode = int(words[2]) if words[2:] else 0
            self.vertices = {number: self._mode_of(number) for number in range(1, int(words[1]) + 1)}
        elif self._section in _SECTIONS:
            self._relation = {"label": words[-1].lstrip(":")} if words[1:] else {}
        elif self._section != "*network":
            raise ValueError(
                f"a file with one network has no {'second ' if self._section == '*vertices' else ''}{words[0]}"
            )

    def _mode_of(self, number: int) -> dict[str, Any]:
        return {"label": "left" if number <= self._first_mode else "right"} if self._first_mode else {}

    def _edges_of(self, words: list[str]) -> Iterator[tuple[int, int, dict[str, Any]]]:
        if self._section == "*matrix":
            self._matrix_rows += 1
            weights = enumerate(map(float, words), self._first_mode + 1)
            yield from ((self._matrix_rows, target, {"weight": weight}) for target, weight in weights if weight)
        elif self._section.endswith("list"):
            yield from ((abs(int(words[0])), abs(int(target)), {}) for target in words[1:])
        elif words[0].endswith(":"):
            yield int(words[1]), int(words[2]), {"label": words[0][:-1], **_attributes(words[3:], ("weight",))}
        else:
            yield int(words[0]), int(words[1]), _attributes(words[2:], ("weight",))

    def add(self, words: list[str]) -> None:
        if words[0].startswith("*"):
            self._open(words)
        elif self._section == "*vertices":
            self.vertices[int(words[0])] |= (
                {"name": words[1], **_attributes(words[2:], ("x", "y", "z"))} if words[1:] else {}
            )
        else:
            for source, target, attributes in self._edges_of(words):
                if not self.vertices.keys() >= {source, target}:
                    raise ValueError(f"there are {len(self.vertices)} vertices")
                self.edges.append((source, target, self._relation | attributes, not self._section.startswith("*edges")))


def read_pajek(text: str) -> Document:
    """The vertices' names are their ids if each has its own; otherwise their numbers are."""
    network, found = _Network(), Document()
    for line in text.splitlines():
        try:
            if (words := _words(line)) and not line.lstrip().startswith(("%", "#")):
                network.add(words)
        except (ValueError, LookupError) as error:
            raise ValueError(f"at the line {line[:80]!r}: {error}") from None
    names = {vertex["name"] for vertex in network.vertices.values() if "name" in vertex}
    is_named = len(names) == len(network.vertices)
    ids = {number: vertex["name"] if is_named else number for number, vertex in network.vertices.items()}
    for number, attributes in network.vertices.items():
        found.add_vertex(ids[number], attributes)
    for source, target, attributes, is_directed in network.edges:
        found.add_edge(ids[source], ids[target], attributes, is_directed)
    return found
