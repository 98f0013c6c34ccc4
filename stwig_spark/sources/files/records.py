"""On the executors: from lines to columns of text, with Arrow's own string functions."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark import limits
from stwig_spark.sources.files.lines import OpenQuote, Run, broken, masked

_PADDING = " \t\r\u00a0\ufeff"
_MOST_COMMENTS = 500  # above a header
_MOST_GROUPS = 200  # an expression that captures more fields than this is slower than splitting them one by one


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str  # a space stands for any run of spaces and tabs
    width: int
    skipped: tuple[str, ...] = ()  # the lines above the data, which every part of a folder may repeat
    header: tuple[str, ...] = ()
    has_size_line: bool = False  # as a file's first record
    is_other_table: Callable[[str, list[str]], bool] | None = None  # given a file's path and its first record
    ids: tuple[int, ...] = ()  # their places

    def _outline(self, record: str) -> str:
        """Enough to find it by: a row may hold what no log should."""
        cells = enumerate(cells_of(record.partition("\n")[0], self.separator))
        return self.separator.join(cell if at in self.ids else masked(cell) for at, cell in cells)

    @property
    def _patterns(self) -> tuple[str, str, str]:
        """A separator, the padding beside a field, and a field."""
        spaced = self.separator == " "
        mark = r" \t" if spaced else f"\\x{{{ord(self.separator):x}}}"
        padding = "" if spaced else " *" if self.separator == "\t" else r"[ \t]*"
        plain = f'[^" {mark}][^{mark}]*' if spaced else f'(?:[^" \\t{mark}][^{mark}]*)?'
        return f"[{mark}]+" if spaced else f"[{mark}]", padding, f'{padding}(?:"(?:[^"]|"")*"{padding}|{plain})'

    def _whole_records(self, lines: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Join the lines of quoted fields. Also returns the lines of a record that is still open."""
        separator, padding, field = self._patterns
        opens = f'^(?:{field}{separator})*{padding}"(?:[^"]|"")*$'
        keep, at = np.ones(len(lines), bool), 0
        joined: dict[int, str] = {}
        for start in np.flatnonzero(pc.match_substring_regex(lines, opens).to_numpy(zero_copy_only=False)).tolist():
            if start < at or (not self.header and lines[start].as_py()[:1] in "#%"):
                continue
            text, at = lines[start].as_py(), start + 1
            while at < len(lines) and len(text) <= limits.LINE_BYTES:
                line, at = lines[at].as_py(), at + 1
                text += "\n" + line
                if '"' in line and not pc.match_substring_regex('"' + line, opens).as_py():
                    break
            else:
                return self._patched(lines, keep, joined)[: int(keep[:start].sum())], lines[start:]
            keep[start + 1 : at], joined[start] = False, text
        return self._patched(lines, keep, joined), lines[:0]

    @staticmethod
    def _patched(lines: pa.Array, keep: np.ndarray, joined: dict[int, str]) -> pa.Array:
        changed = np.zeros(len(lines), bool)
        changed[list(joined)] = True
        return (
            pc.replace_with_mask(lines, pa.array(changed), pa.array(joined.values(), pa.string())).filter(keep)
            if joined
            else lines
        )

    def _fields(self, records: pa.Array, quoted: bool) -> tuple[list[pa.Array], pa.Array]:
        """The columns of the records that have the right number of fields, and which those are."""
        separator, padding, field = self._patterns
        if not quoted:
            parts = (
                pc.ascii_split_whitespace(records)
                if self.separator == " "
                else pc.split_pattern(records, self.separator)
            )
            right = pc.equal(pc.list_value_length(parts), self.width)
            if pc.all(right).as_py():
                flat = pc.utf8_trim(parts.flatten(), _PADDING)
                return [flat.take(np.arange(at, len(flat), self.width)) for at in range(self.width)], right
        if self.width > _MOST_GROUPS:
            return self._wide_fields(records)
        shape = separator.join(f"(?P<f{at}>{field})" for at in range(self.width))
        found = pc.extract_regex(records, f"^{shape}(?:{separator}{padding})*$")
        columns = []
        for values in found.drop_null().flatten():
            values = pc.utf8_trim(values, _PADDING)
            inner = pc.replace_substring(pc.utf8_slice_codeunits(values, 1, -1), '""', '"')
            columns.append(pc.if_else(pc.starts_with(values, '"'), inner, values))
        return columns, found.is_valid()

    def _wide_fields(self, records: pa.Array) -> tuple[list[pa.Array], pa.Array]:
        rows = [cells_of(text, self.separator) for text in records.to_pylist()]
        right = [len(cells) >= self.width and not any(cells[self.width :]) for cells in rows]
        kept = [cells for cells, is_right in zip(rows, right) if is_right]
        return [pa.array([cells[at] for cells in kept], pa.string()) for at in range(self.width)], pa.array(right)

    def _data(self, records: pa.Array) -> pa.Array:
        records = pc.utf8_trim(records, _PADDING.replace("\t", "") if self.separator == "\t" else _PADDING)
        blank = pc.equal(pc.utf8_trim(records, _PADDING + self.separator), "")
        above = pc.is_in(
            records, pa.array([line.strip(_PADDING.replace("\t", "")) for line in self.skipped], pa.string())
        )
        dropped = pc.or_(blank, above)
        # Below a header a comment is told by its number of fields. Between spaces it may have any.
        for mark in "#%" if self.separator == " " or not self.header else "":
            is_bare = self.separator == " " and not self.header
            dropped = pc.or_(dropped, pc.starts_with(records, mark if is_bare else mark + " "))
        return records.filter(pc.invert(dropped))

    def _is_header(self, record: str) -> bool:
        cells = cells_of(record.strip(_PADDING), self.separator)
        return [cell.casefold() for cell in cells] == [cell.casefold() for cell in self.header]

    def _from_header_on(self, records: pa.Array) -> pa.Array:
        """A later file may have other comments above its header than the first has."""
        for at, record in enumerate(records[:_MOST_COMMENTS].to_pylist()):
            if self._is_header(record):
                return records[at:]
            if record.strip(_PADDING)[:1] not in "#%":
                break
        return records

    def _after_opening(self, path: str, records: pa.Array, has_header: bool) -> pa.Array:
        """A file's first records, without its line of sizes or its own spelling of the header."""
        first = records[0].as_py()
        if self.has_size_line or self._is_header(first):
            return records[1:]
        is_checked = not has_header and first[0] not in "#%"
        if is_checked and self.is_other_table and self.is_other_table(path, cells_of(first, self.separator)):
            cause = "this file is unlike the first one, so they are not one table; name the files to read, and give "
            raise broken(path, self._outline(first), cause + "any of vertices as vertices= (--vertices). It begins")
        return records

    def columns(self, runs: Iterable[Run]) -> Iterator[tuple[str, list[pa.Array]]]:
        """Columns of text, with the path of their file; an empty field is null."""
        pending, last = pa.array([], pa.string()), ""
        for path, lines, opens_file in runs:
            if len(pending) and (path != last or pending.nbytes > limits.LINE_BYTES):
                break
            lines, last = pa.concat_arrays([pending, lines]), path
            quoted = bool(pc.any(pc.match_substring(lines, '"')).as_py())
            records, pending = self._whole_records(lines) if quoted else (lines, pending[:0])
            data = self._data(self._from_header_on(records) if opens_file and self.header else records)
            if opens_file and len(data):
                top = {line.strip(_PADDING) for line in records[: len(self.skipped) + 8].to_pylist()}
                data = self._after_opening(path, data, bool(self.header) and self.skipped[-1].strip(_PADDING) in top)
            if not len(data):
                continue
            columns, right = self._fields(data, quoted)
            for text in data.filter(pc.invert(right)).to_pylist():
                if text[0] not in "#%":
                    raise broken(path, self._outline(text), f"expected {self.width} fields in this row")
            self._refuse_other_headers(path, columns)
            yield path, [pc.if_else(pc.equal(values, ""), None, values) for values in columns]
        if len(pending):
            raise OpenQuote(*broken(last, self._outline(pending[0].as_py()), "a quote is opened and never closed").args)

    def _refuse_other_headers(self, path: str, columns: list[pa.Array]) -> None:
        """Another part's header in another order would shift its columns unnoticed."""
        for at in pc.indices_nonzero(pc.is_in(columns[0], pa.array(self.header, pa.string()))).to_pylist()[:100]:
            cells = [values[at].as_py() for values in columns]
            if len(cells) > 1 and sorted(cells) == sorted(self.header):
                raise broken(path, ", ".join(cells), "this header differs from the first file's")


def graph_file_columns(path: str, lines: pa.Array) -> list[pa.Array]:
    """A `.graph` file's lines as whether each is a vertex, two ids, and a label."""
    lines = pc.utf8_trim(lines, _PADDING)
    lines = lines.filter(pc.invert(pc.match_substring_regex(lines, r"^(?:$|[#%]|t(?:\s|$))")))
    number = r"-?\d{1,18}"
    found = pc.extract_regex(
        lines,
        rf"^(?:v\s+(?P<v>{number})\s+(?P<a>\S+)(?:\s+\d+)?|e\s+(?P<s>{number})\s+(?P<t>{number})(?:\s+(?P<b>\S+))?)$",
    )
    if found.null_count:
        raise broken(
            path, lines.filter(found.is_null())[0].as_py(), "expected 'v ID LABEL [DEGREE]' or 'e U V [LABEL]'"
        )
    vertex, vertex_label, source, target, edge_label = found.flatten()
    is_vertex = pc.not_equal(vertex, "")
    label = pc.if_else(is_vertex, vertex_label, pc.if_else(pc.equal(edge_label, ""), "0", edge_label))
    return [is_vertex, *(pc.if_else(is_vertex, vertex, end).cast(pa.int64()) for end in (source, target)), label]


def cells_of(line: str, separator: str) -> list[str]:
    """Of one record."""
    if separator == " " and '"' not in line:
        return line.split()
    line = re.sub(r"[ \t]+", " ", line.strip()) if separator == " " else line
    try:
        return [
            cell.strip(_PADDING) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return line.split(separator)
