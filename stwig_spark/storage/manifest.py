"""The one document that describes a version of a store."""

from __future__ import annotations

import base64
import json
import zlib
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from stwig_spark import limits
from stwig_spark.errors import GraphDataError
from stwig_spark.storage.blocks.summary import Summary

# The newest that can be read. A store gets the oldest version that has all it needs, and its content tells its kind.
FORMAT_VERSION = 4
_ARRAYS = ("label_counts", "triples", "triple_counts")
_Size = Annotated[int, Field(ge=0, lt=1 << 62)]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Parts(_Model):
    """A folder under `data/`, with the size and CRC-32 of each partition's bytes."""

    folder: Annotated[str, Field(pattern=r"^\d{10}-[0-9a-f]{16}$")]
    checksums: list[tuple[_Size, _Size]]


class StoredSummary(_Model):
    label_counts: str  # 64-bit little-endian integers, deflated, in Base64
    triples: str
    triple_counts: str
    edges: _Size
    loops: _Size
    degree_squares: float
    greatest_degree: _Size
    size: _Size
    vertex_widths: dict[str, _Size]
    edge_widths: dict[str, _Size]
    vertex_ranges: dict[str, tuple[int, int] | tuple[str, str]]
    edge_ranges: dict[str, tuple[int, int] | tuple[str, str]]

    @staticmethod
    def of(summary: Summary) -> StoredSummary:
        arrays = {
            name: base64.b64encode(zlib.compress(getattr(summary, name).astype("<i8").tobytes())).decode()
            for name in _ARRAYS
        }
        return StoredSummary(**{**vars(summary), **arrays})

    def restored(self) -> Summary:
        unpacked = (zlib.decompressobj().decompress(base64.b64decode(getattr(self, name)), 1 << 27) for name in _ARRAYS)
        arrays = {name: np.frombuffer(bytearray(data), "<i8") for name, data in zip(_ARRAYS, unpacked)}
        return Summary(**{**self.model_dump(), **arrays})


class StoredSegment(_Model):
    blocks: Parts
    directory: Parts | None  # format 1's name for the vertex index
    summary: StoredSummary


class StoredIndex(_Model):
    parts: Parts
    details: dict[str, int | float]


class StoredPiece(_Model):
    """A folder under `rows/`, with Parquet files of versions of rows. Times are those of the table's `time` column."""

    folder: Annotated[str, Field(pattern=r"^\d{10}-[0-9a-f]{16}/part=-?\d+$")]
    files: list[Annotated[str, Field(pattern=r"^[^/]+$")]]
    run: _Size  # the last that has rows here
    rows: _Size
    tombstones: _Size  # among the rows
    greatest: int | None = None  # of the times, but for those that last
    lasting: _Size = 0  # rows with no time, or with one in the future
    expired: _Size = 0  # rows that were behind the horizon as they were written


class StoredRows(_Model):
    """A table that changes, as `storage/row_log.py` keeps it."""

    columns: dict[str, Any]  # Spark's JSON of their schema
    key: list[str]
    ends: list[str] = []
    time: str | None = None
    horizon: int | None = None  # a row with an earlier time is no longer in the table
    pieces: list[StoredPiece] = []
    ranges: dict[str, tuple[int, int]] = {}  # by `column_name`: bounds on every value that was ever written


class _Version(_Model):
    writer: str  # makes each proposal unlike all others
    written_at: float
    tables: dict[str, Any]
    scan: dict[str, Any] | None


class RowsManifest(_Version):
    """Of a scan with a key. It holds tables and not a built graph, since a run reads just the rows that it needs."""

    rows: dict[str, StoredRows]  # "edges", perhaps "vertices", and "matches of NAME" for each pattern
    format: Annotated[int, Field(exclude=True)] = 3

    @property
    def next_horizon(self) -> int | None:
        """Edges behind it have left the graph, and leave the log in the scan's next run."""
        return (self.scan or {}).get("next_horizon")

    @property
    def folders(self) -> set[str]:
        return {f"rows/{piece.folder}" for table in self.rows.values() for piece in table.pieces}


class Manifest(_Version):
    partitions: Annotated[int, Field(ge=1, le=limits.PARTITIONS)]
    salt: _Size
    key_bits: Annotated[int, Field(ge=1, le=64)]
    vertex_labels: list[str]
    edge_labels: list[str]
    segments: Annotated[list[StoredSegment], Field(min_length=1, max_length=255)]
    indexes: dict[str, StoredIndex]
    appended: list[str] = []  # digests of the files and the batches that `stwig append` has taken in
    # Version 4 has those or `GraphSchema.additions`, and 2 has lists of labels or ids that are neither integers nor
    # text. Others stay at 1.
    format: Annotated[int, Field(exclude=True)] = 1

    @property
    def parts(self) -> list[Parts]:
        held = [part for segment in self.segments for part in (segment.blocks, segment.directory) if part]
        return held + [index.parts for index in self.indexes.values()]

    @property
    def folders(self) -> set[str]:
        return {f"data/{part.folder}" for part in self.parts}

    @model_validator(mode="after")
    def _consistent(self) -> Manifest:
        if any(len(part.checksums) != self.partitions for part in self.parts):
            raise ValueError("a folder does not have a checksum for each partition")
        try:
            for segment in self.segments:
                segment.summary.restored()
        except zlib.error as error:
            raise ValueError(f"a summary cannot be unpacked: {error}") from None
        return self


def _crc(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def encode(manifest: Manifest | RowsManifest) -> str:
    content = manifest.model_dump(mode="json", exclude=None if getattr(manifest, "appended", None) else {"appended"})
    return json.dumps({"stwig_store": manifest.format, "crc32": _crc(content), "content": content})


def decode(text: str, file: str) -> Manifest | RowsManifest:
    def damaged(cause: str) -> GraphDataError:
        return GraphDataError(f"the store is damaged: {file}: {cause}")

    try:
        envelope = json.loads(text)
        version = envelope["stwig_store"]
        if version > FORMAT_VERSION:
            raise GraphDataError(
                f"{file} has format version {version}, and this stwig-spark reads up to {FORMAT_VERSION}; upgrade it"
            )
        if envelope["crc32"] != _crc(envelope["content"]):
            raise damaged("its checksum does not match")
        kind = RowsManifest if "rows" in envelope["content"] else Manifest
        return kind.model_validate({**envelope["content"], "format": version})
    except ValidationError as error:
        first = error.errors()[0]
        raise damaged(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged("it is truncated, or is not a manifest") from None
