"""Drives a reader as a runner would, and checks its promises on the way."""

import time
import uuid
from collections import Counter

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka.commits import Cutoff, PendingCommit, commit
from freqsketch.transforms.io.kafka.reader import TopicReader
from freqsketch.transforms.io.kafka.source import KafkaInput
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.events import Reject
from freqsketch.transforms.model.pools import split
from freqsketch.transforms.model.rejects import Rejects
from freqsketch.transforms.model.windows import Windows

SECOND = 1_000_000
EPOCH = 1_700_000_040
"""The start of a minute. Tests give times as seconds after it."""


def at(seconds):
    return round((EPOCH + seconds) * SECOND)


def send(broker, topic, seconds, partition=0, **settings):
    """One event for each time, whose key is that time."""
    times = [at(second) // 1000 for second in seconds]
    broker.produce(
        topic, [{"key": str(second)} for second in seconds], times=times, partition=partition, **settings
    )


def new_group():
    return f"group-{uuid.uuid4().hex[:12]}"


def input_of(broker, *topics, **settings):
    defaults = {"fields": Fields(("key",)), "windows": Windows(60 * SECOND)}
    return KafkaInput(broker.cluster, topics, **defaults | settings)


class Reading:
    def __init__(self, plan, share=None):
        self.plan, self.share, self.reader = plan, share, TopicReader(plan, share, threads=2)
        self.items, self.most_open = [], 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.reader.close()

    def poll(self):
        before, items = self.reader.watermark, list(split(self.reader.poll(0.05)))
        self.items += [one for item in items for one in (item if isinstance(item, Rejects) else [item])]
        if before is not None:
            assert self.reader.watermark >= before
            assert all(item.window.end > before for item in items if isinstance(item, Batch))
            open_now = {batch.window for batch in self.of(Batch) if batch.window.end > before}
            self.most_open = max(self.most_open, len(open_now))

    def until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"{self.reader.tally}; watermark {self.reader.watermark}"
            self.poll()
        return self

    def until_read(self, count):
        return self.until(lambda: self.reader.tally.read >= count)

    def until_past(self, seconds):
        return self.until(lambda: (self.reader.watermark or 0) >= at(seconds))

    def linger(self, seconds):
        end = time.monotonic() + seconds
        return self.until(lambda: time.monotonic() > end)

    def renew(self):
        """Goes on from a checkpoint, with a new reader."""
        state = self.reader.state()
        self.reader.close()
        self.reader = TopicReader(self.plan, self.share, state)

    def commit(self):
        commit(self.plan, self.of(PendingCommit))
        return self

    def of(self, kind):
        return [item for item in self.items if isinstance(item, kind)]

    @property
    def rejects(self):
        return [(reject.partition, reject.position, reject.late) for reject in self.of(Reject)]

    @property
    def cutoff(self):
        (cutoff,) = self.of(Cutoff)
        return cutoff.time

    @property
    def counts(self):
        """The events of each window, by the second at which it starts."""
        counts = Counter()
        for batch in self.of(Batch):
            counts[batch.window and batch.window.start // SECOND - EPOCH] += len(batch)
        return dict(+counts)

    @property
    def keys(self):
        return sorted(key for batch in self.of(Batch) for key in batch.keys.texts())


def live(broker, *topics, **settings):
    return Reading(input_of(broker, *topics, **settings).plan())


def to_end(broker, *topics, **settings):
    with live(broker, *topics, until_end=True, **settings) as reading:
        return reading.until(lambda: reading.reader.finished)
