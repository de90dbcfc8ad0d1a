import pickle
from datetime import UTC, date, datetime, timedelta
from itertools import accumulate
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from freqsketch.transforms.model.calendar import CalendarWindows, usual_length
from freqsketch.transforms.model.clock import DAY, EARLIEST, HOUR, LATEST, MINUTE, parse_instant
from freqsketch.transforms.model.windows import Window, Windows
from tests.support.windows import containing

FIRST_DAY = {
    "day": lambda day: day,
    "week": lambda day: day - timedelta(day.weekday()),
    "month": lambda day: day.replace(day=1),
}
CHANGES = [
    ("America/New_York", "2026-03-08"),
    ("America/New_York", "2026-11-01"),
    ("America/Sao_Paulo", "2017-10-15"),  # midnight is skipped
    ("America/Sao_Paulo", "2018-02-18"),  # the hour before it is repeated
    ("America/Havana", "2026-11-01"),  # the hour after it is repeated
    ("America/St_Johns", "2009-11-01"),  # from 00:01 back into the day before
    ("America/Toronto", "1919-03-31"),  # from 23:30 to 00:30
    ("Pacific/Apia", "2011-12-30"),  # the day is skipped
    ("Pacific/Kwajalein", "1969-09-30"),  # most of the day is repeated
    ("Australia/Lord_Howe", "2026-10-04"),
    ("Asia/Kathmandu", "1986-01-01"),
    ("Asia/Kolkata", "2024-02-29"),
]


@pytest.mark.parametrize("unit", FIRST_DAY)
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_windows_start_when_the_clocks_first_reach_their_date(zone, day, unit):
    windows, middle = CalendarWindows(unit, zone), parse_instant(day)
    minutes = np.arange(middle - 3 * DAY, middle + 3 * DAY, MINUTE)
    times = np.stack([minutes - 1, minutes], 1).ravel()
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    shown = ((epoch + timedelta(microseconds=int(time))).astimezone(ZoneInfo(zone)).date() for time in times)
    firsts = np.array([FIRST_DAY[unit](reached) for reached in accumulate(shown, max)])
    changes = firsts[1:] != firsts[:-1]
    slices = windows.slices_of(times)
    assert (np.diff(slices) != 0).tolist() == changes.tolist()
    assert windows.floors(times)[1:][changes].tolist() == times[1:][changes].tolist()
    assert windows.floors(times, 1)[:-1][changes].tolist() == times[1:][changes].tolist()
    far_apart = windows.slices_of(np.concatenate([[EARLIEST], times, [LATEST]]))
    assert far_apart[1:-1].tolist() == slices.tolist()
    for row in [0, *np.flatnonzero(changes), *np.flatnonzero(changes) + 1]:
        (window,) = containing(windows, int(times[row]))
        assert window.start <= times[row] < window.end and windows.slice_of(window.start) == slices[row]
        assert date(1970, 1, 1) + timedelta(microseconds=windows.on_wall(window).start) == firsts[row]


@pytest.mark.parametrize("unit", FIRST_DAY)
@pytest.mark.parametrize("zone", ["UTC", "-03:30", "Pacific/Kiritimati"])
def test_any_time_has_a_window(unit, zone):
    windows = pickle.loads(pickle.dumps(CalendarWindows(unit, zone)))
    times = [-(2**62), EARLIEST, -1, 0, LATEST, 2**62]
    for time, floor in zip(times, windows.floors(np.array(times)), strict=True):
        start, end = windows.earliest(time)
        assert floor == start <= time < end <= start + 31 * DAY


def test_the_slices_of_sliding_windows():
    windows, times = Windows(30, 10), np.array([-11, -10, 0, 19])
    assert windows.floors(times).tolist() == [-20, -10, 0, 10] == [windows.floor(time) for time in times]
    assert containing(windows, 19) == [(-10, 20), (0, 30), (10, 40)] and windows.earliest(19) == (-10, 20)


@pytest.mark.parametrize(
    ("start", "hours", "usual"),
    [("2026-03-08T05:00", 23, 24), ("2026-03-01T05:00", 743, 744), ("2026-01-08T05:00", 23, 23)],
)
def test_only_local_days_have_another_usual_length(start, hours, usual):
    assert usual_length(Window(parse_instant(start), parse_instant(start) + hours * HOUR)) == usual * HOUR
