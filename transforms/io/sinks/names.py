"""The names of a folder's files, and what a name tells of the windows in its file."""

import re
from functools import lru_cache
from typing import NamedTuple

from ....sketches.errors import ArgumentError
from ...model.calendar import LARGEST_CHANGE, usual_length
from ...model.clock import (
    DAY,
    EARLIEST,
    HOUR,
    LATEST,
    MINUTE,
    SECOND,
    format_duration,
    format_instant,
    parse_duration,
    parse_instant,
)
from ...model.ranges import Range
from ...model.windows import Window

LOOSE, GATHERED, TIER = "sketches", "gathered", "tier"
"""The first word of a file that a job wrote, of one with several such files' records, and of a tier's."""

# For windows up to a length: how many characters of their ISO 8601 start name the period that shares a file.
_PERIODS = ((SECOND, 16), (MINUTE, 13), (HOUR, 10), (DAY, 7))
_PERIOD = r"([0-9.]+[a-z]+)-([0-9]{4}(?:[0-9]{2}(?:[0-9]{2}(?:T[0-9.]{2,13}Z?)?)?)?)"
_LOOSE = re.compile(rf"{LOOSE}-(?:late-([0-9]{{8}}T[0-9.]+Z)-)?(?:{_PERIOD}-)?[0-9a-f]{{12}}\.avro")
_COMPACTED = re.compile(rf"({GATHERED}|{TIER})-{_PERIOD}\.avro")
_LENGTHS = {13: MINUTE, 11: HOUR, 8: DAY}


class Name(NamedTuple):
    """What the name of a file of sketches says."""

    kind: str
    length: int
    """The windows' usual length. It is 0 for an earlier release's amendments, whose name has no period."""
    starts: Range
    """The range in which the windows start."""
    period: str
    is_late: bool = False

    @property
    def span(self) -> Range:
        """The range in which the windows lie."""
        change = LARGEST_CHANGE if self.length >= DAY else 0
        return self.starts[0], self.starts[1] - 1 + self.length + change

    @property
    def has_whole_windows(self) -> bool:
        """Whether its writer, a bounded job, has written all the groups of each window at once."""
        return self.kind == LOOSE and not self.is_late and not self.period.endswith("Z")


@lru_cache(maxsize=16)
def period_of(window: Window | None, live: bool) -> str:
    """A live job has a file for each window. In a bounded one minutes share an hour's file, and so on."""
    if window is None:
        return "all"
    length = usual_length(window)
    characters = None if live else next((count for most, count in _PERIODS if length <= most), 4)
    return f"{format_duration(length)}-{time_in_name(window.start, characters)}"


def time_in_name(instant: int, characters: int | None = None) -> str:
    return format_instant(instant)[:characters].replace("-", "").replace(":", "")


def compacted_name(kind: str, window: Window) -> str:
    return f"{kind}-{period_of(window, live=False)}.avro"


def parse_name(name: str) -> Name | None:
    """None if the name is not one of ours, or if the file is of no window."""
    try:
        if found := _LOOSE.fullmatch(name):
            kind, (made, length, start) = LOOSE, found.groups()
        elif found := _COMPACTED.fullmatch(name):
            made, (kind, length, start) = None, found.groups()
        else:
            return None
        if length is None:  # A window has begun when its amendment is made, if the clocks are about right.
            return Name(kind, 0, (EARLIEST, parse_instant(made) + 2 * HOUR), "", True) if made else None
        return Name(kind, _duration(length), _starts(start), f"{length}-{start}", made is not None)
    except ArgumentError:
        return None


def hour_in(name: str) -> str:
    """A name as far as its first time's hour, which a live job's many files share; "" if it has none."""
    at = name.find("T")
    return name[: at + 3] if at > 0 else ""


def span_of_hour(hour: str) -> Range | None:
    """A range around the `span` of every name with this `hour_in`."""
    parsed = parse_name(f"{hour}-{'0' * 12}.avro")
    return parsed and parsed.span


_duration = lru_cache(maxsize=64)(parse_duration)


def _starts(text: str) -> Range:
    if text.endswith("Z"):
        return (start := parse_instant(text)), start + 1
    if length := _LENGTHS.get(len(text)):
        return (start := parse_instant(text)), start + length
    year, month = int(text[:4]), int(text[4:] or 1)
    months = 12 * year + month - 1 + (1 if text[4:] else 12)
    following = f"{months // 12:04}-{months % 12 + 1:02}-01"
    return parse_instant(f"{year:04}-{month:02}-01"), LATEST if months >= 120_000 else parse_instant(
        following
    )
