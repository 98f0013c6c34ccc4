"""Keys are hashes of text ids, which travel beside them so that a collision or a repeated id is found."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.keys import keep_names
from stwig_spark.storage.blocks.arrays import offsets_and_bytes, sorting_order, writable


def names_of_keys(
    count: int, numbers: Sequence[np.ndarray], columns: Sequence[pa.ChunkedArray]
) -> tuple[pa.ChunkedArray, bool]:
    """A name for each of `count` numbered keys, and whether two different names share a key.

    `columns[i][row]` is a name that came with the key `numbers[i][row]`. Every key has one.

    >>> names, collided = names_of_keys(2, [np.array([1, 0, 1])], [pa.chunked_array([["b", "a", "c"]])])
    >>> names.to_pylist(), collided
    ([b'a', b'b'], True)
    """
    columns = [column.cast(pa.large_binary()) for column in columns]
    places, used, collided = np.full((count, 2), -1), np.zeros(1, np.int64), False
    kept = np.empty(sum(column.nbytes for column in columns), np.uint8)  # its pages are touched only as it fills
    for of_column, column in zip(numbers, columns):
        for start, chunk in zip(accumulate(map(len, column.chunks), initial=0), column.chunks):
            if len(chunk):
                of_chunk = writable(of_column[start : start + len(chunk)], np.int32)
                collided |= keep_names(*offsets_and_bytes(chunk), of_chunk, places, kept, used)
    # An empty name starts where the next does, and so goes first.
    order = sorting_order(2 * places[:, 0] + (places[:, 1] > 0))
    ranks = np.empty(count, np.int64)
    ranks[order] = np.arange(count)
    buffers = [None, pa.py_buffer(np.append(places[order, 0], used)), pa.py_buffer(kept)]
    return pa.chunked_array([pa.Array.from_buffers(pa.large_binary(), count, buffers).take(ranks)]), collided


def example_fault(
    name: str, flags: np.ndarray, keys: np.ndarray, names: pa.ChunkedArray | None
) -> dict[str, int | str]:
    """The id of one of the flagged keys, if there is any."""
    if not flags.any():
        return {}
    at = int(flags.argmax())
    return {name: int(keys[at]) if names is None else names[at].as_py().decode(errors="replace")}
