"""On the executors: from a file's bytes to its lines."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark import limits
from stwig_spark.settings import format_bytes
from stwig_spark.text import printable

_PIECE_BYTES = 4 << 20


class BrokenFile(Exception):
    pass


class OpenQuote(BrokenFile):
    """A quoted field runs past the lines at hand."""


class Run(NamedTuple):
    """Lines that follow each other."""

    path: str
    lines: pa.Array
    opens_file: bool


def broken(path: str, text: str, cause: str) -> BrokenFile:
    return BrokenFile(f"{path}: {cause}: {printable(text[:200])}")


def masked(value: str) -> str:
    """For a value that a message shows only for the shape of its row. A very short one tells nothing of anyone."""
    return value if len(value) <= 2 else "…"


def too_long(path: str) -> BrokenFile:
    return BrokenFile(f"{path}: a line is over the limit of {format_bytes(limits.LINE_BYTES)}")


def _undecodable(path: str, error: UnicodeDecodeError, encoding: str) -> BrokenFile:
    data = bytes(error.object)
    before, after = data[max(error.start - 30, 0) : error.start], data[error.start : error.end + 30]
    word = re.split(rb"[\s,;|]", before)[-1] + re.split(rb"[\s,;|]", after)[0]
    cause = f"this is not {encoding}; name the right one with encoding= (--encoding)"
    return broken(path, word.decode(encoding, "replace"), cause)


def _file_texts(path: str, content: pa.Buffer, encoding: str) -> Iterator[str]:
    raw = pa.BufferReader(content)
    stream = gzip.GzipFile(fileobj=raw) if content[:2].to_pybytes() == b"\x1f\x8b" else raw
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    rest = ""
    try:
        while piece := stream.read(_PIECE_BYTES):
            whole, _, rest = (rest + decoder.decode(piece)).rpartition("\n")
            if len(rest) > limits.LINE_BYTES:
                raise too_long(path)
            if whole:
                yield whole
        yield rest + decoder.decode(b"", final=True)
    except (OSError, EOFError, zlib.error) as error:
        raise BrokenFile(f"{path}: it cannot be unpacked: {error}") from None


def _joined_lines(path: str, lines: pa.Array, encoding: str) -> list[str]:
    if pc.max(pc.binary_length(lines)).as_py() > limits.LINE_BYTES:
        raise too_long(path)
    together = pc.binary_join(pa.LargeListArray.from_arrays([0, len(lines)], lines), pa.scalar(b"\n", lines.type))
    return [together[0].as_py().decode(encoding)]


def _parts(batch: pa.RecordBatch) -> Iterator[tuple[str, bool, pa.Array]]:
    paths, contents, starts = batch.columns
    for path in paths.unique().to_pylist():
        is_of_file = pc.equal(paths, path)
        for at_start in starts.filter(is_of_file).unique().to_pylist():
            of_file = contents.filter(pc.and_(is_of_file, pc.equal(starts, at_start)))
            yield unquote(path), at_start, of_file.cast(pa.large_binary())


def text_lines(batches: Iterable[pa.RecordBatch], encoding: str, whole: bool) -> Iterator[Run]:
    """From the rows of `Files.contents_of`."""
    opened = set()
    for path, at_start, pieces in (part for batch in batches for part in _parts(batch)):
        try:
            for text in (
                _file_texts(path, pieces[0].as_buffer(), encoding) if whole else _joined_lines(path, pieces, encoding)
            ):
                lines = pc.split_pattern(pa.array([text], pa.string()), "\n").flatten()
                yield Run(path, lines, at_start and path not in opened)
                opened.update([path] if at_start else [])
        except UnicodeDecodeError as error:
            raise _undecodable(path, error, encoding) from None
        except UnicodeError as error:
            raise BrokenFile(f"{path}: it is not {encoding}: {error}") from None
