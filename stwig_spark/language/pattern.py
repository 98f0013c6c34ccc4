"""`Pattern`, the public face of a pattern: how one is made and shown."""

from __future__ import annotations

import os
from typing import Any

from stwig_spark.display import draw
from stwig_spark.errors import PatternError
from stwig_spark.language.elements import PatternGraph
from stwig_spark.language.pattern_files import convert_networkx, read_pattern
from stwig_spark.language.pattern_reader import parse_pattern
from stwig_spark.language.pattern_text import pattern_sketch, pattern_text


class Pattern(PatternGraph):
    """A small graph to look for. Make one with `parse`, `read` or `from_networkx`; `str` gives its text."""

    @staticmethod
    def parse(text: str) -> Pattern:
        """The pattern that `text` describes, such as `(a:Account)-[:PAID]->(b)`. Raises `PatternError`."""
        if not isinstance(text, str):
            raise PatternError(f"a pattern is text or a Pattern, not {type(text).__name__}")
        return Pattern(**vars(parse_pattern(text)))

    @staticmethod
    def read(path: str | os.PathLike[str], spark: Any = None) -> Pattern:
        """The pattern in a file: pattern text, or a `.graph` query, whose vertex N is named `vN`.

        A path with a scheme, such as `s3a://`, is read through `spark`, or else the active session.
        """
        return Pattern(**vars(read_pattern(path, spark)))

    @staticmethod
    def from_networkx(graph: Any, label: str = "label") -> Pattern:
        """A NetworkX graph as a pattern. Its nodes give the names, and the attribute `label` the labels.

        A multigraph's k parallel edges need k distinct edges, and add no columns or rows.
        """
        return Pattern(**vars(convert_networkx(graph, label)))

    def __str__(self) -> str:
        return pattern_text(self)

    def __repr__(self) -> str:
        return f"Pattern.parse({str(self)!r})"

    def _repr_html_(self) -> str:
        return draw(pattern_sketch(self))
