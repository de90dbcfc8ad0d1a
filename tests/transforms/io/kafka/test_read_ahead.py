"""A reader's budget, made so small that it is always spent."""

import json
from collections import Counter

import pytest

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka import read_ahead
from freqsketch.transforms.io.kafka.client import whole_fetches
from freqsketch.transforms.io.kafka.partition_buffer import PartitionBuffer
from freqsketch.transforms.model.batches import Batch

from .reading import EPOCH, SECOND, at, live, to_end

PARTITIONS, BUDGET = 16, 200_000


@pytest.fixture
def held(monkeypatch):
    """The bytes that all partitions held, whenever one was given more; and how often each was rewound."""
    buffers, totals, accept = set(), [], PartitionBuffer.accept

    def noting(buffer, decoded):
        accept(buffer, decoded)
        buffers.add(buffer)
        totals.append(sum(one.nbytes for one in buffers))

    monkeypatch.setattr(PartitionBuffer, "accept", noting)
    monkeypatch.setattr(read_ahead, "DECODED_BYTES", BUDGET)
    monkeypatch.setattr(read_ahead, "_MOST_TASKS", 2)
    return totals, buffers


def keys_by_minute(reading):
    batches = reading.of(Batch)
    return Counter((one.window.start // SECOND - EPOCH, key) for one in batches for key in one.keys.texts())


@pytest.mark.parametrize("codec", ["zstd", "none"])
def test_batches_beyond_the_budget_are_fetched_again_and_count_once(broker, held, codec):
    topic, each = broker.topic(partitions=PARTITIONS), 4000
    settings = {"compression.type": codec, "linger.ms": 200}
    for partition in range(PARTITIONS):  # The later ones wait for the earlier ones.
        times = [at(60 * partition + row / 10) // 1000 for row in range(each)]
        records = [{"key": f"{partition}-{row}"} for row in range(each)]
        broker.produce(topic, records, times=times, partition=partition, settings=settings)

    reading, (totals, buffers) = to_end(broker, topic), held

    assert keys_by_minute(reading) == Counter(
        (60 * partition + row // 600 * 60, f"{partition}-{row}")
        for partition in range(PARTITIONS)
        for row in range(each)
    )
    assert all(buffer.rewinds for buffer in buffers) and not any(buffer.nbytes for buffer in buffers)
    assert max(totals) < 6 * BUDGET < 40 * PARTITIONS * each / 2


def test_messages_of_many_records_are_not_all_decoded_at_once(broker, held):
    topic, each = broker.topic(partitions=PARTITIONS), 5000
    for partition in range(PARTITIONS):
        values = [json.dumps([{"key": f"{partition}-{number}"}] * each) for number in range(2)]
        times = [at(600 * (number + partition % 2)) // 1000 for number in range(2)]
        broker.produce(topic, values, times=times, partition=partition, settings={"compression.type": "zstd"})

    reading = to_end(broker, topic, fields=Fields(("key",)))

    assert keys_by_minute(reading) == {
        (600 * (number + partition % 2), f"{partition}-{number}"): each
        for partition in range(PARTITIONS)
        for number in range(2)
    }
    assert max(held[0]) < 5 * 50 * each


def test_a_request_has_as_many_partitions_as_fill_an_answer_and_all_get_their_turn(broker, monkeypatch):
    topic, choose, requests = broker.topic(partitions=PARTITIONS), whole_fetches.WholeFetches._choose, []
    records = [{"key": row, "pad": "-" * 3000} for row in range(100 * PARTITIONS)]
    broker.produce(topic, records, times=[at(0) // 1000] * len(records), partition=[*range(PARTITIONS)] * 100)
    monkeypatch.setattr(whole_fetches, "ANSWER_BYTES", 5000)
    monkeypatch.setattr(
        whole_fetches.WholeFetches, "_choose", lambda seam: requests.append(choose(seam)) or requests[-1]
    )
    with live(broker, topic, until_end=True) as reading:
        requests.clear()  # of the glance at the first records
        reading.until(lambda: reading.reader.finished)
    assert keys_by_minute(reading) == Counter((0, str(row)) for row in range(len(records)))
    assert max(map(len, requests)) <= 2
