"""The limits of managed services, on Apache Kafka with their settings or behind a proxy. None was run."""

import random
from contextlib import closing
from types import SimpleNamespace

import pytest
from kafka import TopicPartition
from kafka.protocol.admin import AlterClientQuotasRequest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.kafka.client import fetching, internals, limits
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.client.health import Health
from freqsketch.transforms.io.storage import topics
from freqsketch.transforms.model.errors import SourceError
from tests.support.kafka_proxy import Proxy

from ..reading import new_group, send

BUSY = "[0b9e6f52]: Too many connects"
EVENT_HUBS_BYTES = 1_046_528


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LOGIN_PAUSE_SECONDS", 0.02)

    def write(more="sasl.username=ann"):
        path = tmp_path / "client.properties"
        path.write_text(f"security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.password=x\n{more}")
        return str(path)

    return write


def test_every_client_outlasts_a_broker_that_defers_two_logins_in_three(broker, config, run_cli):
    send(broker, topic := broker.topic(), [1, 2, 3])
    with Proxy(broker, lambda number: (None, BUSY, "[0b9e6f52]: Internal error")[number % 3]) as proxy:
        source, sketches = (f"kafka://{proxy.bootstrap}/{name}" for name in (topic, f"{topic}-sketches"))
        common = ("--stat", "total", "--kafka-config", config())
        job = ("--key", "key", "--until-end", "--sketches", sketches, "--consumer-group", new_group())
        for ran in (run_cli("run", source, *job, *common), run_cli("query", sketches, *common)):
            assert (ran.status, [record["value"] for record in ran.records]) == (0, [3]), ran.err


def test_a_wrong_login_is_tried_once_and_a_busy_broker_is_not_blamed_on_it(broker, config, monkeypatch):
    monkeypatch.setattr(limits, "LOGIN_PATIENCE_SECONDS", 0.3)
    with Proxy(broker, lambda _: "Access denied") as proxy, pytest.raises(SourceError, match="password"):
        Cluster(proxy.bootstrap, config()).admin(5)
    assert proxy.logins == 1
    with (
        Proxy(broker, lambda _: BUSY) as proxy,
        pytest.raises(SourceError, match=r"connects\); try again later$"),
    ):
        Cluster(proxy.bootstrap, config()).admin()


@pytest.mark.parametrize(
    ("properties", "groups", "keys", "most"),
    [
        ("sasl.username=$ConnectionString", 1, 45_000, EVENT_HUBS_BYTES),
        ("sasl.username=ann\nmax.request.size=20000", 40, 100, 21_000),
    ],
    ids=["one large sketch on Event Hubs", "many small ones under a given limit"],
)
def test_no_request_is_over_the_limit(broker, config, run_cli, tmp_path, properties, groups, keys, most):
    rng, topic = random.Random(1), broker.topic(partitions=8, config={"max.message.bytes": 1 << 24})
    rows = [f"{group},{rng.randbytes(32).hex()}" for group in range(groups) for _ in range(keys)]
    (tmp_path / "events.csv").write_text("\n".join(["g,k", *rows]))
    with Proxy(broker, most=most) as proxy:
        job = ("--key=k", "--by=g", "--size=65536", "--sketches", f"kafka://{proxy.bootstrap}/{topic}")
        ran = run_cli("run", tmp_path / "events.csv", *job, "--kafka-config", config(properties))
    assert (ran.status, proxy.oversized) == (0, 0), ran.err
    assert ("max.request.size" in ran.err) == (groups == 1)
    stored = run_cli("query", broker.url(topic), "--stat=total").records
    assert [record["value"] for record in stored] == [keys] * groups


def test_event_hubs_is_known_by_its_address_and_a_wrong_limit_is_refused():
    assert limits.request_limit({}, "demo.servicebus.windows.net:9093", {}) < EVENT_HUBS_BYTES
    assert limits.request_limit({}, "127.0.0.1:9092", {}) is None
    with pytest.raises(ArgumentError, match="must be a number of bytes"):
        limits.request_limit({"max.request.size": "1MB"}, "127.0.0.1:9092", {})


def set_quota(broker, client_id, bytes_a_second, quota="consumer_byte_rate"):
    entry = ([("client-id", client_id)], [(quota, float(bytes_a_second), False)])
    with closing(broker.cluster.admin()) as admin:

        async def alter():
            return await admin._manager.send(AlterClientQuotasRequest(entries=[entry], validate_only=False))

        assert not admin._manager.run(alter).entries[0].error_code


@pytest.mark.parametrize("reader", ["records", "results"])
def test_a_quota_is_named_and_is_no_outage(broker, tmp_path, caplog, monkeypatch, reader):
    """The test broker allows three seconds' worth at once, and makes the client wait for the rest."""
    for module, name in ((fetching, "_QUIET_SECONDS"), (topics, "_PATIENCE_SECONDS")):
        monkeypatch.setattr(module, name, 1.0)
    monkeypatch.setattr(limits, "_NOTABLE_SECONDS", 1)
    topic = broker.topic()
    set_quota(broker, topic, 50_000)
    broker.produce(topic, [bytes(10_000)] * 25, settings={"batch.num.messages": 1})
    (path := tmp_path / "client.properties").write_text(f"client.id={topic}")
    cluster = Cluster(broker.bootstrap, str(path))
    if reader == "records":
        with closing(fetching.Fetcher(cluster)) as fetcher:
            assert sum(map(len, fetcher.read({TopicPartition(topic, 0): (0, 25)}))) == 25
            assert fetcher.health.troubled < 0
    else:
        with closing(topics.TopicTail(cluster, topic)) as tail:
            assert len(list(tail.catch_up())) == 25
    assert caplog.text.count(f"raise consumer_byte_rate for its user or for client.id {topic}") == 1
    assert "not answering" not in caplog.text


def test_a_producer_knows_when_it_is_throttled(broker):
    topic = broker.topic()
    set_quota(broker, topic, 10_000, "producer_byte_rate")
    with closing(broker.cluster.producer(client_id=topic)) as producer:
        assert not internals.throttling(producer)
        producer.send(topic, bytes(100_000)).get(30)
        assert internals.throttling(producer)


def test_a_replica_whose_broker_is_down_is_out_of_sync_whatever_the_cluster_says():
    health, alive = Health(), [1, 2, 3]
    partition = SimpleNamespace(leader_id=1, leader_epoch=0, replica_nodes=[1, 2, 3], isr_nodes=[1, 2, 3])
    metadata = SimpleNamespace(
        _topics={"t"},
        _partitions={"t": {0: partition}},
        brokers=lambda: [SimpleNamespace(node_id=node) for node in alive],
    )
    health._compare(internals.known_layout(SimpleNamespace(_cluster=metadata)))
    assert health.troubled < 0
    alive.pop()
    health._compare(internals.known_layout(SimpleNamespace(_cluster=metadata)))
    assert health.cause == "broker 3 has dropped out of sync"
