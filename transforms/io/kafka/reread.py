"""Short reads beside the main one: some offsets again, and the time at a topic's end."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from kafka import TopicPartition

from ...model.batches import Batch, Span, batches_of, join_spans
from ...model.errors import SourceError
from ...model.events import Events
from ...model.ranges import Range
from ...model.windows import Window
from ..decoders.decoder import reads_values
from ..decoders.fields import Fields
from .client.connection import OUTAGE_SECONDS
from .client.fetching import Fetcher, topic_id
from .client.pool import borrowed
from .clock_kernels import NEVER
from .event_time import clocks_of
from .source import KafkaPlan

_LAST_OFFSETS = 16


def reread(plan: KafkaPlan, window: Window | None, spans: Iterable[Span]) -> Iterator[Batch]:
    """The events that a reader gave for `window`, from the spans that came with them."""
    by_partition: dict[TopicPartition, list[tuple[int, ...]]] = defaultdict(list)
    for span in join_spans(spans):
        by_partition[TopicPartition(*span[:2])].append((*span[2:], NEVER, -NEVER)[:4])
    tables = {partition: np.array(rows) for partition, rows in by_partition.items()}
    ranges = {partition: (rows[0][0], rows[-1][1]) for partition, rows in by_partition.items()}
    decoder = plan.input.decoder(_as_first_read(plan), plan.warned)
    with _fetcher(plan) as fetcher:
        for messages in fetcher.read(ranges):
            events = decoder.decode(messages).events
            starts, stops, earliest, latest = tables[TopicPartition(messages.origin, messages.partition)].T
            own = np.searchsorted(starts, events.positions, "right") - 1
            wanted = events.positions < stops[own]
            if events.times is not None and events.ordinals is not None:
                wanted &= (earliest[own] <= events.times) & (events.times <= latest[own])
            if window is not None and events.times is not None:
                wanted &= (window.start <= events.times) & (events.times < window.end)
            for batch in batches_of(events.take(wanted), None):
                yield Batch(batch.keys, batch.values, window, batch.group)


def events_between(plan: KafkaPlan, partition: TopicPartition, ranges: Iterable[Range]) -> Iterator[Events]:
    """A partition's events in these ranges of offsets, whether they were late or not."""
    decoder = plan.input.decoder(_as_first_read(plan), plan.warned)
    with _fetcher(plan) as fetcher:
        for offsets in ranges:
            yield from (decoder.decode(messages).events for messages in fetcher.read({partition: offsets}))


def topic_names(plan: KafkaPlan) -> dict[int, str]:
    """By id, with those that a pattern has found since the plan was made."""
    cluster = plan.input.cluster
    with _fetcher(plan) as fetcher:
        topics = list(filter(plan.input.reads, cluster.topics(fetcher.consumer)))
        cluster.partitions(fetcher.consumer, topics)
        return {topic_id(fetcher.consumer, topic): topic for topic in topics}


def _as_first_read(plan: KafkaPlan) -> Fields:
    """The view's fields. If it reads no values, its records are those that the other views find in them."""
    fields = plan.fields
    others = tuple(view for view in plan.input.fields.views if view not in fields.views)
    return fields if reads_values(fields) else replace(fields, views=fields.views + others)


def latest_time(plan: KafkaPlan, partitions: Sequence[TopicPartition]) -> int:
    """The latest event time among the last few records of these partitions, or NEVER."""
    decoder, latest = plan.decoder(), NEVER
    with _fetcher(plan) as fetcher:
        try:
            extents = fetcher.extents(list(partitions))
        except SourceError:
            return NEVER  # an outage, which the reader's own fetches watch
        tails = {
            partition: (max(first, end - _LAST_OFFSETS), end) for partition, (first, end) in extents.items()
        }
        for messages in fetcher.read(tails):
            if (times := decoder.decode(messages).timeline()[1]) is not None:
                latest = max(latest, int(clocks_of(times, NEVER, NEVER)[-1]))
    return latest


def _fetcher(plan: KafkaPlan) -> AbstractContextManager[Fetcher]:
    cluster, ids = plan.input.cluster, plan.topic_ids
    name = cluster, plan.input.topics, tuple(ids.values())
    return borrowed(name, lambda: Fetcher(cluster, OUTAGE_SECONDS, topic_ids=ids))
