"""Delimited text and `.graph` files as DataFrames."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as sql

from stwig_spark import limits
from stwig_spark.errors import GraphDataError, warn
from stwig_spark.reading import records
from stwig_spark.reading.files import SAMPLE_BYTES, File, Files
from stwig_spark.reading.kinds import DATES, KINDS, sql_type
from stwig_spark.reading.options import ReadOptions
from stwig_spark.reading.profiling import Parse, profile_columns, typed_rows
from stwig_spark.reading.sniffing import Sniffed, sniff
from stwig_spark.tables.schema import column
from stwig_spark.text import detect_encoding

# Larger files are split among tasks by line, unless a quoted field turns out to span lines.
_WHOLE_FILE_BYTES = 16 << 20
Roles = dict[str, str | None]


@dataclass(frozen=True)
class ParquetFolder:
    """Or one file. `frame` is what Spark reads there, with the columns' own names."""

    path: str
    frame: Any


class Evidence(NamedTuple):
    """What a column of text has shown so far: the kinds that all its values fit, and one of them if it has any."""

    fitting: list[str]
    example: str | None


@dataclass(frozen=True)
class Precedent:
    """How the earlier files of a table were read, so that later ones are read alike."""

    zone: str | None = None  # of a time that names none; by default, the session's
    evidence: Mapping[str, Evidence] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    frame: Any
    notes: Sequence[str] = ()
    id_spaces: dict[str, str] | None = None
    parquet: ParquetFolder | None = None
    is_plain_files: bool = True  # and no catalog or Delta table, whose rows a listing does not tell
    evidence: Mapping[str, Evidence] = field(default_factory=dict)


@dataclass(frozen=True)
class Sample:
    text: str
    encoding: str


def sample_of(files: Files, file: File, options: ReadOptions) -> Sample:
    head = files.head(file)
    if len(head) == SAMPLE_BYTES and b"\n" not in head and b"\r" not in head:
        head = files.head(file, limits.LINE_BYTES + 1)
        if len(head) > limits.LINE_BYTES and b"\n" not in head and b"\r" not in head:
            raise GraphDataError(str(records.too_long(file.path)))
    encoding = options.encoding or detect_encoding(head, complete=len(head) < SAMPLE_BYTES)
    text = head.decode(encoding, "replace")
    if "\0" in text[:2000]:
        raise GraphDataError(
            f"{file.path} is not text in {encoding}; name its format= or encoding= (--format, --encoding)"
        )
    return Sample(text if len(head) < SAMPLE_BYTES else text[: max(text.rfind("\n"), text.rfind("\r"))], encoding)


def _profiled(source: Any, parse: Parse, kinds: Sequence[Sequence[str]]) -> list[dict[str, Any]]:
    return [
        json.loads(row[0])
        for row in source.mapInArrow(partial(profile_columns, parse, kinds), "found string").collect()
    ]


def _require_whole(reports: list[dict[str, Any]]) -> None:
    if broken := sorted(report["broken"] for report in reports if "broken" in report):
        raise GraphDataError(broken[0])


def _kind(name: str, fitting: set[str], example: str | None, options: ReadOptions, separator: str) -> str | None:
    if example is None:
        return "id" if "id" in fitting else None
    decimal = options.decimal or {",": ".", ";": ","}.get(separator)
    if "long" not in fitting and "double" not in fitting and {"comma", "grouped"} <= fitting and decimal is None:
        warn(f"column {name!r} stays text: in {example!r} the comma may mark decimals or thousands; set decimal=")
        return None
    if options.decimal:
        fitting -= {"double", "grouped"} if options.decimal == "," else {"comma"}
    elif decimal == "." and "grouped" in fitting:
        fitting -= {"comma"}
    fitting -= {
        kind for kind in DATES if options.date_order and " " in kind and not kind.startswith(options.date_order)
    }
    if {"dmy timestamp", "mdy timestamp"} <= fitting:
        warn(f"column {name!r} stays text: {example!r} may have the day or the month first; say which with date_order=")
        return None
    return next((kind for kind in KINDS if kind in fitting), None)


def _evidence(names: Sequence[str], reports: list[dict[str, Any]], precedent: Precedent) -> list[Evidence]:
    found = []
    for at, name in enumerate(names):
        every = [Evidence(report["fitting"][at], report["examples"][at]) for report in reports]
        every += [precedent.evidence[name]] if name in precedent.evidence else []
        fitting = set.intersection(*(set(own.fitting) for own in every)) if every else {"id"}
        found.append(Evidence(sorted(fitting), next((own.example for own in every if own.example), None)))
        if odd := next((report["odd"][at] for report in reports if report["odd"][at]), None):
            warn(f"column {name!r} is mostly numbers, but stays text and compares as text, because of {odd!r}")
    return found


def _cast(text: Column, kind: str, zone: str | None) -> Column:
    """Spark takes a zone only after the seconds."""
    if kind != "timestamp" or zone is None:
        return text.cast(kind)
    clock = sql.when(~text.contains(":"), " 00:00:00").when(~text.rlike(":.*:"), ":00").otherwise("")
    zoned = sql.concat(sql.rtrim(text), clock, sql.lit(f" {zone}"))
    return sql.when(text.rlike(r":.*(Z|[+-]\d\d:?\d\d)$"), text).otherwise(zoned).cast(kind)


def _typed(
    source: Any, parse: Parse, names: Sequence[str], kinds: Sequence[str | None], zone: str | None
) -> tuple[Any, list[str]]:
    schema = ", ".join(f"c{at} {'long' if kind in ('id', 'long') else 'string'}" for at, kind in enumerate(kinds))
    table = source.mapInArrow(partial(typed_rows, parse, kinds), schema)
    columns = (_cast(sql.col(f"c{at}"), sql_type(kind), zone).alias(names[at]) for at, kind in enumerate(kinds))
    spoken = {
        "comma": "decimal commas",
        "grouped": "thousands commas",
        "dmy": "the day first",
        "mdy": "the month first",
    }
    notes = [
        f"{spoken[kind.split()[0]]} in {name!r}"
        for name, kind in zip(names, kinds)
        if kind and kind.split()[0] in spoken
    ]
    return table.select(*columns), notes


def _possible_kinds(names: Sequence[str], roles: Roles) -> list[Sequence[str]]:
    """An id is an integer only if it reads back the same; a label is always text."""
    role_of = {name.casefold(): role for role, name in roles.items() if name}
    return [{None: KINDS[1:], "label": ()}.get(role_of.get(name.casefold()), ("id",)) for name in names]


def _parse_delimited(dialect: records.Dialect, whole: bool, batches: Any) -> Any:
    return dialect.columns(records.text_lines(batches, dialect.encoding, whole))


def _is_read_whole(found: list[File], encoding: str) -> bool:
    small = max(file.size for file in found) <= _WHOLE_FILE_BYTES and not found[0].name.endswith(".bz2")
    return small or encoding.startswith(("utf-16", "utf-32"))


def read_delimited(
    files: Files, found: list[File], sample: Sample, options: ReadOptions, roles: Roles, precedent: Precedent
) -> Table:
    encodings = [
        sample.encoding,
        *(["cp1252"] if sample.encoding == "utf-8" and not options.encoding and sample.text.isascii() else []),
    ]
    whole = _is_read_whole(found, sample.encoding)
    while True:
        sniffed = sniff(found[0].path, sample.text, encodings[0], options, roles)
        source, parse = files.contents_of(found, whole), partial(_parse_delimited, sniffed.dialect, whole)
        reports = _profiled(source, parse, _possible_kinds(sniffed.names, roles))
        if not whole and any(report.get("open_quote") for report in reports):
            whole = True
        elif len(encodings) > 1 and any("this is not utf-8" in report.get("broken", "") for report in reports):
            del encodings[0]
        else:
            return _finished(source, parse, sniffed, reports, options, precedent)


def read_text(spark: Any, path: str, text: str, options: ReadOptions, roles: Roles, precedent: Precedent) -> Table:
    """Comma-separated text that the driver has made of a sheet."""
    sniffed = sniff(path, text[: text.rfind("\n", 0, SAMPLE_BYTES)], "utf-8", options, roles)
    source = spark.createDataFrame([(path, bytearray(text.encode()))], "path string, content binary")
    parse = partial(_parse_delimited, sniffed.dialect, True)
    reports = _profiled(source, parse, _possible_kinds(sniffed.names, roles))
    return _finished(source, parse, sniffed, reports, options, precedent)


def _finished(
    source: Any,
    parse: Parse,
    sniffed: Sniffed,
    reports: list[dict[str, Any]],
    options: ReadOptions,
    precedent: Precedent,
) -> Table:
    _require_whole(reports)
    names, dialect = sniffed.names, sniffed.dialect
    evidence = _evidence(names, reports, precedent)
    kinds = [
        _kind(name, set(own.fitting), own.example, options, dialect.separator) for name, own in zip(names, evidence)
    ]
    frame, notes = _typed(source, parse, names, kinds, precedent.zone)
    notes = [f"encoding {dialect.encoding}", *sniffed.notes, *notes]
    return Table(frame, notes, sniffed.id_spaces, evidence=dict(zip(names, evidence)))


def _as_columns(batches: Any) -> Any:
    return (batch.columns for batch in batches)


def with_dates(table: Any, roles: Roles, zone: str | None) -> Any:
    """JSON has no dates, so its columns of text are judged like a CSV's."""
    names = [name for name, kind in table.dtypes if kind == "string" and name not in roles.values()]
    texts = table.select(*(column(name).alias(f"c{at}") for at, name in enumerate(names)))
    reports = _profiled(texts, _as_columns, [("date", "timestamp")] * len(names)) if names else []
    for at, name in enumerate(names):
        fitting = set.intersection(*(set(report["fitting"][at]) for report in reports)) if reports else set()
        if fitting and any(report["examples"][at] for report in reports):
            iso = sql.call_function("replace", column(name), sql.lit("/"), sql.lit("-"))
            table = table.withColumn(name, _cast(sql.when(column(name).rlike(r"^\d"), iso), min(fitting), zone))
    return table


def _parse_graph_file(encoding: str, whole: bool, batches: Any) -> Any:
    return (records.graph_file_columns(*run) for run in records.text_lines(batches, encoding, whole))


def read_graph_file(files: Files, found: list[File], sample: Sample) -> tuple[Any, Any]:
    whole = _is_read_whole(found, sample.encoding)
    source, parse = files.contents_of(found, whole), partial(_parse_graph_file, sample.encoding, whole)
    _require_whole(_profiled(source, parse, [()] * 4))
    table = source.mapInArrow(partial(typed_rows, parse, [None] * 4), "c0 boolean, c1 long, c2 long, c3 string")
    return table.where("c0").select("c1", "c3").toDF("id", "label"), table.where("NOT c0").drop("c0").toDF(
        "src", "dst", "label"
    )
