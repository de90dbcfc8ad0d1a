"""What the kernels that find the items of lists share, and the choice of an entry by its key."""

import numpy as np

from ....sketches.arrays import Bytes, Ints
from ..byte_kernels import same_bytes, scan, step


@step
def note_item(spans: Ints, count: int, start: int, end: int, owner: int) -> int:
    """Add an item's span and its list's number to the table, if that has room. Gives the new count."""
    if count < spans.shape[1]:
        column = np.uint64(count)
        spans[0, column], spans[1, column], spans[2, column] = start, end, owner
    return count + 1


@scan
def find_entries(data: Bytes, starts: Ints, ends: Ints, owners: Ints, key: Bytes, chosen: Ints) -> int:
    """Note the last of each owner's keys that is `key`, and count those. The owners are in order."""
    count = 0
    for index in range(len(starts)):
        row = np.uint64(index)
        if ends[row] - starts[row] == len(key) and same_bytes(data, starts[row], key, 0, len(key)):
            if count and owners[chosen[count - 1]] == owners[row]:
                count -= 1
            chosen[count] = index
            count += 1
    return count
