"""A live job's open windows, fed with pools, against a plain count."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.canonical import as_keys
from freqsketch.transforms.beam.combiners import BuildSketchFn
from freqsketch.transforms.beam.windows import local
from freqsketch.transforms.beam.windows.accumulator import SketchWindowFn
from freqsketch.transforms.model import coverage
from freqsketch.transforms.model.batches import Limits, counts_only
from freqsketch.transforms.model.chunks import Chunk
from freqsketch.transforms.model.events import Events
from freqsketch.transforms.model.extents import Provenance
from freqsketch.transforms.model.pools import Pool
from freqsketch.transforms.model.ranges import partition_log
from freqsketch.transforms.model.windows import Windows
from tests.support.beam import frequencies
from tests.support.windows import containing


def open_sketches(size, seed=0):
    build = BuildSketchFn(UniversalSketch, size=size, seed=seed)
    return local.OpenSketches(SketchWindowFn(build, ("s",), Provenance(coverage.Holding("s"))), Limits())


def pool_of(keys, times, groups, offsets, logs, windows):
    return Pool.of(Events(as_keys(keys), None, times, as_keys(groups), offsets), windows, logs)


@pytest.mark.parametrize("waiting", [1, 10, 4096])
@pytest.mark.parametrize("windows", [Windows(10), Windows(20, 10), Windows(50, 10)], ids=str)
def test_every_result_has_its_own_events_and_their_offsets(windows, waiting, monkeypatch):
    monkeypatch.setattr(local, "_EVENTS_A_GROUP", waiting)
    random, sketches = np.random.default_rng(waiting), open_sketches(32)
    held, rejected, watermark, offset, checked = defaultdict(list), Counter(), 0, 0, 0

    def check(result):
        keys, logs, offsets = zip(*held[result.window, result.group], strict=True)
        assert frequencies(result.sketch) == Counter(map(str, keys))
        own = {log: [at for one, at in zip(logs, offsets, strict=True) if one == log] for log in logs}
        ranges = {partition_log(log): [(min(some), max(some) + 1)] for log, some in own.items()}
        assert coverage.decode(result.coverage)[0].ranges == ranges

    for step in range(60):
        count, floor = int(random.integers(1, 60)), windows.floor(watermark)
        times = floor + random.integers(0, 25, count)
        keys, logs = random.integers(0, 20, count), np.sort(random.integers(0, 3, count))
        groups, offsets = (random.zipf(1.5, count) % 5).astype(str).tolist(), offset + np.arange(count)
        written = floor + int(random.choice([0, 0, 0, 10, 20]))  # as for records that are partly late
        pool = replace(pool_of(keys, times, groups, offsets, logs, windows), written=written)
        list(sketches.add(Chunk([pool, counts_only(windows.earliest(floor), 1)])))
        rejected[windows.earliest(floor)] += 1
        for time, group, *event in zip(
            *(np.array(one).tolist() for one in (times, groups, keys, logs, offsets)), strict=True
        ):
            for window in (one for one in containing(windows, time) if one.end > written):
                held[window, group].append(event)
        if held and step % 4 == 0:
            window, group = list(held)[random.integers(len(held))]
            [result] = sketches.interim(window, [group])
            check(result)
        offset, watermark = (
            offset + count,
            watermark + int(random.choice([0, 3, 8, 70], p=[0.3, 0.3, 0.35, 0.05])),
        )
        for window in sorted(one for one in sketches.open.groups if one.end <= watermark or step == 59):
            for result in sketches.close(window):
                if result.group is None:
                    assert (result.rejected, result.sketch.events) == (rejected.pop(window), 0)
                else:
                    check(result)
                    checked += bool(held.pop((window, result.group)))
    assert checked > 50 and not held and not rejected
    assert not (sketches._sums or sketches._own or sketches._waiting or sketches._budget.used)


def test_windows_that_are_summed_from_cut_slices_stay_unbiased_and_covered():
    windows, count, errors, covered = Windows(30, 10), 14_000, [], []
    keys, times = np.random.default_rng(0).zipf(1.1, count) % 10**6, np.arange(count) * 70 // count
    for seed in range(25):
        sketches = open_sketches(128, seed)
        list(sketches.add(Chunk([pool_of(keys, times, ["g"] * count, np.arange(count), 0, windows)])))
        for window in sorted(sketches.open.groups):
            [result] = sketches.close(window)
            truth = len(np.unique(keys[(window.start <= times) & (times < window.end)]))
            found = result.sketch.estimate("distinct")
            errors.append(found.value / truth - 1)
            covered.append(not found.exact and found.lower <= truth <= found.upper)
    assert np.mean(covered) >= 0.88 and abs(np.mean(errors)) < 3.5 * np.std(errors) / 5
