"""Kernels over the codes of `Failures`. They keep the GIL, which takes longer to hand over than they run."""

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
