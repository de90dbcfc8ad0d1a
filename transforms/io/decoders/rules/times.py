"""The rule for times: a format's own type, a number since the epoch, ISO 8601, or a stated format."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ....model.clock import DAY, EARLIEST, LATEST, PER_SECOND, SECOND, parse_zone
from ....model.rejects import Reason
from .. import tags
from ..columns import NO_BYTES, Column
from ..failures import Failures
from ..fields import DAY_ZERO, Fields
from ..items import Stamp, UnusableError, as_text, refuse, show
from .number_kernels import POINT, read_values
from .time_advice import advise_format, advise_padded, advise_unit
from .time_kernels import (
    DECLINED,
    PATTERN_DIRECTIVES,
    PLAUSIBLE_FROM,
    PLAUSIBLE_TO,
    UNZONED,
    ZONED,
    read_formatted_times,
    read_iso_times,
    read_times,
    read_typed_times,
)
from .time_text import DIRECTIVE, parse_formatted, parse_iso
from .values import FIRST_RECORDS, as_number
from .zones import to_instants

_UNIT_NAMES = dict(zip(PER_SECOND, ("seconds", "milliseconds", "microseconds", "nanoseconds"), strict=True))
_CALENDAR_DIGITS = re.compile(
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){2})?"
)


class _SpellingError(UnusableError):
    """Text that another format might read as a time."""


class TimeReader:
    """A reader of the time field. `unit` is None until it is stated, or settled by the first numbers.

    `doubt` then says why those may be in another unit, if they may.
    """

    def __init__(self, fields: Fields, subject: str) -> None:
        self.unit = fields.time_unit
        self.doubt: str | None = None
        self._advice: str | None = None
        self._subject, self._field = subject, fields.time or ""
        self._format = fields.time_format
        self._pattern = _pattern(fields.time_format)
        self._zone = parse_zone(fields.timezone)

    def read(self, column: Column, failures: Failures) -> Ints:
        times, states = np.empty(len(column), np.int64), np.empty(len(column), np.uint8)
        per_second = PER_SECOND.get(self.unit or "", 0)
        data, cells, formatted = column.data, column.cells, self._format is not None
        if per_second:
            others = read_times(data, cells, per_second, times, states)
        else:
            others = read_typed_times(cells, times, states)
        if others and len(self._pattern):
            others = read_formatted_times(data, cells, self._pattern, times, states)
        elif others and not formatted and ((cells[0] == tags.TEXT) | (cells[0] == tags.BYTES)).any():
            others = read_iso_times(data, cells, times, states)
        if not others:
            return times
        if self.unit in DAY_ZERO:
            _read_days(column, DAY_ZERO[self.unit], times, states)
        if self.unit is None and not formatted:
            if advice := advise_padded(_first_texts(column, failures.untouched(states == DECLINED))):
                failures.add(states == DECLINED, Reason("looks like a date", self._subject, advice=advice))
            numbers = first_numbers(column, failures.untouched(states == DECLINED))
            self.unit = settle_unit(numbers)
            if self.unit is not None:
                self.doubt = advise_unit(numbers, self.unit)
                return self.read(column, failures)
        for row in failures.untouched(states == DECLINED):
            try:
                stamp = self.stamp(column.item(row))
            except _SpellingError as error:
                failures[row] = replace(error.reason(self._subject), advice=self._advise(column))
            except UnusableError as error:
                failures[row] = error.reason(self._subject)
            else:
                times[row], states[row] = stamp.microseconds, ZONED if stamp.zoned else UNZONED
        unzoned = states == UNZONED
        times[unzoned] = to_instants(times[unzoned], self._zone)
        outside = unzoned & ((times < EARLIEST) | (times > LATEST))
        failures.add(outside, Reason("is outside the years 1 to 9999", self._subject))
        return times

    def _advise(self, column: Column) -> str:
        """What to say of text that is no time, judging by the first batch that has such text."""
        if self._advice is None:
            texts = _first_texts(column, np.flatnonzero(column.filled()).tolist())
            general = "" if self._format else "for a spelling other than ISO 8601, set `time_format`"
            self._advice = advise_format(texts, self._format, self._field) or general
        return self._advice

    def stamp(self, item: object) -> Stamp:
        """One item as a time, not yet moved out of the stated zone."""
        if isinstance(item, Stamp):
            return item.checked()
        text = as_text(item)
        if self._format is not None:
            text = str(item).removesuffix(".0") if type(item) in (int, float) else text
            if text is None or (stamp := parse_formatted(text, self._format)) is None:
                raise _misspelt(item, f"a time in the `time_format` {self._format!r}")
            return stamp.checked()
        if (number := _finite_number(item)) is not None:
            if self.unit is None and (spelling := _calendar_format(number)):
                raise UnusableError(
                    "is ambiguous",
                    f"if {number} is a date, set `time_format` to {spelling}",
                    "if it counts from the epoch, set `time_unit`",
                )
            return _since_epoch(number, self.unit or _likeliest_unit(number)).checked()
        if text is None or (stamp := parse_iso(text)) is None:
            raise _misspelt(item, "a time")
        return stamp.checked()


def _misspelt(item: object, wanted: str) -> UnusableError:
    error = refuse(item, wanted)
    return _SpellingError(*error.args) if as_text(item) else error


def _first_texts(column: Column, rows: Iterable[int]) -> list[str]:
    return [text for row in islice(rows, FIRST_RECORDS) if (text := as_text(_usable_item(column, row)))]


def _usable_item(column: Column, row: int) -> object:
    with suppress(UnusableError):
        return column.item(row)
    return None


def _finite_number(item: object) -> float | None:
    number = as_number(item, None)
    return number if number is not None and abs(number) < 1e30 else None


def _calendar_format(number: float) -> str | None:
    """The format in which the digits of `number` are a date, if there is one."""
    if not _CALENDAR_DIGITS.fullmatch(digits := str(number).removesuffix(".0")):
        return None
    return "%Y%m%d" if len(digits) == 8 else "%Y%m%d%H%M%S"


def first_numbers(column: Column, rows: Iterable[int]) -> list[float]:
    numbers = []
    for row in islice(rows, FIRST_RECORDS):
        with suppress(UnusableError):
            if (number := _finite_number(column.item(row))) is not None:
                numbers.append(number)
    return numbers


def settle_unit(numbers: list[float]) -> str | None:
    """The unit of most of these numbers. Those that look like dates vote for settling none."""
    # Placeholders such as 0 and -1 are ignored, unless there are hardly any other times.
    real = [number for number in numbers if _plausible_unit(number) or _calendar_format(number)]
    voters = real if len(real) * 10 >= len(numbers) else numbers
    votes = Counter(None if _calendar_format(number) else _likeliest_unit(number) for number in voters)
    return votes.most_common(1)[0][0] if votes else None


def _plausible_unit(number: float) -> str | None:
    for unit, per_second in PER_SECOND.items():
        if PLAUSIBLE_FROM * per_second <= number < PLAUSIBLE_TO * per_second:
            return unit
    return None


def _likeliest_unit(number: float) -> str:
    """The coarsest unit in which `number` is a time before 2200."""
    return next((unit for unit, count in PER_SECOND.items() if abs(number) < PLAUSIBLE_TO * count), "ns")


def _since_epoch(number: float, unit: str) -> Stamp:
    if (seeming := _plausible_unit(number)) not in (None, unit):
        raise UnusableError(
            "is in another unit",
            f"{show(number)} looks like {_UNIT_NAMES[seeming or unit]}, and `time_unit` is {unit}",
        )
    if unit in DAY_ZERO:
        return Stamp(round(number * (DAY // 1000)) * 1000 + DAY_ZERO[unit] * DAY, zoned=False)
    if isinstance(number, int):
        return Stamp(number * SECOND // PER_SECOND[unit], zoned=True)
    return Stamp(math.floor(number * (SECOND / PER_SECOND[unit]) + 0.5), zoned=True)


def _read_days(column: Column, day_zero: int, times: Ints, states: Bytes) -> None:
    """Counts of days are wall times. A spreadsheet's fractions of a day are good to the millisecond."""
    days = np.empty(len(column))
    read_values(column.data, column.cells, POINT, days)
    rows = np.flatnonzero((states == DECLINED) & (days < LATEST // DAY - 1))
    times[rows] = np.rint(days[rows] * (DAY // 1000)).astype(np.int64) * 1000 + day_zero * DAY
    states[rows] = UNZONED


def _pattern(time_format: str | None) -> Bytes:
    """The format as the kernel takes it, or nothing if only `strptime` can be trusted with it."""
    if time_format is None or time_format != time_format.strip():
        return NO_BYTES
    letters = DIRECTIVE.findall(time_format)
    known = set(letters) <= set(PATTERN_DIRECTIVES) and not {"m", "b"} <= set(letters)
    offset_last = "z" not in letters or (letters[-1] == "z" and re.search(r"(?<!%)%z$", time_format))
    return (
        np.frombuffer(time_format.encode(errors="replace"), np.uint8) if known and offset_last else NO_BYTES
    )
