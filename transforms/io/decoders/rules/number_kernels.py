"""Read numbers from cells. Whatever cannot be rounded exactly as Python would round it is declined."""

import math
from typing import cast

import numpy as np

from .....sketches.arrays import Bytes, Floats, Ints
from ...byte_kernels import ONES, byte_at, helper, is_digit, look_ahead, non_digits, peek, scan, step, word_at
from .. import tags

POINT, COMMA, MINUS, PLUS = b".,-+"
# As an argument, a plain constant would have its callee compiled once more.
DECIMAL_POINT = cast(int, np.int64(POINT))
_POWERS = np.array([float(10**power) for power in range(23)])  # all exact
_EXACT = 1 << 53
_ROOM_FOR_A_DIGIT = (2**63 - 1024) // 10 - 1


@step
def _up_to_eight_digits(data: Bytes, at: int, count: int) -> int:
    word = word_at(data, at) << 8 * (8 - count) | 48 * ONES >> 8 * count - 1 >> 1  # with zeros in front
    if non_digits(word):
        return -1
    word &= 15 * ONES
    word = (word & 0x00FF00FF00FF00FF) * 10 + (word >> 8 & 0x00FF00FF00FF00FF)
    word = (word & 0x0000FFFF0000FFFF) * 100 + (word >> 16 & 0x0000FFFF0000FFFF)
    return (word & 0xFFFFFFFF) * 10_000 + (word >> 32)


@step
def whole_number(data: Bytes, at: int, end: int) -> int:
    """The span's value if it is only digits and is under 9e18, else -1."""
    if not at < end <= at + 19 or (end == at + 19 and byte_at(data, at) >= 57):
        return -1
    number, count = 0, ((end - at - 1) & 7) + 1
    while at < end:
        part = _up_to_eight_digits(data, at, count)
        if part < 0:
            return -1
        number = number * 100_000_000 + part
        at, count = at + count, 8
    return number


@step
def _halves(number: float) -> tuple[float, float]:
    spread = number * 134217729.0  # Veltkamp's split, into parts whose products are exact
    high = spread - (spread - number)
    return high, number - high


@helper
def _scaled(digits: int, power: int) -> float:
    """digits × 10^power, correctly rounded, or NaN."""
    if not -22 <= power <= 22:
        return math.nan
    scale = float(_POWERS[abs(power)])
    if digits <= _EXACT or power == 0:
        return digits * scale if power >= 0 else digits / scale
    if power > 0:
        return math.nan
    # Too many digits for one division: correct its quotient by the exact remainder.
    rounded = float(digits)
    quotient = rounded / scale
    product = quotient * scale
    quotient_high, quotient_low = _halves(quotient)
    scale_high, scale_low = _halves(scale)
    lost = quotient_high * scale_high - product + quotient_high * scale_low + quotient_low * scale_high
    lost += quotient_low * scale_low
    correction = (rounded - product - lost + (digits - int(rounded))) / scale
    doubt = quotient * 1e-26
    nearest = quotient + (correction + doubt)
    return nearest if nearest == quotient + (correction - doubt) else math.nan


@helper
def _unsigned_number(data: Bytes, start: int, end: int, mark: int) -> float:
    """The value of digits, then perhaps `mark` and digits, then perhaps an exponent; else NaN."""
    at = start
    digits = 0
    mark_at = -1
    while at < end:
        byte = byte_at(data, at)
        if is_digit(byte) and digits <= _ROOM_FOR_A_DIGIT:
            digits = digits * 10 + byte - 48
        elif byte == mark and mark_at < 0 and at > start:
            mark_at = at
        else:
            break
        at += 1
    if at == start or at - start > 40:
        return math.nan
    power = 0 if mark_at < 0 else mark_at + 1 - at
    if at < end:
        sign = peek(data, at + 1, end)
        exponent = whole_number(data, at + 2 if sign in (PLUS, MINUS) else at + 1, end)
        if byte_at(data, at) | 32 != 101 or not 0 <= exponent < 100:
            return math.nan
        power += -exponent if sign == MINUS else exponent
    return _scaled(digits, power)


@step
def cell_number(data: Bytes, tag: int, first: int, last: int, mark: int) -> float:
    """A cell as a float, with `mark` as the decimal mark of text; NaN if declined."""
    if tag == tags.FLOAT:
        return float(np.int64(first).view(np.float64))
    if tag == tags.INTEGER:
        return float(first)
    if tags.TEXT <= tag <= tags.NUMERAL:
        return _unsigned_number(data, first, last, mark if tag <= tags.BYTES else DECIMAL_POINT)
    if tag == tags.SINGLE:
        return np.float64(np.uint32(first).view(np.float32))
    if tag & tags.TYPE_MASK == tags.DECIMAL:
        digits = 0
        for at in range(first, last):
            if digits >> 54 or byte_at(data, first) > 127:
                return math.nan
            digits = digits << 8 | byte_at(data, at)
        return _scaled(digits, -(tag >> tags.TYPE_BITS))
    return math.nan


@scan
def read_values(data: Bytes, cells: Ints, mark: int, values: Floats) -> int:
    """Fill `values`, with NaN where a cell is declined or is no valid value; count those."""
    declined = 0
    for index in range(len(values)):
        row = np.uint64(index)
        look_ahead(data, cells[1], index)
        tag, first, last = cells[0, row], cells[1, row], cells[2, row]
        whole = (
            first if tag == tags.INTEGER else whole_number(data, first, last) if tag == tags.DIGITS else -1
        )
        value = float(whole) if whole >= 0 else cell_number(data, tag, first, last, mark)
        if not 0 <= value < math.inf:
            value = math.nan
            declined += 1
        values[row] = value
    return declined
