"""Spell cells as canonical keys, and join the keys of several fields."""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .....sketches.keys import MAX_KEY_BYTES
from ...byte_kernels import byte_at, helper, scan, step
from .. import tags
from ..json.kernels import BACKSLASH, MINUS, hex_unit, unescaped
from .number_kernels import DECIMAL_POINT, cell_number

_BAR = ord("|")
_WORDS = np.frombuffer(b"falsetrue", np.uint8)
_MOST_SPELT = 36  # a UUID; no number is longer


@scan
def room_for_keys(cells: Ints) -> int:
    """The bytes that `spell_keys` may need; -1 if every cell's span is its key already."""
    room = 0
    plain = True
    for index in range(cells.shape[1]):
        row = np.uint64(index)
        tag = cells[0, row]
        length = cells[2, row] - cells[1, row] if tags.TEXT <= tag <= tags.SYMBOL else _MOST_SPELT
        plain &= tags.TEXT <= tag <= tags.DIGITS and length <= MAX_KEY_BYTES
        room += _MOST_SPELT if tag == tags.NUMERAL else length if length <= MAX_KEY_BYTES else 0
    return -1 if plain else room


@step
def _copy(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    for offset in range(end - start):
        out[np.uint64(at + offset)] = byte_at(data, start + offset)
    return at + end - start


@helper
def _digits(number: int, out: Bytes, at: int) -> int:
    ten = np.uint64(10)
    rest = np.uint64(number)
    if number < 0:
        out[at] = MINUS
        at += 1
        rest = np.uint64(0) - rest
    end, bound = at + 1, ten
    while bound <= rest:
        end += 1
        bound *= ten
    for index in range(end - 1, at - 1, -1):
        out[np.uint64(index)] = np.uint64(48) + rest % ten
        rest //= ten
    return end


@helper
def _unescape(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    while start < end:
        point = byte_at(data, start)
        if point != BACKSLASH or byte_at(data, start + 1) != 117:
            out[at] = unescaped(byte_at(data, start + 1)) if point == BACKSLASH else point
            start += 2 if point == BACKSLASH else 1
            at += 1
            continue
        point = hex_unit(data, start + 2, end)
        start += 6
        if 0xD800 <= point < 0xDC00:
            point = 0x10000 + ((point & 0x3FF) << 10 | hex_unit(data, start + 2, end) & 0x3FF)
            start += 6
        following = 0 if point < 0x80 else 1 if point < 0x800 else 2 if point < 0x10000 else 3
        for offset in range(following, 0, -1):
            out[at + offset] = 0x80 | point & 0x3F
            point >>= 6
        out[at] = point | (0xFF80 >> following & 0xFF if following else 0)
        at += following + 1
    return at


@helper
def _uuid(data: Bytes, start: int, out: Bytes, at: int) -> int:
    for place in range(32):
        if place in (8, 12, 16, 20):
            out[at] = MINUS
            at += 1
        nibble = byte_at(data, start + (place >> 1)) >> (0 if place & 1 else 4) & 15
        out[at] = nibble + (48 if nibble < 10 else 87)
        at += 1
    return at


@scan
def spell_keys(data: Bytes, symbols: Bytes, cells: Ints, out: Bytes, starts: Ints, ends: Ints) -> int:
    """Write the keys end to end into `out`, and give their total length. A declined key starts at -1."""
    at = 0
    for index in range(len(starts)):
        row = np.uint64(index)
        tag, first, last = cells[0, row], cells[1, row], cells[2, row]
        start = at
        if tags.TEXT <= tag <= tags.SYMBOL and last - first > MAX_KEY_BYTES:
            start = -1
        elif tags.TEXT <= tag <= tags.DIGITS:
            at = _copy(data, first, last, out, at)
        elif tag == tags.INTEGER:
            at = _digits(first, out, at)
        elif tag == tags.ESCAPED:
            at = _unescape(data, first, last, out, at)
        elif tag == tags.SYMBOL:
            at = _copy(symbols, first, last, out, at)
        elif tag == tags.UUID:
            at = _uuid(data, first, out, at)
        elif tag == tags.BOOLEAN:
            at = _copy(_WORDS, 5 * first, 5 + 4 * first, out, at)
        else:
            number = cell_number(data, tag, first, last, DECIMAL_POINT)
            exact = tag & tags.TYPE_MASK != tags.DECIMAL or tag == tags.DECIMAL
            if exact and abs(number) < 2.0**53 and number == int(number):
                at = _digits(int(number), out, at)
            else:
                start = -1
        starts[row], ends[row] = start, at if start >= 0 else -1
    return at


@scan
def append_field(data: Bytes, starts: Ints, ends: Ints, bar: bool, out: Bytes, cursors: Ints) -> None:
    """Write each key, escaped and perhaps after a bar, at its row's cursor, and move the cursor on."""
    for index in range(len(starts)):
        row = np.uint64(index)
        at = cursors[row]
        if bar:
            out[np.uint64(at)] = _BAR
            at += 1
        for source in range(starts[row], ends[row]):
            byte = byte_at(data, source)
            if byte in (_BAR, BACKSLASH):
                out[np.uint64(at)] = BACKSLASH
                at += 1
            out[np.uint64(at)] = byte
            at += 1
        cursors[row] = at
