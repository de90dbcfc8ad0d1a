"""SipHash-2-4, after Aumasson and Bernstein, "SipHash: a fast short-input PRF"."""

import numpy as np
from numpy.typing import NDArray

from ...sketches.arrays import Bytes, Ints
from .byte_kernels import byte_at, scan, step, word_at

DIGITS = 16
_Word = np.uint64
_State = tuple[_Word, _Word, _Word, _Word]
_INITIAL = np.frombuffer(b"somepseudorandomlygeneratedbytes", ">u8").astype(np.uint64)
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)


@step
def _rotated(word: _Word, bits: int) -> _Word:
    return word << _Word(bits) | word >> _Word(64 - bits)


@step
def _round(state: _State) -> _State:
    a, b, c, d = state
    a, c = a + b, c + d
    b, d = _rotated(b, 13) ^ a, _rotated(d, 16) ^ c
    a, c = _rotated(a, 32) + d, c + b
    return a, _rotated(b, 17) ^ c, _rotated(c, 32), _rotated(d, 21) ^ a


@step
def _absorb(state: _State, word: _Word) -> _State:
    a, b, c, d = state
    a, b, c, d = _round(_round((a, b, c, d ^ word)))
    return a ^ word, b, c, d


@scan
def write_hashes(data: Bytes, starts: Ints, ends: Ints, secret: NDArray[np.uint64], out: Bytes) -> None:
    """Write each key's eight bytes of hash, lowest first, in hexadecimal."""
    low, high = secret[0], secret[1]
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        state = _INITIAL[0] ^ low, _INITIAL[1] ^ high, _INITIAL[2] ^ low, _INITIAL[3] ^ high
        last = _Word(end - at) << _Word(56)
        while at + 8 <= end:
            state = _absorb(state, _Word(word_at(data, at)))
            at += 8
        for offset in range(end - at):
            last |= _Word(byte_at(data, at + offset) << 8 * offset)
        a, b, c, d = _absorb(state, last)
        a, b, c, d = _round(_round(_round(_round((a, b, c ^ _Word(255), d)))))
        word = a ^ b ^ c ^ d
        for place in range(DIGITS):
            out[np.uint64(row * DIGITS + place)] = _HEX[word >> _Word(4 * (place ^ 1)) & _Word(15)]
