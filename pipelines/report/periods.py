"""Cuts a report's time into a few periods of round length, and names them."""

from collections.abc import Sequence
from itertools import accumulate, count, pairwise

from ...sketches.errors import ArgumentError
from ...transforms.model.clock import format_instant, parse_duration
from ...transforms.model.windows import Window

MOST_PERIODS = 30
_DAY = parse_duration("1d")
_ROUND_LENGTHS = "1s 5s 10s 30s 1m 2m 5m 10m 15m 30m 1h 2h 3h 6h 12h 1d 2d 7d 14d 28d 91d 364d"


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


def cut_into_periods(windows: Sequence[Window]) -> dict[int, list[Window]]:
    """Windows in order, none overlapping, in at most `MOST_PERIODS` runs that follow the clock.

    The runs are numbered, and two numbers are consecutive only if no period is missing between them.
    """
    longest = max(end - start for start, end in windows)
    # Months, and days of changing length, fit no round length. A time range cuts only the outer windows.
    whole = windows if len(windows) <= MOST_PERIODS else windows[1:-1]
    if longest >= _DAY and len({end - start for start, end in whole}) > 1:
        size = -(-len(windows) // MOST_PERIODS)
        starts = range(0, len(windows), size)
        numbers = accumulate(1 + (at > 0 and windows[at - 1].end < windows[at].start) for at in starts)
        return {number: list(windows[at : at + size]) for number, at in zip(numbers, starts, strict=True)}
    first, last = windows[0].start, windows[-1].start
    lengths = [
        longest,
        *(each for each in map(parse_duration, _ROUND_LENGTHS.split()) if each % longest == 0),
    ]

    def is_enough(length: int) -> bool:
        return last // length - first // length < MOST_PERIODS

    length = next(filter(is_enough, lengths), 0) or next(
        filter(is_enough, (lengths[-1] << n for n in count()))
    )
    runs: dict[int, list[Window]] = {}
    for window in windows:
        runs.setdefault(window.start // length, []).append(window)
    return runs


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
    day, next_midnight = start[:10], (span.start // _DAY + 1) * _DAY
    if span == (next_midnight - _DAY, next_midnight):
        return day
    if span.end == next_midnight:
        end = f"{day} 24:00:00"
    for zeros in (":00", " 00:00"):
        if not (start.endswith(zeros) and end.endswith(zeros)):
            break
        start, end = start.removesuffix(zeros), end.removesuffix(zeros)
    return f"{start} to {end.removeprefix(day + ' ')}"
