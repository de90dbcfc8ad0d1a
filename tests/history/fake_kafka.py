"""A cluster in memory, behind the few calls that we make of kafka-python's clients."""

import itertools
import time
import uuid
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

from kafka import OffsetAndMetadata, TopicPartition, errors
from kafka.record.default_records import DefaultRecordBatchBuilder

from freqsketch.transforms.io.kafka import commits, late_records, reader, watermark
from freqsketch.transforms.io.kafka.client import fetching, internals, pool
from freqsketch.transforms.io.kafka.client.connection import Cluster
from freqsketch.transforms.io.kafka.client.record_batches import RecordBatches
from freqsketch.transforms.io.kafka.client.whole_fetches import Fetch

ADDRESS = "127.0.0.1:1"
"""Nothing connects to it."""


class Record(NamedTuple):
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    batch: bytes = b""
    """A batch of this record alone, if it is to be fetched whole."""


@dataclass
class Log:
    records: list[Record] = field(default_factory=list)
    first: int = 0


class Clock:
    """A stand-in for the module `time`, which moves only as clients wait."""

    def __init__(self):
        self._seconds, self._began = 1000.0, time.time()

    def monotonic(self):
        return self._seconds

    def time(self):
        return self._began + self._seconds

    def time_ns(self):
        return int(self.time() * 1e9)

    def sleep(self, seconds):
        self._seconds += seconds


class FakeKafka:
    """Topics and groups.

    Args:
        on_effect: called before each commit, and each message that a client sends.
    """

    def __init__(self, on_effect):
        self.on_effect, self.clock = on_effect, Clock()
        self.clear()

    def clear(self):
        self.logs, self.ids, self.groups = {}, {}, defaultdict(dict)
        self._fetch_sizes = itertools.cycle([3, 100, 1, 100, 6])

    def create(self, topic, partitions=1):
        """It replaces any topic of that name, whose committed offsets go too."""
        self.logs[topic], self.ids[topic] = [Log() for _ in range(partitions)], uuid.uuid4()
        for offsets in self.groups.values():
            for partition in [one for one in offsets if one.topic == topic]:
                del offsets[partition]

    def add_partition(self, topic):
        self.logs[topic].append(Log())

    def log(self, partition):
        logs = self.logs[partition.topic]
        return logs[partition.partition] if partition.partition < len(logs) else Log()

    def produce(self, partition, value):
        records, stamp = self.log(partition).records, time.time_ns() // 10**6
        builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1 << 20)
        builder.append(0, stamp, None, value, [])
        batch = len(records).to_bytes(8) + bytes(builder.build()[8:])
        records.append(Record(partition.partition, len(records), stamp, None, value, batch))

    def set_offsets(self, group, offsets):
        self.groups[group] |= {key: OffsetAndMetadata(offset, "", -1) for key, offset in offsets.items()}

    def fetch(self, partition, offset):
        """Fetches are of several sizes, so that a backlog takes several polls."""
        records = self.log(partition).records
        data = b"".join(record.batch for record in records[offset : offset + next(self._fetch_sizes)])
        batches = RecordBatches(partition, data, offset)
        return Fetch(batches, len(records), len(records), self.clock.monotonic())

    @contextmanager
    def installed(self):
        """Stands in for every cluster. No thread watches or waits meanwhile, so a seed always plays alike."""
        stand_ins = {
            Cluster: {
                "consumer": lambda _, patience=0, **settings: _Consumer(self, settings.get("group_id")),
                "producer": lambda *_, **__: _Producer(self),
                "admin": lambda *_, **__: _Admin(self),
            },
            internals: {
                "cluster_id": lambda _: "cluster",
                "committed": lambda consumer, partitions, _: consumer.commits(partitions),
                "topic_ids": lambda consumer: consumer.topic_ids(),
                "known_partitions": lambda _, topic: set(range(len(self.logs[topic]))),
                "refresh_metadata": lambda consumer, topics, _: consumer.watch(topics or self.logs),
                "watch_topics": _Consumer.watch,
                "unauthorized_topics": lambda _: set(),
            },
            fetching: {"WholeFetches": _Consumer.fetch_whole},
            fetching.Fetcher: {"watch_health": lambda _: None},
            commits: {"time": self.clock, "threading": _without_threads(commits.threading)},
            pool: {"_take": lambda _: None, "_spare": {}, "threading": _without_threads(pool.threading)},
        } | {module: {"time": self.clock} for module in (late_records, reader, watermark)}
        with ExitStack() as stack:
            for owner, members in stand_ins.items():
                stack.enter_context(patch.multiple(owner, **members))
            yield self


def _without_threads(threading):
    def idle(*_, **__):
        return SimpleNamespace(start=lambda: None, cancel=lambda: None, join=lambda *_: None)

    return SimpleNamespace(**vars(threading) | {"Thread": idle, "Timer": idle})


class _Client:
    def __init__(self, kafka):
        self._kafka = kafka

    def close(self, *_, **__):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


class _Consumer(_Client):
    def __init__(self, kafka, group):
        super().__init__(kafka)
        self._group, self._positions, self._paused, self._topics = group, {}, set(), set()
        self._seam = None

    def fetch_whole(self):
        self._seam = SimpleNamespace(
            troubled=-float("inf"), has_answer=False, is_asking=False, passed_over=set()
        )
        self._seam.send, self._seam.rewind = (
            lambda: None,
            lambda partition, offset, _: self.seek(partition, offset),
        )
        return self._seam

    def watch(self, topics):
        self._topics.update(topics)
        return set(self._kafka.logs)

    def topic_ids(self):
        topics = self._topics | {partition.topic for partition in self._positions}
        return {topic: self._kafka.ids[topic] for topic in topics}

    def partitions_for_topic(self, topic):
        return set(range(len(self._kafka.logs[topic])))

    def assignment(self):
        return set(self._positions)

    def assign(self, partitions):
        self._positions = {key: self._positions.get(key, self._kafka.log(key).first) for key in partitions}

    def seek(self, partition, offset):
        self._positions[partition] = offset

    def position(self, partition, _=None):
        return self._positions[partition]

    def pause(self, *partitions):
        self._paused.update(partitions)

    def resume(self, *partitions):
        self._paused.difference_update(partitions)

    def beginning_offsets(self, partitions, _=None):
        return {key: self._kafka.log(key).first for key in partitions}

    def end_offsets(self, partitions, _=None):
        return {key: len(self._kafka.log(key).records) for key in partitions}

    def offsets_for_times(self, times, _=None):
        logs = {key: self._kafka.log(key) for key in times}
        return {
            key: next((one for one in log.records[log.first :] if one.timestamp >= times[key]), None)
            for key, log in logs.items()
        }

    def commits(self, partitions):
        return {key: one for key, one in self._kafka.groups[self._group].items() if key in partitions}

    def commit(self, offsets, _=None):
        self._kafka.on_effect()
        self._kafka.groups[self._group] |= offsets

    def poll(self, timeout_ms):
        kafka, answers = self._kafka, {}
        asked = {key: at for key, at in self._positions.items() if key not in self._paused}
        if lost := {
            key: at
            for key, at in asked.items()
            if not kafka.log(key).first <= at <= len(kafka.log(key).records)
        }:
            raise errors.OffsetOutOfRangeError(lost)
        if self._seam:
            asked = {key: at for key, at in asked.items() if key in self._seam.demand.partitions}
        kafka.clock.sleep(0.4)
        for key, at in asked.items():
            if self._seam:
                answers[key] = [fetch := kafka.fetch(key, at)]
                self._positions[key] = fetch.batches.stop
            else:
                answers[key] = kafka.log(key).records[at:]
                self._positions[key] += len(answers[key])
        return answers


class _Producer(_Client):
    def send(self, topic, value, key):
        self._kafka.on_effect()
        records = self._kafka.log(TopicPartition(topic, 0)).records
        records.append(Record(0, len(records), time.time_ns() // 10**6, key, value))
        return SimpleNamespace(get=lambda _: None, is_done=True)


class _Admin(_Client):
    def list_topics(self):
        return list(self._kafka.logs)

    def describe_configs(self, *_, **__):
        return {}
