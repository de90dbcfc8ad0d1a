"""The compiled scanners of lines: one follows a template, one cuts at a delimiter, and one finds pairs."""

# ruff: noqa: SIM109 (Numba compiles `in` to a call, and comparisons to a jump)

import numpy as np

from .....sketches.arrays import Bools, Bytes, Ints
from ...byte_kernels import byte_at, helper, is_utf8, peek, same_bytes, scan, step
from .. import tags

# What a byte is to one variable of a template. At a NOTABLE one, the variable may end or an escape start.
ALLOWED, NOTABLE = 1, 2
# The columns of a template's steps. A step is a variable, and the literal that follows it.
LITERAL_AT, LITERAL_BYTES, CONSUMED, SHORTEST, IS_LIST, TRAITS = range(6)
# The traits of a step. Spaces before a PADDED variable are no part of it, nor is Apache's "" for no USER.
# One that is ENCLOSED in quotes may hold bare ones. The REST of a line has no escapes.
PADDED, USER, ENCLOSED, REST = 1, 2, 4, 8

# How cells hold special characters. Inside quotes, a quote is doubled if QUOTED, follows a backslash if
# BACKSLASHED, and is left as it is if BARE. EITHER is QUOTED, but RAW for a row that cannot be read so.
QUOTED, RAW, ESCAPED, EITHER, BACKSLASHED, BARE = range(6)
SHORTEST_HOLE = 4
"""So many NULs at the start of a line are a hole, which rotation or a crash has left."""
BLANKS = -1
"""As a delimiter: tabs in a line that has any, and spaces in others."""
BAD_QUOTE = -1
"""As a count of cells."""

# The tags of cells until `read_cells` has seen them: with doubled quotes, with those or \" and \\, with the
# escapes of Go's strings, and with none whatever the format has.
_DOUBLED, _BACKSLASHED, _GO_STRING, _VERBATIM = range(tags.PYTHON + 1, tags.PYTHON + 5)
_EQUALS, _LONG_U = b"=U"
_TAB, _LF, _CR, _SPACE, _QUOTE, _COMMA, _COLON, _BACKSLASH, _X, _U, _ZERO = b'\t\n\r ",:\\xu0'
_STEPS_PER_BYTE = 32

UNESCAPED = np.full(256, -1, np.int64)
"""The byte that a backslash and each byte stand for, or -1."""
UNESCAPED[list(b"abfnrtv0\\\"'\t\n\r")] = list(b"\a\b\f\n\r\t\v\0\\\"'\t\n\r")
_HEX = np.full(256, -256, np.int64)
_HEX[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


@scan
def trim_lines(data: Bytes, starts: Ints, ends: Ints) -> None:
    """Leave out each line's byte-order mark, hole and line end."""
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        if start < 0:
            continue
        while end > start and (byte_at(data, end - 1) == _LF or byte_at(data, end - 1) == _CR):
            end -= 1
        filled = start
        while filled < end and byte_at(data, filled) == 0:
            filled += 1
        start = filled if filled - start >= SHORTEST_HOLE else start
        marked = peek(data, start, end) == 0xEF and peek(data, start + 1, end) == 0xBB
        starts[row], ends[row] = start + 3 * (marked and peek(data, start + 2, end) == 0xBF), end


@step
def _before_spaces(data: Bytes, start: int, end: int) -> int:
    while end > start and byte_at(data, end - 1) == _SPACE:
        end -= 1
    return end


@step
def _list_separator(data: Bytes, at: int, end: int) -> int:
    """The length of the ", " or " : " that nginx puts between the items of a list, or 0."""
    byte, following = peek(data, at, end), peek(data, at + 1, end)
    if byte == _SPACE and following == _COLON and peek(data, at + 2, end) == _SPACE:
        return 3
    return 2 if byte == _COMMA and following == _SPACE else 0


@helper
def closing_quote(data: Bytes, first: int, end: int) -> int:
    """Where a quoted cell ends whose own quotes are bare, or -1. The cell starts at `first`.

    That is at the first quote before a space or the line's end, apart from those that close a quoted phrase.
    """
    in_phrase = False
    for at in range(first, end):
        byte, following = byte_at(data, at), peek(data, at + 1, end)
        if byte == _LF or byte == _CR:
            break
        if byte == _QUOTE:
            if following <= _SPACE and not in_phrase:
                return at
            in_phrase = not in_phrase and (at == first or byte_at(data, at - 1) == _SPACE)
    return -1


@helper
def _match(
    data: Bytes,
    at: int,
    end: int,
    steps: Ints,
    literals: Bytes,
    classes: Bytes,
    escapes: bool,
    open_ended: bool,
    bounds: Ints,
) -> bool:
    """Each variable is as short as lets the rest match. The search is given up after linear time."""
    trimmed, budget = _before_spaces(data, at, end), _STEPS_PER_BYTE * (end - at + len(steps))
    index, resumed = 0, False
    bounds[0, 0] = at
    while budget > 0:
        own, before = np.uint64(index), at
        while not resumed and at < end and classes[own, data[np.uint64(at)]] == ALLOWED:
            at += 1
        budget -= at - before + 1
        length, is_last = steps[own, LITERAL_BYTES], index == len(steps) - 1
        separator = _list_separator(data, at, end) if steps[own, IS_LIST] else 0
        if (
            not resumed
            and at + length <= end
            and at - bounds[own, 0] >= steps[own, SHORTEST]
            and not (separator == 3 and length < 3)
            and same_bytes(data, at, literals, steps[own, LITERAL_AT], length)
            and (not is_last or at + length >= trimmed or (open_ended and data[at + length] == _SPACE))
        ):
            bounds[own, 1] = at
            if is_last:
                return True
            at += steps[own, CONSUMED]
            index += 1
            traits = steps[index, TRAITS]
            if traits:
                while traits & PADDED and peek(data, at, end) == _SPACE:
                    at += 1
                if traits & USER and peek(data, at, end) == _QUOTE and peek(data, at + 1, end) == _QUOTE:
                    at += 2
            bounds[index, 0] = at
            continue
        resumed = False
        if separator:
            at += separator
        elif at < end and classes[own, data[np.uint64(at)]] & ALLOWED:
            at += 2 if escapes and byte_at(data, at) == _BACKSLASH and at + 1 < end else 1
        elif (
            steps[own, TRAITS] & ENCLOSED
            and peek(data, at, end) == _QUOTE
            and peek(data, at + 1, end) > _SPACE
            and closing_quote(data, bounds[own, 0], end) > at
        ):
            closing = closing_quote(data, bounds[own, 0], end)
            budget, at = budget - (closing - at), closing
        elif index:
            index, resumed = index - 1, True
            at = bounds[index, 1]
        else:
            break
    return False


@scan
def match_lines(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    steps: Ints,
    literals: Bytes,
    classes: Bytes,
    escapes: bool,
    open_ended: bool,
    wanted: Ints,
    bounds: Ints,
    cells: Ints,
) -> int:
    """Take the lines that fit a template, set their starts to -1, and count the others.

    `cells[i]` gets the text from the variable of step `wanted[i, 0]` to that of step `wanted[i, 1]`, or
    null if those are -1. If it is `open_ended`, a line may go on after a space.
    """
    left = 0
    for row in range(len(starts)):
        if starts[row] < 0:
            continue
        if not _match(data, starts[row], ends[row], steps, literals, classes, escapes, open_ended, bounds):
            left += 1
            continue
        starts[row] = -1
        for slot in range(len(wanted)):
            if wanted[slot, 0] < 0:
                cells[slot, 0, row] = tags.NULL
            else:
                cells[slot, 0, row] = _VERBATIM if steps[wanted[slot, 1], TRAITS] & REST else tags.TEXT
                cells[slot, 1, row] = bounds[wanted[slot, 0], 0]
                cells[slot, 2, row] = bounds[wanted[slot, 1], 1]
    return left


@step
def escapes_next(data: Bytes, at: int, end: int) -> bool:
    """Whether a backslash is here, and a quote or another backslash after it."""
    following = peek(data, at + 1, end)
    return byte_at(data, at) == _BACKSLASH and (following == _QUOTE or following == _BACKSLASH)


@step
def next_quoting(stated: int, failed: int, delimiter: int) -> int:
    """The quoting to try on a line that makes no row under the one that `failed`, or -1."""
    if stated == EITHER:
        return RAW if failed == QUOTED else -1
    if failed == QUOTED:
        return BACKSLASHED
    return BARE if failed == BACKSLASHED and delimiter == _SPACE else -1


@helper
def _split(
    data: Bytes,
    at: int,
    end: int,
    delimiter: int,
    tail: Bytes,
    quoting: int,
    slots: Ints,
    cells: Ints,
    row: int,
) -> int:
    count = 0
    while True:
        while delimiter == _SPACE and peek(data, at, end) == _SPACE:
            at += 1
        tag, first = tags.TEXT, at
        if quoting != RAW and quoting != ESCAPED and peek(data, at, end) == _QUOTE:
            first = at = at + 1
            if quoting == BARE:
                at = closing_quote(data, first, end)
                if at < 0:
                    return BAD_QUOTE
            while at < end and (byte_at(data, at) != _QUOTE or peek(data, at + 1, end) == _QUOTE):
                if byte_at(data, at) == _QUOTE or (quoting == BACKSLASHED and escapes_next(data, at, end)):
                    tag, at = _BACKSLASHED if quoting == BACKSLASHED else _DOUBLED, at + 1
                at += 1
            last, at = at, at + 1
            while delimiter != _SPACE and peek(data, at, end) == _SPACE:
                at += 1
            if at > end or (at < end and byte_at(data, at) != delimiter):
                return BAD_QUOTE
        elif len(tail):
            while at < end and not (
                byte_at(data, at) == delimiter
                and at + len(tail) < end
                and same_bytes(data, at + 1, tail, 0, len(tail))
            ):
                at += 1
            last, at = at, at + len(tail) * (at < end)
        else:
            while at < end and byte_at(data, at) != delimiter:
                at += 2 if quoting == ESCAPED and byte_at(data, at) == _BACKSLASH and at + 1 < end else 1
            last = at
        if count < len(slots) and slots[count] >= 0:
            slot = slots[count]
            cells[slot, 0, row], cells[slot, 1, row], cells[slot, 2, row] = tag, first, last
        count += 1
        if at == end:
            return count
        at += 1


@scan
def split_lines(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    delimiter: int,
    tail: Bytes,
    quoting: int,
    open_ended: bool,
    slots: Ints,
    cells: Ints,
    counts: Ints,
) -> None:
    """Count each line's cells, and put column c into `cells[slots[c]]` unless that slot is -1.

    A run of spaces is one delimiter, and `tail` is the rest of one that has several bytes. The cells of a
    line that has not `len(slots)` are arbitrary. If lines are `open_ended`, further cells are not counted.
    """
    for row in range(len(starts)):
        start, end, mark = starts[row], ends[row], delimiter
        if start < 0:
            continue
        if delimiter == BLANKS:
            at = start
            while at < end and byte_at(data, at) != _TAB:
                at += 1
            mark = _TAB if at < end else _SPACE
        if mark == _SPACE:
            end = _before_spaces(data, start, end)
        tried, counts[row] = QUOTED if quoting == EITHER else quoting, BAD_QUOTE
        while tried >= 0:
            count = _split(data, start, end, mark, tail, tried, slots, cells, row)
            if count == len(slots) or (open_ended and count > len(slots)):
                counts[row] = len(slots)
                break
            if tried == quoting or quoting == EITHER:
                counts[row] = count
            tried = next_quoting(quoting, tried, mark)


@step
def _string_end(data: Bytes, at: int, end: int) -> int:
    """The place of the next quote that no backslash escapes, or one from `end` on."""
    while at < end and byte_at(data, at) != _QUOTE:
        at += 1 + (byte_at(data, at) == _BACKSLASH)
    return at


@scan
def find_pairs(
    data: Bytes, starts: Ints, ends: Ints, names: Bytes, offsets: Ints, cells: Ints, broken: Bools
) -> None:
    """Put into `cells[i]` the last value of each line's key `names[offsets[i]:offsets[i + 1]]`.

    Words and quoted phrases that are no pairs are passed over. A line is `broken` if a value's quotes are.
    """
    for row in range(len(starts)):
        at, end = starts[row], ends[row]
        while 0 <= at < end:
            key = at
            closing = _string_end(data, at + 1, end) if byte_at(data, at) == _QUOTE else end
            if closing < end:
                at = closing + 1
                continue
            while at < end and byte_at(data, at) > _SPACE and byte_at(data, at) != _EQUALS:
                at += 1
            length, is_pair = at - key, peek(data, at, end) == _EQUALS
            first = at = at + 1
            if not is_pair:
                continue
            if peek(data, at, end) == _QUOTE:
                tag, first, last = _GO_STRING, at + 1, _string_end(data, at + 1, end)
                at = last + 1
                if last >= end or peek(data, at, end) > _SPACE:
                    broken[row] = True
                    break
            else:
                while peek(data, at, end) > _SPACE:
                    at += 1
                tag, last = tags.TEXT, at
            at += 1
            for slot in range(len(offsets) - 1):
                if length == offsets[slot + 1] - offsets[slot] > 0 and same_bytes(
                    data, key, names, offsets[slot], length
                ):
                    cells[slot, 0, row], cells[slot, 1, row], cells[slot, 2, row] = tag, first, last


@step
def read_escape(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The byte that the escape at `at` stands for, and its length. An unknown one is just a backslash."""
    letter = peek(data, at + 1, end)
    length = 4 if letter == _X else 0
    if letter == _U and peek(data, at + 2, end) == _ZERO and peek(data, at + 3, end) == _ZERO:
        length = 6
    if length:
        byte = _HEX[peek(data, at + length - 2, end)] * 16 + _HEX[peek(data, at + length - 1, end)]
    else:
        byte, length = UNESCAPED[letter], 2
    return (byte, length) if byte >= 0 else (_BACKSLASH, 1)


@step
def _code_point(data: Bytes, at: int, end: int) -> int:
    r"""The number that a \uXXXX or \UXXXXXXXX at `at` spells, or -1."""
    letter, code = peek(data, at + 1, end), 0
    if peek(data, at, end) != _BACKSLASH or (letter != _U and letter != _LONG_U):
        return -1
    for place in range(at + 2, at + (6 if letter == _U else 10)):
        digit = _HEX[peek(data, place, end)]
        if digit < 0:
            return -1
        code = code * 16 + digit
    return code if code <= 0x10FFFF else -1


@step
def _put_utf8(code: int, out: Bytes, at: int) -> int:
    more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    out[at] = (0xFF80 >> more & 0xFF if more else 0) | code >> 6 * more
    for place in range(1, more + 1):
        out[at + place] = 0x80 | code >> 6 * (more - place) & 0x3F
    return at + more + 1


@step
def _spells(data: Bytes, first: int, last: int, text: Bytes) -> bool:
    return last - first == len(text) and same_bytes(data, first, text, 0, len(text))


@scan
def read_cells(
    data: Bytes, cells: Ints, null: Bytes, empty: Bytes, escapes: bool, out: Bytes, used: int, garbled: Bools
) -> int:
    """Give one column's spans their meaning, and return how much of `out` is now used.

    An empty cell is null, like one that spells `null`, and one that spells `empty` is empty text. Cells with
    escapes are spelt out as symbols in `out`, unless that would not be UTF-8.
    """
    for row in range(cells.shape[1]):
        tag, first, last = cells[0, row], cells[1, row], cells[2, row]
        if tag != tags.TEXT and tag < _DOUBLED:
            continue
        if first == last or _spells(data, first, last, null):
            cells[0, row] = tags.NULL
            continue
        if _spells(data, first, last, empty):
            cells[0, row], cells[2, row] = tags.TEXT, first
            continue
        if not is_utf8(data, first, last):
            cells[0, row], garbled[row] = tags.BYTES, True
            continue
        at, cells[0, row] = first, tags.TEXT
        if tag == _VERBATIM:
            continue
        if tag == tags.TEXT:
            while escapes and at < last and byte_at(data, at) != _BACKSLASH:
                at += 1
            if at == last or not escapes:
                continue
        at, filled = first, used
        while at < last:
            byte, length = byte_at(data, at), 1
            if tag == _DOUBLED or tag == _BACKSLASHED:
                if byte == _QUOTE or (tag == _BACKSLASHED and escapes_next(data, at, last)):
                    byte, length = byte_at(data, at + 1), 2
            elif tag == _GO_STRING and _code_point(data, at, last) >= 0:
                code = _code_point(data, at, last)
                at += 6 if byte_at(data, at + 1) == _U else 10
                low = _code_point(data, at, last)
                if code >> 10 == 0x36 and low >> 10 == 0x37:  # a pair of surrogates
                    code, at = 0x10000 + ((code & 0x3FF) << 10 | low & 0x3FF), at + 6
                filled = _put_utf8(code, out, filled)
                continue
            elif byte == _BACKSLASH:
                byte, length = read_escape(data, at, last)
            out[filled] = byte
            at, filled = at + length, filled + 1
        if is_utf8(out, used, filled):
            cells[0, row], cells[1, row], cells[2, row] = tags.SYMBOL, used, filled
            used = filled
    return used
