"""Three brokers, of which some stop or hang. What holds up producers is not silence."""

import contextlib
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.kafka import watermark
from freqsketch.transforms.io.kafka.client import fetching, health, internals
from freqsketch.transforms.io.sinks import topic as topic_sink
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.io.storage import topics
from freqsketch.transforms.model.errors import SourceError
from freqsketch.transforms.model.windows import Windows
from freqsketch.transforms.store.following.merge import follow_topics
from freqsketch.transforms.store.following.rolling import Pace
from freqsketch.transforms.store.merge_settings import Merge
from freqsketch.transforms.store.rollup import read_sketches
from freqsketch.transforms.store.selection import Rollup
from tests.support.broker import LocalCluster, require_java
from tests.support.stored import part, write

from .reading import EPOCH, SECOND, live

SESSION_SECONDS = 6
"""How long a hung broker stays in sync. As with the defaults, that is longer than the lateness."""
SETTINGS = {"windows": Windows(SECOND), "lateness": 2 * SECOND}


@pytest.fixture(scope="module")
def running_brokers(tmp_path_factory):
    require_java()
    settings = {"broker.session.timeout.ms": SESSION_SECONDS * 1000}
    with LocalCluster(tmp_path_factory.mktemp("cluster"), settings) as cluster:
        yield cluster


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr(watermark, "QUIET_AFTER_OUTAGE", 3)
    monkeypatch.setattr(watermark, "STANDING_SECONDS", 3)


@pytest.fixture
def three_brokers(running_brokers, short_waits):
    running_brokers.mend()
    return running_brokers


class Feed:
    """A producer of events stamped with the present, within a `with` block."""

    def __init__(self, cluster, topic, partitions):
        self.counts, self._stop = Counter(), threading.Event()
        self._producer = cluster.producer({"retry.backoff.max.ms": 100})
        self._thread = threading.Thread(target=self._run, args=(topic, partitions))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def _run(self, topic, partitions):
        while not self._stop.wait(0.05):
            now = int(time.time() * 1000)
            for partition in partitions:
                self._producer.produce(topic, '{"key": "a"}', partition=partition, timestamp=now)
                self.counts[now // 1000 - EPOCH] += 1


def present():
    return time.time() - EPOCH


def during(reading, action):
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(action)
        reading.until(done.done, 180)
        return done.result()


def assert_whole(reading, feed):
    """Once the feed has stopped, every window closes with all that was sent."""
    reading.until_past(max(feed.counts) + 1)
    assert reading.rejects == [] and reading.counts == feed.counts


def test_a_hung_follower_holds_back_the_high_watermark(three_brokers, caplog):
    topic = three_brokers.topic(placement=[[1, 2, 3], [2, 1, 3]])
    with live(three_brokers, topic, **SETTINGS) as reading:
        with Feed(three_brokers, topic, [0]) as feed:
            reading.until_read(20)
            three_brokers.brokers[3].freeze()
            reading.linger(SESSION_SECONDS - 0.5)
            three_brokers.brokers[3].thaw()
            reading.linger(0.5)
        assert_whole(reading, feed)
    assert re.search(f"windows are not closing: .*topic {topic}, partition 0 has records that", caplog.text)


def test_producers_wait_for_a_hung_leader_after_it_is_replaced(three_brokers):
    topic = three_brokers.topic(placement=[[3, 1, 2], [1, 2, 3]])
    with live(three_brokers, topic, **SETTINGS) as reading:
        with Feed(three_brokers, topic, [0]) as feed:
            reading.until_read(20)
            three_brokers.brokers[3].freeze()
            consumer = reading.reader._fetcher.consumer  # an admin client might ask the hung broker
            reading.until(lambda: all(each.leader != 3 for each in internals.known_layout(consumer).values()))
            reading.linger(7)
            three_brokers.brokers[3].thaw()
            reading.linger(0.5)
        assert_whole(reading, feed)


def test_a_client_gets_past_an_address_that_has_hung(three_brokers, monkeypatch):
    monkeypatch.setattr(internals, "_GREETING_MS", 500)
    monkeypatch.setattr(
        "kafka.net.manager.random.choice", lambda nodes: max(nodes, key=lambda node: node.port)
    )
    three_brokers.brokers[3].freeze()
    with three_brokers.cluster.consumer() as consumer:
        assert internals.cluster_id(consumer)


def test_with_too_few_replicas_in_sync_reads_work_and_writes_wait(three_brokers, monkeypatch, caplog):
    monkeypatch.setattr(health, "PRODUCER_TIMEOUT_SECONDS", 0)
    monkeypatch.setattr(topic_sink, "_SLOW_SECONDS", 1)
    topic, results = (three_brokers.topic(placement=[[1, 2, 3]] * 2) for _ in range(2))
    with live(three_brokers, topic, **SETTINGS) as reading, ThreadPoolExecutor() as pool:
        with Feed(three_brokers, topic, [0]) as feed:
            reading.until_read(20)
            during(
                reading, lambda: list(pool.map(lambda n: three_brokers.brokers[n].control("stop"), (2, 3)))
            )
            written = pool.submit(write, three_brokers.url(results), [part(0, "a")])
            try:
                reading.linger(4).renew()
                reading.linger(3)
            finally:
                during(reading, lambda: three_brokers.brokers[2].control("restart"))
        # Broker 3 stays away, and windows close all the same.
        assert_whole(reading, feed)
        written.result()
    shortage = f"topic {topic}, partition 0 has 1 of 3 replicas in sync, and min.insync.replicas is 2"
    assert caplog.text.count(f"{shortage}; windows wait while producers cannot write") == 1
    assert f"{results} has not taken sketches for 1 s" in caplog.text


def test_where_the_minimum_cannot_be_read_writes_show_that_it_is_met(
    running_brokers, short_waits, monkeypatch
):
    async def refused(*_):
        return {}

    monkeypatch.setattr(internals.Probe, "min_in_sync", refused)
    monkeypatch.setattr(health, "PRODUCER_TIMEOUT_SECONDS", 1)
    monkeypatch.setattr(health, "_METADATA_LAG_SECONDS", 0.5)
    topic = running_brokers.topic(placement=[[1, 3]] * 2, config={"min.insync.replicas": 1})
    running_brokers.brokers[3].control("stop")
    with live(running_brokers, topic, **SETTINGS) as reading:
        with Feed(running_brokers, topic, [0]) as feed:
            reading.until_past(present())
        assert_whole(reading, feed)


def test_a_partition_without_a_leader_is_named(three_brokers, monkeypatch, caplog, run_cli, tmp_path):
    monkeypatch.setattr(fetching, "_QUIET_SECONDS", 2)
    monkeypatch.setattr(fetching, "OUTAGE_SECONDS", 6)
    topic, stored = (
        three_brokers.topic(placement=[[1], [3]], config={"min.insync.replicas": 1}) for _ in "ab"
    )
    write(three_brokers.url(stored), [part(minute, "ab") for minute in range(8)])

    def named(name):
        return f"topic {name}, partition 1 has no leader until broker 3 is back"

    with live(three_brokers, topic, **SETTINGS) as reading, Feed(three_brokers, topic, [0]):
        reading.until_read(5)
        three_brokers.brokers[3].control("stop")
        with pytest.raises(SourceError, match=f"{named(topic)}; gave up after"):
            reading.linger(60)
    assert f"{named(topic)}; still trying" in caplog.text

    monkeypatch.setattr(fetching, "TIMEOUT_MS", 1500)
    monkeypatch.setattr(topics, "_PATIENCE_SECONDS", 1.5)
    out, stop = tmp_path / "merged.avro", threading.Event()
    merge = Merge((three_brokers.url(stored),), Destination.parse(str(out)), Rollup(3600 * SECOND))

    def merged():
        with contextlib.suppress(ArgumentError):  # nothing is there yet
            return [record.sketch.events for record in read_sketches(out)]
        return []

    with ThreadPoolExecutor(1) as pool:
        following = pool.submit(follow_topics, merge, Pace(0, 3600 * SECOND), None, stop)
        try:
            wait_until(lambda: following.done() or f"{named(stored)}; waiting for it" in caplog.text)
            for name, command in ((topic, ["run", "--key", "key"]), (stored, ["query"])):
                outcome = run_cli(*command, three_brokers.url(name))
                assert outcome.status == 1 and named(name) in outcome.err
            assert merged() == []
            three_brokers.mend()
            wait_until(lambda: following.done() or merged())
        finally:
            stop.set()
        following.result()
    assert merged() == [16]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)
