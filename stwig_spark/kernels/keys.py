"""Vertex keys: the 64-bit integers that stand for users' ids.

`mix`, `hash_texts` and `find_owners` decide where a vertex is stored, so they are part of the stored format.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from stwig_spark.kernels.compiler import Bytes, Flags, Ints, Longs, LongTable, helper, kernel
from stwig_spark.kernels.prefetching import prefetch
from stwig_spark.kernels.words import load_word, store_word

_CACHED_SLOTS, _KEYS_AHEAD = 1 << 17, 16


@helper
def mix(value: Any) -> Any:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def hash_texts(offsets: Longs, data: Bytes, salt: int, keys: Longs) -> None:
    """`keys[i]` is the hash of `data[offsets[i]:offsets[i + 1]]`, and depends on those bytes and the salt alone.

    >>> keys = np.zeros(3, np.int64)
    >>> hash_texts(np.int64([0, 2, 3, 5]), np.uint8(list(b"abcab")), 0, keys)
    >>> (keys == keys[0]).tolist()
    [True, False, True]
    """
    for i in range(len(keys)):
        state = mix(salt * 0x10001 + offsets[i + 1] - offsets[i] + 1)
        for start in range(offsets[i], offsets[i + 1], 8):
            word = np.uint64(0)
            for at in range(start, min(start + 8, offsets[i + 1])):
                word = (word << np.uint64(8)) | np.uint64(data[at])
            state = mix(state ^ word)
        keys[i] = np.int64(state)


@kernel
def find_owners(keys: Longs, partitions: int, owners: Ints) -> None:
    """Each key's partition. Twice as many partitions split each one in two.

    >>> of_two, of_four = np.zeros((2, 100), np.int32)
    >>> find_owners(np.arange(100), 2, of_two)
    >>> find_owners(np.arange(100), 4, of_four)
    >>> bool((of_four // 2 == of_two).all())
    True
    """
    for i in range(len(keys)):
        owners[i] = ((mix(keys[i]) >> np.uint64(32)) * np.uint64(partitions)) >> np.uint64(32)


@helper
def _filter_place(key: int, words: int) -> tuple[Any, Any]:
    """A key's word, by the bits that choose its owner, and its four bits in that word."""
    mixed, bits = mix(key), np.uint64(0)
    for shift in range(0, 24, 6):
        bits |= np.uint64(1) << ((mixed >> np.uint64(shift)) & np.uint64(63))
    return np.int64(((mixed >> np.uint64(32)) * np.uint64(words)) >> np.uint64(32)), np.int64(bits)


@helper
def may_hold(words: Longs, key: int) -> bool:
    word, bits = _filter_place(key, len(words))
    return words[word] & bits == bits


@kernel
def fill_filter(keys: Longs, words: int, first: int, piece: Longs) -> None:
    """Put keys in a Bloom filter of so many words, of which `piece` has those from `first` on that they need.

    >>> piece = np.zeros(2, np.int64)
    >>> fill_filter(np.int64([70]), 2, 0, piece)
    >>> int(np.count_nonzero(piece))
    1
    """
    for key in keys:
        word, bits = _filter_place(key, words)
        piece[word - first] |= bits


@kernel
def probe_filter(keys: Longs, words: Longs, passes: Flags) -> None:
    """Flag the keys that a Bloom filter may hold.

    >>> words, passes = np.zeros(2, np.int64), np.zeros(2, bool)
    >>> fill_filter(np.int64([70]), 2, 0, words)
    >>> probe_filter(np.int64([30, 70]), words, passes)
    >>> passes.tolist()
    [False, True]
    """
    for i in range(len(keys)):
        passes[i] = may_hold(words, keys[i])


@helper
def slot_of(key: int, slots: Ints, known: Longs) -> Any:
    """Where `key` is, or would go, in a hash table. A slot holds 0, or 1 + an index into `known`."""
    last = np.uint64(len(slots) - 1)
    slot = mix(key) & last
    while slots[slot] != 0 and known[slots[slot] - 1] != key:
        slot = (slot + np.uint64(1)) & last
    return slot


@kernel
def number_keys(keys: Longs, slots: Ints, known: Longs, count: int, add: bool, numbers: Ints) -> int:
    """Give each key its index in `known[:count]`. A new key is added, or else gets -1. Returns the count.

    `slots` is the hash table of `known`. Its size is a power of two, and it must never fill.

    >>> slots, known, numbers = np.zeros(8, np.int32), np.zeros(3, np.int64), np.zeros(3, np.int32)
    >>> number_keys(np.int64([70, 30, 70]), slots, known, 0, True, numbers), numbers.tolist()
    (2, [0, 1, 0])
    """
    last = np.uint64(len(slots) - 1)
    for i in range(len(keys)):
        if len(slots) > _CACHED_SLOTS and i + 2 * _KEYS_AHEAD < len(keys):
            prefetch(slots, mix(keys[i + 2 * _KEYS_AHEAD]) & last)
            slot = mix(keys[i + _KEYS_AHEAD]) & last
            prefetch(known, slots[slot] - 1)
            prefetch(known, slots[(slot + np.uint64(1)) & last] - 1)
        slot = slot_of(keys[i], slots, known)
        if add and slots[slot] == 0:
            known[count] = keys[i]
            count += 1
            slots[slot] = count
        numbers[i] = slots[slot] - 1
    return count


@kernel
def locate_keys(keys: Longs, by_key: Ints, wanted: Longs, positions: Longs) -> None:
    """The position of each wanted key, or -1; `by_key` sorts `keys`.

    >>> positions = np.zeros(2, np.int64)
    >>> locate_keys(np.int64([70, 30]), np.int32([1, 0]), np.int64([30, 50]), positions)
    >>> positions.tolist()
    [1, -1]
    """
    for i in range(len(wanted)):
        low, high = 0, len(by_key)
        while low < high:
            middle = (low + high) >> 1
            if keys[by_key[middle]] < wanted[i]:
                low = middle + 1
            else:
                high = middle
        positions[i] = by_key[low] if low < len(by_key) and keys[by_key[low]] == wanted[i] else -1


@helper
def _copy(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    """Gives where the copy ends. It may write beyond that, where the next copy belongs."""
    if end + 8 <= len(data) and at + end - start + 8 <= len(out):
        for place in range(0, end - start, 8):
            store_word(out, at + place, load_word(data, start + place))
    else:
        for place in range(end - start):
            out[at + place] = data[start + place]
    return at + end - start


@kernel
def prefix_texts(offsets: Longs, data: Bytes, prefix: Bytes, length: int, ends: Longs, out: Bytes) -> None:
    """`out` gets each text `data[offsets[i]:offsets[i + 1]]` in turn, with `prefix[:length]` before it.

    >>> ends, out = np.zeros(3, np.int64), np.zeros(7, np.uint8)
    >>> prefix_texts(np.int64([0, 2, 3]), np.uint8(list(b"abc")), np.uint8(list(b"1:")), 2, ends, out)
    >>> ends.tolist(), out.tobytes()
    ([0, 4, 7], b'1:ab1:c')
    """
    at = ends[0] = 0
    for i in range(len(offsets) - 1):
        at = ends[i + 1] = _copy(data, offsets[i], offsets[i + 1], out, _copy(prefix, 0, length, out, at))


@helper
def _are_equal(data: Bytes, start: int, other: Bytes, at: int, length: int) -> bool:
    whole = length & ~7
    for place in range(0, whole, 8):
        if load_word(data, start + place) != load_word(other, at + place):
            return False
    for place in range(whole, length):
        if data[start + place] != other[at + place]:
            return False
    return True


@kernel
def keep_names(offsets: Longs, data: Bytes, numbers: Ints, places: LongTable, kept: Bytes, used: Longs) -> bool:
    """Keep the first text that comes with each number, and tell whether a later one differs from it.

    A row of `places` has where its number's text starts in `kept`, or -1, and its length. `used[0]` bytes are taken.

    >>> places, kept, used = np.full((2, 2), -1), np.zeros(3, np.uint8), np.zeros(1, np.int64)
    >>> keep_names(np.arange(4), np.uint8(list(b"bac")), np.int32([1, 0, 1]), places, kept, used), places.tolist()
    (True, [[1, 1], [0, 1]])
    """
    differs, flat = False, places.reshape(-1)
    for i in range(len(numbers)):
        if i + 2 * _KEYS_AHEAD < len(numbers):
            prefetch(flat, 2 * numbers[i + 2 * _KEYS_AHEAD])
            prefetch(kept, places[numbers[i + _KEYS_AHEAD], 0])
        number, length = numbers[i], offsets[i + 1] - offsets[i]
        if places[number, 0] < 0:
            places[number, 0], places[number, 1] = used[0], length
            used[0] = _copy(data, offsets[i], offsets[i + 1], kept, used[0])
        elif places[number, 1] != length or not _are_equal(data, offsets[i], kept, places[number, 0], length):
            differs = True
    return differs
