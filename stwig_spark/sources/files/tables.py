"""What reading a source starts from, and what it gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from stwig_spark.sides import Side
from stwig_spark.sources.files.files import File
from stwig_spark.sources.files.headers import Header, Roles, read_header
from stwig_spark.sources.files.kinds import Evidence
from stwig_spark.sources.files.numbers import Size
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.partitions import Partitions
from stwig_spark.sources.files.separators import Declaration

# In the metadata of the column `src`, which a store keeps: a pair of words in the header gave the direction.
BY_WORDS = "stwig.direction_from_words"


@dataclass(frozen=True)
class PinnedOptions:
    """Read options that a table's earlier files have settled, so that later ones are read alike."""

    zone: str | None = None  # of a time that names none; by default, the session's
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    code_page: str | None = None  # of text that is not Unicode
    held: Mapping[str, str | None] = field(default_factory=dict)  # a store's columns; folders' names add no others
    types: Mapping[str, str] = field(default_factory=dict)  # that some of those must have
    ends_by_order: bool = False  # see `read_header`
    splits_plainly: bool = False  # at the likeliest separator, heeding no declaration and doubting no line

    def header(self, given: Sequence[str], roles: Roles) -> Header:
        return read_header(given, roles, self.held, self.ends_by_order)

    def takes(self, partition: str, roles: Roles) -> bool:
        names = read_header([partition], roles).names
        return not self.held or any(name.casefold() in map(str.casefold, self.held) for name in (partition, *names))


@dataclass(frozen=True)
class Sample:
    text: str
    encoding: str


@dataclass(frozen=True)
class FileSet:
    path: str
    format: str
    files: list[File]
    sample: Sample | None = None
    partitions: Partitions = field(default_factory=Partitions)
    is_whole_folder: bool = False  # none of its files is left out, so Spark can be given the path
    pinned: PinnedOptions = field(default_factory=PinnedOptions)

    def fixed_types(self, options: ReadOptions) -> dict[str, str]:
        """By the columns' names in lower case."""
        return {name.casefold(): kind for name, kind in {**self.pinned.types, **(options.types or {})}.items()}


@dataclass(frozen=True)
class Table:
    frame: Any
    header: Header
    notes: Sequence[str] = ()
    declaration: Declaration = field(default_factory=Declaration)
    is_plain_files: bool = True  # and no catalog or Delta table, whose rows a listing does not tell
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    sizes: Mapping[str, Size] = field(default_factory=dict)  # of the fractions whose type was inferred from their text
    encoding: str | None = None
    is_mixed: bool = False  # it has edges that are directed and edges that are not


def roles_of(options: ReadOptions, side: Side) -> Roles:
    if options.keys is not None:
        return {f"key {number}": name for number, name in enumerate(options.keys)}
    if side is Side.VERTEX:
        return {"id": options.id, "label": options.vertex_label}
    return {"src": options.src, "dst": options.dst, "label": options.edge_label}
