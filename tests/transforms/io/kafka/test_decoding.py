"""A backlog of many fetches, large enough to be decoded on threads."""

import random
from collections import Counter

import pytest

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka import decoding, read_ahead
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.events import Reject

from .reading import EPOCH, SECOND, at, to_end

PARTITIONS, EACH = 3, 20_000


@pytest.mark.parametrize("listed", [True, False])
def test_each_record_of_a_backlog_counts_once_in_its_window(broker, monkeypatch, listed):
    rng, topic = random.Random(0), broker.topic(partitions=PARTITIONS)
    kept, lacking, turned_away, filtered = [], set(), Counter(), 0
    for partition in range(PARTITIONS):
        records, clock = [], 0
        for offset in range(EACH):
            window, fate = offset // 6000 * 60, rng.randrange(3) if offset else 0
            record = {
                "key": f"{partition}-{offset}",
                "pass": fate != 1,
                "pad": rng.randbytes(30).hex() + "-" * 300,
            }
            records.append(record if fate == 2 else record | {"in": {"size": 1}})
            if fate == 2:
                lacking.add((partition, offset))
                turned_away[clock] += 1
            else:
                kept += [(window, record["key"])] * (fate == 0)
                filtered, clock = filtered + fate, window
        times = [at(offset / 100) // 1000 for offset in range(EACH)]
        settings = {"compression.type": "lz4", "batch.size": 16_384}
        broker.produce(topic, records, times=times, partition=partition, settings=settings)
    monkeypatch.setattr(read_ahead, "_MOST_ROOM", 130_000)
    submit, submitted = decoding.DecoderPool.submit, []
    monkeypatch.setattr(decoding.DecoderPool, "submit", lambda *given: submitted.append(1) or submit(*given))

    fields = Fields(("key",), "in.size", where="pass", allow_rejects=True)
    reading = to_end(broker, topic, fields=fields, lists_rejects=listed)

    assert len(submitted) > 20
    batches = [(batch.window.start // SECOND - EPOCH, batch) for batch in reading.of(Batch)]
    assert sorted((start, key) for start, batch in batches for key in batch.keys.texts()) == sorted(kept)
    assert sum((Counter({start: batch.rejected}) for start, batch in batches), Counter()) == turned_away
    assert (reading.reader.tally.rejected, reading.reader.tally.filtered) == (len(lacking), filtered)
    named = {(reject.partition, reject.position) for reject in reading.of(Reject)}
    assert named == lacking if listed else named < lacking
    assert all("'in.size' is missing" in reject.reason for reject in reading.of(Reject))
