"""Amendments and their retraction through crashes and reruns, against the log itself, with no broker."""

import random
from collections import Counter, defaultdict
from dataclasses import replace
from types import SimpleNamespace

import pytest

from freqsketch.transforms.io.kafka import event_time, partition_tracker
from freqsketch.transforms.io.kafka.checkpoint import Checkpoint, decode, encode
from freqsketch.transforms.io.kafka.clock_kernels import NEVER
from freqsketch.transforms.io.kafka.late_records import LateRecords
from freqsketch.transforms.io.kafka.output import Output
from freqsketch.transforms.io.kafka.partition_tracker import PartitionTracker, Piece
from freqsketch.transforms.io.kafka.stale import StaleResults
from freqsketch.transforms.model.batches import Batch
from freqsketch.transforms.model.windows import Windows

from .test_partition_tracker import PARTITION, piece_of


class Store(dict):
    """The offsets in each (window, group, source). The last to be written stands."""

    def rows(self, _=None):
        return [row_of(identity, offsets) for identity, offsets in self.items()]


def row_of(identity, offsets):
    window, group, source = identity
    counts = {"events": len(offsets), "rejected": 0, "late": 0, "final": True, "merged_by": None}
    return {
        "window_start": window.start,
        "window_end": window.end,
        "group": group,
        "sources": [source],
        **counts,
    }


def run(log, windows, lateness, checkpoint, store, rng, crashes, present, retracts):
    """One run. It may crash between any two writes, and gives its last commit, or None at the end."""
    source = SimpleNamespace(
        reads=["topic"].__contains__, lateness=lateness, start="earliest", windows=windows
    )
    ends, starts = {PARTITION: len(log)}, {PARTITION: checkpoint}
    plan = SimpleNamespace(input=source, starts=starts, ends=ends, closed=checkpoint.closed, resumed=True)
    tracker, late = PartitionTracker(PARTITION, checkpoint, windows, lateness), LateRecords(windows, 1e9)
    stale, held, watermark = StaleResults("s"), defaultdict(list), checkpoint.closed
    stale.find(store.rows, plan, watermark)
    while tracker.position < len(log) or held:
        out, stop = Output(), min(len(log), tracker.position + rng.randint(1, 8))
        present[0] = 2 * stop + rng.choice([0, 1000])  # live, or in a backlog whose future has come
        decoded = piece_of(tracker, log, stop).decoded
        groups = decoded.events.keys.of_bytes(
            [b"%d" % (n % 7 // 5) for n in decoded.events.positions.tolist()]
        )
        decoded = replace(decoded, events=replace(decoded.events, groups=groups))
        tracker.enter(
            Piece(decoded, decoded.timeline(), tracker.clocks(decoded.events.times), tracker.position, stop),
            watermark,
            out,
        )
        for batch in (item for item in out.items if isinstance(item, Batch) and len(item)):
            held[batch.window, batch.group, "s"] += batch.keys.texts()
        for some in out.late:
            late.add(*some)
        watermark = max(watermark, tracker.clock - lateness) + (1000 if stop == len(log) else 0)
        if tracker.position >= checkpoint.read and watermark > NEVER and rng.random() < 0.2:
            watermark += rng.randint(0, 25)
        closed, commits = windows.floor(watermark), rng.random() < 0.4 or stop == len(log)
        writes = [
            (
                (batch.window, batch.group, offsets._replace(serial=rng.getrandbits(40)).name("s")),
                batch.keys.texts(),
            )
            for offsets, batch in late.take(everything=commits or rng.random() < 0.5)
        ]
        writes += [(cell, held.pop(cell)) for cell in list(held) if cell[0].end <= closed]
        for identity, offsets in writes:
            for outdated in stale.outdated_by(row_of(identity, offsets), plan) if retracts else ():
                store[tuple(outdated)] = []
            store[identity] = offsets
            if rng.random() < crashes:
                return checkpoint
        if commits and watermark > NEVER and not tracker.is_replaying:
            store.update({tuple(outdated): [] for outdated in stale.passed(closed, plan) if retracts})
            mark = tracker.close(closed)
            checkpoint = decode(mark.offset, encode(mark), "group")[0]
    return None


def miscounted(windows, seed, monkeypatch, retracts=True):
    rng, store, present = random.Random(seed), Store(), [0]
    for module in (event_time, partition_tracker):
        monkeypatch.setattr(module, "now", lambda: present[0])
    log = [2 * row + rng.choice([0, 0, 0, -3, -9, -40, -150, 30]) for row in range(100)]
    for lives in (8, 0):  # and then again from the start, under another lateness
        checkpoint, lateness = Checkpoint(0), rng.choice([0, 4, 25, 500])
        while checkpoint:
            crashes, lives = 0.1 * (lives > 0), lives - 1
            checkpoint = run(log, windows, lateness, checkpoint, store, rng, crashes, present, retracts)
        found = Counter((window, int(n)) for (window, *_), offsets in store.items() for n in offsets)
        if found != Counter((window, n) for n, time in enumerate(log) for window in windows.containing(time)):
            return True
    return False


@pytest.mark.parametrize("windows", [Windows(10), Windows(30, 10)], ids=["fixed", "sliding"])
def test_every_record_is_stored_once_whichever_way_each_run_judges_it(windows, monkeypatch):
    assert [seed for seed in range(70, 110) if miscounted(windows, seed, monkeypatch)] == []


def test_without_retraction_it_would_not_be(monkeypatch):
    assert sum(miscounted(Windows(10), seed, monkeypatch, retracts=False) for seed in range(10)) > 5
