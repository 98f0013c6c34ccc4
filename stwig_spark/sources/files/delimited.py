"""Delimited text and `.graph` files as DataFrames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from stwig_spark import limits
from stwig_spark.errors import GraphDataError
from stwig_spark.sources.files import lines, records
from stwig_spark.sources.files.dates import timestamp_sql
from stwig_spark.sources.files.files import SAMPLE_BYTES, File, Files
from stwig_spark.sources.files.headers import APOC_NAMES, Roles
from stwig_spark.sources.files.inference import Typed, decimal_mark, inferred
from stwig_spark.sources.files.kinds import ID_KINDS, VALUE_KINDS, Evidence, Mixture
from stwig_spark.sources.files.options import ReadOptions
from stwig_spark.sources.files.partitions import Partitions
from stwig_spark.sources.files.profiles import ColumnProbe, Profile, plain_schema, profile_of, typed_rows
from stwig_spark.sources.files.sniffer import Sniffed, sniff
from stwig_spark.sources.files.tables import FileSet, Sample, Table
from stwig_spark.storage.tables.doubts import with_doubts
from stwig_spark.text import detect_encoding

# Larger files are split among tasks by line, unless a quoted field turns out to span lines.
_WHOLE_FILE_BYTES = 16 << 20
_ITEM_KINDS = {"long": ("long",), "double": ("double",), "boolean": ("boolean",), "date": ("date",)}
_DIRECTIONS = ("directed", "undirected")


def sample_of(files: Files, file: File, options: ReadOptions, code_page: str | None = None) -> Sample:
    head = files.head(file)
    if len(head) == SAMPLE_BYTES and b"\n" not in head and b"\r" not in head:
        head = files.head(file, limits.LINE_BYTES + 1)
        if len(head) > limits.LINE_BYTES and b"\n" not in head and b"\r" not in head:
            raise GraphDataError(str(lines.too_long(file.path)))
    encoding = options.encoding or detect_encoding(head)
    if code_page and not options.encoding and not encoding.startswith("utf"):
        encoding = code_page  # so that a name is the same vertex in each file of a scan
    text = head.decode(encoding, "replace")
    if "\0" in text[:2000]:
        raise GraphDataError(
            f"{file.path} is not text in {encoding}; name its format= or encoding= (--format, --encoding)"
        )
    last_break = max(text.rfind("\n"), text.rfind("\r"))
    return Sample(text if len(head) < SAMPLE_BYTES or last_break < 0 else text[:last_break], encoding)


def _parse(
    dialect: records.Dialect, whole: bool, partitions: Partitions, keys: Sequence[str], batches: Any
) -> Iterator[list[pa.Array]]:
    for path, columns in dialect.columns(lines.text_lines(batches, dialect.encoding, whole)):
        yield [*columns, *partitions.columns_of(keys, path, len(columns[0]))]


def _is_read_whole(found: list[File], encoding: str) -> bool:
    small = max(file.size for file in found) <= _WHOLE_FILE_BYTES and not found[0].name.endswith(".bz2")
    return small or encoding.startswith(("utf-16", "utf-32"))


@dataclass
class DelimitedReader:
    """Of one table, in one encoding."""

    source: FileSet
    options: ReadOptions
    roles: Roles
    sniffed: Sniffed
    contents: Any
    whole: bool

    def __post_init__(self) -> None:
        self._header, partitions = self.sniffed.header, replace(self.source.partitions, values={})
        self._parse = partial(_parse, self.sniffed.dialect, self.whole, partitions, self.sniffed.partitions)
        self._role_of = {name.casefold(): role for role, name in self.roles.items() if name}
        self._role_of |= APOC_NAMES if "_start" in self._header.names else {}
        self._fixed = self.source.fixed_types(self.options)

    def _fixed_type(self, name: str) -> str | None:
        return self._fixed.get(name.casefold()) or self._fixed.get(self._header.renamed.get(name, "").casefold())

    def _is_in_types(self, name: str) -> bool:
        """Whether the user has fixed its type, and not just a store."""
        given = {column.casefold() for column in self.options.types or ()}
        return bool(given & {name.casefold(), self._header.renamed.get(name, "").casefold()})

    def _probe(self, name: str) -> ColumnProbe:
        """An id is an integer only if it is spelled as one; a label is always text."""
        role, declared = self._role_of.get(name.casefold()), self._header.declared.get(name)
        if role == "label":
            return ColumnProbe(traits=["semicolon"] if self._header.has_label_lists else [])
        if name.casefold() == "type" and "src" in self.roles:  # Gephi's
            return ColumnProbe(() if self._fixed_type(name) == "string" else VALUE_KINDS, _DIRECTIONS)
        if (self._fixed_type(name) or declared) == "string":
            return ColumnProbe(traits=["exponent"] if role and not self._is_in_types(name) else [])
        if name in self._header.lists:
            return ColumnProbe(_ITEM_KINDS.get(declared or "", ()), separator=";")
        return ColumnProbe(ID_KINDS, ("fraction", "exponent")) if role else ColumnProbe(VALUE_KINDS)

    def profile(self) -> Profile:
        return profile_of(self.contents, self._parse, list(map(self._probe, self._header.names)))

    def evidence(self, profile: Profile) -> dict[str, Evidence]:
        profile.require_whole()
        if len(self.source.files) == 1:
            self.sniffed.declaration.check_rows(self.source.path, profile.rows)
        earlier, found = self.source.pinned.evidence, {}
        for name, seen in zip(self._header.names, profile.evidence):
            found[name] = seen.joined(earlier[name]) if name in earlier else seen
            if "exponent" in seen.traits:
                raise GraphDataError(
                    f"{self.source.path}: column {name!r} has ids such as 1.2E+15, whose last digits a spreadsheet has "
                    f"lost; export them as text. If they are truly so written, pass types={{{name!r}: 'string'}}"
                )
        if has_fractions_as_ids(found):
            found = {
                name: shown._replace(fitting=sorted({*shown.fitting} - {"float id"})) for name, shown in found.items()
            }
        return found

    def _typed(self, name: str, evidence: Evidence, mark: str | None) -> Typed:
        declared, fixed = self._header.declared.get(name), self._fixed_type(name)
        if name in self._header.lists and fixed != "string":
            item = inferred(name, evidence._replace(mixture=Mixture()), self.options, ".")
            return Typed(None, f"array<{declared if evidence.fitting and item.kind is None else item.sql_type}>")
        is_label = self._role_of.get(name.casefold()) == "label" and self._header.has_label_lists
        if is_label and (fixed.startswith("array") if fixed else "semicolon" in evidence.traits):
            return Typed(None, "array<string>")
        if fixed in ("double", "float") or (declared == "double" and "long" in evidence.fitting):
            evidence = evidence._replace(fitting=[kind for kind in evidence.fitting if kind != "long"])
            evidence = evidence._replace(sizes=()) if fixed else evidence
        evidence = evidence._replace(mixture=Mixture()) if fixed else evidence  # a misfit is then refused by its value
        typed = inferred(name, evidence, self.options, "." if declared else mark)
        return typed._replace(size=None, doubt=None) if self._is_in_types(name) else typed

    def _column_sql(self, at: int, sql_type: str) -> str:
        if sql_type == "timestamp":
            return timestamp_sql(f"c{at}", self.source.pinned.zone)
        if sql_type.startswith("array"):
            return f"try_cast(filter(split(c{at}, ' *; *'), item -> item <> '') AS {sql_type})"
        # A decimal has no NaN.
        return f"c{at}" if sql_type in ("string", "long") else f"try_cast(c{at} AS {sql_type})"

    def columns(self, evidence: Mapping[str, Evidence]) -> list[Typed]:
        # A sheet's numbers were written out here, with a point.
        mark = "." if self.source.format == "excel" else decimal_mark(evidence.values(), self.sniffed.dialect.separator)
        return [self._typed(name, seen, mark) for name, seen in evidence.items()]

    def rows(self, typed: Sequence[Typed]) -> Any:
        """Whole numbers, and else text that Spark can cast."""
        schema = plain_schema("long" if column.sql_type == "long" else "string" for column in typed)
        return self.contents.mapInArrow(partial(typed_rows, self._parse, [column.kind for column in typed]), schema)

    def table(self, profile: Profile) -> Table:
        evidence = self.evidence(profile)
        typed = self.columns(evidence)
        rows, declaration, names = self.rows(typed), self.sniffed.declaration, self._header.names
        kept = [at for at, name in enumerate(names) if name not in self._header.ignored]
        values = [self._column_sql(at, typed[at].sql_type) for at in kept]
        frame = rows if values == [f"c{at}" for at in range(len(typed))] else rows.selectExpr(*values)
        encoding = self.sniffed.dialect.encoding
        notes = [f"encoding {encoding}", *self.sniffed.notes, *(note for column in typed for note in column.notes)]
        directions = {trait for shown in evidence.values() for trait in shown.traits if trait in _DIRECTIONS}
        if directions == {"undirected"}:
            declaration, notes = (
                replace(declaration, directed=False),
                [*notes, "undirected, as its column of types says"],
            )
        frame = frame.toDF(*(names[at] for at in kept))
        frame = with_doubts(frame, {names[at]: doubt for at in kept if (doubt := typed[at].doubt)})
        sizes = {names[at]: size for at in kept if (size := typed[at].size) and not self._fixed_type(names[at])}
        found = Table(frame, self._header, notes, declaration, evidence=evidence, sizes=sizes, encoding=encoding)
        return replace(found, is_mixed=len(directions) > 1)


def has_fractions_as_ids(evidence: Mapping[str, Evidence]) -> bool:
    """Beside an id `1.5` or `1.10`, `1.0` is a name too, and not a number that pandas has spelled so."""
    return any("fraction" in shown.traits and "float id" not in shown.fitting for shown in evidence.values())


def read_delimited(files: Files, source: FileSet, options: ReadOptions, roles: Roles) -> Table:
    assert source.sample
    encoding, whole = source.sample.encoding, _is_read_whole(source.files, source.sample.encoding)
    sniffed = sniff(source, encoding, options, roles)
    reader = DelimitedReader(source, options, roles, sniffed, files.contents_of(source.files, whole), whole)
    profile = reader.profile()
    if not whole and any(isinstance(fault, lines.OpenQuote) for fault in profile.faults):
        reader = replace(reader, contents=files.contents_of(source.files, whole=True), whole=True)
        profile = reader.profile()
    return reader.table(profile)


def read_text(spark: Any, source: FileSet, text: str, options: ReadOptions, roles: Roles) -> Table:
    """Comma-separated text that the driver has made of a sheet."""
    source = replace(source, sample=Sample(text[: text.rfind("\n", 0, SAMPLE_BYTES)], "utf-8"))
    row = (source.files[0].path, bytearray(text.encode()), True)
    contents = spark.createDataFrame([row], "path string, content binary, at_start boolean")
    reader = DelimitedReader(source, options, roles, sniff(source, "utf-8", options, roles), contents, whole=True)
    return reader.table(reader.profile())


def _parse_graph_file(encoding: str, whole: bool, batches: Any) -> Any:
    return (records.graph_file_columns(run.path, run.lines) for run in lines.text_lines(batches, encoding, whole))


def read_graph_file(files: Files, found: list[File], sample: Sample) -> tuple[Any, Any]:
    whole = _is_read_whole(found, sample.encoding)
    source, parse = files.contents_of(found, whole), partial(_parse_graph_file, sample.encoding, whole)
    profile_of(source, parse, [ColumnProbe()] * 4).require_whole()
    table = source.mapInArrow(
        partial(typed_rows, parse, [None] * 4), plain_schema(["boolean", "long", "long", "string"])
    )
    vertices, edges = table.where("c0").select("c1", "c3"), table.where("NOT c0").drop("c0")
    return vertices.toDF("id", "label"), edges.toDF("src", "dst", "label")
