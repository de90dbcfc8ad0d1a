"""Times that name no zone, as instants."""

from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from .....sketches.arrays import Ints
from ....model.clock import DAY, MICROSECOND, SECOND

WALL_EPOCH = datetime(1970, 1, 1)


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
