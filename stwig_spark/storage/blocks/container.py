"""Named arrays and Arrow tables in one run of bytes, read without a copy. This is the stored form: no pickle.

An 8-byte little-endian length, a JSON header of that length, and then the items, each at a multiple of 64.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

_ALIGNMENT = 64


def _padding(size: int) -> bytes:
    return bytes(-size % _ALIGNMENT)


def write_stream(sink: pa.NativeFile, table: pa.Table) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def stream_of(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    write_stream(sink, table)
    return sink.getvalue()


def pack(items: Mapping[str, Any]) -> list[Any]:
    """Pieces to write one after another. Items that are neither arrays nor tables go in the header."""
    header: dict[str, Any] = {}
    pieces: list[Any] = []
    at = 0
    for name, item in items.items():
        if isinstance(item, np.ndarray):
            entry = {"dtype": item.dtype.str, "shape": item.shape}
            data = np.ascontiguousarray(item).reshape(-1).view(np.uint8).data
        elif isinstance(item, pa.Table):
            entry, data = {"dtype": "arrow"}, memoryview(stream_of(item.combine_chunks())).cast("B")
        else:
            header[name] = {"value": item}
            continue
        header[name] = {**entry, "offset": at, "size": len(data)}
        pieces += [data, _padding(len(data))]
        at += len(data) + len(pieces[-1])
    text = json.dumps(header).encode()
    return [len(text).to_bytes(8, "little"), text, _padding(8 + len(text)), *pieces]


def unpack(data: memoryview) -> dict[str, Any]:
    end = 8 + int.from_bytes(data[:8], "little")
    body = data[end + len(_padding(end)) :]
    items = {}
    for name, entry in json.loads(bytes(data[8:end])).items():
        if "value" in entry:
            items[name] = entry["value"]
            continue
        piece = body[entry["offset"] : entry["offset"] + entry["size"]]
        if entry["dtype"] == "arrow":
            items[name] = pa.ipc.open_stream(pa.py_buffer(piece)).read_all()
        else:
            items[name] = np.frombuffer(piece, entry["dtype"]).reshape(entry["shape"])
    return items
