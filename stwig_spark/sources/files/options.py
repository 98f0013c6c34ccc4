"""The options that settle what reading would otherwise have to guess."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from stwig_spark.errors import UsageError, listing, one_of, require_flags, whole_number
from stwig_spark.sides import Side

# Each of these is a whole graph, with its vertices, that the driver parses.
DOCUMENTS = ("graphml", "gexf", "gml", "pajek", "node-link", "adjlist", "edgelist")
FORMATS = ("csv", "parquet", "delta", "orc", "json", "graph", "excel", "table", *DOCUMENTS)
_TYPE = re.compile(r"string|boolean|(big)?int|integer|long|float|double|date|timestamp|decimal\((\d\d?)(, ?\d\d?)?\)")
SPACES = " "
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "spaces": SPACES}


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    separator: str | None = None
    header: bool | None = None
    columns: Sequence[str] | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    id: str = "id"
    src: str = "src"
    dst: str = "dst"
    vertex_label: str | None = "label"
    edge_label: str | None = "label"
    types: Mapping[str, str] | None = None
    keys: tuple[str, ...] | None = None  # from a definition: the columns of ids, which then have no other roles


def split_options(given: Mapping[str, Any]) -> dict[Side, ReadOptions]:
    """Those that are for the vertices alone have the prefix `vertex_`."""
    names = [field.name for field in fields(ReadOptions) if field.name != "keys"]
    of_vertices = {
        f"vertex_{name}": name
        for name in ("format", "separator", "header", "columns", "encoding", "skip_lines", "sheet")
    }
    if unknown := given.keys() - {*names, *of_vertices, "directed"}:
        raise UsageError(f"unknown keyword {listing(sorted(unknown))}; reading takes {listing([*names, *of_vertices])}")
    require_flags(directed=given.get("directed"))
    edges = ReadOptions(**{name: given[name] for name in names if name in given})
    vertices = replace(edges, format=None, columns=None, skip_lines=None, sheet=None)
    vertices = replace(
        vertices, **{name: given[prefixed] for prefixed, name in of_vertices.items() if prefixed in given}
    )
    return {Side.EDGE: _checked(edges), Side.VERTEX: _checked(vertices)}


def _checked(options: ReadOptions) -> ReadOptions:
    require_flags(header=options.header)
    for name, choices in (("format", FORMATS), ("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
        if getattr(options, name) is not None:
            one_of(name, getattr(options, name), choices)
    separator = {**SEPARATORS, "space": SPACES, "\\t": "\t"}.get(options.separator or "", options.separator)
    if separator is not None and not re.fullmatch(r'[^\w"\r\n]', separator):
        raise UsageError(f"separator must be one character or one of {listing(SEPARATORS)}, not {separator!r}")
    try:
        encoding = options.encoding and codecs.lookup(options.encoding).name
    except LookupError:
        raise UsageError(f"encoding {options.encoding!r} is not known; try 'utf-8', 'utf-16' or 'cp1252'") from None
    columns = (
        [name.strip() for name in options.columns.split(",")] if isinstance(options.columns, str) else options.columns
    )
    skip = None if options.skip_lines is None else whole_number("skip_lines", options.skip_lines, 0, 1000)
    return replace(
        options, separator=separator, encoding=encoding, columns=columns, skip_lines=skip, types=_types(options.types)
    )


def _types(given: Any) -> dict[str, str] | None:
    """A mapping or, as the flag gives it, a list of `COLUMN=TYPE`."""
    if not given:
        return None
    if isinstance(given, list | tuple) and all(isinstance(pair, str) and "=" in pair for pair in given):
        given = dict(pair.rsplit("=", 1) for pair in given)
    if not isinstance(given, Mapping):
        raise UsageError(f'types takes {{column: "type"}} (--types COLUMN=TYPE), not {given!r}')
    types = {str(name): str(kind).strip().lower() for name, kind in given.items()}
    for name, kind in types.items():
        found = _TYPE.fullmatch(kind)
        if not found or not int((found[3] or ",0")[1:]) <= int(found[2] or 1) <= 38:
            choices = "string, boolean, int, long, float, double, decimal(38,18), date or timestamp"
            raise UsageError(f"the type of {name!r} must be such as {choices}, not {given[name]!r}")
    return types
