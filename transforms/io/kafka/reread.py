"""Short reads beside the main one: a window again for a second pass, and the time at a topic's end."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np
from kafka import TopicPartition

from ...model.batches import Batch, Span, batches_of, join_spans
from ...model.errors import SourceError
from ...model.windows import Window
from .client.connection import OUTAGE_SECONDS
from .client.fetching import Fetcher
from .client.pool import borrowed
from .clock_kernels import NEVER
from .event_time import clocks_of
from .source import KafkaPlan

_LAST_OFFSETS = 16


def reread(plan: KafkaPlan, window: Window | None, spans: Iterable[Span]) -> Iterator[Batch]:
    """The events that a reader gave for `window`, from the spans that came with them."""
    edges: dict[TopicPartition, list[int]] = defaultdict(list)
    for topic, number, start, stop in join_spans(spans):
        edges[TopicPartition(topic, number)] += start, stop
    decoder = plan.decoder()
    with _fetcher(plan) as fetcher:
        for messages in fetcher.read(
            {partition: (found[0], found[-1]) for partition, found in edges.items()}
        ):
            events = decoder.decode(messages).events
            found = edges[TopicPartition(messages.origin, messages.partition)]
            wanted = np.searchsorted(found, events.positions, "right") % 2 == 1
            if window is not None and events.times is not None:
                wanted &= (window.start <= events.times) & (events.times < window.end)
            for batch in batches_of(events.take(wanted), None):
                yield Batch(batch.keys, batch.values, window, batch.group)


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
    return borrowed(
        (plan.input.cluster, plan.input.topics), lambda: Fetcher(plan.input.cluster, OUTAGE_SECONDS)
    )
