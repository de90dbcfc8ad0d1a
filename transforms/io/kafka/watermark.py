"""The watermark over a reader's partitions, and which of them are too quiet to hold it back."""

import logging
import time
from collections.abc import Collection

from ...model.clock import MINUTE, SECOND, format_instant
from .client.health import Health
from .client.record_batches import place
from .clock_kernels import NEVER
from .event_time import now
from .partition_buffer import PartitionBuffer

# How long a partition with nothing to read must have had no event before it is idle, in seconds.
QUIET_LIVE = 0.5
QUIET_REPLAY = 2.0
"""In a replay a moment's delay can be hours of event time."""
QUIET_AFTER_OUTAGE = 10.0
"""Producers come back one by one, with all that they could not send."""

STANDING_SECONDS = 30.0
"""How long the watermark may be held still before a warning says why."""

_LIVE_WITHIN = MINUTE
_STALE_SECONDS = 1.0
_LONGEST_STRIDE = QUIET_REPLAY + 1
_REMINDER_SECONDS = 300.0
_log = logging.getLogger(__name__)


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
        self.warn_at = began + STANDING_SECONDS
        """When to warn, unless the watermark has moved or nothing holds it."""

    def front(self, buffers: Collection[PartitionBuffer]) -> int:
        return max(self.elsewhere, *(buffer.tracker.clock for buffer in buffers))

    def holding(self, buffers: Collection[PartitionBuffer], health: Health) -> list[PartitionBuffer]:
        """The partitions that may yet bring earlier records."""
        live = self.front(buffers) > now() - _LIVE_WITHIN
        quiet = QUIET_LIVE if live else QUIET_REPLAY
        fresh = (
            max((buffer.seen for buffer in buffers if buffer.seen is not None), default=0.0) - _STALE_SECONDS
        )
        earliest, in_doubt = health.troubled + QUIET_AFTER_OUTAGE, health.in_doubt

        def idle(buffer: PartitionBuffer) -> bool:
            if in_doubt or buffer.lag or buffer.seen is None or buffer.seen < fresh:
                return False
            return min(buffer.seen, health.copied) >= max(earliest, buffer.quiet_since + quiet)

        return [buffer for buffer in buffers if not buffer.finished and not idle(buffer)]

    def notice_events(self, buffers: Collection[PartitionBuffer], at: float) -> None:
        """When a silence ends, the partition that speaks first must not close the windows of the others."""
        for buffer in buffers if self.silent else ():
            buffer.quiet_since = at
        self.silent, self.silence, self.counted = False, 0.0, at

    def advance(self, buffers: Collection[PartitionBuffer], health: Health) -> None:
        if holding := self.holding(buffers, health):
            clock = min(buffer.tracker.clock for buffer in holding)
        elif all(buffer.finished for buffer in buffers):
            clock = self.front(buffers)
        else:
            seen = min(health.copied, *(buffer.seen or 0.0 for buffer in buffers))
            self.silence += min(max(0.0, seen - max(self.counted, health.troubled)), _LONGEST_STRIDE)
            self.silent, self.counted = True, max(self.counted, seen)
            # A last event that no other has seconded is still the last, unless it is yet to happen.
            last = max(self.front(buffers), min(now(), max(buffer.tracker.previous for buffer in buffers)))
            clock = NEVER if last == NEVER else last + int(self.silence * SECOND)
        before, self.time = self.time, max(self.time, min(clock, now()) - self._lateness)
        moment = time.monotonic()
        if self.time > before or not holding:
            self.warn_at = moment + STANDING_SECONDS
        elif moment > self.warn_at:
            slowest = min(holding, key=lambda buffer: (buffer.tracker.clock, -buffer.lag))
            if slowest.live and (slowest.seen is not None or _recovering(health)):
                self.warn_at = moment + _REMINDER_SECONDS
                _log.warning("windows are not closing: %s", _why_held(slowest, health))


def _recovering(health: Health) -> bool:
    return time.monotonic() < health.troubled + QUIET_AFTER_OUTAGE + _STALE_SECONDS


def _why_held(buffer: PartitionBuffer, health: Health) -> str:
    """What keeps a partition's clock from moving, and what would mend it."""
    tracker, moment = buffer.tracker, time.monotonic()
    held = f"they wait for {place(tracker.partition)}"
    if buffer.in_transaction:
        return (
            f"{held}, where a transaction is open from offset {tracker.position}; have its producer commit "
            "or abort it, or if that is gone, abort it with kafka-transactions.sh"
        )
    if _recovering(health) and not buffer.lag:
        return f"{held}, whose producers may be held up, since {health.cause}; check the brokers"
    if health.is_throttled and not buffer.buffered:
        return f"{held}, while a broker makes the job pause for a quota; raise the quota"
    if not buffer.buffered and moment > (buffer.seen or 0.0) + QUIET_AFTER_OUTAGE:
        return f"{held}, whose leader does not answer; check the brokers"
    at = "" if tracker.clock == NEVER else f" at {format_instant(tracker.clock)}"
    if buffer.lag:
        return f"{held}, which is {buffer.lag:,} offsets behind{at}; let the job catch up, or add workers"
    return f"{held}, whose records keep coming while their time stands{at}; check its producers' clocks"
