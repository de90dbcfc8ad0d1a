"""What reaches into kafka-python's network layer and metadata, beside `receiving.py` and `whole_fetches.py`.

pyproject.toml bounds its version, and the tests compare what comes through here with a plain `poll`.
"""

import logging
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import (
    IncompatibleBrokerVersion,
    KafkaError,
    NodeNotReadyError,
    SaslAuthenticationFailedError,
    UnknownBrokerIdError,
)
from kafka.future import Future
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.admin import DescribeConfigsRequest
from kafka.protocol.consumer import ListOffsetsRequest, OffsetSpec
from kafka.protocol.metadata import MetadataRequest
from kafka.protocol.producer import ProduceRequest

from . import limits
from .receiving import receive

STALL_SECONDS = 5.0

_GREETING_MS = 3000
_TOPIC_RESOURCE = 2
# Who asks for a partition's end: a consumer is told the high watermark, and a debugger the end of the log.
_CONSUMER, _DEBUGGER = -1, -2

# At the debug level these print the client's settings and every byte sent, passwords included.
for _name in ("kafka.admin.client", "kafka.net.connection", "kafka.protocol.parser"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class _Manager(KafkaConnectionManager):
    """A connection manager that remembers failures and throttles, which the library only logs."""

    def __init__(self, net: NetworkSelector, **settings: Any) -> None:
        self.failures: dict[str, Exception] = {}
        self.throttles = limits.Throttles(settings["bootstrap_servers"], settings["client_id"])
        self._next_login: dict[object, float] = {}
        super().__init__(net, **settings)
        # The library drops this setting on its way, so that asking after a misspelt topic creates it.
        self.cluster.config["allow_auto_create_topics"] = settings.get("allow_auto_create_topics", False)
        self._bootstrap_brokers, self.cluster.bootstrap_brokers = (
            self.cluster.bootstrap_brokers,
            self._untried,
        )

    def _untried(self) -> list[Any]:
        nodes = self._bootstrap_brokers()
        return [node for node in nodes if f"{node.host}:{node.port}" not in self.failures] or list(nodes)

    def get_connection(self, node_id: Any, timeout_ms: float | None = None, **settings: Any) -> Any:
        """The library gives all its time to the first address that it tries, which may have hung."""
        if timeout_ms and self.cluster.is_bootstrap(node_id) and len(self._untried()) > 1:
            timeout_ms = min(timeout_ms, _GREETING_MS)
        return super().get_connection(node_id, timeout_ms, **settings)

    def send(self, request: Any, *arguments: Any, **settings: Any) -> Any:
        """A request outlasts a deferred login, since few of the library's callers would try again.

        Its producer does, and must keep its requests in order.
        """
        send = partial(self._send_once, request, *arguments, **settings)
        if not self.config["sasl_mechanism"] or isinstance(request, ProduceRequest):
            return send()
        answer, deadline = Future(), time.monotonic() + limits.LOGIN_PATIENCE_SECONDS

        def attempt() -> None:
            send().add_callback(answer.success).add_errback(failed)

        def failed(error: Exception) -> None:
            if (
                isinstance(error, limits.LoginDeferredError)
                and not self.closed
                and time.monotonic() < deadline
            ):
                self.call_soon(attempt).add_errback(answer.failure)  # once the old connection is forgotten
            else:
                answer.failure(error)

        attempt()
        return answer

    def _send_once(self, *arguments: Any, **settings: Any) -> Any:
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
        conn._sasl_authenticate = partial(self._log_in, conn, conn._sasl_authenticate)
        conn._maybe_throttle = partial(self._throttle, conn.node_id, conn._maybe_throttle)
        if (pause := self._next_login.get(conn.node_id, 0) - time.monotonic()) > 0:
            await self._net.sleep(pause)
        await super()._connect(node, conn, *arguments, **settings)

    async def _log_in(self, conn: Any, authenticate: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        is_renewal = conn.connected
        try:
            await authenticate(*arguments)
        except SaslAuthenticationFailedError as refusal:
            if not is_renewal:  # The library would connect again without a pause.
                pause = limits.LOGIN_PAUSE_SECONDS * self.jitter_pct()
                self._next_login[conn.node_id] = time.monotonic() + pause
            raise limits.deferral(refusal, is_renewal) or refusal from None

    def _throttle(self, node: object, pause: Callable[[Any], None], response: Any) -> None:
        self.throttles.note(node, response)
        pause(response)

    async def _build_transport(self, *arguments: Any, **settings: Any) -> Any:
        if login := self.config["sasl_oauth_token_provider"]:
            login.token()  # The library backs off after a failure here, and not after one within the login.
        transport = await super()._build_transport(*arguments, **settings)
        transport._sock_recv = lambda: receive(transport._sock, getattr(transport._protocol, "parser", None))
        return transport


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


def throttling(client: KafkaConsumer | KafkaProducer) -> set[object]:
    """The ids of the brokers that make this client pause, for a quota."""
    manager: _Manager = (client._metadata if isinstance(client, KafkaProducer) else client)._manager
    return manager.throttles.brokers


def cluster_id(consumer: KafkaConsumer) -> str | None:
    identity: str | None = consumer._cluster.cluster_id
    return identity


def topic_ids(consumer: KafkaConsumer) -> dict[str, object]:
    """Kafka since 2.8 gives a topic a new id whenever it is created."""
    return dict(consumer._cluster._topic_ids)


def known_partitions(consumer: KafkaConsumer, topic: str) -> set[int]:
    """Unlike `partitions_for_topic`, this never waits for a broker."""
    return consumer._cluster.partitions_for_topic(topic) or set()


class Replicas(NamedTuple):
    """The brokers that hold a partition. The leader is -1 while there is none."""

    leader: int
    epoch: int
    assigned: Sequence[int]
    in_sync: Sequence[int]


def known_layout(consumer: KafkaConsumer) -> dict[TopicPartition, Replicas]:
    """The partitions of the consumer's topics, as it last heard of them."""
    topics, wanted = consumer._cluster._partitions, consumer._cluster._topics
    alive = {node.node_id for node in consumer._cluster.brokers()}
    return {
        TopicPartition(topic, number): _replicas(partition, alive)
        for topic, partitions in topics.items()
        if topic in wanted
        for number, partition in partitions.items()
    }


def _replicas(partition: Any, alive: set[int]) -> Replicas:
    """Redpanda calls every replica in sync, even one whose broker is down."""
    in_sync = [node for node in partition.isr_nodes if node in alive or partition.leader_id < 0]
    return Replicas(partition.leader_id, partition.leader_epoch, partition.replica_nodes, in_sync)


def await_leaders(consumer: KafkaConsumer) -> None:
    """Makes a search for offsets wait for a partition without a leader, which the library leaves out."""
    search, leader_of = consumer._fetcher._send_list_offsets_requests, consumer._cluster.leader_for_partition

    async def search_all(times: Mapping[TopicPartition, int]) -> tuple[Any, set[TopicPartition]]:
        leaderless = {partition for partition in times if leader_of(partition) in (None, -1)}
        found, again = await search(times)
        return found, again | leaderless

    consumer._fetcher._send_list_offsets_requests = search_all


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


def learn_leaders(consumer: KafkaConsumer) -> None:
    """Asks at once what a new consumer would ask after its back-off, and waits no longer than that."""
    asked = consumer._manager.call_soon(_refresh, consumer._cluster)
    with suppress(KafkaError):
        consumer._net.run(consumer._manager.wait_for, asked, consumer.config["retry_backoff_ms"])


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


class Probe:
    """Questions about a consumer's topics, asked on its network thread. Each may raise `KafkaError`."""

    def __init__(self, consumer: KafkaConsumer) -> None:
        self._consumer, self._manager, self._metadata = consumer, consumer._manager, consumer._cluster
        self._turn = 0

    def repeat(self, step: Callable[["Probe"], Awaitable[float]]) -> Future:
        """Runs `step` until the consumer is closed, and after each sleeps for the seconds that it returns."""

        async def run() -> None:
            while not self._manager.closed:
                await self._consumer._net.sleep(await step(self))

        return self._manager.call_soon(run)

    def known_layout(self) -> dict[TopicPartition, Replicas]:
        return known_layout(self._consumer)

    @property
    def is_throttled(self) -> bool:
        return bool(throttling(self._consumer))

    async def layout(self) -> dict[TopicPartition, Replicas]:
        """The library's own refresh can wait half a minute for a broker that has hung, so it is told too."""
        self._metadata.update_metadata(await self._ask_any(self._metadata.metadata_request()))
        return self.known_layout()

    async def all_topics(self) -> dict[str, int]:
        """The number of partitions of each topic in the cluster. The consumer's metadata is left alone."""
        request = self._metadata.metadata_request()
        request.topics = MetadataRequest.ALL_TOPICS
        return {topic.name: len(topic.partitions) for topic in (await self._ask_any(request)).topics}

    async def ends(
        self, layout: Mapping[TopicPartition, Replicas]
    ) -> tuple[dict[TopicPartition, int], dict[TopicPartition, int]]:
        """The log ends and then the high watermarks, of the partitions whose leaders give them."""
        led: dict[int, dict[str, list[Any]]] = {}
        latest = ListOffsetsRequest.ListOffsetsTopic.ListOffsetsPartition
        for (topic, number), replicas in layout.items():
            if replicas.leader >= 0:
                wanted = latest(partition_index=number, current_leader_epoch=-1, timestamp=OffsetSpec.LATEST)
                led.setdefault(replicas.leader, {}).setdefault(topic, []).append(wanted)
        sent = [
            (asker, self._manager.send(_list_offsets(asker, topics), node))
            for node, topics in led.items()
            for asker in (_DEBUGGER, _CONSUMER)
        ]
        found: dict[int, dict[TopicPartition, int]] = {_DEBUGGER: {}, _CONSUMER: {}}
        for asker, future in sent:
            answer = await self._manager.wait_for(future, STALL_SECONDS * 1000)
            found[asker] |= {
                TopicPartition(topic.name, partition.partition_index): partition.offset
                for topic in answer.topics
                for partition in topic.partitions
                if not partition.error_code
            }
        return found[_DEBUGGER], found[_CONSUMER]

    async def min_in_sync(self, topics: Collection[str]) -> dict[str, int]:
        """The `min.insync.replicas` of those topics whose settings this user may read."""
        resources = [(_TOPIC_RESOURCE, topic, ["min.insync.replicas"]) for topic in topics]
        try:
            answer = await self._ask_any(DescribeConfigsRequest(resources=resources))
        except IncompatibleBrokerVersion:
            return {}
        return {
            result.resource_name: int(setting.value)
            for result in answer.results
            for setting in result.configs
            if setting.name == "min.insync.replicas" and setting.value
        }

    async def _ask_any(self, request: Any) -> Any:
        """Keeps to one broker until it fails. Leaders come first, since they are connected already."""
        nodes = [node.node_id for node in self._metadata.brokers()]
        nodes.sort(key=lambda node: (not self._metadata.partitions_for_broker(node), node))
        try:
            future = self._manager.send(request, nodes[self._turn % len(nodes)])
            return await self._manager.wait_for(future, STALL_SECONDS * 1000)
        except KafkaError:
            self._turn += 1
            raise


def _list_offsets(asker: int, topics: Mapping[str, list[Any]]) -> ListOffsetsRequest:
    return ListOffsetsRequest(replica_id=asker, isolation_level=0, topics=list(topics.items()), min_version=1)
