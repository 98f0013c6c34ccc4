"""From a sample of a delimited file: what stands above the data, and its header."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

from stwig_spark.errors import GraphDataError, listing
from stwig_spark.sources.files.headers import Header, Roles, names_keys
from stwig_spark.sources.files.kinds import NO_VALUE
from stwig_spark.sources.files.options import SEPARATORS, SPACES, ReadOptions
from stwig_spark.sources.files.records import Dialect, cells_of
from stwig_spark.sources.files.separators import (
    NUMBER,
    Declaration,
    declaration_of,
    likeliest_separator,
    mixes_tabs_and_spaces,
    require_one_separator,
)
from stwig_spark.sources.files.tables import FileSet
from stwig_spark.storage.tables.schema import find_name
from stwig_spark.text import printable

_VALUE = re.compile(rf"[$€£]?{NUMBER.pattern}|\d+[-/.]\d+[-/.]\d+(?:[T ].*)?")  # or an amount, or a date
_MOST_RECORDS = 500
Rows = list[tuple[int, list[str]]]  # each record's number and cells


@dataclass(frozen=True)
class Sniffed:
    dialect: Dialect
    header: Header  # with the partitions' columns after the file's own
    partitions: list[str]
    declaration: Declaration
    notes: list[str]


def _records(text: str) -> list[str]:
    """Lines, with those of one quoted field together."""
    lines, at = re.split(r"\r\n?|\n", text), 0
    records: list[str] = []
    while at < len(lines) and len(records) < _MOST_RECORDS:
        end = at + 1
        if (
            lines[at].count('"') % 2
            and lines[at][:1] not in "#%"
            and re.search(r'(?:^|[,;\t| ])"[^"]*(?:""[^"]*)*$', lines[at])
        ):
            end = next((later + 1 for later in range(end, len(lines)) if lines[later].count('"') % 2), end)
        records.append("\n".join(lines[at:end]))
        at = end
    return records


def _trimmed(cells: list[str]) -> list[str]:
    return list(dropwhile(lambda cell: not cell, reversed(cells)))[::-1]


def _is_text_above_values(first: list[str], rest: list[list[str]]) -> bool:
    for at in (at for at, name in enumerate(first) if name and name not in NO_VALUE and not _VALUE.fullmatch(name)):
        below = [row[at] for row in rest if len(row) > at and row[at] and row[at] not in NO_VALUE]
        if below and all(map(_VALUE.fullmatch, below)):
            return True
    return False


def _is_header(first: list[str], rest: list[list[str]]) -> bool | None:
    """For a row that does not name the ids. None if it cannot be told."""
    if len(first) > 2 and first == ["", *map(str, range(len(first) - 1))]:
        return True  # pandas' own names, beside its index
    if any(_VALUE.fullmatch(cell) for cell in first) or {cell for row in rest for cell in row} & {*filter(None, first)}:
        return False
    return _is_text_above_values(first, rest) or None


def _refuse_matrix(path: str, first: list[str], rest: list[list[str]]) -> None:
    is_square = rest and not first[0] and [row[0] for row in rest] == first[1 : len(rest) + 1]
    is_whole = len(rest) == len(first) - 1 > 2 or len(first) > 20
    if is_square and (is_whole or not first[1].isdigit()) and all(NUMBER.fullmatch(row[1]) for row in rest if row[1:]):
        raise GraphDataError(f"{path} is an adjacency matrix, which is not read; export a table of edges instead")


@dataclass(frozen=True)
class _Likeness:
    """Tells a file of another table from one that goes on from the file before it, without a header."""

    first_path: str
    roles: Roles
    header: frozenset[str]
    has_values: bool  # numbers or dates, in each of the first file's rows

    def __call__(self, path: str, cells: list[str]) -> bool:
        if os.path.basename(path) == os.path.basename(self.first_path) and not self.header:
            return False
        if any(map(_VALUE.fullmatch, cells)):
            return False
        if (
            names_keys(cells, self.roles)
            or names_keys(cells[:1], {"id": "id"})
            or self.header.intersection(cells) - {""}
        ):
            return True
        stems = {re.sub(r"\d+|(?<=[_.x-])[a-z]{2}$", "", os.path.basename(file)) for file in (path, self.first_path)}
        return len(stems) > 1 and (self.has_values or (bool(self.header) and not re.search(r"\d", "".join(cells))))


class _Sniffer:
    def __init__(self, source: FileSet, options: ReadOptions, roles: Roles) -> None:
        assert source.sample
        self.source, self.options, self.roles, self.path = source, options, roles, source.files[0].path
        self.records = _records(source.sample.text.lstrip("\ufeff"))
        self.partitions = [key for key in source.partitions.values if source.pinned.takes(key, roles)]
        self.keys = [name for role, name in roles.items() if role != "label" and name and name not in self.partitions]
        is_heeded = not source.pinned.splits_plainly and not options.skip_lines and "src" in roles
        self.declaration = declaration_of(self.path, self.records) if is_heeded else Declaration()
        declared = re.fullmatch(r"sep=(.)", self.records[0], re.I) if self.records else None
        start = options.skip_lines if options.skip_lines is not None else int(declared is not None)
        self.separator = options.separator or (declared and declared[1]) or self._separator(self.records[start:])
        rows = (
            (at, _trimmed(cells_of(record, self.separator))) for at, record in enumerate(self.records) if at >= start
        )
        self.rows: Rows = [(at, cells) for at, cells in rows if cells]
        data = [row for row in self.rows if self.records[row[0]][0] not in "#%"]
        if self.declaration.matrix:
            self.rows = data = data[1:]
        usual = Counter(len(cells) for _, cells in data).most_common(1)
        self.usual_width = usual[0][0] if usual else len(self.keys)

    def _separator(self, records: Sequence[str]) -> str:
        found = likeliest_separator(records, len(self.keys))
        if found != "\t" or len(self.keys) < 2 or self.source.pinned.splits_plainly:
            return found
        return SPACES if self.declaration.is_spaced or mixes_tabs_and_spaces(records) else found

    def _is_comment(self, at: int, cells: list[str]) -> bool:
        record = self.records[at]
        return record[0] in "#%" and (
            self.separator == SPACES or record[1:2] in " #%" or len(cells) != self.usual_width
        )

    def _refuse_data_above(self, named: int) -> None:
        """A title is narrower than the table, or has text where the table has numbers or dates."""
        at, header = self.rows[named]
        below = [cells for later, cells in self.rows[named + 1 :] if not self._is_comment(later, cells)]
        for earlier, cells in self.rows[:named]:
            is_whole = len(cells_of(self.records[earlier], self.separator)) >= self.usual_width and len(cells) > 1
            has_ids = len(cells) >= self.usual_width or any(len(row) == len(cells) for row in below)
            if (
                is_whole
                and has_ids
                and not self._is_comment(earlier, cells)
                and not _is_text_above_values(cells, below)
            ):
                raise GraphDataError(
                    f"{self.path}: cannot tell whether {printable(listing(header[:2]))} on line {at + 1} is a header "
                    f"below a title, or data; say so with skip_lines={at} (--skip-lines) or header=False (--no-header)"
                )

    def _first_row(self) -> tuple[int | None, bool]:
        """The row that names the ids, or else the first that does not look like a title; and which of these."""
        named = [
            n
            for n, (_, cells) in enumerate(self.rows[: 0 if self.options.header is False else 20])
            if len(cells) >= self.usual_width and names_keys([*cells, *self.partitions], self.roles)
            if not any(NUMBER.fullmatch(above[0]) and len(above) > 1 for _, above in self.rows[:n])
            if self.keys  # and are not all in the folders' names
        ]
        plain = [n for n in named if self.records[self.rows[n][0]][0] not in "#%"]
        if named and not self.source.pinned.splits_plainly:
            self._refuse_data_above((plain or named)[0])
        untitled = (
            n
            for n, (at, cells) in enumerate(self.rows)
            if not self._is_comment(at, cells)
            and (len(cells) >= min(self.usual_width, 2) or NUMBER.fullmatch(cells[0]))
        )
        return ((plain or named)[0], True) if named else (next(untitled, None), False)

    def _has_header(self, cells: list[str], rest: list[list[str]]) -> bool:
        found = _is_header(cells, rest)
        if found is None and not self.options.columns:
            raise GraphDataError(
                f"{self.path}: cannot tell whether the row with {printable(listing(cells[:2]))} is a header or data; "
                "say so with header= (--header or --no-header)"
            )
        given = [name.casefold() for name in self.options.columns or ()]
        return bool(found) or [cell.casefold() for cell in cells] == given

    def _names(self, cells: list[str], width: int) -> list[str]:
        if self.options.columns and len(self.options.columns) != width:
            raise GraphDataError(f"{self.path} has {width} columns, but {len(self.options.columns)} names were given")
        if self.options.columns or cells:
            return list(self.options.columns or [cells[0].lstrip("#% "), *cells[1:]])
        known = [*self.keys, *([self.roles["label"] or "label"] if "id" in self.roles and width == 2 else [])]
        return [*known, *(f"_c{at}" for at in range(len(known), width))][:width]

    def _sniffed(self, dialect: Dialect, names: list[str], notes: list[str]) -> Sniffed:
        partitions = [key for key in self.partitions if key.casefold() not in map(str.casefold, names)]
        header = self.source.pinned.header([*names, *partitions], self.roles)
        ids = tuple(at for key in self.keys if (at := find_name(key, header.names)) is not None)
        dialect = replace(dialect, ids=ids)
        return Sniffed(dialect, header, partitions, self.declaration, [*notes, *header.notes, *self.declaration.notes])

    def sniff(self, encoding: str) -> Sniffed:
        first, is_named = self._first_row()
        if first is None:
            names = list(self.options.columns or self.keys)
            return self._sniffed(Dialect(encoding, self.separator, len(names), tuple(self.records)), names, ["no rows"])
        at, cells = self.rows[first]
        rest = [row for later, row in self.rows[first + 1 :] if not self._is_comment(later, row)]
        has_header = self.options.header
        if has_header is None:
            _refuse_matrix(self.path, cells, rest)
            has_header = is_named or self._has_header(cells, rest)
        if not (has_header or self.options.separator or len(self.keys) < 2 or self.source.pinned.splits_plainly):
            require_one_separator(self.path, [cells, *rest])
        header = cells if has_header else []
        names = self._names(header, len(header) or max(len(cells), self.usual_width))
        has_values = bool(rest) and all(any(map(_VALUE.fullmatch, row)) for row in rest)
        likeness = _Likeness(self.path, self.roles, frozenset(header), has_values)
        is_matrix = bool(self.declaration.matrix)
        above = () if is_matrix else tuple(self.records[: at + bool(header)])
        is_trusted = self.options.header is False or self.source.pinned.splits_plainly
        is_folder = len(self.source.files) > 1 and not is_trusted
        dialect = Dialect(
            encoding, self.separator, len(names), above, tuple(header), is_matrix, likeness if is_folder else None
        )
        spoken = next((name for name, mark in SEPARATORS.items() if mark == self.separator), repr(self.separator))
        notes = [f"separator {spoken}", "header" if header else f"no header, columns {', '.join(names[:12])}"]
        return self._sniffed(dialect, names, notes + ([f"{at} lines above skipped"] if at else []))


def sniff(source: FileSet, encoding: str, options: ReadOptions, roles: Roles) -> Sniffed:
    return _Sniffer(source, options, roles).sniff(encoding)
