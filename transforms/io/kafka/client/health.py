"""Whether producers can write: a partition with nothing to read is idle only if they can.

A leader answers fetches with nothing while it refuses writes, or waits for a follower to copy them. A
producer that waits for one partition soon writes to no other, so trouble anywhere counts for all.
"""

import logging
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.errors import KafkaError

from .connection import OUTAGE_SECONDS, no_leader
from .internals import STALL_SECONDS, Probe, Replicas
from .record_batches import place

PRODUCER_TIMEOUT_SECONDS = 60.0
"""How long a producer may wait for a broker that has hung: by default 30 s in Java and 60 s in librdkafka."""

_SURVEY_SECONDS = 0.4
_SECONDS_A_PARTITION = 0.001
_RETRY_SECONDS = 0.05
_OVERDUE_SECONDS = 1.0
_UNCOPIED_SECONDS = 2.0
_METADATA_LAG_SECONDS = 3.0
_USUAL_MIN_IN_SYNC = 2
_LONG_AGO = -1e9
_log = logging.getLogger(__name__)

Layout = Mapping[TopicPartition, Replicas]
Offsets = Mapping[TopicPartition, int]


class Shortage(NamedTuple):
    """A spell in which some of a topic's partitions have fewer replicas in sync than `min.insync.replicas`.

    Writes may work all the same: where the setting cannot be read, or on older brokers with `acks=1`.
    """

    partitions: int
    since: float
    offsets: int | None = None
    """The sum of their high watermarks, once the writes from before are through."""
    written: float | None = None
    """When that sum was seen to have grown."""


class Health:
    """What is known of a cluster's trouble, from a reader's fetches and from surveys. Times are monotonic."""

    def __init__(self) -> None:
        self.troubled = _LONG_AGO
        """When writes were last seen, or feared, to be held up."""
        self.cause = "the cluster failed"
        self.copied = math.inf
        """All that had reached a leader by this time can be read."""
        self.is_throttled = False
        """Whether a broker made the reader pause for a quota, at the last survey."""
        self._asked = math.inf
        """When the oldest survey began that has not yet found its log ends copied."""
        self._log_ends: Offsets = {}
        self._leaders: dict[TopicPartition, tuple[int, int]] = {}
        self._absent: list[int] = []
        """The brokers that have a replica out of sync."""
        self._dropped_out = _LONG_AGO
        self._shortages: dict[str, Shortage] = {}
        self._minimums: dict[str, int] = {}
        self._surveys: Any = None

    @property
    def in_doubt(self) -> bool:
        """Whether an answer or a copy is overdue, though not yet for long enough to be trouble."""
        return time.monotonic() > self._asked + _OVERDUE_SECONDS

    def note(self, cause: str, at: float | None = None) -> None:
        at = time.monotonic() if at is None else at
        if at > self.troubled:
            self.troubled, self.cause = at, cause

    def watch(self, probe: Probe) -> None:
        """Surveys the consumer's topics in the background until it is closed."""
        self.copied = _LONG_AGO
        self._surveys = probe.repeat(self._survey)

    def check(self) -> None:
        if self._surveys is not None and self._surveys.failed():
            raise self._surveys.exception

    def state(self) -> list[Any]:
        """What must outlast a reader, with times by the wall clock."""
        shift = time.time() - time.monotonic()
        shortages = {topic: _shifted(shortage, shift) for topic, shortage in self._shortages.items()}
        return [self.cause, self._absent, self._dropped_out + shift, shortages]

    def restore(self, cause: str, absent: list[int], dropped_out: float, shortages: dict[str, Any]) -> None:
        shift = time.monotonic() - time.time()
        self.cause, self._absent, self._dropped_out = cause, absent, dropped_out + shift
        self._shortages = {topic: _shifted(Shortage(*each), shift) for topic, each in shortages.items()}

    async def _survey(self, probe: Probe) -> float:
        """Returns the seconds until the next."""
        began, layout = time.monotonic(), probe.known_layout()
        self.is_throttled = probe.is_throttled
        if not layout:
            return _RETRY_SECONDS
        if all(len(replicas.assigned) == 1 for replicas in layout.values()):
            self.copied, self._asked, self._log_ends = math.inf, math.inf, {}
            self._compare(layout)
        else:
            self._asked, self.copied = min(self._asked, began), min(self.copied, began)
            try:
                layout = await probe.layout() if self._leaders else layout
                self._compare(layout)
                log_ends, high_watermarks = await probe.ends(layout)
                self._follow_copies(log_ends, high_watermarks, began)
                await self._find_shortages(probe, layout, high_watermarks)
            except KafkaError:
                if time.monotonic() > self._asked + STALL_SECONDS and not self.is_throttled:
                    self.note("a broker did not answer")
        soon = self._log_ends and not self.in_doubt
        return _RETRY_SECONDS if soon else max(_SURVEY_SECONDS, _SECONDS_A_PARTITION * len(layout))

    def _compare(self, layout: Layout) -> None:
        """Notes replicas that have dropped out, and leaders that have changed or are missing."""
        absent = {node for each in layout.values() for node in each.assigned if node not in each.in_sync}
        if absent - set(self._absent):
            self._dropped_out = time.monotonic()
        self._absent = sorted(absent)
        if absent and time.monotonic() < self._dropped_out + PRODUCER_TIMEOUT_SECONDS:
            self.note(f"broker {self._absent[0]} has dropped out of sync")
        for partition, replicas in layout.items():
            leader = (replicas.leader, replicas.epoch)
            if self._leaders.setdefault(partition, leader) != leader:
                self._leaders[partition], self._log_ends = leader, {}  # the new leader's log may be shorter
                self.note(f"{place(partition)} changed its leader")
        if cause := no_leader(layout):
            self.note(cause)

    def _follow_copies(self, log_ends: Offsets, high_watermarks: Offsets, began: float) -> None:
        def uncopied(ends: Offsets) -> list[TopicPartition]:
            return [key for key, end in ends.items() if high_watermarks.get(key, end) < end]

        if waiting := uncopied(self._log_ends):
            if time.monotonic() > self._asked + _UNCOPIED_SECONDS:
                self.note(f"{place(waiting[0])} has records that its followers have not copied")
        elif not uncopied(log_ends):
            self.copied, self._asked, self._log_ends = began, math.inf, {}
        elif self._log_ends:  # a busy partition always has newer records on their way
            self.copied, self._asked, self._log_ends = self._asked, math.inf, {}
        else:
            self._asked, self._log_ends = began, log_ends

    async def _find_shortages(self, probe: Probe, layout: Layout, high_watermarks: Offsets) -> None:
        lacking = {key: each for key, each in layout.items() if len(each.in_sync) < len(each.assigned)}
        # Asked each time, since lowering it is a way to end a shortage.
        self._minimums = await probe.min_in_sync({key.topic for key in lacking}) if lacking else {}
        short: dict[str, list[TopicPartition]] = {}
        for key, each in sorted(lacking.items()):
            if each.leader >= 0 and len(each.in_sync) < self._minimums.get(key.topic, _USUAL_MIN_IN_SYNC):
                short.setdefault(key.topic, []).append(key)
        for topic in self._shortages.keys() - short.keys():
            _log.warning("topic %s is no longer short of replicas in sync", topic)
        self._shortages = {
            topic: self._follow_shortage(partitions, layout[partitions[0]], high_watermarks)
            for topic, partitions in short.items()
        }

    def _follow_shortage(
        self, partitions: list[TopicPartition], first: Replicas, high_watermarks: Offsets
    ) -> Shortage:
        topic, now = partitions[0].topic, time.monotonic()
        minimum, shortage = self._minimums.get(topic), self._shortages.get(topic)
        cause = (
            f"{place(partitions[0])} has {len(first.in_sync)} of {len(first.assigned)} replicas in sync, and "
            + (f"min.insync.replicas is {minimum}" if minimum else "its min.insync.replicas may be more")
        )
        if shortage is None:
            nodes = " or ".join(str(node) for node in sorted(first.assigned) if node not in first.in_sync)
            _log.warning("%s; windows wait while producers cannot write: bring back broker %s", cause, nodes)
        if shortage is None or shortage.partitions != len(partitions):
            shortage = Shortage(len(partitions), now)
        if now > shortage.since + _METADATA_LAG_SECONDS and high_watermarks.keys() >= set(partitions):
            offsets = sum(high_watermarks[partition] for partition in partitions)
            if shortage.offsets is None:
                shortage = shortage._replace(offsets=offsets)
            elif shortage.written is None and offsets > shortage.offsets:
                shortage = shortage._replace(written=now)
        # A write can also be the first sign that the replicas are back.
        writable = shortage.written is not None and now > shortage.written + _METADATA_LAG_SECONDS
        if not writable and (minimum or now < shortage.since + OUTAGE_SECONDS):
            self.note(cause)
        return shortage


def _shifted(shortage: Shortage, shift: float) -> Shortage:
    written = None if shortage.written is None else shortage.written + shift
    return shortage._replace(since=shortage.since + shift, written=written)
