"""Check JSON messages and locate the wanted members, in one pass and without building anything."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .....sketches.arrays import Bools, Bytes, Ints
from ...byte_kernels import (
    byte_at,
    helper,
    is_digit,
    non_digits,
    peek,
    same_bytes,
    scan,
    skip_character,
    step,
    word_at,
)
from ...vectors import WIDTH, differences, string_stops
from .. import tags
from ..list_kernels import note_item

MAX_DEPTH = 62  # one bit a level in a signed word

# A row of `nodes` stands for a prefix of some wanted path, and a row of `edges` for a member
# name that leads from one prefix to a longer one.
# A path may go on, in a way that is not followed here, through a value whose tag is `ONWARD` or more.
# A node's edges from `WRAPPED_EDGE` on are members of an AnyValue, whose names are long and end alike.
FIRST_EDGE, WRAPPED_EDGE, END_EDGE, SLOT, ONWARD = range(5)
NAME_START, NAME_LENGTH, NAME_WORD, TARGET = range(4)
WRAPPED = -2  # the target of an AnyValue's member

# A row of `shapes` is a fixed text, and what follows it. A negative length ends a state's rows.
TEXT_START, TEXT_LENGTH, LAST_BITS, NEXT_STATE, THEN_SLOT, ENTERED = range(6)
FINISHED = UNWANTED = -1
MATCHED, MATCHED_PLAIN = -1, -2  # a plain message has no escape in a value

QUOTE, BACKSLASH, COMMA, COLON, MINUS, PLUS, POINT, ZERO = b'"\\,:-+.0'
OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY = b"{}[]"
_TRUE, _FALSE, _NULL, _ALUE = (
    int.from_bytes(word, "little") for word in (b"true", b"false", b"null", b"alue")
)


@step
def _next_token(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The place and first byte of the next token; the byte is -1 at the end."""
    while at < end:
        byte = byte_at(data, at)
        if byte > 32 or not (byte == 32 or byte == 10 or byte == 13 or byte == 9):
            return at, byte
        at += 1
    return at, -1


@helper
def hex_unit(data: Bytes, at: int, end: int) -> int:
    """The four hexadecimal digits at `at`, or -1."""
    unit = 0
    for offset in range(4):
        byte = peek(data, at + offset, end)
        if is_digit(byte):
            unit = unit * 16 + byte - ZERO
        elif 97 <= byte | 32 <= 102:
            unit = unit * 16 + (byte | 32) - 87
        else:
            return -1
    return unit


@helper
def unescaped(letter: int) -> int:
    """What a backslash and this letter stand for, or -1."""
    if letter == QUOTE or letter == BACKSLASH or letter == 47:  # noqa: SIM109
        return letter
    if letter == 98:
        return 8
    if letter == 102:
        return 12
    if letter == 110:
        return 10
    if letter == 114:
        return 13
    return 9 if letter == 116 else -1


@helper
def _skip_escape(data: Bytes, at: int, end: int) -> int:
    letter = peek(data, at + 1, end)
    if letter != 117:
        return at + 2 if unescaped(letter) >= 0 else -1
    unit = hex_unit(data, at + 2, end)
    if unit < 0:
        return -1
    if not 0xD800 <= unit <= 0xDFFF:
        return at + 6
    paired = unit < 0xDC00 and peek(data, at + 6, end) == BACKSLASH
    if paired and peek(data, at + 7, end) == 117 and hex_unit(data, at + 8, end) >> 10 == 0x37:
        return at + 12
    return -1


@step
def _close_quote(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where the string whose inside starts at `at` closes (-1 if it is invalid), and its tag."""
    tag = tags.TEXT
    while 0 <= at < end:
        if at + WIDTH <= len(data):
            stops = string_stops(data, at)
            if stops == 0:
                at += WIDTH
                continue
            at += trailing_zeros(stops)
        byte = peek(data, at, end)
        if byte == QUOTE:
            return at, tag
        if byte == BACKSLASH:
            tag = tags.ESCAPED
            at = _skip_escape(data, at, end)
        elif byte < 32:
            break
        elif byte < 128:
            at += 1
        else:
            at = skip_character(data, at, end)
            while at >= 0 and peek(data, at, end) >= 128:
                at = skip_character(data, at, end)
    return -1, tag


@step
def _skip_digits(data: Bytes, at: int, end: int) -> int:
    while at < end:
        others = non_digits(word_at(data, at))
        if others != 0:
            return min(at + int(trailing_zeros(others) >> 3), end)
        at += 8
    return end


@step
def _skip_number(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """The end and tag of a number; -1 if it is invalid, or might overflow a double."""
    first = start + 1 if byte_at(data, start) == MINUS else start
    at = _skip_digits(data, first, end)
    tag = tags.DIGITS
    if at == first or at - first > 100:
        return -1, tag
    if byte_at(data, first) == ZERO:
        if at > first + 1:
            return -1, tag
        if first > start:
            tag = tags.NUMERAL
    if peek(data, at, end) == POINT:
        first = at + 1
        at = _skip_digits(data, first, end)
        tag = tags.NUMERAL
        if at == first:
            return -1, tag
    if peek(data, at, end) | 32 == 101:
        sign = peek(data, at + 1, end)
        first = at + 2 if sign == PLUS or sign == MINUS else at + 1  # noqa: SIM109
        at = _skip_digits(data, first, end)
        tag = tags.NUMERAL
        if not first < at <= first + 2:
            return -1, tag
    return at, tag


@step
def _scalar(data: Bytes, start: int, end: int) -> tuple[int, int, int, int]:
    """The end of the string, number or literal at `start` (-1 if there is none), and its cell."""
    byte = peek(data, start, end)
    if byte == QUOTE:
        last, tag = _close_quote(data, start + 1, end)
        return last + 1 if last >= 0 else -1, tag, start + 1, last
    if is_digit(byte) or byte == MINUS:
        last, tag = _skip_number(data, start, end)
        return last, tag, start, last
    word = word_at(data, start)
    if end - start >= 4 and word & 0xFFFFFFFF == _NULL:
        return start + 4, tags.NULL, 0, 0
    if end - start >= 4 and word & 0xFFFFFFFF == _TRUE:
        return start + 4, tags.BOOLEAN, 1, 0
    if end - start >= 5 and word & 0xFFFFFFFFFF == _FALSE:
        return start + 5, tags.BOOLEAN, 0, 0
    return -1, tags.MISSING, 0, 0


@step
def _follow(data: Bytes, start: int, length: int, node: int, nodes: Ints, edges: Ints, names: Bytes) -> int:
    """The node that the member name at `start` leads to from `node`, or -1."""
    word, end_edge = word_at(data, start), nodes[np.uint64(node), WRAPPED_EDGE]
    if length < 8:
        word &= (1 << 8 * length) - 1
    elif word_at(data, start + length - 8) >> 32 == _ALUE:
        end_edge = nodes[np.uint64(node), END_EDGE]
    for index in range(nodes[np.uint64(node), FIRST_EDGE], end_edge):
        edge = np.uint64(index)
        if (
            edges[edge, NAME_WORD] == word
            and edges[edge, NAME_LENGTH] == length
            and (length <= 8 or same_bytes(data, start, names, edges[edge, NAME_START], length))
        ):
            return int(edges[edge, TARGET])
    return -1


@scan
def scan_json(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    nodes: Ints,
    edges: Ints,
    names: Bytes,
    scratch: Ints,
    cells: Ints,
    declined: Bools,
    onward: Bools,
) -> None:
    """Fill ``cells[slot, :, row]`` for each message whose start is not negative.

    A message that is not declined is valid JSON. Declined are invalid and very deep ones, and
    those with a wanted member that is repeated, or might be hidden by an escaped name.
    `onward` flags those with an array or an AnyValue on a wanted path.
    `scratch` has `MAX_DEPTH` + 1 places for the open containers' nodes, then one a node, at -1.
    """
    for index in range(len(starts)):
        row = np.uint64(index)
        at, end = starts[row], ends[row]
        if at < 0:
            continue
        depth = node = 0
        objects = 0  # a bit for each open container, the innermost lowest: is it an object?
        valid = False
        while True:
            at, byte = _next_token(data, at, end)
            if objects & 1:
                if byte != QUOTE:
                    break
                first = at + 1
                at, tag = _close_quote(data, first, end)
                if at < 0:
                    break
                node = scratch[np.uint64(depth)]
                if node >= 0:
                    if tag == tags.ESCAPED:
                        break
                    node = _follow(data, first, at - first, node, nodes, edges, names)
                    if node == WRAPPED:
                        onward[row] = True
                at, byte = _next_token(data, at + 1, end)
                if byte != COLON:
                    break
                at, byte = _next_token(data, at + 1, end)

            if byte in (OPEN_OBJECT, OPEN_ARRAY):
                tag = tags.OBJECT if byte == OPEN_OBJECT else tags.ARRAY
                first = last = at = at + 1
            else:
                at, tag, first, last = _scalar(data, at, end)
                if at < 0:
                    break

            if node >= 0:
                seen = np.uint64(MAX_DEPTH + 1 + node)
                if scratch[seen] == index:
                    break
                scratch[seen] = index
                if tag >= nodes[np.uint64(node), ONWARD]:
                    onward[row] = True
                slot = nodes[np.uint64(node), SLOT]
                if slot >= 0:
                    cells[np.uint64(slot), 0, row] = tag
                    cells[np.uint64(slot), 1, row] = first
                    cells[np.uint64(slot), 2, row] = last

            at, byte = _next_token(data, at, end)
            if tag >= tags.OBJECT:
                if depth == MAX_DEPTH:
                    break
                depth += 1
                scratch[np.uint64(depth)] = node
                objects = objects << 1 | (tag == tags.OBJECT)
                node = -1
                if byte != (CLOSE_OBJECT if objects & 1 else CLOSE_ARRAY):
                    continue
            while depth > 0 and byte == (CLOSE_OBJECT if objects & 1 else CLOSE_ARRAY):
                depth -= 1
                objects >>= 1
                at, byte = _next_token(data, at + 1, end)
            if depth == 0 or byte != COMMA:
                valid = depth == 0 and byte < 0
                break
            at += 1
            node = -1
        declined[row] = not valid


@scan
def find_items(data: Bytes, starts: Ints, ends: Ints, spans: Ints) -> int:
    """Note and count the items of valid arrays, whose insides start at `starts`."""
    count = 0
    for row in range(len(starts)):
        end, depth = ends[row], 0
        at, byte = _next_token(data, starts[row], end)
        start = at
        while 0 <= at < end:
            byte = byte_at(data, at)
            if byte == QUOTE:
                at = _close_quote(data, at + 1, end)[0]
                if at < 0:
                    break
            elif byte | 32 == OPEN_OBJECT:
                depth += 1
            elif depth == 0 and (byte == COMMA or byte == CLOSE_ARRAY):  # noqa: SIM109
                if at > start:
                    count = note_item(spans, count, start, at, row)
                if byte == CLOSE_ARRAY:
                    break
                start = at + 1
            elif byte | 32 == CLOSE_OBJECT:
                depth -= 1
            at += 1
    return count


@step
def _has_text(data: Bytes, at: int, shapes: Ints, line: int, texts: Bytes) -> bool:
    """The buffer must go on for `WIDTH` bytes after the text."""
    start, left = shapes[np.uint64(line), TEXT_START], shapes[np.uint64(line), TEXT_LENGTH]
    while left > WIDTH:
        if differences(data, at, texts, start):
            return False
        at, start, left = at + WIDTH, start + WIDTH, left - WIDTH
    return not differences(data, at, texts, start) & shapes[np.uint64(line), LAST_BITS]


@scan
def match_shapes(data: Bytes, starts: Ints, ends: Ints, shapes: Ints, texts: Bytes, cells: Ints) -> int:
    """Fill the cells of each message that is a path through `shapes`, count it, and mark its start."""
    matched = 0
    for index in range(len(starts)):
        row = np.uint64(index)
        at, end = starts[row], ends[row]
        if at < 0 or end + WIDTH > len(data):
            continue
        line, entered, mark = 0, 0, MATCHED_PLAIN
        while line != FINISHED:
            here = np.uint64(line)
            length = shapes[here, TEXT_LENGTH]
            if length < 0:
                break
            line += 1
            if length > end - at or not _has_text(data, at, shapes, line - 1, texts):
                continue
            if entered & shapes[here, ENTERED]:
                break
            if shapes[here, NEXT_STATE] == FINISHED:
                line = FINISHED if at + length == end else line
                continue
            after, tag, first, last = _scalar(data, at + length, end)
            if after >= 0:
                at, line, slot = after, shapes[here, NEXT_STATE], shapes[here, THEN_SLOT]
                entered |= shapes[here, ENTERED]
                mark = MATCHED if tag == tags.ESCAPED else mark
                if slot >= 0:
                    cells[np.uint64(slot), 0, row] = tag
                    cells[np.uint64(slot), 1, row] = first
                    cells[np.uint64(slot), 2, row] = last
        if line == FINISHED:
            starts[row] = mark
            matched += 1
        else:
            for slot in range(len(cells)):
                cells[np.uint64(slot), 0, row] = tags.MISSING
    return matched


@scan
def note_lacks(starts: Ints, ends: Ints, marks: Ints, cells: Ints, lacking: Bools, escaped: Bools) -> None:
    """Give each missing cell its message's span. Flag those messages, and in `escaped` all but the plain."""
    for slot in range(len(cells)):
        kinds, firsts, lasts = cells[slot, 0], cells[slot, 1], cells[slot, 2]
        for index in range(len(starts)):
            row = np.uint64(index)
            is_missing = (kinds[row] == tags.MISSING) & (starts[row] >= 0)
            firsts[row] = starts[row] if is_missing else firsts[row]
            lasts[row] = ends[row] if is_missing else lasts[row]
            lacking[row] |= is_missing
    for index in range(len(starts)):
        escaped[np.uint64(index)] = lacking[np.uint64(index)] & (marks[np.uint64(index)] != MATCHED_PLAIN)
