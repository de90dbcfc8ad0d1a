"""All that reaches into kafka-python: its network layer, its metadata, and its loop over fetched records.

The library still does the protocol: leaders, retries, epochs and prefetching. pyproject.toml bounds its
version, and the tests compare what comes through here with a plain `poll`.
"""

import logging
import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError, UnknownBrokerIdError
from kafka.future import Future
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from .record_batches import RecordBatches

_RECEIVE_BYTES = 1 << 20
_STALL_SECONDS = 5.0

# At the debug level these print the client's settings and every byte sent, passwords included.
for _name in ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class _Manager(KafkaConnectionManager):
    """A connection manager that remembers why connections failed, which the library only logs."""

    def __init__(self, net: NetworkSelector, **settings: Any) -> None:
        self.failures: dict[str, Exception] = {}
        super().__init__(net, **settings)
        # The library drops this setting on its way, so that asking after a misspelt topic creates it.
        self.cluster.config["allow_auto_create_topics"] = settings.get("allow_auto_create_topics", False)

    def send(self, *arguments: Any, **settings: Any) -> Any:
        """A fetch may name a new leader before the metadata has it, which the library takes for fatal."""
        try:
            return super().send(*arguments, **settings)
        except UnknownBrokerIdError as error:
            self.cluster.request_update()
            return Future().failure(NodeNotReadyError(error))

    async def _connect(self, node: Any, conn: Any, *arguments: Any, **settings: Any) -> None:
        address = f"{node.host}:{node.port}"
        for stage in (conn.init_future, conn.close_future):
            stage.add_errback(lambda error: self.failures.update({address: error}))
        conn.init_future.add_callback(lambda _: self.failures.pop(address, None))
        await super()._connect(node, conn, *arguments, **settings)

    async def _build_transport(self, *arguments: Any, **settings: Any) -> Any:
        transport = await super()._build_transport(*arguments, **settings)
        transport._sock_recv = lambda: _receive(transport._sock)
        return transport


def _receive(connection: Any) -> tuple[bytes, Exception | None]:
    """The library reads 4 KiB at a time, and waits its turn for the interpreter after each read."""
    parts: list[bytes] = []
    try:
        while part := connection.recv(_RECEIVE_BYTES):
            parts.append(part)
        failure = KafkaConnectionError("socket disconnected")
    except (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        failure = None
    except OSError as error:
        failure = KafkaConnectionError(error)
    # A broker says why it refuses a login and then hangs up; the end is met again at the next read.
    return b"".join(parts), None if parts else failure


def bootstrapped_client(**settings: Any) -> KafkaNetClient:
    """A value for `kafka_client` that gives up, with the cause, once every address has failed."""
    net = NetworkSelector(**settings)
    manager = _Manager(net, **settings)
    client = KafkaNetClient(net, manager)
    addresses = {f"{node.host}:{node.port}" for node in manager.cluster.bootstrap_brokers()}
    try:
        done = manager.bootstrap_async(settings["bootstrap_timeout_ms"])
        while not done.is_done and not addresses <= manager.failures.keys():
            net.poll(timeout_ms=20, future=done)
        if not done.succeeded():
            raise next(iter(manager.failures.values()), done.exception)
    except BaseException:
        client.close()
        raise
    return client


def connection_failures(consumer: KafkaConsumer) -> dict[str, Exception]:
    """The brokers that cannot be reached at present, by the address that the cluster gives for each."""
    known = {f"{node.host}:{node.port}" for node in consumer._cluster.brokers()}
    return {
        address: error for address, error in consumer._manager.failures.copy().items() if address in known
    }


def cluster_id(consumer: KafkaConsumer) -> str | None:
    identity: str | None = consumer._cluster.cluster_id
    return identity


def topic_ids(consumer: KafkaConsumer) -> dict[str, object]:
    """Kafka since 2.8 gives a topic a new id whenever it is created."""
    return dict(consumer._cluster._topic_ids)


def known_partitions(consumer: KafkaConsumer, topic: str) -> set[int]:
    """Unlike `partitions_for_topic`, this never waits for a broker."""
    return consumer._cluster.partitions_for_topic(topic) or set()


def refresh_metadata(consumer: KafkaConsumer, topics: list[str] | None, timeout_ms: int) -> set[str]:
    """The names that exist among `topics`, or in the cluster. The library's own call has no time limit."""
    metadata = consumer._cluster
    metadata.need_all_topic_metadata = topics is None
    metadata.set_topics(topics or [])
    consumer._net.run(consumer._manager.wait_for, consumer._manager.call_soon(_refresh, metadata), timeout_ms)
    metadata.need_all_topic_metadata = False
    return set(metadata.topics())


async def _refresh(metadata: Any) -> None:
    if metadata.metadata_refresh_in_progress:  # it may have been asked about other topics
        await metadata.refresh_metadata()
    await metadata.refresh_metadata()


def watch_topics(consumer: KafkaConsumer, topics: Sequence[str]) -> None:
    for topic in topics:
        consumer._cluster.add_topic(topic)


def committed(
    consumer: KafkaConsumer, partitions: list[TopicPartition], timeout_ms: int
) -> dict[TopicPartition, Any]:
    """The group's commits as of one moment, where the library's own call asks for one partition at a time."""
    return dict(consumer._coordinator.fetch_committed_offsets(partitions, timeout_ms=timeout_ms))


def unauthorized_topics(consumer: KafkaConsumer) -> set[str]:
    return set(consumer._cluster.unauthorized_topics)


@dataclass(frozen=True, slots=True)
class Fetch:
    """A broker's answer for one partition, which may be that there is nothing new."""

    batches: RecordBatches
    end: int
    """The partition's high watermark."""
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
        self._seen: dict[tuple[str, int], float] = {}
        self._failing: set[int | TopicPartition] = set()

    def send(self) -> None:
        self._consumer._fetcher.send_fetches()

    def _note(self, subject: int | TopicPartition, failed: bool) -> None:
        """An outage lasts until the first good answer, since the library asks nothing while it backs off."""
        if failed or subject in self._failing:
            self.troubled = time.monotonic()
            (self._failing.add if failed else self._failing.discard)(subject)

    def _note_response(self, node: int, offsets: Any, sent: float, response: Any) -> None:
        now = time.monotonic()
        self._note(node, now - sent > _STALL_SECONDS)
        seen = min(now, sent + self._consumer.config["fetch_max_wait_ms"] / 1000)
        self._seen.update(dict.fromkeys(offsets, seen))
        self._on_response(node, offsets, sent, response)

    def _note_error(self, node: int, error: KafkaError) -> None:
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
        fetch = Fetch(batches, answer.high_watermark, self._seen[partition])
        # A partition that had data goes last in the next request, so that all get their turn.
        return _WholeFetch(partition, fetch, subscription.move_partition_to_end)
