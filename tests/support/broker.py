"""Apache Kafka for tests and benchmarks, started through infra/kafka."""

import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "infra" / "kafka"


# Below the range from which connections take their own ports, so that a broker gets its port back on restart.
_PORTS = itertools.count(15_000 + os.getpid() % 150 * 100)


def free_ports(count):
    found = []
    while len(found) < count:
        with suppress(OSError), socket.create_server(("127.0.0.1", next(_PORTS))) as bound:
            found.append(bound.getsockname()[1])
    return found


class Broker:
    """A client for setting up topics. It writes through librdkafka, which shares no code with the reader."""

    replicas = 1

    def __init__(self, bootstrap):
        self.bootstrap = bootstrap
        self._producers = {}

    @cached_property
    def admin(self):
        from confluent_kafka.admin import AdminClient

        return AdminClient(
            {"bootstrap.servers": self.bootstrap, "log_level": 0, "reconnect.backoff.max.ms": 200}
        )

    @property
    def cluster(self):
        from freqsketch.transforms.io.kafka.client.connection import Cluster

        return Cluster(self.bootstrap)

    def forget_clients(self):
        """librdkafka's clients may not come back to a broker that has shut down."""
        self._producers = {}
        self.__dict__.pop("admin", None)

    def url(self, *topics):
        return f"kafka://{self.bootstrap}/{','.join(topics)}"

    def topic(self, name=None, partitions=1, config=None, placement=None):
        """Creates a topic and returns its name. Old timestamps do not expire, and future ones are let in.

        `placement` lists the brokers of each partition, its leader first.
        """
        from confluent_kafka.admin import NewTopic

        name = name or f"topic-{uuid.uuid4().hex[:12]}"
        config = {"retention.ms": -1, "message.timestamp.after.max.ms": 2**63 - 1} | (config or {})
        config = {key: str(value) for key, value in config.items()}
        partitions = len(placement) if placement else partitions
        copies = {"replica_assignment": placement} if placement else {"replication_factor": self.replicas}
        topic = NewTopic(name, partitions, config=config, **copies)
        self.admin.create_topics([topic])[name].result(60)
        self.ends(name, partitions)
        return name

    def ends(self, topic, partitions=1):
        """Each partition's end offset. It waits until they all have a leader."""
        from kafka import TopicPartition

        with self.cluster.consumer(30, retry_backoff_ms=10, isolation_level="read_uncommitted") as consumer:
            wanted = [TopicPartition(topic, number) for number in range(partitions)]
            ends = consumer.end_offsets(wanted, 240_000)  # thousands take long to create
        return [ends[partition] for partition in wanted]

    def producer(self, settings=None):
        from confluent_kafka import Producer

        defaults = {
            "bootstrap.servers": self.bootstrap,
            "enable.idempotence": True,
            "log_level": 0,
            "reconnect.backoff.max.ms": 200,
            "retry.backoff.ms": 10,
        }
        return Producer(defaults | (settings or {}))

    def produce(self, topic, values, *, keys=None, times=None, partition=None, settings=None):
        """Writes `values` (bytes, text, None, or anything else as JSON) and waits until they are stored.

        `times` are milliseconds. `partition` is one number, or one a value. `settings` are librdkafka's.
        """
        name = json.dumps(settings)
        producers = self._producers
        producer = producers[name] = producers[name] if name in producers else self.producer(settings)
        failures = []
        for row, value in enumerate(values):
            if not isinstance(value, bytes | str | None):
                value = json.dumps(value)
            number = partition if isinstance(partition, int | None) else partition[row]
            producer.produce(
                topic,
                value,
                None if keys is None else keys[row],
                -1 if number is None else int(number),
                on_delivery=lambda error, _: error and failures.append(error),
                timestamp=0 if times is None else int(times[row]),
            )
            if row % 50_000 == 49_999:
                producer.flush(60)
        assert producer.flush(60) == 0 and not failures, failures[:1]

    def messages(self, topic):
        """The key and value of every message in the topic."""
        return [(message.key, message.value) for message in self.records(topic)]

    def records(self, topic):
        """Every committed message, as kafka-python's own `poll` gives it."""
        cluster, records = self.cluster, []
        with cluster.consumer(fetch_max_wait_ms=20, max_poll_records=100_000) as consumer:
            partitions = cluster.partitions(consumer, [topic])
            consumer.assign(partitions)
            for partition, first in consumer.beginning_offsets(partitions).items():
                consumer.seek(partition, first)
            ends = consumer.end_offsets(partitions)
            while any(consumer.position(partition) < end for partition, end in ends.items()):
                records += [record for answer in consumer.poll(50).values() for record in answer]
        return records


class LocalBroker(Broker):
    """A broker of our own, running within a `with` block. `listeners` are further ones, as NAME://host:port."""

    def __init__(self, folder, settings=None, listeners=(), heap="512m"):
        self.folder, self.cluster_id, self.heap = Path(folder), uuid.uuid4().hex[:22], heap
        self.clients = [self]
        """Those whose connections end with this broker."""
        self.port, self.controller_port = free_ports(2)
        super().__init__(f"127.0.0.1:{self.port}")
        own = [f"PLAINTEXT://{self.bootstrap}", f"CONTROLLER://127.0.0.1:{self.controller_port}"]
        self.settings = {"listeners": ",".join([*own, *listeners]), "log.cleaner.backoff.ms": 200}
        # Commits have as little room as on Event Hubs, and a quota's pause is short.
        self.settings |= {"offset.metadata.max.bytes": 1024, "quota.window.num": 4} | (settings or {})

    def __enter__(self):
        settings = [word for name, value in self.settings.items() for word in ("--set", f"{name}={value}")]
        settings += ["--cluster-id", self.cluster_id]
        self.control("start", "--port", self.port, "--controller-port", self.controller_port, *settings)
        return self

    def __exit__(self, *_):
        self.control("kill")

    def second(self, folder, node=2, settings=None):
        """A further broker for this cluster, which is no controller."""
        other = LocalBroker(folder, settings, heap=self.heap)
        other.cluster_id = self.cluster_id
        other.settings |= {
            "process.roles": "broker",
            "node.id": node,
            "listeners": f"PLAINTEXT://{other.bootstrap}",
            "controller.quorum.voters": f"1@127.0.0.1:{self.controller_port}",
        }
        return other

    def restart(self):
        self.control("restart")

    def control(self, action, *arguments):
        """Runs an action of the script: stop, kill or restart."""
        for client in self.clients:
            client.forget_clients()
        if action in ("stop", "restart"):
            self.thaw()
        done = self._script(action, *arguments)
        if done.returncode:
            raise RuntimeError(done.stderr)

    def freeze(self):
        """Halts the process as a long pause would: its connections stay open, and nothing answers."""
        assert self._signal(signal.SIGSTOP), "the broker is not running"

    def thaw(self):
        """Returns whether the broker is running."""
        return self._signal(signal.SIGCONT)

    def _signal(self, number):
        running = self._script("status").returncode == 0
        if running:
            os.kill(int((self.folder / "pid").read_text()), number)
        return running

    def _script(self, action, *arguments):
        command = [SCRIPT, action, "--dir", self.folder, "--heap", self.heap, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, check=False)


class LocalCluster(Broker):
    """Three brokers of our own, running within a `with` block. A write needs two of a topic's three replicas.

    `brokers` has them by id, from 1 to 3. The first is the only controller, so the others may both be down.
    """

    replicas = 3

    def __init__(self, folder, settings=None):
        settings = {
            "default.replication.factor": 3,
            "min.insync.replicas": 2,
            "offsets.topic.replication.factor": 3,
            "transaction.state.log.replication.factor": 3,
            "transaction.state.log.min.isr": 2,
        } | (settings or {})
        first = LocalBroker(Path(folder, "1"), settings, heap="300m")
        self.brokers = {1: first} | {n: first.second(Path(folder, str(n)), n, settings) for n in (2, 3)}
        super().__init__(",".join(broker.bootstrap for broker in self.brokers.values()))
        for broker in self.brokers.values():
            broker.clients.append(self)

    def __enter__(self):
        with ExitStack() as running:
            for broker in self.brokers.values():
                running.push(broker)
            with ThreadPoolExecutor() as pool:
                list(pool.map(LocalBroker.__enter__, self.brokers.values()))
            self._running = running.pop_all()
        return self

    def __exit__(self, *_):
        self._running.close()

    def mend(self):
        """Thaws the brokers that are frozen, and restarts those that are down."""
        down = [broker for broker in self.brokers.values() if not broker.thaw()]
        with ThreadPoolExecutor() as pool:
            list(pool.map(LocalBroker.restart, down))
        deadline = time.monotonic() + 120
        while len(self.brokers[1].admin.list_topics(timeout=30).brokers) < len(self.brokers):
            assert time.monotonic() < deadline, "a broker has not joined the cluster again"
            time.sleep(0.2)

    def await_in_sync(self, topic, seconds=120):
        """Waits until all brokers can be reached, and each partition has all its replicas in sync."""
        deadline = time.monotonic() + seconds
        while not all(_in_sync(broker, topic) for broker in self.brokers.values()):
            assert time.monotonic() < deadline, f"the replicas of {topic} are not in sync after {seconds} s"
            time.sleep(0.2)


def _in_sync(broker, topic):
    from confluent_kafka import KafkaException

    try:
        partitions = broker.admin.list_topics(topic, 2).topics[topic].partitions.values()
    except KafkaException:
        return False
    return bool(partitions) and all(
        partition.leader >= 0 and set(partition.isrs) == set(partition.replicas) for partition in partitions
    )


def require_java():
    missing = "Java" if not shutil.which("java") else None
    if not missing and not shutil.which("mvn"):
        fetched = subprocess.run([SCRIPT, "fetch"], capture_output=True, check=False).returncode == 0
        missing = None if fetched else "Maven"
    if missing:
        give_up = pytest.fail if os.environ.get("CI", "").lower() == "true" else pytest.skip
        give_up(f"this test runs Apache Kafka, which needs {missing}")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """One broker for all tests, or the one running at FREQSKETCH_TEST_BROKER. Tests make their own topics."""
    if bootstrap := os.environ.get("FREQSKETCH_TEST_BROKER"):
        yield Broker(bootstrap)
        return
    require_java()
    with LocalBroker(tmp_path_factory.mktemp("kafka")) as running:
        yield running
