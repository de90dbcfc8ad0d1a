"""Byte-level steps that the scanning kernels share."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...sketches.arrays import Bytes, Ints
from ...sketches.compiled import kernel
from ...sketches.intrinsics import prefetch

# These kernels allocate nothing, so they can do without counting references to their arrays, which would
# cost more than the parsing. Only a `scan` may be called from Python. A `step` is a `helper` that is inlined.
scan = kernel(_nrt=False, no_cfunc_wrapper=True)
helper = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
step = kernel(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)

_AHEAD = 12
ONES = 0x0101010101010101
HIGH_BITS = -0x7F7F7F7F7F7F7F80  # 0x8080808080808080 as a signed word


@step
def byte_at(data: Bytes, at: int) -> int:
    # An unsigned index spares the test for Python's negative indices.
    return np.int64(data[np.uint64(at)])  # type: ignore[return-value]


@step
def peek(data: Bytes, at: int, end: int) -> int:
    """The byte at `at`, or 0 from `end` on."""
    return byte_at(data, at) if at < end else 0


@step
def _load(data: Bytes, at: int) -> int:
    word = 0
    for offset in range(8):  # compiles to one load
        word |= byte_at(data, at + offset) << (8 * offset)
    return word


@step
def word_at(data: Bytes, at: int) -> int:
    """Eight bytes, little-endian, of a buffer that has eight or more. Those past its end are arbitrary."""
    last = len(data) - 8
    if at <= last:
        return _load(data, at)
    return _load(data, last) >> (8 * (at - last) & 63)


@step
def look_ahead(data: Bytes, starts: Ints, row: int) -> None:
    """Has a later row's bytes fetched. In wide messages they lie too far apart for the processor to guess."""
    prefetch(data, starts[np.uint64(min(row + _AHEAD, len(starts) - 1))])


@step
def wrapping_add(word: int, other: int) -> int:
    """Numba takes it that a signed sum never overflows; this one may."""
    return np.int64(np.uint64(word) + np.uint64(other))  # type: ignore[return-value]


@step
def non_digits(word: int) -> int:
    """A word whose lowest set bit lies in the first byte that is no digit; 0 if all are digits."""
    word ^= 48 * ONES
    return (word | wrapping_add(word, 0x76 * ONES)) & HIGH_BITS


@step
def is_digit(byte: int) -> bool:
    return 48 <= byte <= 57


@helper
def same_bytes(data: Bytes, at: int, other: Bytes, other_at: int, length: int) -> bool:
    for offset in range(length):  # noqa: SIM110
        if byte_at(data, at + offset) != byte_at(other, other_at + offset):
            return False
    return True


@helper
def skip_character(data: Bytes, at: int, end: int) -> int:
    """The end of the UTF-8 character of two to four bytes at `at`, or -1 if there is none."""
    lead = byte_at(data, at)
    if not 0xC2 <= lead <= 0xF4:
        return -1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    # The second byte rules out overlong forms, surrogates and points above U+10FFFF.
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    if not low <= peek(data, at + 1, end) <= high:
        return -1
    for offset in range(2, length):
        if peek(data, at + offset, end) & 0xC0 != 0x80:
            return -1
    return at + length


@step
def is_utf8(data: Bytes, at: int, end: int) -> bool:
    while at < end:
        high = word_at(data, at) & HIGH_BITS
        if end - at < 8:
            high &= (1 << 8 * (end - at)) - 1
        if high == 0:
            at += 8
        else:
            at = skip_character(data, at + (trailing_zeros(high) >> 3), end)
            if at < 0:
                return False
    return True
