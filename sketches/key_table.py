"""Hash tables over columns of keys: to find the distinct ones, and to look them up in a fixed set."""

import numpy as np

from .arrays import Floats, Hashes, Ints
from .hashing import hash_keys
from .key_table_kernels import factorise, find, place
from .keys import Keys

_SEED = 0x6B65795F7461626C  # no sketch is likely to share it, so the table's order is blind to ranks


def distinct_keys(keys: Keys) -> tuple[Ints, Ints]:
    """The first row of each distinct key, in order of appearance, and each row's index into that list.

    Keys are compared by their bytes, not only by their hashes.

    >>> distinct_keys(Keys.of_bytes([b"a", b"b", b"a"]))
    (array([0, 1]), array([0, 1, 0]))
    """
    return distinct_rows(keys, hash_keys(keys, _SEED))


class KeyIndex:
    """Distinct keys, found by their hashes and confirmed by their bytes."""

    def __init__(self, keys: Keys, hashes: Hashes) -> None:
        self.keys, self.hashes = keys, hashes
        # At most a quarter full, since most look-ups miss and a miss ends only at a free slot.
        self._slots = np.zeros(1 << (4 * len(keys)).bit_length(), np.uint32)
        self._row_mask = (1 << len(keys).bit_length()) - 1
        place(hashes, self._slots, self._row_mask)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.hashes.nbytes + self._slots.nbytes

    def find(self, keys: Keys, hashes: Hashes) -> Ints:
        """The row of each key, or -1. `hashes` are under the same seed as the index's own."""
        held = (self.keys.data, self.keys.starts, self.keys.ends)
        rows, scratch = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
        find(self._slots, self._row_mask, held, (keys.data, keys.starts, keys.ends), hashes, rows, scratch)
        return rows


def at_rows(column: Floats, rows: Ints, missing: float) -> Floats:
    """The column's entry for each row that `KeyIndex.find` gave; `missing` where it found none."""
    return np.append(column, missing)[rows]


def distinct_rows(keys: Keys, hashes: Hashes) -> tuple[Ints, Ints]:
    """As `distinct_keys`, for keys that are hashed already."""
    return factorise(keys.data, keys.starts, keys.ends, hashes)


def sum_by_key(keys: Keys, hashes: Hashes, values: Floats) -> tuple[Ints, Floats]:
    """The first row of each distinct key, and the sum of its values."""
    first, codes = distinct_rows(keys, hashes)
    return first, np.bincount(codes, values, len(first)).astype(np.float64, copy=False)
