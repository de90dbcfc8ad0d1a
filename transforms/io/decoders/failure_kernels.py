"""Kernels over the codes of `Failures`. They keep the GIL, which takes longer to hand over than they run."""

import numpy as np

from ....sketches.arrays import Bools, Ints
from ....sketches.compiled import kernel


@kernel(nogil=False)
def mark(codes: Ints, rows: Bools, code: int) -> int:
    """Gives `code` to those of `rows` that have none, and counts them."""
    count = 0
    for row in range(len(rows)):
        is_new = rows[row] & (codes[row] == 0)
        codes[row] += code * is_new
        count += is_new
    return count


@kernel(nogil=False)
def fill(codes: Ints, others: Ints, shift: int) -> int:
    """Gives the rows that have no code any that they have in `others`, plus `shift`, and counts them."""
    count = 0
    for row in range(len(others)):
        is_new = (codes[row] == 0) & (others[row] != 0)
        codes[row] += (others[row] + shift) * is_new
        count += is_new
    return count


@kernel(nogil=False)
def rows_by_fate(codes: Ints, rows: int) -> tuple[Ints, Ints]:
    """Of so many rows, those that have a code and the others."""
    marked, others, count = np.empty(rows + 1, np.int64), np.empty(rows + 1, np.int64), 0
    for row in range(rows):
        marked[np.uint64(count)] = others[np.uint64(row - count)] = row
        count += codes[row] != 0
    return marked[:count], others[: rows - count]


@kernel(nogil=False)
def unmarked(codes: Ints, rows: Bools) -> Ints:
    """The numbers of those of `rows` that have no code."""
    found, count = np.empty(len(rows) + 1, np.int64), 0
    for row in range(len(rows)):
        found[np.uint64(count)] = row
        count += rows[row] & (codes[row] == 0)
    return found[:count]
