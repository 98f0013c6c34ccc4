"""A scan's logs with no JVM: Arrow writes their pieces, and the `driver` runtime reads them."""

import zlib

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as t

from stwig_spark.runtime.pyspark_insides import arrow_type, type_from_arrow
from stwig_spark.sources.logs import LogSource
from stwig_spark.storage.manifest import StoredPiece, StoredRows
from stwig_spark.storage.row_log import KEY, RUN, SEEN, SIGN, SOURCE, TARGET, RowLog


def hashed(value):
    """Any hash will do, since a neighbourhood only compares them."""
    return zlib.crc32(repr(value).encode()) * (2**31 - 1)


def spark_schema(columns):
    return t.StructType([t.StructField(field.name, type_from_arrow(field.type)) for field in pa.schema(columns)])


class ArrowLog:
    def __init__(self, runtime, folder, columns, key, **stored):
        stored = StoredRows(columns=spark_schema(columns).jsonValue(), key=[key], **stored)
        self.runtime, self.folder, self.log, self.rows = runtime, folder, RowLog(None, str(folder), stored), {}

    @property
    def source(self):
        return LogSource(self.runtime, self.log)

    def follow(self, run, rows, read=()):
        """Add the piece that leads to these rows. Gives whether a pattern that reads these columns sees a change."""
        versions = []
        for key in self.rows.keys() | rows.keys():
            old, new = self.rows.get(key), rows.get(key)
            is_seen = not (old and new) or any(old[name] != new[name] for name in read)
            changed = [(row, sign) for row, sign in ((old, -1), (new, 1)) if row and old != new]
            versions += [self._stored(row) | {RUN: run, SIGN: sign, SEEN: int(is_seen)} for row, sign in changed]
        self.rows = dict(rows)
        if versions:
            self._write(run, versions)
        return any(version[SEEN] for version in versions)

    def _stored(self, row):
        hashes = zip((KEY, SOURCE, TARGET), (*self.log.stored.key, *self.log.stored.ends))
        values = {self.log.stored_name(name): value for name, value in row.items()}
        return values | {column: hashed(row[name]) for column, name in hashes}

    def _write(self, run, versions):
        tombstones = sum(version[SIGN] < 0 for version in versions)
        folder = f"{run:010}-{'0' * 16}/part=0"
        piece = StoredPiece(folder=folder, files=["rows"], run=run, rows=len(versions), tombstones=tombstones)
        (self.folder / folder).mkdir(parents=True)
        table = pa.Table.from_pylist(versions, pa.schema(arrow_type(self.log.file_schema)))
        pq.write_table(table, self.folder / folder / "rows", row_group_size=8)
        self.log = self.log.changed(pieces=[*self.log.stored.pieces, piece])
