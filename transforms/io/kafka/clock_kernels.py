"""How far a partition's event time has come, record by record."""

from ....sketches.arrays import Ints
from ....sketches.compiled import kernel

NEVER = -(2**62)
"""Earlier than any time, with room left to subtract a duration."""


@kernel
def run_clock(times: Ints, previous: int, leap: int, present: int, clocks: Ints) -> None:
    """Given clocks[0], sets clocks[i + 1] to the latest time believed once times[i] has been read.

    A time past `present`, or more than `leap` ahead of the clock, is believed only as far as the record
    before it agrees, and never past `present`. So a lone stray record moves nothing.
    """
    clock = clocks[0]
    for row in range(len(times)):
        time = times[row]
        doubtful = time > present or (clock != NEVER and time > clock + leap)
        clock = max(clock, min(time, previous, present) if doubtful else time)
        clocks[row + 1] = clock
        previous = time
