"""Instants and durations as whole microseconds, their texts, and time zones."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from fractions import Fraction
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ...sketches.errors import ArgumentError, suggest

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
LONGEST_DURATION = 36_525 * DAY
MICROSECOND = timedelta(microseconds=1)
PER_SECOND = {"s": 1, "ms": 1000, "us": SECOND, "ns": 1000 * SECOND}
"""The units in which times since the epoch are counted, the coarsest first."""

Duration = str | float | timedelta

_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": 1000}
_NAIVE_EPOCH = datetime(1970, 1, 1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|s|m|h|d|w)")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?")
_MACHINE_ZONES = ("localtime", "posixrules")

EARLIEST = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // MICROSECOND
LATEST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // MICROSECOND


def parse_duration(text: str) -> int:
    """Reads `500ms`, `10s`, `1m`, `1h30m`, `7d` or `0`. Runners keep no finer time than milliseconds."""
    parts = _PART.findall(text)
    if text != "0" and (not parts or "".join(map("".join, parts)) != text):
        raise ArgumentError(f"{text!r} is not a duration; write one as 500ms, 10s, 1m, 1h or 7d")
    duration = sum(Fraction(number) * _UNITS[unit] for number, unit in parts)
    if duration % 1000 or duration > LONGEST_DURATION:
        raise ArgumentError(f"the duration {text!r} must be whole milliseconds, and at most 100 years")
    return int(duration)


def as_duration(setting: str, given: Duration) -> int:
    """Reads a text, a number of seconds or a `timedelta`."""
    seconds = given.total_seconds() if isinstance(given, timedelta) else given
    try:
        return parse_duration(seconds if isinstance(seconds, str) else f"{seconds:f}s")
    except (ValueError, TypeError) as error:
        raise ArgumentError(f"`{setting}`: {error}") from None


def format_duration(duration: int) -> str:
    """The shortest text of one unit that `parse_duration` reads."""
    for unit, length in _UNITS.items():
        if unit != "w" and duration >= length and duration % length == 0:
            return f"{duration // length}{unit}"
    return f"{duration / 1000:g}ms" if duration else "0s"


def parse_instant(text: str, zone: tzinfo = UTC) -> int:
    """Reads an ISO 8601 date or time, which is in `zone` unless it names one."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentError(f"{text!r} is not a time; write one as 2026-01-31 or 2026-01-31T09:30Z") from None
    return ((moment if moment.tzinfo else moment.replace(tzinfo=zone)) - _EPOCH) // MICROSECOND


def format_instant(instant: int) -> str:
    """ISO 8601 in UTC, with a fraction only where there is one. Years 1 and 9999 are the limits."""
    moment = _NAIVE_EPOCH + min(max(instant, EARLIEST), LATEST) * MICROSECOND
    digits = "microseconds" if instant % 1000 else "milliseconds" if instant % SECOND else "seconds"
    return moment.isoformat("T", digits) + "Z"


@cache
def parse_zone(name: str | None) -> tzinfo:
    """The zone for an IANA name or an offset such as +02:00. None is UTC, and never the machine's zone."""
    if name is None or name.upper() in ("UTC", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        if name.casefold() not in _MACHINE_ZONES:
            return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        pass
    raise ArgumentError(
        f"`timezone` must be a name such as Europe/Paris or an offset such as +02:00, not {name!r}"
        + suggest(name, sorted(available_timezones().difference(_MACHINE_ZONES)))
    )


def wall_time(instant: int, zone: tzinfo) -> int:
    """What the clocks in `zone` show at an instant, as microseconds since they showed 1970."""
    moment = _EPOCH + min(max(instant, EARLIEST + 2 * DAY), LATEST - 2 * DAY) * MICROSECOND
    return instant + (moment.astimezone(zone).utcoffset() or timedelta()) // MICROSECOND
