"""The two encodings that Parquet's text usually has. Each kernel tells whether its bytes were sound."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.compiled import kernel
from .....sketches.intrinsics import load64
from ...byte_kernels import byte_at


@kernel
def plain_spans(data: Bytes, starts: Ints, ends: Ints) -> bool:
    """Finds values that each follow their four-byte length, and that end where `data` does."""
    at = 0
    for row in range(len(starts)):
        if at + 4 > len(data):
            return False
        starts[row] = at + 4
        at = ends[row] = at + 4 + (_word(data, at) & 0xFFFFFFFF)
    return at == len(data)


@kernel
def unpack_runs(data: Bytes, width: int, numbers: Ints) -> bool:
    """Fills `numbers`, of up to 32 bits each, from the repeated and bit-packed runs that make up `data`."""
    at = done = 0
    mask = (1 << width) - 1
    while done < len(numbers):
        header = shift = 0
        while True:
            if at == len(data) or shift > 28:
                return False
            byte = byte_at(data, at)
            header, at, shift = header | (byte & 127) << shift, at + 1, shift + 7
            if byte < 128:
                break
        packed, length = header & 1, header >> 1
        count = min(8 * length if packed else length, len(numbers) - done)
        stored = length * width if packed else width + 7 >> 3
        if count == 0 or at + stored > len(data) or (not packed and count < length):
            return False
        if packed:
            for index in range(count):
                bit = index * width
                numbers[np.uint64(done + index)] = _word(data, at + (bit >> 3)) >> (bit & 7) & mask
        else:
            numbers[done : done + count] = _word(data, at) & (1 << 8 * stored) - 1
        at, done = at + stored, done + count
    return at == len(data)


@kernel(_nrt=False, forceinline=True)
def _word(data: Bytes, at: int) -> int:
    """Eight bytes, with zeros for those past the end."""
    if at + 8 <= len(data):
        return np.int64(load64(data, at))  # type: ignore[return-value]
    word = 0
    for place in range(at, len(data)):
        word |= byte_at(data, place) << 8 * (place - at)
    return word
