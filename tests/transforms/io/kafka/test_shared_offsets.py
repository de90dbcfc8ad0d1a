"""Messages of several records: lateness, resumption and the second pass, against a plain statement."""

import json
import random
from collections import Counter, defaultdict

import numpy as np
import pytest
from kafka import TopicPartition

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint, decode, encode
from freqsketch.transforms.io.kafka.clock_kernels import NEVER
from freqsketch.transforms.io.kafka.output import Output
from freqsketch.transforms.io.kafka.partition_buffer import PartitionBuffer
from freqsketch.transforms.io.kafka.partition_tracker import PartitionTracker, Piece
from freqsketch.transforms.io.kafka.reread import reread
from freqsketch.transforms.model.amendments import Amendment
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.events import Tally
from freqsketch.transforms.model.pools import split
from freqsketch.transforms.model.windows import Windows
from tests.support.decoders import make_decoder
from tests.support.windows import containing

from .reading import EPOCH, SECOND, input_of, live, new_group, to_end

PARTITION = TopicPartition("topic", 0)
VIEWS = {"a": {"key": "a"}, "b": {"key": "b"}}


def random_log(rng, messages):
    """Each record has a time, and its own number under the names of the views that can use it."""
    log, number = [], 0
    for offset in range(messages):
        log.append([])
        for number in range(number + 1, number + 1 + rng.choice([0, 1, 1, 3, 6])):  # noqa: B020
            second = EPOCH + 4 * offset + rng.choice([0, 0, 1, 12, -3, -9, -40])
            log[-1].append({"t": second} | {view: number for view in VIEWS if rng.random() < 0.8})
    return log


def brute_force(log, view, views, windows, lateness, late="drop"):
    """Each window's keys, and how many records are turned away."""
    expected, turned_away, clock = defaultdict(list), 0, NEVER
    for records in log:
        turned_away += not records
        for record in records:
            own = containing(windows, record["t"] * SECOND)
            is_late = own[0].end <= clock - lateness
            turned_away += view not in record or is_late
            for window in own if view in record and (late == "keep" or not is_late) else ():
                if window.end > clock - lateness:
                    expected[window].append(record[view])
        clock = max([clock] + [one["t"] * SECOND for one in records if any(name in one for name in views)])
    return dict(expected), turned_away


def run_with_crashes(log, decoder, windows, lateness, rng):
    """For each view, the keys and the count of those turned away in each window that is written."""
    views = range(len(decoder.fields.each_view))
    written, checkpoint, buffer = [{} for _ in views], Checkpoint(0), None
    while buffer is None or buffer.tracker.position < len(log):
        if buffer is None or rng.random() < 0.3:
            buffer = PartitionBuffer(PartitionTracker(PARTITION, checkpoint, windows, lateness), 0, None, 0)
            watermark, held = checkpoint.closed, [defaultdict(lambda: [[], 0]) for _ in views]
        tracker, outs = buffer.tracker, [Output() for _ in views]
        if not buffer.buffered:
            offsets = range(tracker.position, min(len(log), tracker.position + rng.randint(1, 8)))
            pairs = [(None, json.dumps(log[offset])) for offset in offsets]
            decoded = decoder.decode(Messages.from_pairs(pairs, None, offsets, *PARTITION))
            timeline = decoded.timeline()
            buffer._piece = Piece(decoded, timeline, tracker.clocks(timeline[1]), offsets.start, offsets.stop)
        buffer.release(int(rng.choice(buffer._piece.clocks)), watermark, *outs)
        # Another partition may be far behind.
        tracker.place_rejects(max(tracker.clock - rng.choice([0, 30 * SECOND]), watermark, NEVER), *outs)
        watermark = -NEVER // 4 if tracker.position == len(log) else max(watermark, tracker.clock - lateness)
        for out, open_windows, done in zip(outs, held, written, strict=True):
            for batch in split(item for item in out.items if isinstance(item, Batch)):
                open_windows[batch.window][0] += map(int, batch.keys.texts())
                open_windows[batch.window][1] += batch.rejected + batch.late
            ready = not tracker.is_replaying
            for window in [window for window in open_windows if ready and window.end <= watermark]:
                assert window not in done
                done[window] = open_windows.pop(window)
        if watermark > NEVER and not tracker.is_replaying and tracker.position < len(log):
            mark = tracker.close(windows.floor(watermark))
            checkpoint = decode(mark.offset, encode(mark), "group")[0]
    return written


@pytest.mark.parametrize("windows", [Windows(10 * SECOND), Windows(30 * SECOND, 10 * SECOND)])
@pytest.mark.parametrize("views", ["a", "ab"])
def test_every_record_counts_once_however_often_the_run_is_killed(windows, views):
    decoder = make_decoder(Fields(time="t", time_unit="s", views={view: VIEWS[view] for view in views}))
    for seed in range(30):
        rng = random.Random(seed)
        log, lateness = random_log(rng, 25), rng.choice([0, 4, 25]) * SECOND
        for view, written in zip(views, run_with_crashes(log, decoder, windows, lateness, rng), strict=True):
            keys = {window: sorted(keys) for window, (keys, _) in written.items() if keys}
            turned_away = sum(count for _, count in written.values())
            assert (keys, turned_away) == brute_force(log, view, views, windows, lateness), seed


def test_the_timeline_has_each_record_once_in_the_order_read():
    views = VIEWS | {"c": {"key": "a", "where": "a > 1"}}
    log = [[{"t": 3, "b": 1}, {"t": 1, "a": 1}, {"t": 9}, {"t": 1, "a": 2, "b": 2}], [{"t": 2, "a": 3}]]
    decoder = make_decoder(Fields(time="t", time_unit="us", views=views))
    decoded = decoder.decode(Messages.from_pairs((None, json.dumps(records)) for records in log))
    assert np.array(decoded.timeline()).tolist() == [[0, 0, 0, 0, 1], [3, 1, 9, 1, 2]]


def keys_by_window(batches):
    keys = defaultdict(list)
    for batch in batches:
        keys[batch.window] += map(int, batch.keys.texts())
    return {window: sorted(found) for window, found in keys.items() if found}


@pytest.mark.parametrize("slide", [None, 10 * SECOND])
def test_the_second_pass_reads_the_same_records_and_amendments_have_the_others(broker, slide):
    topic, log, windows = broker.topic(), random_log(random.Random(1), 150), Windows(30 * SECOND, slide)
    broker.produce(topic, [json.dumps(records) for records in log])
    settings = {"fields": Fields(("a",), time="t"), "windows": windows, "lateness": 0, "late": "keep"}
    reading = to_end(broker, topic, **settings)
    expected, turned_away = brute_force(log, "a", "a", windows, 0, "keep")
    assert keys_by_window(reading.of(Batch)) == expected
    assert reading.reader.tally.late + reading.reader.tally.rejected == turned_away
    for window, keys in expected.items():
        spans = [span for batch in reading.of(Batch) if batch.window == window for span in batch.spans]
        assert keys_by_window(reread(reading.plan, window, spans)) == {window: keys}
    amended = [*reading.of(Batch), *(amendment.batch for amendment in reading.of(Amendment))]
    assert keys_by_window(amended) == brute_force(log, "a", "a", windows, 10**15)[0]


def test_a_run_resumes_in_a_message_whose_first_records_are_written(broker):
    topic = broker.topic()
    settings = {"fields": Fields(("t",), time="t"), "consumer_group": new_group(), "lateness": 0}
    broker.produce(topic, [json.dumps([{"t": EPOCH + second} for second in (10, 70, 20, 71)])])
    with live(broker, topic, **settings) as first:
        assert first.until_past(60).commit().counts == {0: 2, 60: 2}
    broker.produce(topic, [json.dumps([{"t": EPOCH + second} for second in (30, 80)])])
    second = to_end(broker, topic, **settings)
    assert second.counts == {60: 3} and second.reader.tally == Tally(sketched=3, late=1)


def test_a_view_that_reads_no_values_reads_the_same_records_again(broker):
    topic, views = broker.topic(), {"items": {"key": "k"}, "topics": {"key": "@topic"}}
    broker.produce(topic, ['[{"k": 1}, {"k": 2}]', '{"k": 3}'])
    plan = input_of(broker, topic, fields=Fields(views=views), windows=None, until_end=True).plan()
    batches = reread(plan.only("topics"), None, [(topic, 0, 0, 2)])
    assert Counter(key for batch in batches for key in batch.keys.texts()) == {topic: 3}
