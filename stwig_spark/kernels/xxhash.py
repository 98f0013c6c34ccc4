"""XXH64, Yann Collet's hash, so that Python gives a text id the key that Spark's `xxhash64` gives it in the JVM."""

from __future__ import annotations

from typing import Any

import numpy as np

from stwig_spark.kernels.compiler import Bytes, Longs, helper, kernel
from stwig_spark.kernels.words import load_word

_P1, _P2, _P3 = np.uint64(0x9E3779B185EBCA87), np.uint64(0xC2B2AE3D27D4EB4F), np.uint64(0x165667B19E3779F9)
_P4, _P5 = np.uint64(0x85EBCA77C2B2AE63), np.uint64(0x27D4EB2F165667C5)
_ZERO, _SPARK_SEED = np.uint64(0), np.uint64(42)


@helper
def _rotated(bits: Any, by: int) -> Any:
    return bits << np.uint64(by) | bits >> np.uint64(64 - by)


@helper
def _little_endian(data: Bytes, at: int, size: int) -> Any:
    word = _ZERO
    for place in range(size):
        word |= np.uint64(data[np.uint64(at + place)]) << np.uint64(8 * place)
    return word


@helper
def _round(state: Any, word: Any) -> Any:
    return _rotated(state + word * _P2, 31) * _P1


@helper
def _with_word(state: Any, word: Any) -> Any:
    return _rotated(state ^ _round(_ZERO, word), 27) * _P1 + _P4


@helper
def _avalanche(state: Any) -> Any:
    state = (state ^ state >> np.uint64(33)) * _P2
    state = (state ^ state >> np.uint64(29)) * _P3
    return state ^ state >> np.uint64(32)


@helper
def _of_stripes(data: Bytes, start: int, end: int, seed: Any) -> Any:
    a, b, c, d = seed + _P1 + _P2, seed + _P2, seed, seed - _P1
    for at in range(start, end, 32):
        a, b = _round(a, load_word(data, at)), _round(b, load_word(data, at + 8))
        c, d = _round(c, load_word(data, at + 16)), _round(d, load_word(data, at + 24))
    state = _rotated(a, 1) + _rotated(b, 7) + _rotated(c, 12) + _rotated(d, 18)
    for lane in (a, b, c, d):
        state = (state ^ _round(_ZERO, lane)) * _P1 + _P4
    return state


@kernel
def xxhash_texts(offsets: Longs, data: Bytes, salt: int, keys: Longs) -> None:
    """`keys[i]` is Spark's `xxhash64(salt, text)` for a bigint and the text `data[offsets[i]:offsets[i + 1]]`.

    >>> keys = np.zeros(3, np.int64)
    >>> xxhash_texts(np.int64([0, 2, 3, 5]), np.uint8(list(b"abcab")), 0, keys)
    >>> (keys == keys[0]).tolist()
    [True, False, True]
    """
    seed = _avalanche(_with_word(_SPARK_SEED + _P5 + np.uint64(8), np.uint64(salt)))
    for i in range(len(keys)):
        start, end = offsets[i], offsets[i + 1]
        at = start + (end - start) // 32 * 32
        state = (_of_stripes(data, start, at, seed) if at > start else seed + _P5) + np.uint64(end - start)
        while at + 8 <= end:
            state, at = _with_word(state, load_word(data, at)), at + 8
        if at + 4 <= end:
            state, at = _rotated(state ^ _little_endian(data, at, 4) * _P1, 23) * _P2 + _P3, at + 4
        for last in range(at, end):
            state = _rotated(state ^ np.uint64(data[np.uint64(last)]) * _P5, 11) * _P1
        keys[i] = np.int64(_avalanche(state))
