"""The watermark over a reader's partitions, and which of them are too quiet to hold it back."""

from collections.abc import Collection

from ...model.clock import MINUTE, SECOND
from .clock_kernels import NEVER
from .event_time import now
from .partition_buffer import PartitionBuffer

# How long a partition with nothing to read must have had no event before it is idle, in seconds.
QUIET_LIVE = 0.5
QUIET_REPLAY = 2.0
"""In a replay a moment's delay can be hours of event time."""
QUIET_AFTER_OUTAGE = 10.0
"""Producers come back one by one, with all that they could not send."""

_LIVE_WITHIN = MINUTE
_STALE_SECONDS = 1.0
_LONGEST_STRIDE = QUIET_REPLAY + 1


class Watermark:
    """A reader's watermark. Machine times are monotonic seconds, up to when a broker last answered."""

    def __init__(self, time: int, lateness: int, began: float) -> None:
        self.time, self._lateness = time, lateness
        self.elsewhere = NEVER
        """The latest time in the partitions of other readers."""
        self.silent = False
        self.silence = 0.0
        """Seconds without an event, outages left out."""
        self.counted = began

    def front(self, buffers: Collection[PartitionBuffer]) -> int:
        return max(self.elsewhere, *(buffer.tracker.clock for buffer in buffers))

    def holding(self, buffers: Collection[PartitionBuffer], troubled: float) -> list[PartitionBuffer]:
        """The partitions that may yet bring earlier records."""
        live = self.front(buffers) > now() - _LIVE_WITHIN
        quiet = QUIET_LIVE if live else QUIET_REPLAY
        fresh = (
            max((buffer.seen for buffer in buffers if buffer.seen is not None), default=0.0) - _STALE_SECONDS
        )
        earliest = max(fresh, troubled + QUIET_AFTER_OUTAGE)
        return [
            buffer
            for buffer in buffers
            if not buffer.finished
            and (buffer.lag or buffer.seen is None or buffer.seen < max(earliest, buffer.quiet_since + quiet))
        ]

    def notice_events(self, buffers: Collection[PartitionBuffer], at: float) -> None:
        """When a silence ends, the partition that speaks first must not close the windows of the others."""
        for buffer in buffers if self.silent else ():
            buffer.quiet_since = at
        self.silent, self.silence, self.counted = False, 0.0, at

    def advance(self, buffers: Collection[PartitionBuffer], troubled: float) -> None:
        if holding := self.holding(buffers, troubled):
            clock = min(buffer.tracker.clock for buffer in holding)
        elif all(buffer.finished for buffer in buffers):
            clock = self.front(buffers)
        else:
            seen = min(buffer.seen or 0.0 for buffer in buffers)
            self.silence += min(max(0.0, seen - max(self.counted, troubled)), _LONGEST_STRIDE)
            self.silent, self.counted = True, max(self.counted, seen)
            # A last event that no other has seconded is still the last, unless it is yet to happen.
            last = max(self.front(buffers), min(now(), max(buffer.tracker.previous for buffer in buffers)))
            clock = NEVER if last == NEVER else last + int(self.silence * SECOND)
        self.time = max(self.time, clock - self._lateness)
