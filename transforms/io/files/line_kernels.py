"""Find the lines of a text."""

import codecs

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ....sketches.arrays import Bytes, Ints
from ..byte_kernels import byte_at, peek, scan
from ..vectors import WIDTH, places_of

_LF, _CR = b"\n\r"
_MARK_0, _MARK_1, _MARK_2 = codecs.BOM_UTF8


@scan
def find_lines(data: Bytes, at: int, starts: Ints, ends: Ints) -> tuple[int, int]:
    """Fills in the lines from `at` on, as far as there is room. Gives their number and the place after them.

    A line ends with LF, CR or both. A byte-order mark at its start is left out: joined files keep theirs.
    """
    count, size = 0, len(data)
    while at < size and count < len(starts):
        end, found = at, 0
        while not found and end + WIDTH <= size:
            found = places_of(data, end, _LF) | places_of(data, end, _CR)
            end += trailing_zeros(found) if found else WIDTH
        while not found and end < size and byte_at(data, end) != _LF and byte_at(data, end) != _CR:
            end += 1
        is_marked = byte_at(data, at) == _MARK_0 and peek(data, at + 1, end) == _MARK_1
        starts[np.uint64(count)] = at + 3 * (is_marked and peek(data, at + 2, end) == _MARK_2)
        ends[np.uint64(count)] = end
        count, at = count + 1, end + 1 + (peek(data, end, size) == _CR and peek(data, end + 1, size) == _LF)
    return count, at
