"""Snappy for kernels. No package lends its functions, and a call from Python for each batch is too slow."""

import numpy as np

from ...sketches.arrays import Bytes
from ...sketches.compiled import kernel
from ...sketches.intrinsics import SLOP, copy_bytes, load32, load64, store64
from .byte_kernels import byte_at
from .framings import XERIAL_HEADER_BYTES, XERIAL_MAGIC

_MAGIC = int.from_bytes(XERIAL_MAGIC[:8], "little", signed=True)
_SHORT_LITERALS = 60
_LONGEST_COPY = 64


@kernel(_nrt=False)
def _block(data: Bytes, at: int, end: int, out: Bytes, to: int) -> int:
    """A block is its length, and then literals and copies of earlier bytes. Gives its end in `out`, or -1."""
    first, length, shift = to, 0, 0
    while at < end and shift < 35:
        length |= (byte_at(data, at) & 127) << shift
        at, shift = at + 1, shift + 7 if byte_at(data, at) > 127 else 64
    stop = to + length
    if shift != 64 or stop + _LONGEST_COPY > len(out):
        return -1
    while at < end:
        tag, word = byte_at(data, at), 0
        if at + 5 <= len(data):
            word = np.int64(load32(data, at + 1))  # type: ignore[assignment]
        else:
            for place in range(1, end - at):
                word |= byte_at(data, at + place) << (8 * place - 8)
        kind, length = tag & 3, (tag >> 2) + 1
        if kind == 0:
            width = max(length - _SHORT_LITERALS, 0)
            length = (word & ((1 << 8 * width) - 1)) + 1 if width else length
            at += 1 + width
            if length > end - at or length > stop - to:
                return -1
            copy_bytes(data, at, length, out, to)
            at, to = at + length, to + length
            continue
        width = 1 << (kind - 1)
        back = word & ((1 << 8 * width) - 1) | ((tag >> 5) << 8 if kind == 1 else 0)
        length, at = (tag >> 2 & 7) + 4 if kind == 1 else length, at + 1 + width
        if at > end or not 0 < back <= to - first or length > stop - to:
            return -1
        if back >= SLOP:
            copy_bytes(out, to - back, length, out, to)
        elif back >= 8:
            for place in range(to, to + length, 8):
                store64(out, place, load64(out, place - back))
        else:
            for place in range(to, to + length):
                out[np.uint64(place)] = out[np.uint64(place - back)]
        to += length
    return to if to == stop else -1


@kernel(_nrt=False)
def unsnap(data: Bytes, at: int, end: int, out: Bytes, to: int) -> int:
    """As `_block`, for a bare one or for the framed ones of Kafka's Java client."""
    is_framed = end - at >= XERIAL_HEADER_BYTES and np.int64(load64(data, at)) == _MAGIC
    at += XERIAL_HEADER_BYTES * is_framed
    while at < end and to >= 0:
        start, length = at + 4 * is_framed, 0 if is_framed else end - at
        for place in range(at, min(start, end)):
            length = length << 8 | byte_at(data, place)
        at = start + length
        to = _block(data, start, at, out, to) if start < at <= end else -1
    return to
