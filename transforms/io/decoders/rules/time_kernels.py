"""Read times from cells: epoch numbers, and text in the commonest spellings of ISO 8601 or of a format."""

import math

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ....model.clock import DAY, EARLIEST, LATEST, SECOND
from ...byte_kernels import byte_at, helper, is_digit, look_ahead, peek, scan, step, word_at
from .. import tags
from .number_kernels import COMMA, DECIMAL_POINT, MINUS, PLUS, POINT, cell_number, whole_number

DECLINED, ZONED, UNZONED = range(3)

# Seconds from 1980 to 2200. The span is under a factor of 1,000, so a number falls in it in one unit at most.
PLAUSIBLE_FROM, PLAUSIBLE_TO = 315_532_800, 7_258_118_400

PATTERN_DIRECTIVES = "YmdHMSbfz%"
_PERCENT, _COLON, _SPACE, _T, _Z = b"%: TZ"
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND, _MONTH_NAME, _FRACTION, _OFFSET = b"YmdHMSbfz"
_MONTH_NAMES = np.array(
    [int.from_bytes(b"janfebmaraprmayjunjulaugsepoctnovdec"[at : at + 3], "little") for at in range(0, 36, 3)]
)
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_UTC = int.from_bytes(b" UTC", "little")
_NO_DIGITS = -100_000  # stays negative in any sum that it is part of


@step
def _two_digits(data: Bytes, at: int) -> int:
    tens, units = byte_at(data, at), byte_at(data, at + 1)
    return tens * 10 + units - 528 if is_digit(tens) and is_digit(units) else _NO_DIGITS


@step
def _wall_time(year: int, month: int, day: int, hour: int, minute: int, second: int) -> tuple[int, int]:
    if not (year > 0 and 1 <= month <= 12 and 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 60):
        return 0, DECLINED
    leap = year & 3 == 0 and (year % 100 != 0 or year % 400 == 0)
    before = int(_DAYS_BEFORE[month - 1])
    if not 1 <= day <= _DAYS_BEFORE[month] - before + (leap and month == 2):
        return 0, DECLINED
    past = year - 1
    days = past * 365 + past // 4 - past // 100 + past // 400 + before + (leap and month > 2) + day - 1
    return EARLIEST + days * DAY + (hour * 3600 + minute * 60 + second) * SECOND, UNZONED


@step
def _fraction(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """The digits at `start` as microseconds, and their end."""
    microseconds, at = 0, start
    for _ in range(6):
        byte = peek(data, at, end)
        microseconds *= 10
        if is_digit(byte):
            microseconds += byte - 48
            at += 1
    return microseconds, at


@helper
def _less_offset(wall_time: int, data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The instant, if the span is Z, ±HHMM or ±HH:MM."""
    sign = peek(data, at, end)
    if sign == _Z and end == at + 1:
        return wall_time, ZONED
    if sign in (PLUS, MINUS) and (end == at + 5 or (end == at + 6 and byte_at(data, at + 3) == _COLON)):
        hours, minutes = _two_digits(data, at + 1), _two_digits(data, end - 2)
        if 0 <= hours < 24 and 0 <= minutes < 60:
            offset = (hours * 60 + minutes) * 60 * SECOND
            return wall_time - offset if sign == PLUS else wall_time + offset, ZONED
    return 0, DECLINED


@step
def _iso(data: Bytes, at: int, end: int) -> tuple[int, int]:
    length = end - at
    if length < 19 and length != 10 and length != 16:
        return 0, DECLINED
    if byte_at(data, at + 4) != MINUS or byte_at(data, at + 7) != MINUS:
        return 0, DECLINED
    hour = minute = second = 0
    if length > 10:
        if byte_at(data, at + 10) not in (_T, _SPACE) or byte_at(data, at + 13) != _COLON:
            return 0, DECLINED
        hour, minute = _two_digits(data, at + 11), _two_digits(data, at + 14)
    if length > 16:
        second = _two_digits(data, at + 17) if byte_at(data, at + 16) == _COLON else -1
    year = _two_digits(data, at) * 100 + _two_digits(data, at + 2)
    time, state = _wall_time(year, _two_digits(data, at + 5), _two_digits(data, at + 8), hour, minute, second)
    at += 19
    if state == DECLINED or at >= end:
        return time, state
    if byte_at(data, at) in (POINT, COMMA) and is_digit(peek(data, at + 1, end)):
        first = at + 1
        microseconds, at = _fraction(data, first, end)
        time += microseconds
        while at < first + 9 and is_digit(peek(data, at, end)):
            at += 1
    if at == end:
        return time, UNZONED
    if end == at + 4 and word_at(data, at) & 0xFFFFFFFF == _UTC:
        return time, ZONED
    if end == at + 3 and byte_at(data, at) == PLUS and _two_digits(data, at + 1) == 0:
        return time, ZONED
    return _less_offset(time, data, at, end)


@helper
def _formatted(data: Bytes, at: int, end: int, pattern: Bytes) -> tuple[int, int]:
    """Text in a format of `PATTERN_DIRECTIVES`, if its numbers have their full width and any %z is last."""
    year = month = day = 1
    hour = minute = second = microseconds = index = 0
    zoned = False
    while index < len(pattern):
        letter = byte_at(pattern, index)
        directive = letter == _PERCENT
        index += 2 if directive else 1
        letter = byte_at(pattern, index - 1)
        if not directive or letter == _PERCENT:
            if at == end or byte_at(data, at) != letter:
                return 0, DECLINED
            at += 1
        elif letter == _OFFSET:
            zoned = True
        elif letter == _FRACTION:
            if not is_digit(peek(data, at, end)):
                return 0, DECLINED
            microseconds, at = _fraction(data, at, end)
        else:
            width = 4 if letter == _YEAR else 3 if letter == _MONTH_NAME else 2
            if at + width > end:
                return 0, DECLINED
            number = _two_digits(data, at)
            if letter == _YEAR:
                year = number * 100 + _two_digits(data, at + 2)
            elif letter == _MONTH_NAME:
                month = 12
                while month > 0 and _MONTH_NAMES[month - 1] != word_at(data, at) & 0xFFFFFF | 0x202020:
                    month -= 1
            month = number if letter == _MONTH else month
            day = number if letter == _DAY else day
            hour = number if letter == _HOUR else hour
            minute = number if letter == _MINUTE else minute
            second = number if letter == _SECOND else second
            at += width
    time, state = _wall_time(year, month, day, hour, minute, second)
    if zoned and state != DECLINED:
        return _less_offset(time + microseconds, data, at, end)
    return time + microseconds, state if at == end else DECLINED


@step
def _in_another_unit(number: float, per_second: int) -> bool:
    if PLAUSIBLE_FROM * per_second <= number < PLAUSIBLE_TO * per_second:
        return False
    # The bands are widened, so that rounding at their edges is left to the exact rule.
    unit = 1.0
    for _ in range(4):
        if (PLAUSIBLE_FROM - 1) * unit <= number <= (PLAUSIBLE_TO + 1) * unit:
            return True
        unit *= 1000
    return False


@step
def _epoch(data: Bytes, tag: int, first: int, last: int, per_second: int) -> tuple[int, int]:
    whole = first if tag == tags.INTEGER else -1
    if tags.TEXT <= tag <= tags.DIGITS:
        whole = whole_number(data, first, last)
    number = float(whole) if whole >= 0 else cell_number(data, tag, first, last, DECIMAL_POINT)
    scaled = number * (SECOND / per_second)
    if not 0 <= scaled < LATEST - DAY or _in_another_unit(number, per_second):
        return 0, DECLINED
    if whole >= 0:
        return whole // 1000 if per_second > SECOND else whole * int(SECOND / per_second), ZONED
    # Text and decimals may hold whole numbers that a float does not.
    if tag != tags.FLOAT and tag != tags.NUMERAL and (number == math.floor(number)):
        return 0, DECLINED
    return math.floor(scaled + 0.5), ZONED


@step
def _store(time: int, state: int, row: int, times: Ints, states: Bytes) -> bool:
    """Gives whether the row needs more work."""
    state = state if EARLIEST <= time <= LATEST else DECLINED
    times[np.uint64(row)], states[np.uint64(row)] = time, state
    return state != ZONED


@step
def _typed(tag: int, first: int) -> tuple[int, int]:
    if tags.INSTANT <= tag <= tags.WALL_TIME:
        return first, ZONED if tag == tags.INSTANT else UNZONED
    if tag == tags.DATE and -(10**7) < first < 10**7:
        return first * DAY, UNZONED
    return 0, DECLINED


@scan
def read_typed_times(cells: Ints, times: Ints, states: Bytes) -> int:
    """Fill `times` and `states` from time types. Like the kernels below, it counts the rows not `ZONED`."""
    others = 0
    for index in range(len(times)):
        time, state = _typed(cells[0, np.uint64(index)], cells[1, np.uint64(index)])
        others += _store(time, state, index, times, states)
    return others


@scan
def read_times(data: Bytes, cells: Ints, per_second: int, times: Ints, states: Bytes) -> int:
    """The same, and from numbers, which are slow to compile. The two below take up text that is declined."""
    others = 0
    for index in range(len(times)):
        row = np.uint64(index)
        tag, first, last = cells[0, row], cells[1, row], cells[2, row]
        time, state = _typed(tag, first)
        if state == DECLINED:
            time, state = _epoch(data, tag, first, last, per_second)
        others += _store(time, state, index, times, states)
    return others


@scan
def read_iso_times(data: Bytes, cells: Ints, times: Ints, states: Bytes) -> int:
    others = 0
    for index in range(len(times)):
        row = np.uint64(index)
        time, state = times[row], byte_at(states, index)
        look_ahead(data, cells[1], index)
        if state == DECLINED and tags.TEXT <= cells[0, row] <= tags.BYTES:
            time, state = _iso(data, cells[1, row], cells[2, row])
        others += _store(time, state, index, times, states)
    return others


@scan
def read_formatted_times(data: Bytes, cells: Ints, pattern: Bytes, times: Ints, states: Bytes) -> int:
    others = 0
    for index in range(len(times)):
        row = np.uint64(index)
        time, state = times[row], byte_at(states, index)
        if tags.TEXT <= cells[0, row] <= tags.DIGITS:
            time, state = _formatted(data, cells[1, row], cells[2, row], pattern)
        others += _store(time, state, index, times, states)
    return others
