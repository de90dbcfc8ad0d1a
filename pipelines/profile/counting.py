"""Reads files or topics, in this process, into exact totals."""

from contextlib import closing
from typing import TYPE_CHECKING

from ...transforms.beam.monitor import Monitor
from ...transforms.model.batches import Batch
from .key_totals import KeyTotals

if TYPE_CHECKING:
    from ...transforms.io.files.source import FileInput
    from ...transforms.io.kafka.source import KafkaInput


def count_files(source: "FileInput", monitor: Monitor) -> KeyTotals:
    totals = KeyTotals()
    with closing(source.plan()) as plan:
        monitor.bytes_total = sum(split.bytes for split in plan.splits)
        for split in plan.splits:
            for decoded in split.read():
                totals.add(decoded.events.keys, decoded.events.values)
                monitor.tally += decoded.tally
            monitor.bytes_done += split.bytes
    return totals


def count_topics(source: "KafkaInput", monitor: Monitor) -> KeyTotals:
    """`source` must be set to stop at the topics' present end."""
    from ...transforms.io.kafka.reader import TopicReader

    totals = KeyTotals()
    with closing(TopicReader(source.plan())) as reader:
        while not reader.finished:
            for element in reader.poll(0.2):
                if isinstance(element, Batch):
                    totals.add(element.keys, element.values)
            monitor.tally = reader.tally
            monitor.lag = reader.lag
    return totals
