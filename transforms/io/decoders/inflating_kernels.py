"""Find the messages that may be compressed."""

import numpy as np

from ....sketches.arrays import Bools, Bytes, Ints
from ..byte_kernels import byte_at, look_ahead, scan


@scan
def find_start(data: Bytes, starts: Ints, ends: Ints, wanted: Bools, first: int) -> int:
    """The first row from `first` on whose first two bytes, little-endian, are `wanted`; or the row count."""
    for index in range(first, len(starts)):
        row = np.uint64(index)
        look_ahead(data, starts, index)
        at = starts[row]
        is_sound = 0 <= at < ends[row] - 1 and ends[row] <= len(data)
        if is_sound and wanted[np.uint64(byte_at(data, at) | byte_at(data, at + 1) << 8)]:
            return index
    return len(starts)
