"""The rules for lateness and resumption, against a plain statement of them, with no broker."""

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from kafka import TopicPartition

from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.keys import Keys
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint, Header, changed, decode, encode
from freqsketch.transforms.io.kafka.clock_kernels import NEVER, run_clock
from freqsketch.transforms.io.kafka.event_time import clocks_of
from freqsketch.transforms.io.kafka.output import Output
from freqsketch.transforms.io.kafka.partition_tracker import PartitionTracker, Piece
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.events import Decoded, Events, Reject
from freqsketch.transforms.model.pools import split
from freqsketch.transforms.model.windows import Windows
from tests.support.windows import containing

PARTITION = TopicPartition("topic", 0)


def piece_of(tracker, log, stop):
    """`log` has a time for each offset, or None for a record that does not decode."""
    offsets = range(tracker.position, stop)
    good = [offset for offset in offsets if log[offset] is not None]
    times = np.array([log[offset] for offset in good], np.int64)
    events = Events(
        Keys.of_bytes([b"%d" % offset for offset in good]), None, times, None, np.array(good, np.int64)
    )
    rejects = [Reject("topic", 0, offset, "bad") for offset in offsets if log[offset] is None]
    decoded = Decoded(events, rejects)
    return Piece(
        decoded, decoded.timeline(), clocks_of(times, tracker.clock, tracker.previous), tracker.position, stop
    )


def run_with_crashes(log, windows, lateness, rng, crashes, idleness):
    """Each written window's offsets and counts, and the watermark under which each offset was first read."""
    written, floors, checkpoint, watermark = {}, {}, Checkpoint(0), NEVER
    tracker, held, counts = PartitionTracker(PARTITION, checkpoint, windows, lateness), {}, Counter()
    while tracker.position < len(log) or held or counts:
        out, stop = Output(), min(len(log), tracker.position + rng.randint(1, 12))
        for offset in range(max(tracker.position, checkpoint.read), stop):
            floors[offset] = watermark
        piece = piece_of(tracker, log, stop)
        rows = rng.randrange(len(piece.decoded.events) or 1)
        for part in piece.cut(rows) if rows else [piece]:
            tracker.enter(part, watermark, out)
        tracker.place_rejects(max(tracker.clock, watermark), out)
        for batch in split(item for item in out.items if isinstance(item, Batch)):
            assert batch.window.end > watermark
            held.setdefault(batch.window, []).extend(map(int, batch.keys.texts()))
            counts[batch.window] += batch.rejected + batch.late
        watermark = max(watermark, tracker.clock - lateness)
        if tracker.position >= checkpoint.read and watermark > NEVER and rng.random() < idleness:
            watermark += rng.randint(0, 25)
        if tracker.position == len(log):
            watermark += 1000
        if watermark > NEVER:
            closed = windows.floor(watermark)
            for window in [window for window in held if window.end <= closed]:
                assert window not in written
                written[window] = (sorted(held.pop(window)), counts.pop(window))
            mark = tracker.close(closed)
            checkpoint = decode(mark.offset, encode(mark), "group")[0]
        if rng.random() < crashes and tracker.position < len(log):
            tracker, held, counts = PartitionTracker(PARTITION, checkpoint, windows, lateness), {}, Counter()
            watermark = checkpoint.closed
        elif rng.random() < 0.2:
            state, tracker = (
                json.dumps(tracker.state()),
                PartitionTracker(PARTITION, started(tracker), windows, lateness),
            )
            tracker.restore(*json.loads(state))
    return written, floors


def started(tracker):
    return Checkpoint(0, read=tracker._replayed_until, closed=tracker._written)


class Uneven(Windows):
    """Slices of 9, 0, 11 and 10, again and again, as a calendar can have."""

    STARTS = np.array([0, 9, 9, 20])

    def slices_of(self, times):
        return times // 30 * 4 + np.searchsorted(self.STARTS, times % 30, "right") - 1

    def starts(self, slices):
        return slices // 4 * 30 + self.STARTS[slices % 4]

    def slice_of(self, time):
        return int(self.slices_of(time))

    def start(self, number):
        return int(self.starts(number))


@pytest.mark.parametrize(
    "windows", [Windows(10), Windows(30, 10), Uneven(10)], ids=["fixed", "sliding", "uneven"]
)
@pytest.mark.parametrize("idleness", [0, 0.2])
def test_every_record_counts_once_however_often_the_run_is_killed(windows, idleness):
    for seed in range(60):
        rng = random.Random(seed)
        lateness = rng.choice([0, 4, 25])
        log = [None if rng.random() < 0.15 else 2 * row - rng.choice([0, 0, 3, 9, 40]) for row in range(120)]
        written, floors = run_with_crashes(log, windows, lateness, rng, 0.25, idleness)

        expected, turned_away, clock = {}, 0, NEVER
        for offset, time in enumerate(log):
            if time is None or containing(windows, time)[0].end <= max(clock - lateness, floors[offset]):
                turned_away += 1
            else:
                for window in containing(windows, time):
                    expected.setdefault(window, []).append(offset)
            clock = clock if time is None else max(clock, time)
        assert {window: offsets for window, (offsets, _) in written.items() if offsets} == expected, seed
        assert sum(count for _, count in written.values()) == turned_away, seed


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([5, 3, 9], [5, 5, 9]),
        ([5, 500, 6], [5, 5, 6]),
        ([5, 500, 501, 502], [5, 5, 500, 502]),
        ([995, 1050, 996], [995, 995, 996]),
        ([1050, 1051], [NEVER, 1000]),
    ],
    ids=["disorder", "a lone leap", "a seconded leap", "ahead of the present", "all ahead of the present"],
)
def test_the_clock_believes_no_lone_stray(times, expected):
    clocks = np.full(len(times) + 1, NEVER)
    run_clock(np.array(times), NEVER, 100, 1000, clocks)
    assert clocks[1:].tolist() == expected


STORED = (
    '{"freqsketch":1,"read":90,"clock":61000000,"previous":null,"closed":60000000,'
    '"floors":[[80,60000000]],"settings":{"`key`":"client"}}'
)


STORED_2 = (
    '{"freqsketch":2,"at":[90,60000000,61000000,null],"floors":[[80,60000000]],"lead":5,'
    '"owner":7,"settings":{"`key`":"client"}}'
)
STORED_3 = (
    '{"freqsketch":3,"packed":"eNqrVkosUbKKtjTQMTOAAB0zQygjrzQnJ1ZHKS0nP7+oGKgo2sJAxzRWJxquEqowNrYWAIvyEhg="}'
)


def test_stored_checkpoints_of_every_version_are_read():
    checkpoint, settings = (
        Checkpoint(70, 61_000_000, NEVER, 90, 60_000_000, ((80, 60_000_000),)),
        {"`key`": "client"},
    )
    assert decode(70, STORED, "group") == (checkpoint, Header(0, settings))
    assert decode(70, STORED_2, "group") == (replace(checkpoint, lead=5), Header(7, settings))
    assert encode(replace(checkpoint, lead=5), Header(7, settings | {"`by`": ""})) == STORED_2
    packed = replace(checkpoint, floors=((80, 60_000_000), (85, 61_000_000)))
    assert decode(70, STORED_3, "group") == (packed, Header())


def test_the_floors_of_a_long_sliding_window_are_all_packed():
    rng, start = random.Random(1), 1_769_850_000 * 10**6
    floors = tuple((10**9 + 9 * n + rng.randrange(9), start + n * 10**6) for n in range(600))
    checkpoint, header = Checkpoint(7, start, start, 10**9, start, floors), Header(start, {"`key`": "client"})
    assert len(encode(checkpoint, header)) <= 1024
    assert decode(7, encode(checkpoint, header), "group") == (checkpoint, header)


def test_the_largest_checkpoint_fits_event_hubs_and_still_tells_its_settings_apart():
    rng = random.Random(1)
    floors = tuple(sorted((rng.getrandbits(50), rng.getrandbits(57)) for _ in range(500)))
    settings = {f"`setting {n}`": rng.randbytes(49).hex() for n in range(24)}
    checkpoint, header = Checkpoint(2**50, 2**57, 2**57, 2**50, 2**57, floors, 2**32), Header(2**57, settings)
    for _ in range(2):  # A claim commits the settings that it has read.
        metadata = encode(checkpoint, header)
        assert len(metadata) <= 1024
        found, header = decode(2**50, metadata, "group")
        assert found == replace(checkpoint, floors=floors[-len(found.floors) :])
        assert changed(header.settings, settings) == []
        assert changed(header.settings, settings | {"`setting 3`": settings["`setting 3`"] + "x"}) == [
            "`setting 3`"
        ]


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        (STORED[:50], "damaged"),
        (STORED.replace("90", '"x"'), "damaged"),
        (STORED_3[:-6] + '"}', "damaged"),
        ('{"freqsketch":3,"packed":"AAAA"}', "damaged"),
        ('{"freqsketch":4}', "newer freqsketch"),
    ],
)
def test_a_checkpoint_that_cannot_be_read_is_refused(metadata, message):
    with pytest.raises(ArgumentError, match=message):
        decode(0, metadata, "group")
