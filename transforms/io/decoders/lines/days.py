"""The days of a W3C log whose lines have only the time of day."""

import re
from collections.abc import Mapping

import numpy as np

from .....sketches.arrays import Ints
from ....model.clock import DAY
from ..rules.time_text import parse_formatted

NO_TIME = np.iinfo(np.int64).min

_HOUR = DAY // 24
_DATE = re.compile(rb"#\s*(?:Start-)?Date:\s*(\S*)\s*(\d\d:\d\d)?", re.IGNORECASE)


def stated_time(directive: bytes) -> int | None:
    """The time in a #Date line, NO_TIME if it cannot be read, or None for another directive."""
    if not (found := _DATE.match(directive)):
        return None
    text = b"%s %s" % (found[1], found[2] or b"00:00")
    for day in ("%Y-%m-%d", "%d-%b-%Y"):
        if stamp := parse_formatted(text.decode(errors="replace"), f"{day} %H:%M"):
            return stamp.microseconds
    return NO_TIME


class Days:
    """The day that one file or partition has reached. #Date sets it, and the lines' clocks move it on.

    A clock that falls by over six hours has passed midnight. One that rises by over 23 is from just before.
    """

    def __init__(self) -> None:
        self._stated, self._last, self._position = NO_TIME, NO_TIME, -1

    def place(self, clocks: Ints, stated: Mapping[int, int], positions: Ints) -> Ints:
        """The times of a batch's `clocks`, or NO_TIME. `stated` has the time of each row that is a #Date."""
        if positions[0] <= self._position:  # the partition is being read again
            self._stated = NO_TIME
        self._position = int(positions[-1])
        times = np.full(len(clocks), NO_TIME)
        for start, end in zip([0, *stated], [*stated, len(clocks)], strict=True):
            if start in stated:
                self._stated, self._last = stated[start], NO_TIME
            rows = start + np.flatnonzero(clocks[start:end] != NO_TIME)
            if len(rows) and self._stated != NO_TIME:
                times[rows] = self._follow(clocks[rows])
        return times

    def _follow(self, clocks: Ints) -> Ints:
        if self._last == NO_TIME:  # an export's #Date may be hours after its first line
            day, clock = divmod(self._stated, DAY)
            self._last = (day + (clock - int(clocks[0]) > 23 * _HOUR)) * DAY + int(clocks[0])
        steps = np.diff(clocks, prepend=self._last % DAY)
        steps += DAY * (steps < -6 * _HOUR) - DAY * (steps > 23 * _HOUR)
        times: Ints = self._last + steps.cumsum()
        self._last = int(times[-1])
        return times
