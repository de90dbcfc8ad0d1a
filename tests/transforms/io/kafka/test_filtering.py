"""Filtered records are counted, and move event time as any others do."""

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms import LiveRunner, ReadKafka
from freqsketch.transforms.beam.metrics import reading_of
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.model.events import Tally
from tests.support.beam import pipeline
from tests.transforms.io.kafka.reading import at, input_of, live, new_group, to_end

WANTED = Fields(("key",), where="kind = 'wanted'")


def send(broker, topic, records, partition=0):
    """A number is the second of a filtered record, which has no key; a text is that of a wanted one."""
    messages = [
        {"kind": "wanted", "key": one} if isinstance(one, str) else {"kind": "other"} for one in records
    ]
    broker.produce(topic, messages, times=[at(float(one)) // 1000 for one in records], partition=partition)


def test_filtered_records_close_windows_and_make_others_late(broker):
    topic = broker.topic()
    send(broker, topic, ["1", *range(2, 200), "3", 4, "199"])
    with live(broker, topic, fields=WANTED) as reading:
        reading.until_read(202)
        assert reading.reader.watermark >= at(194)
        assert reading.reader.tally == Tally(sketched=2, late=1, filtered=199)
        assert reading.counts == {0: 1, 180: 1}


def test_a_partition_of_filtered_records_is_not_idle(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, ["1", "500"], partition=0)
    send(broker, topic, [1], partition=1)
    with live(broker, topic, fields=WANTED) as reading:
        for second in range(2, 10):
            send(broker, topic, [second], partition=1)
            reading.linger(0.4)
        send(broker, topic, ["10"], partition=1)
        assert reading.until_read(12).reader.tally == Tally(sketched=3, filtered=9)


def test_a_filtered_record_from_the_future_moves_nothing(broker):
    topic = broker.topic()
    send(broker, topic, ["1", 4e9, 4e9, "2"])
    assert to_end(broker, topic, fields=WANTED).reader.tally == Tally(sketched=2, filtered=2)


def test_a_resumed_run_passes_the_filtered_and_keeps_their_clock(broker):
    topic, group = broker.topic(), new_group()
    send(broker, topic, ["1", *range(2, 130), "130", 131])
    first = to_end(broker, topic, fields=WANTED, consumer_group=group).commit()
    assert first.reader.tally == Tally(sketched=2, filtered=129)
    send(broker, topic, ["5", 250])
    second = to_end(broker, topic, fields=WANTED, consumer_group=group)
    assert [start.offset for start in second.plan.starts.values()] == [119]
    assert (second.counts, second.reader.tally) == ({120: 1}, Tally(sketched=1, late=1, filtered=1))
    for changed, setting in [({}, "where"), ({"where": WANTED.where, "let": "key=lower(key)"}, "let")]:
        with pytest.raises(ArgumentError, match=f"last run with `{setting}`"):
            input_of(broker, topic, fields=Fields(("key",), **changed), consumer_group=group).plan()


def test_the_filtered_are_a_metric(broker):
    topic = broker.topic()
    send(broker, topic, ["1", 2, 3])
    read = pipeline(LiveRunner()) | ReadKafka(
        broker.url(topic), key="key", where=WANTED.where, until_end=True
    )
    (result := read.pipeline.run()).wait_until_finish()
    assert reading_of(result).tallies[None] == Tally(sketched=1, filtered=2)
