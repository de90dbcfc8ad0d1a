"""Time zones, which come from a setting and never from the machine."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from .....sketches.arrays import Ints
from .....sketches.errors import ArgumentError, suggest
from ....model.clock import DAY, MICROSECOND, SECOND

WALL_EPOCH = datetime(1970, 1, 1)

_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?")
_MACHINE_ZONES = ("localtime", "posixrules")


def parse_zone(name: str | None) -> tzinfo:
    """The zone for an IANA name or an offset such as +02:00. None is UTC."""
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


def to_instants(wall_times: Ints, zone: tzinfo) -> Ints:
    """The instants at which clocks in `zone` show `wall_times`.

    A time that a change of the clocks repeats or skips takes the offset in force before the change.
    """
    if isinstance(zone, timezone):
        return wall_times - _offset(0, zone)
    # One look-up for each day is enough, except on the days when the clocks change.
    days, day_of_row = np.unique(wall_times // DAY, return_inverse=True)
    mornings = np.array([_offset(day * DAY, zone) for day in days.tolist()], np.int64)
    nights = np.array([_offset((day + 1) * DAY - 1, zone) for day in days.tolist()], np.int64)
    offsets = mornings[day_of_row]
    changing = np.flatnonzero((mornings != nights)[day_of_row])
    seconds, second_of_row = np.unique(wall_times[changing] // SECOND, return_inverse=True)
    exact = np.array([_offset(second * SECOND, zone) for second in seconds.tolist()], np.int64)
    offsets[changing] = exact[second_of_row]
    instants: Ints = wall_times - offsets
    return instants


def _offset(wall_time: int, zone: tzinfo) -> int:
    return (zone.utcoffset(WALL_EPOCH + wall_time * MICROSECOND) or timedelta()) // MICROSECOND
