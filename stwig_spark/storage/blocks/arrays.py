"""Small operations on keys and arrays, over the kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stwig_spark.kernels.grouping import bucket_rows, deal_rows, merge_masks
from stwig_spark.kernels.keys import find_owners, hash_texts, number_keys, prefix_texts

NO_KEYS = np.zeros(0, np.int64)


def writable(values: Any, dtype: Any) -> np.ndarray:
    """An array as the kernels take it."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = values.to_numpy(zero_copy_only=False)
    return np.require(values, dtype, ["C", "W", "A"])


def joined(arrays: Iterable[np.ndarray], dtype: Any = np.int64) -> np.ndarray:
    arrays = list(arrays)
    return arrays[0] if len(arrays) == 1 else np.concatenate([np.zeros(0, dtype), *arrays])


def joined_tables(tables: Iterable[pa.Table | None]) -> pa.Table | None:
    """Tables from different Spark versions may differ in details, such as a time zone; the first decides."""
    present = [table for table in tables if table is not None]
    if not present:
        return None
    schema = present[0].schema
    if any(table.schema != schema for table in present):
        schema = pa.schema([field.with_nullable(True) for field in schema])
    return pa.concat_tables([table if table.schema == schema else table.cast(schema) for table in present])


def distinct(keys: np.ndarray) -> np.ndarray:
    """Sorted, without repeats; on integers this beats `np.unique` several times over."""
    ordered = np.sort(keys)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def sorting_order(values: np.ndarray) -> np.ndarray:
    """Of 64-bit integers. Sorting them with their positions in their low bits is several times as quick.

    >>> sorting_order(np.array([5, -2, 3])).tolist(), sorting_order(np.array([2**62, -(2**62), 3])).tolist()
    ([1, 2, 0], [1, 2, 0])
    """
    bits, least = len(values).bit_length(), int(values.min(initial=2**63 - 1))
    if not len(values) or int(values.max()) - least >> 63 - bits:
        return np.argsort(values).astype(np.int32)
    packed = values - least
    packed <<= bits
    packed |= np.arange(len(values), dtype=np.int32)
    packed.sort()
    packed &= (1 << bits) - 1
    return packed.astype(np.int32)


def union_of(pieces: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Sorted keys; or None, which stands for any key, if a piece is None."""
    present = [piece for piece in pieces if piece is not None]
    return distinct(joined(present)) if len(present) == len(pieces) else None


def exact_sum(counts: np.ndarray) -> int:
    """Of counts that are not negative, past 64 bits too."""
    if counts.dtype == object:
        return int(counts.sum())
    return (int((counts >> 31).sum()) << 31) + int((counts & (1 << 31) - 1).sum())


def among(keys: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Which keys are in the sorted array."""
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return ordered[np.minimum(np.searchsorted(ordered, keys), len(ordered) - 1)] == keys


def spans(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges `start:start + count`, one after another."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def owners_of(keys: np.ndarray, partitions: int) -> np.ndarray:
    owners = np.empty(len(keys), np.int32)
    find_owners(keys, partitions, owners)
    return owners


def bucketed(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    offsets, order = np.zeros(count + 1, np.int64), np.empty(len(groups), np.int64)
    bucket_rows(writable(groups, np.int32), offsets, order)
    return offsets, order


def rows_by_group(groups: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each group that has rows, with them."""
    return _filled_groups(*bucketed(groups, count))


def rows_by_groups(firsts: np.ndarray, lasts: np.ndarray, count: int) -> Iterator[tuple[int, np.ndarray]]:
    """The same, where a row is in each group from its first to its last."""
    offsets, order = np.zeros(count + 1, np.int64), np.empty(lasts.sum() - firsts.sum() + len(firsts), np.int64)
    deal_rows(firsts, lasts, offsets, order)
    return _filled_groups(offsets, order)


def _filled_groups(offsets: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    for group in np.flatnonzero(np.diff(offsets)).tolist():
        yield group, order[offsets[group] : offsets[group + 1]]


def offsets_and_bytes(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    array = texts.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return writable(bounds, np.int64), writable(np.frombuffer(data or b"", np.uint8), np.uint8)


def keys_of_texts(
    texts: pa.Array | pa.ChunkedArray, salt: int, bits: int = 64, kernel: Callable[..., None] = hash_texts
) -> np.ndarray:
    keys, start = np.empty(len(texts), np.int64), 0
    for chunk in filter(len, getattr(texts, "chunks", [texts])):
        kernel(*offsets_and_bytes(chunk), salt, keys[start : start + len(chunk)])
        start += len(chunk)
    return keys if bits == 64 else keys & ((1 << bits) - 1)


def with_prefix(prefix: bytes, texts: pa.Array) -> pa.Array:
    """As binary. Arrow's own kernels take several times as long.

    >>> with_prefix(b"1:", pa.array(["x", "a", None, ""])[1:]).to_pylist()
    [b'1:a', None, b'1:']
    """
    offsets, data = offsets_and_bytes(texts)
    ends = np.empty_like(offsets)
    out = pa.allocate_buffer(int(offsets[-1] - offsets[0]) + len(prefix) * len(texts))
    padded = np.array(list(prefix + bytes(8)), np.uint8)  # so that it can be copied by words
    prefix_texts(offsets, data, padded, len(prefix), ends, np.frombuffer(out, np.uint8))
    validity = texts.is_valid().buffers()[1] if texts.null_count else None
    return pa.Array.from_buffers(pa.large_binary(), len(texts), [validity, pa.py_buffer(ends), out]).cast(pa.binary())


def in_chunks(batches: Iterable[pa.RecordBatch], size: int = 16 << 20) -> Iterator[pa.Table]:
    """Spark's batches are too small to be worth a message each."""
    pending: list[pa.RecordBatch] = []
    held = 0
    for batch in batches:
        pending.append(batch)
        held += batch.nbytes
        if held > size:
            yield pa.Table.from_batches(pending).combine_chunks()
            pending, held = [], 0
    if pending:
        yield pa.Table.from_batches(pending).combine_chunks()


class KeyTable:
    """Numbers keys in the order in which they are first added."""

    def __init__(self, capacity: int, zeros: Any = np.zeros, slots_per_key: float = 1.5) -> None:
        self.slots = zeros(1 << int(capacity * slots_per_key + 1).bit_length(), np.int32)
        self.known = zeros(capacity, np.int64)
        self.count = 0

    @staticmethod
    def of(keys: np.ndarray) -> KeyTable:
        table = KeyTable(len(keys))
        table.add(keys)
        return table

    @property
    def keys(self) -> np.ndarray:
        return self.known[: self.count]

    def add(self, keys: np.ndarray, numbers: np.ndarray | None = None) -> np.ndarray:
        numbers = np.empty(len(keys), np.int32) if numbers is None else numbers
        self.count = number_keys(keys, self.slots, self.known, self.count, True, numbers)
        return numbers

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Each key's number, or -1."""
        numbers = np.empty(len(keys), np.int32)
        number_keys(keys, self.slots, self.known, self.count, False, numbers)
        return numbers


class KeyMasks(NamedTuple):
    keys: np.ndarray
    masks: np.ndarray  # per key, a row of 64-bit words

    def of(self, chosen: np.ndarray) -> KeyMasks:
        return KeyMasks(self.keys[chosen], self.masks[chosen])


def merged_masks(pieces: Sequence[KeyMasks], words: int = 1) -> KeyMasks:
    """The distinct keys, sorted, each with the OR of its rows."""
    keys = joined(piece.keys for piece in pieces)
    masks = np.concatenate([np.zeros((0, words), np.int64), *(piece.masks for piece in pieces)])
    ordered = distinct(keys)
    merged = np.zeros((len(ordered), words), np.int64)
    merge_masks(KeyTable.of(ordered).find(keys), masks, merged)
    return KeyMasks(ordered, merged)


def unseen(arrived: KeyMasks, reached: KeyMasks) -> KeyMasks:
    """The keys that arrive with bits which they have not been reached by, and just those bits. Both are sorted."""
    masks, known = arrived.masks.copy(), among(arrived.keys, reached.keys)
    masks[known] &= ~reached.masks[np.searchsorted(reached.keys, arrived.keys[known])]
    return KeyMasks(arrived.keys, masks).of(np.flatnonzero(masks.any(axis=1)))
