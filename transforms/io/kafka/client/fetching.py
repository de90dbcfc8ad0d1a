"""Follows partitions from given offsets, through retention and outages, a whole fetch at a time."""

import hashlib
import json
import logging
import time
from collections.abc import Iterator, Mapping, Sequence

from kafka import KafkaConsumer, TopicPartition, errors

from ....model.errors import SourceError
from ....model.ranges import TOPIC_BITS
from ...decoders.messages import Messages
from . import internals
from .connection import OUTAGE_SECONDS, TIMEOUT_MS, Cluster, no_leader
from .health import Health
from .record_batches import place
from .whole_fetches import Demand, Fetch, WholeFetches

FETCH_WAIT_MS = 100
DISCOVERY_MS = 2000

_READING_ROOM = 2 << 20
_POLL_SECONDS = 0.01
_QUIET_SECONDS = 5.0
_LONGEST_GAP_SECONDS = 1.0
_log = logging.getLogger(__name__)


class Fetcher:
    """A consumer that belongs to no group and reads committed messages only.

    Args:
        topic_ids: what `topic_id` gave earlier. It refuses a topic that has been made anew since.
    """

    def __init__(
        self,
        cluster: Cluster,
        patience: float = 0,
        topic_ids: Mapping[str, int] | None = None,
    ) -> None:
        self.cluster, began = cluster, time.monotonic()
        self.consumer = cluster.consumer(
            patience,
            fetch_max_wait_ms=FETCH_WAIT_MS,
            max_poll_records=1 << 30,
            metadata_max_age_ms=DISCOVERY_MS,
            # No fetch sessions: they omit the empty answers that show a partition to be idle.
            enable_incremental_fetch_sessions=False,
        )
        self._seam = WholeFetches(self.consumer)
        self.health = Health()
        if time.monotonic() > began + _QUIET_SECONDS:
            self.health.note("the cluster could not be reached")
        self._expected = {} if topic_ids is None else topic_ids
        self._topic_ids: dict[str, object] = {}
        self._unanswered: dict[TopicPartition, float] = {}
        """The seconds for which each partition has been asked for in vain."""
        self._polled = time.monotonic()
        self._warned = False

    def follow(self, offsets: Mapping[TopicPartition, int], watching: Sequence[str] = ()) -> None:
        """Reads these partitions too, and keeps the metadata of the topics in `watching` fresh."""
        if not offsets.keys() <= self.consumer.assignment():
            self.consumer.assign(sorted(self.consumer.assignment() | offsets.keys()))
        internals.watch_topics(self.consumer, watching)
        for partition, offset in offsets.items():
            self.consumer.seek(partition, offset)
        if any(not internals.known_partitions(self.consumer, topic) for topic in watching):
            internals.learn_leaders(self.consumer)

    def watch_health(self) -> None:
        """From now on `health` also knows of what holds up producers and not fetches."""
        self.health.watch(internals.Probe(self.consumer))

    def ask_for(self, demand: Demand) -> None:
        """Answers to earlier requests still come."""
        self._seam.demand = demand

    def rewind(self, partition: TopicPartition, offset: int, epoch: int) -> None:
        """Goes back to an offset, which follows a record of this leader's epoch."""
        self._seam.rewind(partition, offset, epoch)

    def poll(self, timeout: float) -> list[Fetch]:
        """The answers that have come, at most one a partition. It waits up to `timeout` for the first."""
        began, fetches = time.monotonic(), []
        with self.cluster.explaining(self.consumer):
            try:
                answers = self.consumer.poll(timeout_ms=timeout * 1000)
                fetches = [fetch for answer in answers.values() for fetch in answer]
            except errors.OffsetOutOfRangeError as error:
                self._skip_deleted(error.args[0])
            except errors.LogTruncationError as error:
                raise _truncated(next(iter(error.divergent_offsets))) from None
            except (errors.RetriableError, errors.KafkaTimeoutError):
                pass
        for topic, identity in internals.topic_ids(self.consumer).items():
            is_new = topic in self._expected and topic not in self._topic_ids
            is_other = is_new and topic_id(self.consumer, topic) != self._expected[topic]
            if is_other or self._topic_ids.setdefault(topic, identity) != identity:
                raise SourceError(f"topic {topic} was deleted and made anew while it was being read")
        self.health.check()
        self.health.note("a broker did not answer", self._seam.troubled)
        self._watch_for_outage(fetches, began)
        return fetches

    @property
    def is_worth_polling(self) -> bool:
        """Whether `poll` may have something to give or to ask for at once. It waits for another thread."""
        seam = self._seam
        return seam.has_answer or not seam.is_asking or time.monotonic() > self._polled + _POLL_SECONDS

    def prefetch(self) -> None:
        """Asks for more, to arrive while the caller works."""
        with self.cluster.explaining(self.consumer):
            self._seam.send()

    def close(self) -> None:
        self.consumer.close(autocommit=False, timeout_ms=1000)

    def _skip_deleted(self, positions: Mapping[TopicPartition, int]) -> None:
        try:
            firsts = self.consumer.beginning_offsets(list(positions), TIMEOUT_MS)
        except (errors.RetriableError, errors.KafkaTimeoutError):
            return  # the next fetch brings us here again
        for partition, position in positions.items():
            if firsts[partition] <= position:
                raise _truncated(partition)
            report_loss(partition, position, firsts[partition])
            self.consumer.seek(partition, firsts[partition])

    def _watch_for_outage(self, fetches: list[Fetch], began: float) -> None:
        now = time.monotonic()
        # A caller that was long away, such as in a write, has not been asking.
        waited, self._polled = now - max(self._polled, began - _LONGEST_GAP_SECONDS), now
        for partition in self._seam.demand.partitions:
            self._unanswered[partition] = self._unanswered.get(partition, 0.0) + waited
        passed_over, self._seam.passed_over = self._seam.passed_over, set()
        for partition in (*passed_over, *(fetch.batches.partition for fetch in fetches)):
            self._unanswered.pop(partition, None)
        longest = self._longest_silence()
        if longest > OUTAGE_SECONDS:
            raise SourceError(f"{self._outage()}; gave up after {OUTAGE_SECONDS / 60:g} minutes")
        if self._warned != (longest > _QUIET_SECONDS):
            self._warned = not self._warned
            if self._warned:
                _log.warning("%s; still trying", self._outage())
            else:
                _log.warning("Kafka at %s is answering again", self.cluster.bootstrap)

    def _longest_silence(self) -> float:
        """A leader that makes the consumer pause for a quota is not silent."""
        is_long = max(self._unanswered.values(), default=0.0) > _QUIET_SECONDS
        if is_long and (throttling := internals.throttling(self.consumer)):
            for partition, replicas in internals.known_layout(self.consumer).items():
                if replicas.leader in throttling:
                    self._unanswered.pop(partition, None)
        return max(self._unanswered.values(), default=0.0)

    def _outage(self) -> str:
        if failure := self.cluster.login_failure(self.consumer):
            return failure
        silent = {key for key, seconds in self._unanswered.items() if seconds > _QUIET_SECONDS / 2}
        layout = {key: each for key, each in internals.known_layout(self.consumer).items() if key in silent}
        if cause := no_leader(layout):
            return f"Kafka at {self.cluster.bootstrap}: {cause}"
        if not layout or len(silent) == len(self.consumer.assignment()):
            return f"Kafka at {self.cluster.bootstrap} is not answering"
        first = min(layout)
        leader = f"broker {layout[first].leader}, the leader of {place(first)},"
        return f"Kafka at {self.cluster.bootstrap}: {leader} is not answering"

    def read(self, ranges: Mapping[TopicPartition, tuple[int, int]]) -> Iterator[Messages]:
        """The messages of each partition from one offset up to another, in order within the partition."""
        left = {partition: stop for partition, (start, stop) in ranges.items() if start < stop}
        self.follow({partition: ranges[partition][0] for partition in left})
        while left:
            self.ask_for(Demand(dict.fromkeys(left, 1), _READING_ROOM))
            for fetch in self.poll(1.0):
                if (partition := fetch.batches.partition) not in left:
                    continue
                yield from (messages for messages, _ in fetch.batches.pieces(left[partition]))
                if fetch.batches.stop >= left[partition]:
                    del left[partition]

    def extents(self, partitions: list[TopicPartition]) -> dict[TopicPartition, tuple[int, int]]:
        """Each partition's first offset, and the offset up to which all its transactions are settled."""
        with self.cluster.explaining(self.consumer):
            firsts = self.consumer.beginning_offsets(partitions, TIMEOUT_MS)
            ends = self.consumer.end_offsets(partitions, TIMEOUT_MS)
        return {partition: (firsts[partition], ends[partition]) for partition in partitions}


def topic_id(consumer: KafkaConsumer, topic: str) -> int:
    """A number that a topic made anew does not keep, unless its cluster gives topics no ids."""
    identity = internals.topic_ids(consumer).get(topic)
    text = json.dumps([internals.cluster_id(consumer), topic, identity and str(identity)])
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[: TOPIC_BITS // 8])


def report_loss(partition: TopicPartition, position: int, first: int) -> None:
    _log.warning(
        "%s: %s records were lost, deleted by the broker before they were read; going on from offset %d",
        place(partition, position),
        f"{first - position:,}",
        first,
    )


def _truncated(partition: TopicPartition) -> SourceError:
    return SourceError(
        f"{place(partition)} no longer has records that were read from it: "
        "the topic was made anew, or a replica that was behind became its leader"
    )
