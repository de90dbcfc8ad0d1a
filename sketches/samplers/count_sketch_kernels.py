"""Kernels for a CountSketch: rows of signed counters, addressed by a key's hash."""

import numpy as np

from ..arrays import Floats, Hashes
from ..compiled import kernel
from .draw_kernels import mix

ROWS = 7


@kernel
def scatter(counters: Floats, hashes: Hashes, amounts: Floats) -> None:
    """Adds each amount to one counter of each row, with a hashed sign. The width is a power of two."""
    mask = np.uint64(counters.shape[1] - 1)
    for row in range(ROWS):  # a row at a time, so that it stays in the cache
        for i in range(len(hashes)):
            bits = mix(hashes[i], row + 1)
            counters[row, bits & mask] += amounts[i] * (1.0 - 2.0 * (bits >> np.uint64(63)))


@kernel
def medians(counters: Floats, hashes: Hashes) -> Floats:
    """The estimate of each key's sum: the median of its signed counters."""
    mask = np.uint64(counters.shape[1] - 1)
    estimates, seen = np.empty(len(hashes)), np.empty(ROWS)
    for i in range(len(hashes)):
        for row in range(ROWS):
            bits = mix(hashes[i], row + 1)
            value = counters[row, bits & mask] * (1.0 - 2.0 * (bits >> np.uint64(63)))
            for place in range(row):  # an insertion sort without branches
                value, seen[place] = max(value, seen[place]), min(value, seen[place])
            seen[row] = value
        estimates[i] = seen[ROWS // 2]
    return estimates
