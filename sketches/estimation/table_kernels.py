"""The kernel that finds the keys of a table which are alike."""

import numpy as np

from ..arrays import Floats, Ints
from ..compiled import kernel

_SLOT_BITS = 12
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel(forceinline=True)
def _mixed(bits: np.uint64) -> np.uint64:
    """Round numbers differ only in their high bits."""
    return (bits ^ bits >> np.uint64(32)) * _ODD


@kernel
def fold(
    row_keys: Ints,
    frequencies: Floats,
    plain: Floats,
    lower: Floats,
    upper: Floats,
    leaps: Floats,
    likely: Floats,
) -> tuple[Ints, Floats, Ints, Ints]:
    """The keys that stay, and for how many each stands; their rows, and each one's index among those keys.

    Rows are in order of key. A key of one row joins an earlier one whose numbers are all the same. A slot
    remembers only its latest key, so some that are alike may stay apart.
    """
    keys, copies = np.empty(len(lower), np.int64), np.empty(len(lower))
    rows, places = np.empty(len(row_keys), np.int64), np.empty(len(row_keys), np.int64)
    latest = np.zeros(1 << _SLOT_BITS, np.int64)  # an index into `rows`, plus one
    lower_bits, upper_bits = lower.view(np.uint64), upper.view(np.uint64)
    plain_bits, leap_bits = plain.view(np.uint64), leaps.view(np.uint64)
    end = kept = kept_rows = 0
    for key in range(len(lower)):
        start = end
        while end < len(row_keys) and row_keys[end] == key:
            end += 1
        if end == start + 1:
            mixed = _mixed(_mixed(_mixed(lower_bits[key]) ^ upper_bits[key]) ^ plain_bits[start])
            slot = _mixed(mixed ^ leap_bits[key]) >> np.uint64(64 - _SLOT_BITS)
            if latest[slot]:
                row, place = rows[latest[slot] - 1], places[latest[slot] - 1]
                other = keys[place]
                same = (frequencies[row] == frequencies[start]) & (plain[row] == plain[start])
                same &= (lower[other] == lower[key]) & (upper[other] == upper[key])
                if same & (leaps[other] == leaps[key]) & (likely[other] == likely[key]):
                    copies[place] += 1
                    continue
            latest[slot] = kept_rows + 1
        for row in range(start, end):
            rows[kept_rows], places[kept_rows] = row, kept
            kept_rows += 1
        keys[kept], copies[kept] = key, 1.0
        kept += 1
    return keys[:kept], copies[:kept], rows[:kept_rows], places[:kept_rows]
