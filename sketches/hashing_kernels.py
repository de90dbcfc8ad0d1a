"""XXH64, as kernels."""

import numpy as np

from .arrays import Bytes, Hashes, Ints
from .compiled import kernel
from .intrinsics import choose, load32, load64

_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)


@kernel
def _rotate(word: np.uint64, bits: np.int64) -> np.uint64:
    """Callers pass typed `bits`: Numba would compile this anew for each literal."""
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@kernel
def _mix(lane: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(lane + word * _P2, np.int64(31)) * _P1


@kernel(_nrt=False)
def _stripes(data: Bytes, at: int, end: int, seed: np.uint64) -> np.uint64:
    """The state after every whole stripe of 32 bytes."""
    a, b, c, d = seed + _P1 + _P2, seed + _P2, seed, seed - _P1
    while at + 32 <= end:
        a, b = _mix(a, load64(data, at)), _mix(b, load64(data, at + 8))
        c, d = _mix(c, load64(data, at + 16)), _mix(d, load64(data, at + 24))
        at += 32
    state = _rotate(a, np.int64(1)) + _rotate(b, np.int64(7))
    state += _rotate(c, np.int64(12)) + _rotate(d, np.int64(18))
    for lane in (a, b, c, d):
        state = (state ^ _mix(np.uint64(0), lane)) * _P1 + _P4
    return state


@kernel
def _with_word(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state ^ _mix(np.uint64(0), word), np.int64(27)) * _P1 + _P4


@kernel
def _with_byte(state: np.uint64, byte: np.uint8) -> np.uint64:
    return _rotate(state ^ (np.uint64(byte) * _P5), np.int64(11)) * _P1


@kernel(_nrt=False, forceinline=True)
def xxh64(data: Bytes, start: int, end: int, seed: int) -> np.uint64:
    """The hash of `data[start:end]`. The tail goes by the bits of its length, a quarter faster than loops."""
    length = end - start
    state = _stripes(data, start, end, np.uint64(seed)) if length >= 32 else np.uint64(seed) + _P5
    state += np.uint64(length)
    at = end - (length & 31)
    if length & 16:
        state = _with_word(_with_word(state, load64(data, at)), load64(data, at + 8))
        at += 16
    if length & 8:
        state = _with_word(state, load64(data, at))
        at += 8
    if length & 4:
        state = _rotate(state ^ (load32(data, at) * _P1), np.int64(23)) * _P2 + _P3
        at += 4
    if length & 2:
        state = _with_byte(_with_byte(state, data[np.uint64(at)]), data[np.uint64(at + 1)])
    if length:  # the last bit is the hardest to predict
        state = choose(length & 1 != 0, _with_byte(state, data[np.uint64(end - 1)]), state)
    state = (state ^ (state >> np.uint64(33))) * _P2
    state = (state ^ (state >> np.uint64(29))) * _P3
    return state ^ (state >> np.uint64(32))


@kernel
def hash_slices(data: Bytes, starts: Ints, ends: Ints, seed: int) -> Hashes:
    hashes = np.empty(len(starts), np.uint64)
    for i in range(len(starts)):
        hashes[i] = xxh64(data, starts[i], ends[i], seed)
    return hashes
