"""The kernel that counts many small sketches' events."""

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..compiled import kernel


@kernel
def sum_by_code_and_hash(
    codes: Ints, hashes: Hashes, values: Floats, cuts: Ints, slots: Ints, out: tuple[Ints, Hashes, Floats]
) -> None:
    """Fills `out` with the first row, the hash and the sum of each code's distinct hashes, code after code.

    Code c has its events from `cuts[c + 1]` on, as if they were sorted, and is left with its sums from
    `cuts[c]` to `cuts[c + 1]`. `slots` starts at -1, and its length is a power of 2 above any code's events.
    """
    rows, held, sums = out
    for row in range(len(codes)):
        at = cuts[codes[row] + 1]
        rows[at], held[at], sums[at] = row, hashes[row], values[row]
        cuts[codes[row] + 1] = at + 1
    mask, at, count = len(slots) - 1, 0, 0
    for code in range(len(cuts) - 1):
        first = count  # A slot that points before this is another code's, and so free.
        while at < cuts[code + 1]:
            if sums[at] > 0:
                slot = np.int64(held[at]) & mask
                while slots[slot] >= first and held[slots[slot]] != held[at]:
                    slot = (slot + 1) & mask
                if slots[slot] >= first:
                    sums[slots[slot]] += sums[at]
                else:
                    rows[count], held[count], sums[count] = rows[at], held[at], sums[at]
                    slots[slot] = count
                    count += 1
            at += 1
        cuts[code + 1] = count
