"""Read cells as an expression's operands."""

import math

import numpy as np

from .....sketches.arrays import Bools, Bytes, Floats, Ints
from ...byte_kernels import byte_at, is_utf8, same_bytes, scan
from .. import tags
from ..rules.number_kernels import MINUS, cell_number, whole_number


@scan
def read_numbers(data: Bytes, cells: Ints, mark: int, whole: bool, floats: Floats, wholes: Ints) -> int:
    """Fill `floats`, and if `whole` also `wholes`. A declined cell is NaN in `floats`; count those."""
    declined = 0
    for index in range(len(floats)):
        row = np.uint64(index)
        tag, first, last = cells[0, row], cells[1, row], cells[2, row]
        sign, exact = 1, first
        if tags.TEXT <= tag <= tags.NUMERAL:
            if first < last and byte_at(data, first) == MINUS:
                sign, first = -1, first + 1
            exact = whole_number(data, first, last)
        if tag == tags.INTEGER or (tags.TEXT <= tag <= tags.NUMERAL and exact >= 0):
            floats[row], wholes[row] = sign * exact, sign * exact
            continue
        number = sign * cell_number(data, tag, first, last, mark)
        if abs(number) < 2.0**53 and number == int(number):
            wholes[row] = int(number)
        elif whole or not abs(number) < math.inf:
            number = math.nan
            declined += 1
        floats[row] = number
    return declined


@scan
def find_non_text(data: Bytes, starts: Ints, ends: Ints, wrong: Bools) -> None:
    for row in range(len(starts)):
        wrong[row] = not is_utf8(data, starts[row], ends[row])


@scan
def narrow_to_part(data: Bytes, starts: Ints, ends: Ints, delimiter: Bytes, position: int) -> None:
    """Narrow each span to its part at `position`, counted from 1. It is empty if there are fewer."""
    length, lead = len(delimiter), byte_at(delimiter, 0)
    for index in range(len(starts)):
        row = np.uint64(index)
        at, end, passed = starts[row], ends[row], 0
        while at + length <= end and passed < position:
            if byte_at(data, at) == lead and (length == 1 or same_bytes(data, at, delimiter, 0, length)):
                passed += 1
                if passed == position:
                    ends[row] = at
                else:
                    starts[row] = at + length
                at += length
            else:
                at += 1
        if passed < position - 1:
            starts[row] = end


@scan
def tags_present(cells: Ints, most_digits: int, long_tag: int) -> int:
    """A bit for each tag that the cells have. An integer of over `most_digits` sets that of `long_tag`."""
    present = 0
    for index in range(cells.shape[1]):
        row = np.uint64(index)
        tag = cells[0, row]
        is_long = (tag == tags.DIGITS) & (cells[2, row] - cells[1, row] > most_digits)
        present |= 1 << (long_tag if is_long else tag & 31)
    return present
