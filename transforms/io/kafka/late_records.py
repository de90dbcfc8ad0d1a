"""Gathers late events, so that their windows are amended in bulk."""

import base64
import pickle
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from kafka import TopicPartition

from ...model.amendments import Amendment, LateRange
from ...model.batches import batches_of
from ...model.events import Events
from ...model.ranges import partition_number
from ...model.windows import Windows
from .clock_kernels import NEVER

GATHER_SECONDS = 10.0

_MOST_EVENTS = 1 << 16
_MOST_BYTES = 32 << 20
_SAVED_SHARE = 64


class LateEvents(NamedTuple):
    """What some late events have in common. They amend the windows that end in a span of time."""

    partition: TopicPartition
    log: int
    after: int
    """The windows that end by then have them already, from the run before."""
    until: int
    """Sliding windows that end later are still open, and have them on time."""
    gap: int = 0
    """The end of the last gap before them, since an amendment's offsets must span none."""


class LateRecords:
    """A reader's late events that are not yet in an amendment.

    Args:
        seconds: how long the first of them may wait for others.
        saved: whether `state` is taken often, so that fewer may wait.
    """

    def __init__(self, windows: Windows | None, seconds: float, *, saved: bool = False) -> None:
        share = _SAVED_SHARE if saved else 1
        self._most_events, self._most_bytes = _MOST_EVENTS // share, _MOST_BYTES // share
        self._windows, self._seconds = windows, seconds
        self._held: dict[LateEvents, list[Events]] = defaultdict(list)
        self._events = self._bytes = self._serial = 0
        self._due = 0.0

    def add(self, kind: LateEvents, events: Events) -> None:
        if not self._held:
            self._due = time.monotonic() + self._seconds
        events = Events.concat([events])  # a copy, which lets go of the fetch
        self._held[kind].append(events)
        self._events += len(events)
        self._bytes += events.keys.nbytes + (events.groups.nbytes if events.groups else 0)

    def state(self) -> str:
        """What waits, for a runner's checkpoint."""
        if not self._held:
            return ""
        held = [(kind, Events.concat(parts)) for kind, parts in self._held.items()]
        due = self._due + time.time() - time.monotonic()
        return base64.b64encode(pickle.dumps((due, held))).decode()

    def restore(self, state: str, topic_ids: Mapping[str, int]) -> None:
        if state:
            due, held = pickle.loads(base64.b64decode(state))
            for kind, *after, events in held:
                if after:  # Earlier releases saved a partition and a time.
                    log = partition_number(topic_ids.get(kind.topic, 0), kind.partition)
                    kind = LateEvents(kind, log, after[0], -NEVER)
                self.add(kind, events)
            self._due = due - time.time() + time.monotonic()

    def take(self, *, everything: bool) -> list[Amendment]:
        """All that is held, if that is asked for or due; otherwise nothing."""
        full = self._events >= self._most_events or self._bytes >= self._most_bytes
        if not self._held or not (everything or full or time.monotonic() >= self._due):
            return []
        self._serial = max(self._serial + 1, time.time_ns() // 1_000_000)
        amendments = []
        for (partition, log, after, until, _), parts in self._held.items():
            events = Events.concat(parts)
            first, last = int(events.positions[0]), int(events.positions[-1])
            offsets = LateRange(self._serial, partition.topic, partition.partition, first, last)
            amendments += [
                Amendment(offsets, batch)
                for batch in batches_of(events, self._windows, log)
                if batch.window and after < batch.window.end <= until
            ]
        self._held.clear()
        self._events = self._bytes = 0
        return amendments
