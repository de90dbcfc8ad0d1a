"""Reading a topic of results up to its present end, again and again."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from time import monotonic
from typing import Any, NamedTuple

from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError

from ...model.errors import SourceError
from ..kafka.client.connection import Cluster, no_leader, parse_url
from ..kafka.client.internals import known_layout, throttling

_PATIENCE_SECONDS = 20


class Message(NamedTuple):
    """One message of a topic of results."""

    partition: int
    offset: int
    written: float
    """Epoch seconds."""
    key: bytes
    value: bytes | None


class UnreachableError(SourceError):
    """The error for a broker that does not answer now, and may later."""


class TopicTail:
    """Every partition of one topic, from its start unless told otherwise; committed messages only."""

    def __init__(
        self, cluster: Cluster, topic: str, consumer_group: str | None = None, patience: float = 0
    ) -> None:
        self.url = f"kafka://{cluster.bootstrap}/{topic}"
        self.positions: dict[int, int] = {}
        """For each partition, the offset of the first message not yet given."""
        self._topic = topic
        self._consumer = cluster.consumer(
            patience,
            group_id=consumer_group,
            auto_offset_reset="earliest",
            metadata_max_age_ms=10_000,
            fetch_max_wait_ms=50,
            fetch_max_bytes=8 << 20,
        )
        try:
            self._assign(set(cluster.partitions(self._consumer, [topic])))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._consumer.close(timeout_ms=2000)

    def place(self, message: Message) -> str:
        return f"{self.url} partition {message.partition} offset {message.offset}"

    def catch_up(self) -> Iterator[Message]:
        """The messages from `positions` to where the topic ends now."""
        with self._talking():
            ends = self._consumer.end_offsets(self._partitions(), _PATIENCE_SECONDS * 1000)
            heard = monotonic()
            while not self._has_reached(ends):
                if monotonic() - heard > _PATIENCE_SECONDS:
                    if not throttling(self._consumer):
                        raise KafkaTimeoutError
                    heard = monotonic()
                for records in self._consumer.poll(100).values():
                    for record in records:
                        yield Message(
                            record.partition,
                            record.offset,
                            record.timestamp / 1000,
                            record.key or b"",
                            record.value,
                        )
                    heard = monotonic()

    def seek_time(self, time: int) -> None:
        """Goes to the first messages written at or after `time`."""
        with self._talking():
            partitions = self._partitions()
            ends = self._consumer.end_offsets(partitions, _PATIENCE_SECONDS * 1000)
            times = dict.fromkeys(partitions, max(time // 1000, 0))
            for partition, found in self._consumer.offsets_for_times(times, _PATIENCE_SECONDS * 1000).items():
                self._consumer.seek(partition, found.offset if found else ends[partition])

    def resume(self) -> dict[int, str]:
        """Gives the note of each partition's committed offset. Reading starts from those offsets."""
        with self._talking():
            committed = {
                partition.partition: self._consumer.committed(partition, True, _PATIENCE_SECONDS * 1000)
                for partition in self._partitions()
            }
        self.positions = {partition: found.offset for partition, found in committed.items() if found}
        return {partition: found.metadata for partition, found in committed.items() if found}

    def commit(self, offsets: Mapping[int, tuple[int, str]]) -> None:
        """Stores an offset and a note for each partition."""
        with self._talking():
            self._consumer.commit(
                {
                    TopicPartition(self._topic, number): OffsetAndMetadata(*pair)
                    for number, pair in offsets.items()
                },
                _PATIENCE_SECONDS * 1000,
            )

    def _partitions(self) -> list[Any]:
        """Takes up new partitions; the others keep their positions."""
        numbers = self._consumer.partitions_for_topic(self._topic)
        self._assign({TopicPartition(self._topic, number) for number in numbers})
        return sorted(self._consumer.assignment())

    def _assign(self, partitions: set[Any]) -> None:
        if not partitions <= self._consumer.assignment():
            self._consumer.assign(sorted(partitions | self._consumer.assignment()))
            for number, offset in self.positions.items():
                self._consumer.seek(TopicPartition(self._topic, number), offset)

    def _has_reached(self, ends: Mapping[Any, int]) -> bool:
        for partition in ends:
            position = self._consumer.position(partition, _PATIENCE_SECONDS * 1000)
            if position is None:
                raise KafkaTimeoutError
            self.positions[partition.partition] = position
        return all(self.positions[partition.partition] >= end for partition, end in ends.items())

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except KafkaError as error:
            if isinstance(error, KafkaTimeoutError) or error.retriable:
                if cause := no_leader(known_layout(self._consumer)):
                    raise UnreachableError(f"cannot read {self.url}: {cause}") from error
                if throttling(self._consumer):
                    raise UnreachableError(f"the broker of {self.url} enforces a quota; raise it") from error
                raise UnreachableError(f"the broker of {self.url} does not answer") from error
            raise SourceError(f"cannot read {self.url}: {error}") from error


@contextlib.contextmanager
def open_tails(
    urls: Iterable[str], kafka_config: str | None, consumer_group: str | None = None
) -> Iterator[list[TopicTail]]:
    with contextlib.ExitStack() as stack:
        places = {(bootstrap, topic) for bootstrap, topics in map(parse_url, urls) for topic in topics}
        yield [
            stack.enter_context(
                contextlib.closing(TopicTail(Cluster(bootstrap, kafka_config), topic, consumer_group))
            )
            for bootstrap, topic in sorted(places)
        ]
