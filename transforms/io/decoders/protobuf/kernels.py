"""Check Protobuf messages and locate the wanted fields, by the tables of a `Program`.

A message is read in two steps. Its fields are walked, and those on a wanted path leave marks, which later
fields may overwrite or clear. Then each wanted field's cell is made from the marks, or from its default.
"""

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ...byte_kernels import byte_at, helper, is_utf8, same_bytes, scan, step, word_at
from ...limits import MAX_DECIMAL_SCALE, MAX_NESTING
from ...varints import OVERLONG, signed_at
from ...vectors import WIDTH, string_stops
from .. import tags
from ..list_kernels import note_item

# A message type has a table in `code`, with an entry for each low tag. Its header is the words before it.
LOW_TAGS, HIGH_TAGS, UNKNOWN = -1, -2, -3  # how many; where the list of the others is; the entry of the rest
# An entry holds an operation, the place of its action (or 0), and the place of the table that it enters.
ACTION_SHIFT, TABLE_SHIFT = 8, 36
_ACTION_MASK = (1 << TABLE_SHIFT - ACTION_SHIFT) - 1
(
    VARINT,
    STRING,
    BYTES,
    MESSAGE,
    MAP_ENTRY,  # of a map with wanted keys
    PACKED_VARINTS,
    PACKED_32,
    PACKED_64,
    FIXED_32,
    FIXED_64,
    GROUP,
    SKIP,  # an unknown field, or the end of a group
    MISFIT,
) = range(13)
WIRE_VARINT, WIRE_64, WIRE_SPAN, WIRE_GROUP, WIRE_GROUP_END, WIRE_32 = range(6)

# A mark is three words: whether its field is set, and its number or span. The message's own is the first.
MARK_WORDS = 3
# An action clears the marks in a range, but for those of its own field, and sets the first of these.
CLEAR_FROM, CLEAR_TO, OWN_FROM, OWN_TO = range(4)
# That of a `MAP_ENTRY` goes on with the keys' reading, their count, and for each an entry and two words.
KEY_READING, KEY_COUNT, KEYS = range(4, 7)

# An output makes one cell. `PARTS` are three marks, or for an enum the place of its list of names.
PARENT, ORPHAN_TAG, MARK, READING, TAG, DEFAULT_TAG, DEFAULT_FIRST, DEFAULT_LAST, PARTS = range(9)
(AS_IS, INT32, UINT32, UINT64, SINT32, SINT64, BOOL, ENUM, SPAN, TIMESTAMP, BILLIONTHS, DATE, DECIMAL) = (
    range(13)
)
# Tags that the caller must replace: of a number from 2**63, and of a decimal, plus its negative scale.
LARGE, COARSE = -1, -2

(
    VALID,
    CUT_SHORT,
    BAD_NUMBER,
    BAD_TAG,
    BAD_TEXT,
    DEEP,
    OTHER_TYPE,
    ALL_UNKNOWN,
    BAD_TIMESTAMP,
    BAD_DATE,
    BAD_DECIMAL,
    BAD_PREFIX,
    PREFIXED,
    AMBIGUOUS,
) = range(14)
VERDICT_BITS = 8  # above them is the number of the field at fault, or 0

UNSTATED, NO_PREFIX, VARINT_PREFIX, UINT32_PREFIX = range(4)
STACK_WORDS = 3 * MAX_NESTING
_FAR = 1 << 40  # seconds that are out of range as a time, and still do not overflow as microseconds


@step
def _get(words: Ints, at: int) -> int:
    return words[np.uint64(at)]  # type: ignore[no-any-return]


@step
def _varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The number at `at` and the place after it: past `end` if it is cut short, or `OVERLONG`.

    Unlike Avro's, it loses any bits beyond 64, as it does in Google's parsers.
    """
    if at < end and byte_at(data, at) < 0x80:
        return byte_at(data, at), at + 1
    number = shift = 0
    while at < end:
        byte = byte_at(data, at)
        number |= (byte & 0x7F) << shift
        at += 1
        if byte < 0x80:
            return number, at
        shift += 7
        if shift == 70:
            return 0, OVERLONG
    return 0, end + 1


@step
def _is_short_and_plain(data: Bytes, at: int, length: int) -> bool:
    """A test without a loop, which most strings pass and only ASCII can."""
    return length <= WIDTH and at + WIDTH <= len(data) and not string_stops(data, at) & ((1 << length) - 1)


@step
def _number(reading: int, raw: int) -> int:
    if reading in (INT32, ENUM):
        return ((raw & 0xFFFFFFFF) ^ 0x80000000) - 0x80000000
    if reading == UINT32:
        return raw & 0xFFFFFFFF
    if reading == SINT32:
        return (raw & 0xFFFFFFFF) >> 1 ^ -(raw & 1)
    if reading == SINT64:
        return raw >> 1 & 0x7FFFFFFFFFFFFFFF ^ -(raw & 1)
    return (1 if raw else 0) if reading == BOOL else raw


@step
def _search(code: Ints, place: int, key: int) -> int:
    """The value of `key`, or -1, in the list at `place`: a count, then sorted pairs."""
    low, high = 0, _get(code, place)
    while low < high:
        middle = (low + high) >> 1
        found = _get(code, place + 1 + 2 * middle)
        if found == key:
            return _get(code, place + 2 + 2 * middle)
        if found < key:
            low = middle + 1
        else:
            high = middle
    return -1


@step
def _map_entry(data: Bytes, at: int, end: int, code: Ints, names: Bytes, entry: int) -> int:
    """The entry for this map entry's key, which may follow its value. Damage is left for `_walk` to find."""
    first = last = 0
    while at < end:
        tag, at = _varint(data, at, end)
        if tag & 7 in (WIRE_32, WIRE_64):
            size = 4 if tag & 7 == WIRE_32 else 8
            number = word_at(data, at) & (0xFFFFFFFF if size == 4 else -1) if at < end else 0
        else:
            number, at = _varint(data, at, end)
            size = number if tag & 7 == WIRE_SPAN else 0
        if not 0 <= size <= end - at:
            break
        if tag >> 3 == 1:
            first, last = (at, at + size) if tag & 7 == WIRE_SPAN else (number, number)
        at += size
    action = entry >> ACTION_SHIFT & _ACTION_MASK
    reading = _get(code, action + KEY_READING)
    for index in range(_get(code, action + KEY_COUNT)):
        key = action + KEYS + 3 * index
        name, length = _get(code, key + 1), _get(code, key + 2)
        if reading != SPAN:
            if _number(reading, first) == name:
                return _get(code, key)
        elif last - first == length and same_bytes(data, first, names, name, length):
            return _get(code, key)
    return entry & ~(_ACTION_MASK << ACTION_SHIFT)


@step
def _walk(data: Bytes, at: int, end: int, code: Ints, names: Bytes, stack: Ints, marks: Ints) -> int:
    """Check one message, set its marks, and give its verdict."""
    for word in range(MARK_WORDS, len(marks)):
        marks[np.uint64(word)] = 0
    table, unknown_table = _get(code, 0), _get(code, 1)
    size = end - at
    depth = closing = unknown_bytes = unknown_from = 0
    while True:
        if at >= end:
            if closing:
                return CUT_SHORT
            if depth == 0:
                return ALL_UNKNOWN if 0 < size == unknown_bytes else VALID
            depth -= 3
            table, end, closing = _get(stack, depth), _get(stack, depth + 1), _get(stack, depth + 2)
            continue
        start = at
        tag = byte_at(data, at)
        at += 1
        if tag < 0x80:
            entry = _get(code, table + tag)
        else:
            tag, at = _varint(data, start, end)
            if at > end or at - start > 5 or tag >> 32:
                return CUT_SHORT if at == end + 1 else BAD_TAG
            if tag < _get(code, table + LOW_TAGS):
                entry = _get(code, table + tag)
            else:
                entry = _search(code, _get(code, table + HIGH_TAGS), tag)
                if entry < 0:
                    entry = _get(code, table + UNKNOWN)
        if entry <= STRING and at < end:  # a short way for the commonest fields, which are only checked
            length = byte_at(data, at)
            if entry == VARINT:
                if length < 0x80:
                    at += 1
                    continue
            elif length < end - at and _is_short_and_plain(data, at + 1, length):
                at += 1 + length
                continue
        operation = entry & 0xFF
        if operation >= SKIP:
            wire = tag & 7
            if tag == closing and closing:
                depth -= 3
                if depth == 0 and table == unknown_table:
                    unknown_bytes += at - unknown_from
                table, closing = _get(stack, depth), _get(stack, depth + 2)
                continue
            if tag < 8 or wire == WIRE_GROUP_END or wire > WIRE_32:
                return BAD_TAG
            if operation == MISFIT:
                return OTHER_TYPE | tag >> 3 << VERDICT_BITS
            if wire == WIRE_GROUP:
                operation, entry = GROUP, unknown_table << TABLE_SHIFT
                if depth == 0:
                    unknown_from = start
            else:
                length = 4 if wire == WIRE_32 else 8
                if wire in (WIRE_VARINT, WIRE_SPAN):
                    length, at = _varint(data, at, end)
                    length = length if wire == WIRE_SPAN else 0
                if not 0 <= length <= end - at:
                    return BAD_NUMBER if at == OVERLONG else CUT_SHORT
                at += length
                if depth == 0:
                    unknown_bytes += at - start
                continue

        first = last = 0
        if operation <= PACKED_64:
            first, at = _varint(data, at, end)
            if at > end:
                return BAD_NUMBER if at == OVERLONG else CUT_SHORT
            if operation != VARINT:
                if not 0 <= first <= end - at:
                    return CUT_SHORT
                first, last = at, at + first
                at = last
                if operation == STRING:
                    if not _is_short_and_plain(data, first, last - first) and not is_utf8(data, first, last):
                        return BAD_TEXT | tag >> 3 << VERDICT_BITS
                elif operation >= MESSAGE:
                    if operation <= MAP_ENTRY:
                        if operation == MAP_ENTRY:
                            entry = _map_entry(data, first, last, code, names, entry)
                        if depth == STACK_WORDS:
                            return DEEP
                        stack[np.uint64(depth)], stack[np.uint64(depth + 1)] = table, end
                        stack[np.uint64(depth + 2)] = closing
                        depth += 3
                        table, at, end, closing = entry >> TABLE_SHIFT, first, last, 0
                    elif operation == PACKED_VARINTS:
                        while first < last:
                            first = _varint(data, first, last)[1]
                        if first > last:
                            return BAD_NUMBER if first == OVERLONG else CUT_SHORT
                    elif (last - first) & (3 if operation == PACKED_32 else 7):
                        return CUT_SHORT
        elif operation == GROUP:
            if depth == STACK_WORDS:
                return DEEP
            stack[np.uint64(depth)], stack[np.uint64(depth + 1)] = table, end
            stack[np.uint64(depth + 2)] = closing
            depth += 3
            table, closing = entry >> TABLE_SHIFT, tag + 1
        else:
            length = 4 if operation == FIXED_32 else 8
            if length > end - at:
                return CUT_SHORT
            first = word_at(data, at) & (0xFFFFFFFF if length == 4 else -1)
            at += length

        action = entry >> ACTION_SHIFT & _ACTION_MASK
        if action:
            own, own_to = _get(code, action + OWN_FROM), _get(code, action + OWN_TO)
            word, clear_to = _get(code, action + CLEAR_FROM), _get(code, action + CLEAR_TO)
            while word < clear_to:
                if not own <= word < own_to:
                    marks[np.uint64(word)] = 0
                word += 1
            if own:
                marks[np.uint64(own)], marks[np.uint64(own + 1)], marks[np.uint64(own + 2)] = 1, first, last


@step
def _days(year: int, month: int, day: int) -> int:
    """Since 1 March of the year 0. Month 13 is the next year's first."""
    year, month = (year - 1, month + 9) if month < 3 else (year, month - 3)
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 + day - 1


@step
def _float_bits(units: int, billionths: int) -> int:
    exact = -9_000_000 < units < 9_000_000  # then one division rounds once, and 1.1 s is the float 1.1
    amount = np.float64((units * 1_000_000_000 + billionths) / 1e9 if exact else units + billionths / 1e9)
    return amount.view(np.int64)  # type: ignore[return-value]


@step
def _fill(code: Ints, outputs: Ints, marks: Ints, cells: Ints, row: int) -> int:
    """Make one row's cells from its marks, and give its verdict."""
    for index in range(len(outputs)):
        slot = np.uint64(index)
        mark, reading, tag = outputs[slot, MARK], outputs[slot, READING], outputs[slot, TAG]
        first, last = _get(marks, mark + 1), _get(marks, mark + 2)
        if not _get(marks, outputs[slot, PARENT]):
            tag, first, last = outputs[slot, ORPHAN_TAG], 0, 0
        elif not _get(marks, mark):
            tag = outputs[slot, DEFAULT_TAG]
            first, last = outputs[slot, DEFAULT_FIRST], outputs[slot, DEFAULT_LAST]
        elif reading < SPAN:
            first = _number(reading, first)
            if reading == UINT64 and first < 0:
                tag = LARGE
            elif reading == ENUM:
                name = _search(code, outputs[slot, PARTS], first)
                if name >= 0:
                    tag, first, last = tags.SYMBOL, name >> 32, name & 0xFFFFFFFF
        elif reading > SPAN:
            first, last = _get(marks, outputs[slot, PARTS] + 1), _get(marks, outputs[slot, PARTS] + 2)
            second = _number(INT32, _get(marks, outputs[slot, PARTS + 1] + 1))
            if reading == TIMESTAMP:
                if not 0 <= second < 1_000_000_000:
                    return BAD_TIMESTAMP
                first = max(-_FAR, min(first, _FAR)) * 1_000_000 + second // 1000
            elif reading == BILLIONTHS:
                first = _float_bits(first, second)
            elif reading == DATE:
                year, day = _number(INT32, first), _number(INT32, _get(marks, outputs[slot, PARTS + 2] + 1))
                first = _days(year, second, day)
                if not (1 <= year <= 9999 and 1 <= second <= 12 and day >= 1):
                    return BAD_DATE
                if first >= _days(year, second + 1, 1):
                    return BAD_DATE
                first -= _days(1970, 1, 1)
            elif abs(second) > MAX_DECIMAL_SCALE:
                return BAD_DECIMAL
            else:
                tag = tags.DECIMAL | second << tags.TYPE_BITS if second >= 0 else COARSE + second
        cells[slot, 0, np.uint64(row)] = tag
        cells[slot, 1, np.uint64(row)] = first
        cells[slot, 2, np.uint64(row)] = last
    return VALID


@helper
def _all_fit(data: Bytes, at: int, end: int, code: Ints, names: Bytes, stack: Ints, marks: Ints) -> bool:
    """Whether each part of a span that `_is_delimited` is a valid message."""
    while at < end:
        length, at = _varint(data, at, end)
        if _walk(data, at, at + length, code, names, stack, marks) != VALID:
            return False
        at += length
    return True


@step
def _is_delimited(data: Bytes, at: int, end: int) -> bool:
    """Whether the span is one or more parts, each after its length as a varint."""
    if at == end:
        return False
    while at < end:
        length, at = _varint(data, at, end)
        if not 0 <= length <= end - at:
            return False
        at += length
    return True


@step
def _after_prefix(data: Bytes, at: int, end: int, prefix: int) -> int:
    """Where the message starts, or -1 if the prefix is not its length."""
    length = 0
    if prefix == VARINT_PREFIX:
        length, at = _varint(data, at, end)
    else:
        for place in range(at, min(at + 4, end)):
            length = length << 8 | byte_at(data, place)
        at += 4
    return at if 0 <= length == end - at else -1


@scan
def scan_protobuf(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    prefix: int,
    code: Ints,
    names: Bytes,
    outputs: Ints,
    stack: Ints,
    marks: Ints,
    cells: Ints,
    verdicts: Ints,
) -> int:
    """Fill ``cells[slot, :, row]`` and `verdicts` for each row whose start is not negative; count the bad.

    If the `prefix` is `UNSTATED`, a message that is valid after a varint prefix is `PREFIXED`, or
    `AMBIGUOUS` if it is valid as it stands too. Its cells are then those of the message as it stands.
    """
    bad = 0
    marks[0] = 1
    for index in range(len(starts)):
        row = np.uint64(index)
        at, end = starts[row], ends[row]
        if at < 0:
            continue
        if prefix >= VARINT_PREFIX:
            at = _after_prefix(data, at, end, prefix)
        marks[1], marks[2] = at, end
        verdict = _walk(data, at, end, code, names, stack, marks) if at >= 0 else BAD_PREFIX
        if verdict == VALID:
            verdict = _fill(code, outputs, marks, cells, index)
        doubtful = prefix == UNSTATED and _is_delimited(data, at, end)
        if doubtful and _all_fit(data, at, end, code, names, stack, marks):
            verdict = AMBIGUOUS if verdict == VALID else PREFIXED
        if verdict != VALID:
            verdicts[row] = verdict
            bad += 1
    return bad


@scan
def scan_scalars(
    data: Bytes, starts: Ints, ends: Ints, wire: int, code: Ints, outputs: Ints, marks: Ints, cells: Ints
) -> None:
    """Fill the cells of the items of a repeated scalar field, whose spans `find_items` has noted."""
    for index in range(len(starts)):
        at, end = starts[index], ends[index]
        if at >= 0:
            if wire == WIRE_VARINT:
                at = _varint(data, at, end)[0]
            elif wire != WIRE_SPAN:
                at = word_at(data, at) & (0xFFFFFFFF if wire == WIRE_32 else -1)
            marks[0], marks[1], marks[2] = 1, at, end
            _fill(code, outputs, marks, cells, index)


@step
def _value_span(data: Bytes, at: int, end: int, wire: int) -> tuple[int, int]:
    """The span of the value at `at`, without its length. The two ends of a group have none."""
    if wire == WIRE_SPAN:
        length, at = _varint(data, at, end)
        return at, at + length
    if wire == WIRE_VARINT:
        return at, _varint(data, at, end)[1]
    return at, at + (4 if wire == WIRE_32 else 8 if wire == WIRE_64 else 0)


@scan
def find_items(
    data: Bytes, starts: Ints, ends: Ints, numbers: Ints, item_wire: int, stack: Ints, spans: Ints
) -> int:
    """Note and count the items of the repeated field that `numbers` lead to in valid messages."""
    count = 0
    for row in range(len(starts)):
        at, end, level, groups = starts[row], ends[row], 0, 0
        while at < end or level:
            if at >= end:
                level -= 1
                end = stack[level]
                continue
            tag, at = _varint(data, at, end)
            wire = tag & 7
            first, at = _value_span(data, at, end, wire)
            groups += (wire == WIRE_GROUP) - (wire == WIRE_GROUP_END)
            if groups or tag >> 3 != numbers[level]:
                continue
            if level + 1 < len(numbers):
                stack[level] = end
                at, end, level = first, at, level + 1
            elif wire == item_wire:
                count = note_item(spans, count, first, at, row)
            else:  # packed
                while first < at:
                    last = _value_span(data, first, at, item_wire)[1]
                    count, first = note_item(spans, count, first, last, row), last
    return count


NO_SUCH_TYPE, UNCERTAIN_TYPE = -1, -2


@scan
def read_indexes(data: Bytes, starts: Ints, ends: Ints, tree: Ints, types: Ints, bodies: Ints) -> bool:
    """Follow each row's message indexes to a place in `tree`, and note where its message starts.

    A place holds a count, and the places of so many nested types. Says whether all rows have one type.
    """
    uniform = True
    for index in range(len(starts)):
        row = np.uint64(index)
        at, end, place = starts[row], ends[row], NO_SUCH_TYPE
        if at >= 0:
            count, at = signed_at(data, at, end)
            place = 0 if at <= end and count >= 0 else NO_SUCH_TYPE
            if place == 0 and count == 0:  # short for the first type
                place = tree[1] if tree[0] else NO_SUCH_TYPE
            while count > 0 and place >= 0:
                child, at = signed_at(data, at, end)
                place = tree[place + 1 + child] if at <= end and 0 <= child < tree[place] else NO_SUCH_TYPE
                count -= 1
        types[row], bodies[row] = place, at if place >= 0 else -1
        uniform &= place == types[0]
    return uniform
