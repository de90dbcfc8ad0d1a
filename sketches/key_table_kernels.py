"""The hash table behind `distinct_keys`."""

import numpy as np

from .arrays import Bytes, Hashes, Ints
from .compiled import kernel
from .intrinsics import load64, prefetch


@kernel(forceinline=True)
def _same(data: Bytes, first: int, second: int, length: int) -> bool:
    difference = np.uint64(0)
    if length >= 8:
        for at in range(0, length - 8, 8):
            difference |= load64(data, first + at) ^ load64(data, second + at)
        difference |= load64(data, first + length - 8) ^ load64(data, second + length - 8)
    else:
        for at in range(length):
            difference |= np.uint64(data[np.uint64(first + at)] ^ data[np.uint64(second + at)])
    return bool(difference == 0)


@kernel
def factorise(data: Bytes, starts: Ints, ends: Ints, hashes: Hashes) -> tuple[Ints, Ints]:
    """The row at which each distinct key first occurs, and each row's index into those."""
    count = len(starts)
    first_rows, codes = np.empty(count, np.int64), np.empty(count, np.int64)
    seen = np.empty(count, np.uint64)
    distinct = row = 0
    width = 16
    while row < count:  # once for each size of table, so that few distinct keys stay in the cache
        width *= 8
        slots, mask, one = np.zeros(width, np.uint32), np.uint64(width - 1), np.uint64(1)
        for code in range(distinct):
            slot = seen[code] & mask
            while slots[slot]:
                slot = (slot + one) & mask
            slots[slot] = code + 1
        while row < count and 3 * distinct < width:
            prefetch(slots, hashes[min(row + 16, count - 1)] & mask)
            start, length, slot = starts[row], ends[row] - starts[row], hashes[row] & mask
            code = -1
            while slots[slot]:
                held = np.int64(slots[slot]) - 1
                first = first_rows[held]
                alike = seen[held] == hashes[row] and ends[first] - starts[first] == length
                if alike and _same(data, starts[first], start, length):
                    code = int(held)
                    break
                slot = (slot + one) & mask
            if code < 0:
                code = distinct
                distinct += 1
                slots[slot], seen[code], first_rows[code] = distinct, hashes[row], row
            codes[row] = code
            row += 1
    return first_rows[:distinct], codes
