"""kafka-python's fetcher, made to ask for what a reader has room for and to give whole answers.

The library still does the protocol: leaders, retries and epochs. Its private names are fenced in.
"""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from .internals import STALL_SECONDS, throttling
from .receiving import share_batches
from .record_batches import RecordBatches

ANSWER_BYTES = 11 << 20
_ALL_ANSWERS_BYTES = 48 << 20
_UNCLAIMED_BYTES = 20 << 20
_BACKLOG_BYTES = 1 << 20
_GLANCE_SECONDS = 0.1


class Demand(NamedTuple):
    """The partitions to fetch, each with the bytes that it is expected to give, which are at most `room`."""

    partitions: Mapping[TopicPartition, int]
    room: int


@dataclass(frozen=True, slots=True)
class Fetch:
    """A broker's answer for one partition, which may be that there is nothing new."""

    batches: RecordBatches
    end: int
    """The partition's high watermark."""
    stable: int
    """The first offset of its oldest open transaction, or else `end`."""
    seen: float
    """The monotonic time at which `end` was known to be true."""


class _WholeFetch:
    """A stand-in for `Fetcher.PartitionRecords`, which hands over all of a fetch as a single record."""

    def __init__(self, partition: TopicPartition, fetch: Fetch, on_data: Callable[[Any], None]) -> None:
        self.topic_partition, self.next_fetch_offset = partition, fetch.batches.start
        self.leader_epoch = -1
        self._fetch: Fetch | None = fetch
        self._on_data = on_data

    def __bool__(self) -> bool:
        return self._fetch is not None

    def drain(self) -> None:
        self._fetch = None

    def take(self, _limit: int) -> list[Fetch]:
        fetch, self._fetch = self._fetch, None
        assert fetch is not None
        self.next_fetch_offset, self.leader_epoch = fetch.batches.stop, fetch.batches.leader_epoch
        if fetch.batches.stop > fetch.batches.start:
            self._on_data(self.topic_partition)
        return [fetch]


class WholeFetches:
    """A patch on one consumer.

    Makes `consumer.poll` return lists of `Fetch`. The consumer must not use incremental sessions.
    """

    def __init__(self, consumer: KafkaConsumer) -> None:
        self.troubled = -float("inf")
        """The monotonic time at which a fetch last failed or stalled."""
        self._consumer, fetcher = consumer, consumer._fetcher
        self._on_response, fetcher._handle_fetch_response = (
            fetcher._handle_fetch_response,
            self._note_response,
        )
        self._on_error, fetcher._handle_fetch_error = fetcher._handle_fetch_error, self._note_error
        self._parse, fetcher._parse_fetched_data = fetcher._parse_fetched_data, self._parse_whole
        fetcher.PartitionRecords = lambda *_, **__: True
        self._fetchable, fetcher._fetchable_partitions = fetcher._fetchable_partitions, self._choose
        self._on_done, fetcher._clear_pending_fetch_request = (
            fetcher._clear_pending_fetch_request,
            self._note_done,
        )
        self._is_following_up = False
        self.demand = Demand({}, 0)
        self.passed_over: set[TopicPartition] = set()
        """Those that were left for a later request, since others filled this one."""
        self._asked_for_all: dict[int | None, float] = {}
        self._seen: dict[tuple[str, int], float] = {}
        self._failing: set[int | TopicPartition] = set()

    @property
    def has_answer(self) -> bool:
        return bool(self._consumer._fetcher._completed_fetches)

    @property
    def is_asking(self) -> bool:
        return bool(self._consumer._fetcher._nodes_with_pending_fetch_requests)

    def send(self) -> None:
        self._consumer._fetcher.send_fetches()

    def rewind(self, partition: TopicPartition, offset: int, epoch: int) -> None:
        """Unlike `seek`, this keeps the epoch by which a truncated log is noticed."""
        self._consumer._subscription.seek(partition, OffsetAndMetadata(offset, "", epoch))

    def _choose(self) -> list[TopicPartition]:
        """For each broker that is free, as many partitions as fill an answer. Those that had data come last.

        Each partition of a request costs time, even if it gets nothing. So beside a backlog the drained ones
        are asked only now and then.
        """
        fetcher, metadata, (expected, room) = self._consumer._fetcher, self._consumer._cluster, self.demand
        leaders = {key: metadata.leader_for_partition(key) for key in self._fetchable() if key in expected}
        most = min(ANSWER_BYTES, _ALL_ANSWERS_BYTES // max(1, len(set(leaders.values()))))
        fetcher.config["max_partition_fetch_bytes"], fetcher.config["fetch_max_bytes"] = room, most + room
        chosen, drained, filled, now = [], [], Counter[int | None](), time.monotonic()
        for partition, node in leaders.items():
            if node in fetcher._nodes_with_pending_fetch_requests:
                continue
            if not expected[partition]:
                drained.append((partition, node))
            elif filled[node] < most:
                chosen.append(partition)
                filled[node] += expected[partition]
            else:
                self.passed_over.add(partition)
        if self._is_following_up:
            drained = [(partition, node) for partition, node in drained if filled[node]]
        due = {
            node
            for _, node in drained
            if filled[node] < _BACKLOG_BYTES or now > self._asked_for_all.get(node, 0) + _GLANCE_SECONDS
        }
        self._asked_for_all |= dict.fromkeys(due, now)
        return [partition for partition, node in drained if node in due] + chosen

    def _note(self, subject: int | TopicPartition, failed: bool) -> None:
        """An outage lasts until the first good answer, since the library asks nothing while it backs off."""
        if failed or subject in self._failing:
            self.troubled = time.monotonic()
            (self._failing.add if failed else self._failing.discard)(subject)

    def _note_response(self, node: int, offsets: Any, sent: float, response: Any) -> None:
        now = time.monotonic()
        share_batches(response.API_VERSION)
        self._note(node, now - sent > STALL_SECONDS)
        seen = min(now, sent + self._consumer.config["fetch_max_wait_ms"] / 1000)
        self._seen.update(dict.fromkeys(offsets, seen))
        self._on_response(node, offsets, sent, response)

    def _note_done(self, node: int, outcome: Any) -> None:
        """After a full answer the next request goes out at once, so that the broker need not wait for us."""
        self._on_done(node, outcome)
        answers = self._consumer._fetcher._completed_fetches.copy()
        if (
            _BACKLOG_BYTES
            <= sum(len(one.partition_data.records or b"") for one in answers)
            < _UNCLAIMED_BYTES
        ):
            self._consumer._manager.call_soon(self._follow_up)

    async def _follow_up(self) -> None:
        self._is_following_up = True
        try:
            await self._consumer._fetcher._send_fetches_async()
        finally:
            self._is_following_up = False

    def _note_error(self, node: int, error: KafkaError) -> None:
        if node not in throttling(self._consumer):
            self._note(node, True)
        self._on_error(node, error)

    def _parse_whole(self, completed: Any) -> _WholeFetch | None:
        partition, answer = completed.topic_partition, completed.partition_data
        self._note(partition, bool(answer.error_code))
        answer.records = answer.records or b""
        if not self._parse(completed):  # the library has dealt with an error or a stale answer
            return None
        subscription = self._consumer._subscription
        batches = RecordBatches(
            partition,
            answer.records,
            completed.fetched_offset,
            subscription.assignment[partition].position.leader_epoch,
            [(aborted.producer_id, aborted.first_offset) for aborted in answer.aborted_transactions or ()],
        )
        end, stable = answer.high_watermark, answer.last_stable_offset
        fetch = Fetch(batches, end, end if stable < 0 else stable, self._seen[partition])
        # A partition that had data goes last in the next request, so that all get their turn.
        return _WholeFetch(partition, fetch, subscription.move_partition_to_end)
