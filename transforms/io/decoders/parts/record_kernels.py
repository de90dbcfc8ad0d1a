"""Find where records lie in JSON and in lines of text. Only brackets and strings are followed."""

# ruff: noqa: SIM109 (Numba compiles `in` to a call, and comparisons to a jump)

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .....sketches.arrays import Bools, Bytes, Ints
from ...byte_kernels import (
    HIGH_BITS,
    ONES,
    byte_at,
    helper,
    peek,
    same_bytes,
    scan,
    step,
    word_at,
    wrapping_add,
)
from ...limits import MAX_NESTING
from ...vectors import WIDTH, places_of
from ..lines.kernels import BACKSLASHED, ESCAPED, QUOTED, RAW, escapes_next

_TAB, _LF, _CR, _SPACE, _QUOTE, _COMMA, _COLON, _POINT, _BACKSLASH, _N = b'\t\n\r ",:.\\n'
OPEN_ARRAY, _CLOSE_ARRAY, OPEN_OBJECT, _CLOSE_OBJECT = b"[]{}"

# The rows of a table of spans. In place of an end, a document that has no records has the cause.
START, END, MESSAGE = range(3)
EMPTY, LACKING, DAMAGED = -2, -3, -4

# The state of a walk, which can go on in the next block of a file. Each open container then has a place, for
# twice the length of the path that leads to it (-1 if it is off the path), plus 1 if it is an object.
DEPTH, DOCUMENT, _MATCHED, _NAME_IS_NEXT, _YIELD, _LOOSE, _CONTAINERS = range(7)
STATE_SIZE = _CONTAINERS + MAX_NESTING
_SOME = 0

# Why a walk stopped. The last two also stand in place of the end of a value.
AT_END, MISMATCH, _GOES_ON, UNCLOSED_STRING = 1, 0, -1, -2


@step
def _is_space(byte: int) -> bool:
    return byte == _SPACE or byte == _LF or byte == _CR or byte == _TAB


@step
def skip_space(data: Bytes, at: int, end: int) -> int:
    while at < end and _is_space(byte_at(data, at)):
        at += 1
    return at


@step
def _equal_bytes(word: int, byte: int) -> int:
    """A word whose lowest set bit lies in the first byte that is `byte`."""
    word ^= byte * ONES
    return wrapping_add(word, -ONES) & ~word & HIGH_BITS


@step
def _find_byte(data: Bytes, at: int, end: int, byte: int) -> int:
    """The place of the next such byte, or `end`."""
    while at < end and at + WIDTH <= len(data):
        hits = places_of(data, at, byte)
        if hits:
            return min(at + int(trailing_zeros(hits)), end)
        at += WIDTH
    while at < end:
        hits = _equal_bytes(word_at(data, at), byte)
        if hits:
            return min(at + int(trailing_zeros(hits) >> 3), end)
        at += 8
    return end


@step
def string_end(data: Bytes, at: int, end: int) -> int:
    """The end of the string whose inside starts at `at`. It is negative if there is none in this line."""
    while at < end:
        word = word_at(data, at)
        controls = wrapping_add(word, -32 * ONES) & ~word & HIGH_BITS
        hits = _equal_bytes(word, _QUOTE) | _equal_bytes(word, _BACKSLASH) | controls
        if not hits:
            at += 8
            continue
        at += trailing_zeros(hits) >> 3
        byte = peek(data, at, end)
        if byte == _QUOTE:
            return at + 1
        if byte == _LF or byte == _CR:
            return UNCLOSED_STRING
        at += 2 if byte == _BACKSLASH else 1
    return _GOES_ON


@helper
def value_end(data: Bytes, start: int, end: int) -> int:
    """The end of the value at `start`. It is negative if that cannot be told before `end`."""
    at, depth = start, 0
    while at < end:
        byte = byte_at(data, at)
        opens, closes = byte | 32 == OPEN_OBJECT, byte | 32 == _CLOSE_OBJECT
        separates = byte == _COMMA or byte == _LF or byte == _CR
        if depth == 0 and at > start and (separates or closes or byte == OPEN_OBJECT):
            return at
        at += 1
        if byte == _QUOTE:
            at = string_end(data, at, end)
            if at < 0:
                return at
        elif opens:
            depth += 1
        elif closes:
            depth -= 1
            if depth <= 0:
                return at
    return _GOES_ON


@step
def _note(spans: Ints, count: int, start: int, end: int) -> int:
    if count < spans.shape[1]:
        spans[START, count], spans[END, count] = start, end
    return count + 1


@scan
def walk(
    data: Bytes, at: int, end: int, path: Bytes, state: Ints, spans: Ints, count: int
) -> tuple[int, int, int]:
    """Note the records of JSON documents from column `count` of `spans` on, as far as there is room.

    `path` has a point after each name. Arrays on the way are entered. What it leads to is an array of
    records, or one record. The walk stops before a value that may go on past `end`.

    Returns the new count, the place reached, and why it stopped.
    """
    at = skip_space(data, at, end)
    while at < end:
        byte, depth = byte_at(data, at), state[DEPTH]
        inside = state[_CONTAINERS + depth - 1] if depth else 0
        matched = state[_MATCHED] if inside & 1 else inside >> 1
        following = at + 1
        if byte == _COMMA or (byte == _COLON and inside & 1):
            state[_NAME_IS_NEXT] = byte == _COMMA and inside & 1
            state[_LOOSE] |= depth == 0
        elif depth and byte == (_CLOSE_OBJECT if inside & 1 else _CLOSE_ARRAY):
            state[DEPTH], state[_NAME_IS_NEXT] = depth - 1, 0
            if depth == 1 and state[_YIELD] != _SOME:
                count = _note(spans, count, state[DOCUMENT], state[_YIELD])
        elif state[_NAME_IS_NEXT]:
            following = string_end(data, at + 1, end) if byte == _QUOTE else MISMATCH
            if following <= 0:
                return count, at, AT_END if following == _GOES_ON else following
            before, length = inside >> 1, following - at - 2
            on_path = before >= 0 and before + length < len(path) and path[before + length] == _POINT
            on_path = on_path and same_bytes(data, at + 1, path, before, length)
            state[_MATCHED], state[_NAME_IS_NEXT] = before + length + 1 if on_path else -1, 0
        else:
            arrived, is_item = matched == len(path), depth > 0 and not inside & 1
            if depth == 0:
                state[DOCUMENT], state[_YIELD] = at, LACKING
                state[_LOOSE] |= byte | 32 != OPEN_OBJECT
            if byte | 32 == OPEN_OBJECT and not (arrived and (is_item or byte == OPEN_OBJECT)):
                if depth == MAX_NESTING:
                    return count, at, MISMATCH
                state[_CONTAINERS + depth] = 2 * matched + (byte == OPEN_OBJECT)
                state[DEPTH], state[_NAME_IS_NEXT] = depth + 1, byte == OPEN_OBJECT
                hollow = matched >= 0 and peek(data, skip_space(data, following, end), end) == _CLOSE_ARRAY
                if (arrived or hollow) and state[_YIELD] == LACKING:
                    state[_YIELD] = EMPTY
            elif byte | 32 == _CLOSE_OBJECT and len(path):
                return count, at, MISMATCH
            else:
                following = value_end(data, at, end)
                if following < 0:
                    return count, at, AT_END if following == _GOES_ON else following
                if arrived and (is_item or depth == 0 or byte != _N):
                    count, state[_YIELD] = _note(spans, count, at, following), _SOME
                elif arrived and state[_YIELD] == LACKING:
                    state[_YIELD] = EMPTY
                elif depth == 0:
                    count = _note(spans, count, at, LACKING)
        at = skip_space(data, following, end)
    return count, at, AT_END


@helper
def _documents(
    data: Bytes, start: int, end: int, path: Bytes, stated: bool, state: Ints, spans: Ints, first: int
) -> int:
    """Note the records of a span that is nothing but whole objects and arrays. Gives the count, or -1."""
    state[DEPTH] = state[_NAME_IS_NEXT] = state[_LOOSE] = 0
    count, at, _ = walk(data, start, end, path, state, spans, first)
    if at < end or state[DEPTH] or state[_LOOSE] or count == first:
        return -1
    if stated or count > spans.shape[1]:
        return count
    for column in range(first, count):  # an array without objects may as well be one record's cells
        if spans[END, column] < 0 or byte_at(data, spans[START, column]) == OPEN_OBJECT:
            return count
    return -1


@step
def _trimmed_end(data: Bytes, start: int, end: int) -> int:
    while end > start and _is_space(byte_at(data, end - 1)):
        end -= 1
    return end


@helper
def _is_json_lines(data: Bytes, start: int, end: int) -> bool:
    """Whether damaged JSON has a record a line, and is not one document spread over lines."""
    at = start
    while at < end:
        following = _find_byte(data, at, end, _LF)
        last = byte_at(data, max(_trimmed_end(data, at, following) - 1, at))
        if at == start and (last | 32 == OPEN_OBJECT or last == _COLON or byte_at(data, at) == OPEN_ARRAY):
            return False
        if byte_at(data, at) == OPEN_OBJECT and last == _CLOSE_OBJECT:
            return True
        at = following + 1
    return False


@scan
def split_json(
    data: Bytes, starts: Ints, ends: Ints, path: Bytes, stated: bool, state: Ints, spans: Ints
) -> int:
    """Note one or more spans for each message, and count them. A count beyond the room is only a guide.

    A message whose start is negative, or that cannot be split, is noted whole. `stated` says that the user
    has asked for the split.
    """
    count = 0
    for row in range(len(starts)):
        start, end, first = starts[row], ends[row], count
        if start >= 0:
            at = start + 3 if end - start >= 3 and word_at(data, start) & 0xFFFFFF == 0xBFBBEF else start
            at = skip_space(data, at, end)
            count = max(first, _documents(data, at, end, path, stated, state, spans, first))
            if count == first and _is_json_lines(data, at, end):
                while at < end:
                    line_end = _find_byte(data, at, end, _LF)
                    more = _documents(data, at, line_end, path, stated, state, spans, count)
                    count = more if more >= 0 else _note(spans, count, at, DAMAGED if len(path) else line_end)
                    at = skip_space(data, line_end, end)
        if count == first:
            count = _note(spans, count, start, DAMAGED if len(path) and start >= 0 else end)
        for column in range(first, min(count, spans.shape[1])):
            spans[MESSAGE, column] = row
    return count


@helper
def _cell_end(data: Bytes, at: int, end: int, delimiter: int, backslashed: bool) -> int:
    """The closing quote of the cell that opens `at`, or -1."""
    at += 1
    while at < end and (byte_at(data, at) != _QUOTE or peek(data, at + 1, end) == _QUOTE):
        at += 2 if byte_at(data, at) == _QUOTE or (backslashed and escapes_next(data, at, end)) else 1
    after = peek(data, at + 1, end)
    return at if at < end and (after == delimiter or after == _LF or after == _CR or at + 1 == end) else -1


@helper
def _row_end(data: Bytes, start: int, end: int, delimiter: int, quoting: int) -> int:
    """The next line end that is neither quoted nor escaped. A quote that never closes is taken for text."""
    at = start
    if quoting == ESCAPED:
        while at < end and byte_at(data, at) != _LF:
            at += 2 if byte_at(data, at) == _BACKSLASH and at + 1 < end else 1
        return at
    while True:
        line_end = _find_byte(data, at, end, _LF)
        at = _find_byte(data, at, line_end, _QUOTE) if quoting != RAW and line_end < end else line_end
        if at == line_end:
            return line_end
        if at == start or byte_at(data, at - 1) == delimiter:
            closing = _cell_end(data, at, end, delimiter, quoting == BACKSLASHED)
            if closing < 0 and quoting == QUOTED:
                closing = _cell_end(data, at, end, delimiter, True)
            if closing < 0:
                return line_end
            at = closing
        at += 1


@scan
def split_lines(data: Bytes, starts: Ints, ends: Ints, delimiter: int, quoting: int, spans: Ints) -> int:
    """As `split_json`, for the lines that are not blank. Unless `quoting` is RAW, cells may span lines."""
    count = 0
    for row in range(len(starts)):
        at, end, first = starts[row], ends[row], count
        while 0 <= at < end:
            line_end = _row_end(data, at, end, delimiter, quoting)
            if skip_space(data, at, line_end) < line_end:
                count = _note(spans, count, at, line_end - (byte_at(data, line_end - 1) == _CR))
            at = line_end + 1
        if count == first:
            count = _note(spans, count, starts[row], end)
        for column in range(first, min(count, spans.shape[1])):
            spans[MESSAGE, column] = row
    return count


@scan
def find_text(data: Bytes, starts: Ints, ends: Ints, text: Bytes, holds: Bools) -> None:
    """Set `holds` for each span whose start is not negative, and that has `text` in it."""
    for index in range(len(starts)):
        row = np.uint64(index)
        at, last = starts[row], ends[row] - len(text) + 1
        while 0 <= at < last:
            at = _find_byte(data, at, last, byte_at(text, 0))
            if at < last and same_bytes(data, at, text, 0, len(text)):
                holds[row] = True
                break
            at += 1


@scan
def find_objects(data: Bytes, starts: Ints, ends: Ints, opens: Bools) -> None:
    """Say of each span whether it starts as a JSON object does."""
    for row in range(len(starts)):
        opens[row] = peek(data, skip_space(data, starts[row], ends[row]), ends[row]) == OPEN_OBJECT
