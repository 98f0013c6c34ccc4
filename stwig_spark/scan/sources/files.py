"""A table that is a set of files. Their names, sizes and times tell which of them have changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any
from urllib.parse import unquote

from pyspark.sql import types as t

from stwig_spark.errors import GraphDataError
from stwig_spark.paths import literal_path
from stwig_spark.runtime.unions import union
from stwig_spark.scan.sources.snapshots import NOTHING, CannotTell, Mark, Reading, Snapshot, digest, packed
from stwig_spark.sources.files.columnar import FileReader, with_file
from stwig_spark.sources.files.delimited import sample_of
from stwig_spark.sources.files.discovery import key_columns, read_source, source_of_files
from stwig_spark.sources.files.files import File
from stwig_spark.sources.files.footers import columns_by_file, require_alike
from stwig_spark.sources.files.kinds import Evidence
from stwig_spark.sources.files.options import DOCUMENTS
from stwig_spark.sources.files.partitions import Partitions, plain_path
from stwig_spark.sources.files.sniffer import sniff
from stwig_spark.sources.files.tables import FileSet, Table, roles_of
from stwig_spark.storage.row_log import FILE
from stwig_spark.storage.tables.evolution import converted, is_real, merged
from stwig_spark.storage.tables.schema import find_name, nullable

COLUMNAR = ("parquet", "orc")
_HEADERS_CHECKED = 16  # each takes a job where the driver cannot open the files


def new_files_way(count: int) -> str:
    return f"{count:,} new or changed file{'' if count == 1 else 's'}"


def rows_of_files(spark: Any, format: str, schema: t.StructType, folder: str, paths: Sequence[str]) -> Any:
    """Some of the files of a table whose columns are known."""
    if not paths:
        return converted(spark.range(0), t.StructType([*schema, t.StructField(FILE, t.StringType())])).limit(0)
    reader, partitions = spark.read.format(format).schema(schema), Partitions.of(folder, paths)
    reader = reader.option("basePath", partitions.base) if partitions.values else reader
    rows = with_file(reader.load(list(map(literal_path, paths))), FILE)
    return converted(rows, schema, FILE)


@dataclass
class FileSnapshot(Snapshot):
    listed: frozenset[tuple[str, int, int]]  # each file's path, size and time

    @cached_property
    def _digests(self) -> dict[File, bytes]:
        """An empty file has no rows, and may be an upload that has only begun."""
        return {
            File(path, size): digest(plain_path(path), size, time) for path, size, time in sorted(self.listed) if size
        }

    @cached_property
    def source(self) -> FileSet:
        return self._source_of(list(self._digests) or [File(path, 0) for path, _, _ in self.listed])

    @property
    def holds_a_graph(self) -> bool:
        """With its vertices, and not one table."""
        return self.source.format in ("graph", *DOCUMENTS)

    @property
    def is_text(self) -> bool:
        return self.source.format not in COLUMNAR

    @property
    def fingerprint(self) -> Mark:
        return Mark(place=self.place, columns={}, files=packed(self._digests.values()))

    def is_at(self, mark: Mark) -> bool:
        return (mark.place, mark.files) == (self.place, self.fingerprint.files)

    def _source_of(self, found: list[File]) -> FileSet:
        """All the files say which partitions there are, and of what types."""
        source = source_of_files(self.files, self.path, found, self.options, self.pinned)
        return replace(source, partitions=self._partitions)

    @cached_property
    def _partitions(self) -> Partitions:
        return Partitions.of(self.files.absolute(self.path), (file.path for file in self._digests))

    def whole(self) -> Reading:
        if self.source.format in COLUMNAR:
            return self._whole(self._columnar(self.source), files=self.fingerprint.files)
        return replace(self._text(self.source, {}), way="all its rows", is_whole=True)

    def _columnar(self, source: FileSet) -> Any:
        roles = roles_of(self.options, self.side)
        rows = FileReader(self.files, source, self.options, roles, FILE).read()
        keys = [] if self.options.columns else key_columns(self.pinned.header(rows.columns[:-1], roles), roles)
        require_alike(columns_by_file(self.files, source), keys)
        return rows

    def since(self, mark: Mark) -> Reading:
        if self.is_at(mark):
            none = self._reading(converted(self.files.spark.range(0), mark.table_schema).limit(0), NOTHING)
            return replace(none, mark=mark)
        known = mark.file_digests
        new = [file for file, digest in self._digests.items() if digest not in known]
        if mark.files is None or len(new) == len(self._digests):
            raise CannotTell("none of its files is as it was")
        has_lost_files = len(self._digests) - len(new) < len(known)
        source = self._source_of(new or list(self._digests)[:1])
        if source.format not in COLUMNAR:
            if has_lost_files:
                raise CannotTell("a file of text has been changed or removed")
            return self._later_text(source, mark)
        standing = {plain_path(file.path) for file in self._digests.keys() - set(new)}
        reading = self._later_columnar(replace(source, files=new), mark)
        return replace(
            reading, still_stands=(lambda path: plain_path(unquote(path)) in standing) if has_lost_files else None
        )

    def _later_columnar(self, source: FileSet, mark: Mark) -> Reading:
        earlier = mark.table_schema
        rows = self._columnar(source) if source.files else rows_of_files(self.files.spark, "", earlier, "", ())
        try:
            schema = merged(earlier, rows.drop(FILE).schema)
        except GraphDataError as error:
            raise CannotTell(str(error)) from None
        for field in (*earlier, *rows.drop(FILE).schema):
            widened = schema[find_name(field.name, schema.names) or 0]
            if field.dataType == t.LongType() and is_real(widened.dataType):
                raise CannotTell(f"{field.name!r} has integers in some files and doubles in others")
        found = self._reading(
            converted(rows, schema, FILE), new_files_way(len(source.files)), files=self.fingerprint.files
        )
        names = zip(schema.names, found.schema.names)
        return replace(found, lacking=tuple(name for given, name in names if find_name(given, rows.columns) is None))

    def _later_text(self, source: FileSet, mark: Mark) -> Reading:
        found, earlier = self._text(source, mark.evidence), mark.table_schema
        if found.mark.has_header != mark.has_header or (
            mark.has_header is False and found.schema.names != earlier.names
        ):
            raise CannotTell("its new files are not laid out as the earlier ones are")
        for field in found.schema:
            if (at := find_name(field.name, earlier.names)) is not None and earlier[at].dataType != field.dataType:
                raise CannotTell(f"its new files give {field.name!r} another type")
        schema = merged(earlier, found.schema)
        # JSON leaves out a field that is null.
        lacking = [
            name for name in earlier.names if find_name(name, found.schema.names) is None and source.format != "json"
        ]
        marked = found.mark.model_copy(update={"columns": schema.jsonValue()})
        return replace(found, rows=converted(found.rows, schema), mark=marked, lacking=tuple(lacking))

    def _text(self, source: FileSet, evidence: Mapping[str, Evidence]) -> Reading:
        """Files with other headers are read apart, but a column gets its type from its values in all of them."""
        is_csv = source.format == "csv" and any(file.size for file in source.files)
        groups, tables, evidence = self._by_header(source.files) if is_csv else [source.files], [], dict(evidence)

        def read(group: list[File]) -> Table:
            of_group = source if len(groups) == 1 else self._source_of(group)
            of_group = replace(of_group, pinned=replace(self.pinned, evidence=evidence))
            table = read_source(self.files, of_group, self.options, self.side)
            evidence.update(table.evidence)
            return table

        tables = list(map(read, groups))
        tables = [
            table if table.evidence.items() <= evidence.items() else read(group) for table, group in zip(tables, groups)
        ]
        spaces = {space for table in tables for space in table.header.id_spaces.values()}
        if len(spaces) > 1 or any(table.declaration.sides for table in tables):
            raise GraphDataError(f"a scan takes one table of edges and one of vertices, which {self.path} is not")
        roles = roles_of(self.options, self.side)
        columns = {group[0].path: set(map(str.casefold, table.header.names)) for group, table in zip(groups, tables)}
        require_alike(columns if groups[1:] else {}, [name for role, name in roles.items() if name and role != "label"])
        schema = reduce(merged, (nullable(table.frame.schema) for table in tables))
        has_header = bool(self._header(source.files[0])) if is_csv else None
        pages = (table.encoding for table in tables if table.encoding and not table.encoding.startswith("utf"))
        kept = {name: seen.without_values() for name, seen in evidence.items()}
        update = {"columns": schema.jsonValue(), "has_header": has_header, "evidence": kept}
        update |= {"code_page": next(pages, self.pinned.code_page)}
        update |= {"is_undirected": any(table.declaration.directed is False for table in tables)}
        rows = tables[0].frame if len(tables) == 1 else union(converted(table.frame, schema) for table in tables)
        return Reading(rows, self.fingerprint.model_copy(update=update), new_files_way(len(source.files)))

    def _header(self, file: File) -> tuple[str, ...]:
        sample = sample_of(self.files, file, self.options, self.pinned.code_page)
        source = FileSet(self.path, "csv", [file], sample, self._partitions, pinned=self.pinned)
        try:
            return sniff(source, sample.encoding, self.options, roles_of(self.options, self.side)).dialect.header
        except GraphDataError:
            return ()

    def _by_header(self, found: list[File]) -> list[list[File]]:
        """A header changes from some file on, so few need a look. A file with none continues the one before."""
        if len(found) == 1 or not (first := self._header(found[0])):
            return [found]
        if len(found) > _HEADERS_CHECKED and self._header(found[-1]) in (first, ()):
            return [found]
        if len(found) > _HEADERS_CHECKED:
            return [*self._by_header(found[: len(found) // 2]), *self._by_header(found[len(found) // 2 :])]
        groups, header = {first: found[:1]}, first
        for file in found[1:]:
            header = self._header(file) or header
            groups.setdefault(header, []).append(file)
        return list(groups.values())


@dataclass
class CatalogSnapshot(FileSnapshot):
    """A catalog table of files. The catalog has its columns, and says which files belong to it."""

    provider: str
    location: str
    holds_a_graph = is_text = False

    def _rows(self, found: Sequence[File]) -> Any:
        spark = self.files.spark
        schema = nullable(spark.table(self.path).schema)
        return rows_of_files(spark, self.provider, schema, self.location, [file.path for file in found])

    def whole(self) -> Reading:
        rows = self._rows(list(self._digests)) if self.provider in COLUMNAR else self.files.spark.table(self.path)
        return self._whole(rows, files=self.fingerprint.files)

    def is_at(self, mark: Mark) -> bool:
        return super().is_at(mark) and mark.table_schema == nullable(self.files.spark.table(self.path).schema)

    def _source_of(self, found: list[File]) -> FileSet:
        if self.provider not in COLUMNAR:
            raise CannotTell(f"Spark reads a {self.provider} table only as a whole")
        return FileSet(self.path, self.provider, found)

    def _later_columnar(self, source: FileSet, mark: Mark) -> Reading:
        found = self._reading(self._rows(source.files), new_files_way(len(source.files)), files=self.fingerprint.files)
        # The earlier files may have had all along a column that the catalog has only now.
        if found.mark.columns != mark.columns:
            raise CannotTell("its columns have changed")
        return found
