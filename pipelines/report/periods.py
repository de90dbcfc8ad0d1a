"""Cuts a report's time into a few periods of round length, and names them."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from itertools import chain, count, pairwise
from typing import NamedTuple

from ...sketches.errors import ArgumentError
from ...transforms.model.calendar import LARGEST_CHANGE, CalendarWindows
from ...transforms.model.clock import DAY, format_instant, parse_duration
from ...transforms.model.windows import Window, Windows

MOST_PERIODS = 16
MOST_SINGLE_PERIODS = 31
"""Up to so many windows are each a period."""
_MONTHS = CalendarWindows("month")
_ROUND_LENGTHS = "1s 5s 10s 30s 1m 2m 5m 10m 15m 30m 1h 2h 3h 6h 12h 1d 2d 7d 14d 28d 91d 364d"


class Period(NamedTuple):
    """A stretch of time that the reader can choose, and the windows in it."""

    span: Window
    windows: Sequence[Window]
    is_partial: bool = False
    """Whether the stored time starts or ends within it."""
    follows: bool = False
    """Whether no period is missing between it and the one before."""

    @property
    def name(self) -> str:
        return label(self.span) + " (partial)" * self.is_partial


def end_to_end(windows: Sequence[Window]) -> set[Window]:
    """Of distinct windows in order, those that hold each event once: all of them, unless they slide."""
    overlapping = next(
        ((first, second) for first, second in pairwise(windows) if second.start < first.end), None
    )
    if overlapping is None:
        return set(windows)
    if len({end - start for start, end in windows}) > 1:
        raise ArgumentError(
            f"the stored windows differ in length, and {overlapping[0]} overlaps {overlapping[1]}; "
            "bring them to one length with `window`"
        )
    origin, length = windows[0].start, windows[0].end - windows[0].start
    return {window for window in windows if (window.start - origin) % length == 0}


def cut_into_periods(windows: Sequence[Window], stored: Window) -> list[Period]:
    """Windows in order, none overlapping, in periods that follow the clock and the calendar.

    `stored` is the time that has sketches, which may start and end within a window.
    """
    for period_of in _ways_to_cut(windows):
        runs: dict[Window, list[Window]] = {}
        for window in windows:
            runs.setdefault(period_of(window), []).append(window)
            if len(runs) > MOST_PERIODS and len(windows) > MOST_SINGLE_PERIODS:
                break
        else:
            break
    periods, ends = [], {whole.end for whole in runs}
    for whole, run in runs.items():
        # The days of another zone lie across the ends of these periods, and then give them their own.
        fits = whole.start <= run[0].start and run[-1].end <= whole.end
        span = clipped(whole if fits else span_of(run), stored)
        lacking = (whole.end - whole.start) - (span.end - span.start)
        is_partial = lacking > (0 if fits else LARGEST_CHANGE)
        periods.append(Period(span, run, is_partial, whole.start in ends))
    return periods


def _ways_to_cut(windows: Sequence[Window]) -> Iterator[Callable[[Window], Window]]:
    """Ever coarser ways to give a window its period."""
    if len(windows) <= MOST_SINGLE_PERIODS:
        yield lambda window: window
    longest = max(end - start for start, end in windows)
    is_day = abs(longest - DAY) <= LARGEST_CHANGE
    for length in map(parse_duration, _ROUND_LENGTHS.split()):
        if length <= DAY and length % longest == 0:
            yield partial(_holder, Windows(length))
    if fits_days := is_day or DAY % longest == 0:
        yield partial(_holder, CalendarWindows("week"))
    if fits_days or all(28 * DAY - LARGEST_CHANGE <= end - start < 32 * DAY for start, end in windows):
        yield from (partial(_months, many) for many in chain((1, 2, 3, 6), (12 << n for n in count())))
    usual = round(longest / DAY) * DAY if longest > DAY and longest % DAY <= LARGEST_CHANGE else longest
    yield from (partial(_stretch, windows[0].start, usual * many) for many in count(2))


def _holder(periods: Windows, window: Window) -> Window:
    return periods.earliest(sum(window) // 2)


def _months(many: int, window: Window) -> Window:
    first = _MONTHS.slice_of(sum(window) // 2) // many * many
    return Window(_MONTHS.start(first), _MONTHS.start(first + many))


def _stretch(origin: int, length: int, window: Window) -> Window:
    start = origin + (sum(window) // 2 - origin) // length * length
    return Window(start, start + length)


def clipped(window: Window, to: Window) -> Window:
    return Window(max(window.start, to.start), min(window.end, to.end))


def round_length(windows: Sequence[Window], most: int) -> int | None:
    """The shortest that makes at most so many of these windows, which are in order, without cutting one."""
    for length in map(parse_duration, _ROUND_LENGTHS.split()):
        is_few = len({start // length for start, _ in windows}) <= most
        if is_few and all(start // length == (end - 1) // length for start, end in windows):
            return length
    return None


def span_of(windows: Sequence[Window]) -> Window:
    return Window(windows[0].start, max(end for _, end in windows))


def label(span: Window) -> str:
    """As short as it can be without doubt: `2026-01-31 09:00 to 10:00`."""
    start, end = (format_instant(instant).removesuffix("Z").replace("T", " ") for instant in span)
    day, next_midnight = start[:10], (span.start // DAY + 1) * DAY
    if span == (next_midnight - DAY, next_midnight):
        return day
    if span == _MONTHS.earliest(span.start) and day[:4].isdigit() and day[:4] != "0000":
        return f"{date.fromisoformat(day):%B %Y}"
    if span.end == next_midnight:
        end = f"{day} 24:00:00"
    for zeros in (":00", " 00:00"):
        if not (start.endswith(zeros) and end.endswith(zeros)):
            break
        start, end = start.removesuffix(zeros), end.removesuffix(zeros)
    return f"{start} to {end.removeprefix(day + ' ')}"
