"""Days, weeks and months of a time zone, as windows."""

import logging
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache, lru_cache
from typing import TYPE_CHECKING
from zoneinfo import available_timezones

from ...sketches.errors import ArgumentError, suggest
from .clock import DAY, HOUR, SECOND, Duration, as_duration, parse_duration, parse_zone, wall_time
from .windows import Window, Windows

if TYPE_CHECKING:
    from ...sketches.arrays import Ints

UNITS = {"day": DAY, "week": 7 * DAY, "month": 28 * DAY}
"""Each with its least length when the clocks do not change."""

_EPOCH = date(1970, 1, 1)
_DAYS_SINCE_MONDAY = _EPOCH.weekday()
_CYCLE_DAYS, _CYCLE_MONTHS = 146_097, 4800  # The calendar repeats every 400 years.
_MOST_SLICES_LISTED = 256
LARGEST_CHANGE = 2 * HOUR
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class CalendarWindows(Windows):
    """The days, weeks from Monday, or months of a time zone. `length` is that of `UNITS`.

    Each starts when the clocks first reach its date. A date that they skip is an empty slice.
    """

    length: int = field(init=False)
    slide: None = field(default=None, init=False)
    unit: str = "day"
    zone: str = "UTC"

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", UNITS[self.unit])
        parse_zone(self.zone)

    def __str__(self) -> str:
        return self.unit

    def slice_of(self, time: int) -> int:
        number = _number(self.unit, time // DAY)
        while self.start(number) > time:
            number -= 1
        while self.start(number + 1) <= time:
            number += 1
        return number

    def start(self, number: int) -> int:
        return _first_instant(_first_day(self.unit, number), self.zone)

    def slices_of(self, times: "Ints") -> "Ints":
        import numpy as np

        if not len(times):
            return times
        first, last = self.slice_of(int(times.min())), self.slice_of(int(times.max()))
        if last - first < _MOST_SLICES_LISTED:
            near = list(range(first, last + 1))
        else:  # No zone is a whole day from UTC.
            days = np.unique(times // DAY).tolist()
            near = sorted({_number(self.unit, day + shift) for day in days for shift in (-1, 0, 1)})
        starts = np.array([self.start(number) for number in near])
        found: Ints = np.array(near)[np.searchsorted(starts, times, "right") - 1]
        return found

    def starts(self, slices: "Ints") -> "Ints":
        import numpy as np

        distinct, rows = np.unique(slices, return_inverse=True)
        found: Ints = np.array([self.start(number) for number in distinct.tolist()], np.int64)[rows]
        return found

    def on_wall(self, window: Window) -> Window:
        """One of these windows, or a part of one, as the zone's clocks show it: its days have 24 hours."""
        number, zone = self.slice_of(window.start), parse_zone(self.zone)
        whole = Window(*(_first_day(self.unit, each) * DAY for each in (number, number + 1)))
        start = whole.start if window.start == self.start(number) else wall_time(window.start, zone)
        end = whole.end if window.end == self.start(number + 1) else wall_time(window.end, zone)
        return Window(start, end) if whole.start <= start < end else whole


def parse_window(text: str) -> int | str:
    """Reads a duration, or one of `UNITS`."""
    if text in UNITS:
        return text
    try:
        return parse_duration(text)
    except ArgumentError as error:
        hint = suggest(text.lower(), UNITS) or "; or write day, week or month"
        raise ArgumentError(f"{error}{hint}") from None


def as_windows(window: Duration, slide: Duration | None = None, timezone: str | None = None) -> Windows:
    """The windows that these settings describe."""
    if isinstance(window, str):
        try:
            parse_window(window)
        except ArgumentError as error:
            raise ArgumentError(f"`window`: {error}") from None
        if window in UNITS:
            if slide is not None:
                raise ArgumentError(f"a {window} cannot `slide`: give `window` a fixed length, such as 24h")
            return CalendarWindows(window, timezone or "UTC")
    return Windows(as_duration("window", window), None if slide is None else as_duration("slide", slide))


def mention_calendar(windows: Windows | None, timezone: str | None) -> None:
    """Warns of windows that look like a zone's days and are not."""
    if windows is None or isinstance(windows, CalendarWindows) or windows.slide or windows.length % DAY:
        return
    if parse_zone(timezone) is not parse_zone(None):
        unit = (
            "day"
            if windows.length < UNITS["week"]
            else "week"
            if windows.length < UNITS["month"]
            else "month"
        )
        _log.warning(
            "`window` %s starts at midnight UTC; for the %ss of %s, give `window` %s",
            *(windows, unit, timezone, unit),
        )


def usual_length(window: Window) -> int:
    """A window's length; for local days during which the clocks changed, the length without that."""
    length = window.end - window.start
    days = round(length / DAY) * DAY
    if not days or not 0 < abs(length - days) <= LARGEST_CHANGE:
        return length
    zones = map(parse_zone, _zone_names())
    are_midnights = (
        all(wall_time(at - 1, z) // DAY < wall_time(at, z) // DAY for at in window) for z in zones
    )
    return days if any(are_midnights) else length


@cache
def _zone_names() -> list[str]:
    return [name for name in available_timezones() if "/" in name]


def _number(unit: str, day: int) -> int:
    """The day, week or month that holds a day. All count from 1970-01-01."""
    if unit != "month":
        return day if unit == "day" else (day + _DAYS_SINCE_MONDAY) // 7
    cycles, rest = divmod(day, _CYCLE_DAYS)
    found = _EPOCH + timedelta(rest)
    return cycles * _CYCLE_MONTHS + (found.year - _EPOCH.year) * 12 + found.month - 1


def _first_day(unit: str, number: int) -> int:
    if unit != "month":
        return number if unit == "day" else number * 7 - _DAYS_SINCE_MONDAY
    cycles, rest = divmod(number, _CYCLE_MONTHS)
    return cycles * _CYCLE_DAYS + (date(_EPOCH.year + rest // 12, rest % 12 + 1, 1) - _EPOCH).days


@lru_cache(maxsize=1 << 14)
def _first_instant(day: int, zone_name: str) -> int:
    """The first instant at which the zone's clocks show this day or a later one."""
    zone, midnight = parse_zone(zone_name), day * DAY
    around = (midnight - DAY, midnight, midnight + DAY)
    candidates = sorted(midnight - (wall_time(time, zone) - time) for time in around)
    late = next(time for time in candidates if wall_time(time, zone) >= midnight)
    early = candidates[0]
    while late - early > SECOND:  # The clocks may have jumped over midnight in between.
        middle = early + (late - early) // SECOND // 2 * SECOND
        early, late = (early, middle) if wall_time(middle, zone) >= midnight else (middle, late)
    return late
