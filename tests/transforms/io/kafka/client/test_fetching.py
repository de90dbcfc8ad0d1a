"""What the log can hold, read from Apache Kafka and compared with kafka-python's own `poll`."""

import random
import time
from contextlib import closing

import pytest
from confluent_kafka import Producer
from kafka import OffsetAndMetadata, TopicPartition

from freqsketch.transforms.io.kafka import watermark
from freqsketch.transforms.io.kafka.client.fetching import Fetcher
from freqsketch.transforms.model.errors import SourceError
from freqsketch.transforms.model.events import Reject, Tally
from tests.support.broker import Broker

from ..reading import at, live, new_group, send, to_end
from .fuzzing import rows_of


def assert_same_as_poll(broker, topic, count):
    with closing(Fetcher(broker.cluster)) as fetcher:
        extents = fetcher.extents(broker.cluster.partitions(fetcher.consumer, [topic]))
        ours = [(piece.partition, *row) for piece in fetcher.read(extents) for row in rows_of(piece)]
    theirs = [
        (each.partition, each.offset, each.timestamp, each.key, each.value) for each in broker.records(topic)
    ]
    assert sorted(ours) == sorted(theirs) and len(ours) == count


def commit_offset(broker, topic, offset):
    """A group whose offset was set by another tool."""
    group = new_group()
    with broker.cluster.consumer(group_id=group) as consumer:
        consumer.commit({TopicPartition(topic, 0): OffsetAndMetadata(offset, "by hand", -1)})
    return group


def transact(producer, topic, keys, *, commit, second=0):
    producer.begin_transaction()
    for key in keys:
        producer.produce(topic, f'{{"key": "{key}"}}', key, timestamp=at(second) // 1000)
    producer.flush(30)
    if commit is not None:
        (producer.commit_transaction if commit else producer.abort_transaction)(30)


@pytest.fixture(scope="module")
def transactional(broker):
    producer = broker.producer({"transactional.id": new_group()})
    producer.init_transactions(60)
    return producer


@pytest.mark.parametrize(
    "config",
    [
        {},
        {"message.timestamp.type": "LogAppendTime"},
        {"compression.type": "snappy"},
        {"compression.type": "lz4"},
    ],
    ids=str,
)
def test_every_codec_and_batch_size_as_clients_and_the_broker_write_them(broker, config):
    rng, topic = random.Random(0), broker.topic(partitions=2, config=config)
    for codec in ("none", "gzip", "snappy", "lz4", "zstd"):
        values = [rng.choice([None, b"", b"request %d " % row * 30]) for row in range(600)]
        keys = [rng.choice([None, b"", b"key"]) for _ in values]
        times = [at(rng.randrange(1000)) // 1000 for _ in values]
        for rows, size in ((slice(20), 2), (slice(20, None), 1000)):
            settings = {"compression.type": codec, "batch.num.messages": size}
            broker.produce(topic, values[rows], keys=keys[rows], times=times[rows], settings=settings)
    assert_same_as_poll(broker, topic, 3000)


def test_a_batch_larger_than_a_fetch(broker):
    topic = broker.topic(config={"max.message.bytes": 20 << 20})
    broker.produce(topic, [b"a", bytes(12 << 20), b"b"], settings={"message.max.bytes": 20 << 20})
    assert_same_as_poll(broker, topic, 3)


def test_only_committed_records_count_and_the_run_ends_on_a_marker(broker, transactional):
    topic = broker.topic()
    for keys, commit in (("abcde", True), ("xyz", False), ("fg", True)):
        transact(transactional, topic, keys, commit=commit)
    with live(broker, topic) as reading:  # markers are written a moment after the commit returns
        reading.until_read(7)
    assert to_end(broker, topic).keys == list("abcdefg")
    assert_same_as_poll(broker, topic, 7)


def test_an_open_transaction_is_not_idleness(broker, transactional, monkeypatch, caplog):
    monkeypatch.setattr(watermark, "STANDING_SECONDS", 1)
    topic = broker.topic()
    send(broker, topic, [59.9])
    transact(transactional, topic, "a", commit=None, second=59.95)
    with live(broker, topic, lateness=0) as reading:
        assert reading.until_read(1).linger(2.5).reader.watermark == at(59.9)
        transactional.commit_transaction(30)
        assert reading.until_past(60).counts == {0: 2}
    assert caplog.text.count(f"topic {topic}, partition 0, where a transaction is open from offset 1") == 1


def test_a_group_reset_to_latest_during_an_open_transaction_starts_there(broker, transactional):
    topic = broker.topic()
    send(broker, topic, [0])
    transact(transactional, topic, "ab", commit=None)
    group = commit_offset(broker, topic, 3)
    assert to_end(broker, topic, consumer_group=group).commit().keys == []
    with live(broker, topic, consumer_group=group) as reading:
        send(broker, topic, [1])
        reading.linger(0.3)
        transactional.commit_transaction(30)
        assert reading.until_read(1).linger(0.3).keys == ["1"]


def test_a_compacted_log_resumed_in_a_gap(broker, transactional):
    config = {"cleanup.policy": "compact", "segment.ms": 1000, "min.cleanable.dirty.ratio": 0}
    topic, keys = broker.topic(config=config), ["a", "b"] + ["c"] * 6 + ["d"] * 13
    broker.produce(topic, [{"key": key} for key in keys], keys=keys, times=[at(0) // 1000] * 21)
    transact(transactional, topic, "z", commit=False, second=10)  # only a closed segment is compacted
    deadline = time.monotonic() + 60
    while [record.offset for record in broker.records(topic)] != [0, 1, 7, 20]:
        assert time.monotonic() < deadline
        time.sleep(0.2)
    assert to_end(broker, topic, consumer_group=commit_offset(broker, topic, 2)).keys == ["c", "d"]


@pytest.mark.parametrize("when", ["before the run", "during the run"])
def test_records_deleted_by_retention_are_reported_as_lost(broker, caplog, when):
    def expire():
        with broker.cluster.admin() as admin:
            admin.delete_records({TopicPartition(topic, 0): 50})

    topic = broker.topic()
    send(broker, topic, range(60))
    group = commit_offset(broker, topic, 10)
    if when == "before the run":
        expire()
    with live(broker, topic, consumer_group=group, until_end=True) as reading:
        if when == "during the run":
            expire()
        reading.until(lambda: reading.reader.finished)
    assert reading.keys == [str(second) for second in range(50, 60)]
    assert caplog.text.count(f"topic {topic}, partition 0, offset 10: 40 records were lost") == 1


def test_an_offset_past_the_end_is_refused(broker):
    topic = broker.topic()
    send(broker, topic, range(3))
    with pytest.raises(SourceError, match="up to offset 9, but it ends at 3"):
        to_end(broker, topic, consumer_group=commit_offset(broker, topic, 9))


def test_a_topic_made_anew_under_a_running_job_stops_it(broker):
    topic = broker.topic()
    send(broker, topic, range(30))
    with live(broker, topic) as reading:
        reading.until_read(30).linger(0.3)
        broker.admin.delete_topics([topic])[topic].result(30)
        send(broker, broker.topic(topic), range(40))
        with pytest.raises(SourceError, match="made anew"):
            reading.linger(10)


def test_tombstones_are_rejected_and_do_not_look_like_wrong_settings(broker):
    topic = broker.topic()
    broker.produce(topic, [None] * 200 + [{"key": "a"}], keys=["a"] * 201, times=[at(0) // 1000] * 201)
    reading = to_end(broker, topic)
    assert reading.reader.tally == Tally(sketched=1, rejected=200)
    assert "tombstone" in reading.of(Reject)[0].reason


def test_librdkafkas_mock_cluster():
    host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (address,) = host.list_topics("requests", timeout=10).brokers.values()
    mock, group = Broker(f"{address.host}:{address.port}"), new_group()
    send(mock, "requests", [0, 1, 70, 71], partition=[0, 1, 0, 1])
    with live(mock, "requests", consumer_group=group) as reading:
        assert reading.until_past(60).commit().counts == {0: 2, 60: 2}
    assert to_end(mock, "requests", consumer_group=group).counts == {60: 2}
