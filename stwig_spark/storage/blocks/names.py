"""Keys are hashes of text ids, which travel beside them so that a collision or a repeated id is found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa


def names_of_keys(
    count: int, numbers: Sequence[np.ndarray], columns: Sequence[pa.ChunkedArray]
) -> tuple[pa.ChunkedArray, bool]:
    """A name for each of `count` numbered keys, and whether two different names share a key.

    `columns[i][row]` is a name that came with the key `numbers[i][row]`.

    >>> names, collided = names_of_keys(2, [np.array([1, 0, 1])], [pa.chunked_array([["b", "a", "c"]])])
    >>> names.to_pylist(), collided
    ([b'a', b'c'], True)
    """
    columns = [column.cast(pa.large_binary()) for column in columns]
    chosen = np.zeros(count, np.int64)
    for start, number in zip(np.cumsum([0, *map(len, numbers)]), numbers):
        chosen[number] = np.arange(start, start + len(number))
    # Arrow cannot take even nothing from an array of no chunks.
    chunks = [pa.array([], pa.large_binary()), *(chunk for column in columns for chunk in column.chunks)]
    names = pa.chunked_array(chunks).take(chosen)
    return names, not all(names.take(rows).equals(column) for rows, column in zip(numbers, columns))


def example_fault(
    name: str, flags: np.ndarray, keys: np.ndarray, names: pa.ChunkedArray | None
) -> dict[str, int | str]:
    """The id of one of the flagged keys, if there is any."""
    if not flags.any():
        return {}
    at = int(flags.argmax())
    return {name: int(keys[at]) if names is None else names[at].as_py().decode(errors="replace")}
