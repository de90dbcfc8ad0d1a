"""Event time on Apache Kafka: disorder, strays, and idle, lagging and new partitions."""

import pickle
import random
import time
from collections import Counter

import pytest
from confluent_kafka.admin import NewPartitions

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.kafka import watermark
from freqsketch.transforms.io.kafka.reread import reread
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.events import Reject, Tally
from freqsketch.transforms.model.windows import Windows
from tests.support.windows import containing

from .reading import EPOCH, SECOND, Reading, at, input_of, live, send, to_end


def test_a_record_within_the_lateness_is_sketched_and_one_beyond_is_late(broker):
    topic = broker.topic()
    send(broker, topic, [10, 64.999, 20, 65, 30])
    reading = to_end(broker, topic)
    assert reading.counts == {0: 2, 60: 2}
    assert reading.rejects == [(0, 4, True)]
    assert [(batch.window.start, batch.late) for batch in reading.of(Batch) if batch.late] == [(at(60), 1)]
    assert reading.cutoff == at(60)


def test_one_bad_record_among_a_hundred(broker):
    topic = broker.topic(partitions=2)
    broker.produce(topic, [{"key": "a"}] * 50 + ["{oops"] + [{"key": "b"}] * 50, partition=1)
    reading = to_end(broker, topic)
    (reject,) = reading.of(Reject)
    assert (reject.origin, reject.partition, reject.position) == (topic, 1, 50) and "JSON" in reject.reason
    assert reading.reader.tally == Tally(sketched=100, rejected=1)


def test_a_topic_of_mixed_records_is_read_when_rejects_are_allowed(broker):
    topic = broker.topic()
    broker.produce(topic, [{"key": "a"}, *[{"other": "b"}] * 9] * 20)
    reading = to_end(broker, topic, fields=Fields(("key",), allow_rejects=True))
    assert reading.reader.tally == Tally(sketched=20, rejected=180)


@pytest.mark.parametrize("field", [None, "time"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_record_of_2099_or_in_seconds_closes_no_window(broker, field, row):
    topic, times = broker.topic(), [at(second) // 1000 for second in range(5)]
    times[row:row] = [4_070_908_800_000, EPOCH]
    broker.produce(topic, [{"key": "a", "time": time} for time in times], times=None if field else times)
    reading = to_end(broker, topic, fields=Fields(("key",), time=field), lateness=0)
    assert reading.counts == {0: 5} and reading.cutoff == at(4)
    assert sorted(reading.rejects) == [(0, row, False), (0, row + 1, False)]
    assert sum(batch.rejected for batch in reading.of(Batch)) == 2


def test_a_record_of_today_in_a_replay_makes_nothing_late(broker):
    topic = broker.topic()
    send(broker, topic, [0, int(time.time()) - EPOCH, 1, 2])
    reading = to_end(broker, topic, lateness=0)
    assert reading.counts[0] == 3 and reading.cutoff == at(2)


def test_a_partition_that_never_gets_a_record_holds_nothing_up(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, [0, 30, 3600])
    with live(broker, topic) as reading:
        assert reading.until_past(3595).counts == {0: 2, 3600: 1}


def test_when_all_fall_silent_time_moves_on_at_the_clocks_pace(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, [50, 57], partition=[0, 1])
    began = time.monotonic()
    with live(broker, topic, lateness=0) as reading:
        reading.until_past(60)
        assert reading.reader.watermark <= at(57 + time.monotonic() - began)
        send(broker, topic, [59])
        assert reading.until_read(3).rejects == [(0, 1, True)]


def test_the_watermark_never_passes_the_present_less_the_lateness(broker):
    topic = broker.topic()
    send(broker, topic, [time.time() - EPOCH + ahead for ahead in (0, 40, 41)])
    with live(broker, topic) as reading:
        assert reading.until_read(3).linger(1.5).reader.watermark <= (time.time() - 5) * SECOND


def test_a_partition_whose_time_stands_still_is_named_once(broker, monkeypatch, caplog):
    monkeypatch.setattr(watermark, "STANDING_SECONDS", 0.5)
    topic = broker.topic(partitions=2)
    send(broker, topic, [30, 0], partition=[0, 1])
    with live(broker, topic) as reading:
        for _ in range(8):
            send(broker, topic, [0], partition=1)
            reading.linger(0.2)
    (warning,) = [line for line in caplog.messages if line.startswith("windows are not closing")]
    assert f"topic {topic}, partition 1" in warning and "2023-11-14T22:14:00" in warning


def test_a_replay_that_stalls_loses_nothing_of_the_partition_that_resumes_second(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, [0, 1], partition=[0, 1])
    with live(broker, topic) as reading:
        reading.until_past(-3)
        send(broker, topic, [3000], partition=0)
        reading.until_read(3).poll()
        assert reading.reader.watermark < at(60)


def test_a_partition_of_nothing_but_rejects_is_idle(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, [*range(200), 3600])

    def passed():
        broker.produce(topic, [None], partition=1)
        return (reading.reader.watermark or 0) >= at(3595)

    with live(broker, topic) as reading:
        assert reading.until(passed).reader.tally.sketched == 201


def test_a_partition_far_behind_loses_nothing_and_keeps_few_windows_open(broker):
    topic = broker.topic(partitions=2)
    send(broker, topic, range(0, 60_000, 60), partition=0)
    times = [at(second) // 1000 for second in range(0, 60_000, 6)]
    broker.produce(topic, [{"key": "a", "padding": "x" * 800}] * 10_000, times=times, partition=1)
    with live(broker, topic) as reading:
        reading.until_read(11_000)
    assert reading.counts == dict.fromkeys(range(0, 60_000, 60), 11)
    assert reading.most_open < 80


def test_a_partition_added_later_is_read_from_its_start(broker):
    topic = broker.topic()
    send(broker, topic, [0])
    with live(broker, topic) as reading:
        reading.until_read(1)
        broker.admin.create_partitions([NewPartitions(topic, 2)])[topic].result(30)
        with broker.cluster.producer() as producer:
            broker.ends(topic, 2)
            producer.send(topic, b'{"key": "new"}', partition=1, timestamp_ms=at(1) // 1000).get(30)
        assert reading.until_read(2).keys == ["0", "new"]


def test_several_topics_in_sliding_windows_and_their_second_reading(broker):
    rng, windows = random.Random(1), Windows(60 * SECOND, 20 * SECOND)
    topics, expected, late = [broker.topic(partitions=2) for _ in range(2)], Counter(), 0
    for topic in topics:
        for partition in range(2):
            seconds, clock = [row - rng.choice([0, 2, 30]) for row in range(30, 200)], 0
            send(broker, topic, seconds, partition)
            for second in seconds:
                own = containing(windows, at(second))
                late += own[0].end <= at(clock - 5)
                expected.update((window, str(second)) for window in own if window.end > at(clock - 5))
                clock = max(clock, second)
    reading = to_end(broker, *topics, windows=windows)
    batches = reading.of(Batch)
    assert Counter((batch.window, key) for batch in batches for key in batch.keys.texts()) == expected
    assert reading.reader.tally.late == late > 0
    again = Counter()
    for window in {window for window, _ in expected}:
        spans = [span for batch in batches if batch.window == window for span in batch.spans]
        again.update(
            (window, key) for batch in reread(reading.plan, window, spans) for key in batch.keys.texts()
        )
    assert again == expected


def test_shares_on_workers_that_renew_their_readers_read_all_once_and_all_move_on(broker):
    topic = broker.topic(partitions=3)
    send(broker, topic, range(600), partition=[0, 1] * 300)
    plan = pickle.loads(pickle.dumps(input_of(broker, topic).plan()))
    readings = [Reading(plan, share) for share in plan.shares(8)]
    deadline = time.monotonic() + 60
    while min(reading.reader.watermark or 0 for reading in readings) < at(594):
        assert time.monotonic() < deadline
        for reading in readings:
            reading.linger(0.3).renew()
    for reading in readings:
        reading.reader.close()
    assert [len(reading.keys) for reading in readings] == [300, 300, 0]
    assert sorted(key for reading in readings for key in reading.keys) == sorted(map(str, range(600)))


def test_a_misspelt_key_is_found_in_the_plan_or_else_in_the_first_records(broker):
    topic, fields = broker.topic(), Fields(("kee",))
    with live(broker, topic, fields=fields) as reading:
        send(broker, topic, range(200))
        with pytest.raises(ArgumentError, match="did you mean 'key'"):
            reading.until_read(200)
    with pytest.raises(ArgumentError, match="did you mean 'key'"):
        input_of(broker, topic, fields=fields).plan()


def test_an_empty_topic_ends_at_once(broker):
    reading = to_end(broker, broker.topic(partitions=2))
    assert reading.reader.tally == Tally() and reading.cutoff is None
