"""Kernels for the open-addressing tables of `key_table`. A free slot holds 0.

`factorise` grows its table as it meets keys, most of which it meets again. `place` and `find` serve a fixed
set, where most look-ups miss: a slot holds row + 1 under `row_mask`, and more of the key's hash above it.
"""

import numpy as np
from numpy.typing import NDArray

from .arrays import Bytes, Floats, Hashes, Ints
from .compiled import kernel
from .intrinsics import load64, prefetch

Slots = NDArray[np.uint32]


@kernel(forceinline=True)
def _tag(bits: np.uint64, row_mask: int) -> int:
    return int(np.int64((bits >> np.uint64(24)) & np.uint64(0xFFFFFFFF))) & ~row_mask


@kernel(forceinline=True, _nrt=False)
def _equal(ours: Bytes, here: int, theirs: Bytes, there: int, length: int) -> bool:
    difference = np.uint64(0)
    if length >= 8:
        for at in range(0, length - 8, 8):
            difference |= load64(ours, here + at) ^ load64(theirs, there + at)
        difference |= load64(ours, here + length - 8) ^ load64(theirs, there + length - 8)
    elif length > 0 and here + 8 <= len(ours) and there + 8 <= len(theirs):
        difference = (load64(ours, here) ^ load64(theirs, there)) << np.uint64(64 - 8 * length)
    else:
        for at in range(length):
            difference |= np.uint64(ours[here + at] ^ theirs[there + at])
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
                if alike and _equal(data, starts[first], data, start, length):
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


@kernel
def place(hashes: Hashes, slots: Slots, row_mask: int) -> None:
    """Writes each row into the first free slot from its hash on."""
    mask = np.uint64(len(slots) - 1)
    for row in range(len(hashes)):
        at = hashes[row] & mask
        while slots[at]:
            at = (at + np.uint64(1)) & mask
        slots[at] = _tag(hashes[row], row_mask) | (row + 1)


@kernel(_nrt=False)  # counting references to the arrays would cost more than the look-ups
def find(
    slots: Slots,
    row_mask: int,
    held: tuple[Bytes, Ints, Ints],
    wanted: tuple[Bytes, Ints, Ints],
    hashes: Hashes,
    rows: Ints,
    occupied: Ints,
) -> None:
    """Fills `rows` with the row of each wanted key among the held ones, or -1.

    Keys are (data, starts, ends). `occupied` is scratch space as long as `rows`.
    """
    held_data, held_starts, held_ends = held
    data, starts, ends = wanted
    mask, count = np.uint64(len(slots) - 1), len(hashes)
    # First, without a branch, the keys whose own slot is taken: all others are absent.
    candidates = 0
    for i in range(count):
        rows[i] = slots[hashes[i] & mask]
        occupied[np.uint64(candidates)] = i
        candidates += rows[i] != 0
        rows[i] = (rows[i] & row_mask) - 1
    for n in range(candidates):
        soon, later = occupied[min(n + 8, candidates - 1)], occupied[min(n + 16, candidates - 1)]
        prefetch(held_starts, rows[np.uint64(later)])
        prefetch(held_data, held_starts[np.uint64(rows[np.uint64(soon)])])
        key = np.uint64(occupied[n])
        at, tag, length, found = hashes[key] & mask, _tag(hashes[key], row_mask), ends[key] - starts[key], -1
        while slots[at]:
            slot = np.int64(slots[at])
            if slot & ~row_mask == tag:
                row = np.uint64((slot & row_mask) - 1)
                here = held_starts[row]
                if held_ends[row] - here == length and _equal(held_data, here, data, starts[key], length):
                    found = int(np.int64(row))
                    break
            at = (at + np.uint64(1)) & mask
        rows[key] = found


@kernel
def add_at(sums: Floats, rows: Ints, values: Floats) -> None:
    """Adds each value to the sum at its row, unless that is -1."""
    if len(sums):
        spread = (1 << int(np.log2(len(sums)))) - 1
        for i in range(len(rows)):  # adding 0 somewhere is cheaper than a branch that cannot be predicted
            missing = rows[i] >> 63
            sums[np.uint64((rows[i] & ~missing) | (i & spread & missing))] += values[i] * (missing + 1)
