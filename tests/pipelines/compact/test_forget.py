from dataclasses import replace

import numpy as np

from freqsketch.sketches import PpsworSketch, UniversalSketch, from_bytes
from freqsketch.sketches.universal.erasure import without_keys
from freqsketch.transforms.io.storage.record import settled_of
from freqsketch.transforms.store.locations import read_file
from tests.pipelines.compact.conftest import DAY, KEEP, contents
from tests.support.stored import part, write, write_record

GONE = "someone@example.org"


def held_keys(folder):
    rows = [found.row for path in folder.rglob("*.avro") for found in read_file(str(path))]
    rows += filter(None, map(settled_of, rows[:]))
    return {key for row in rows for key in from_bytes(row["sketch"]).sample().keys}


def test_the_key_is_in_no_file_and_its_weight_in_no_total(folder, compact, totals, run_cli):
    write(folder, [part(minute, [GONE, "b"], [5, 1]) for minute in (0, 2 * DAY, 4 * DAY - 1)])
    compact(4 * DAY)
    write(folder, [part(4 * DAY, [GONE, "b"], [5, 1]), part(4 * DAY + 1, [GONE], [5], final=False)])
    assert run_cli("merge", folder, "--window=day", "--sketches", folder.parent / "below").status == 0
    (folder.parent / "below").rename(folder / "below")
    (folder / f".{'0' * 32}.tmp").write_text(GONE)
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "would take 1 key out of" in compact(4 * DAY, "--forget", GONE, "--dry-run")
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before
    assert "not reached: topics, estimates" in compact(4 * DAY, "--forget", GONE)
    assert held_keys(folder) == {"b"}
    assert not any(GONE.encode() in path.read_bytes() for path in folder.rglob("*.*"))
    (folder / "below").rename(folder.parent / "below")
    assert totals("--window=day") == totals("--each", place=folder.parent / "below") == [1] * 4
    compact(5 * DAY)
    assert totals("--window=day") == [1] * 4


def test_the_other_keys_stay_inside_their_intervals():
    keys = np.random.default_rng(0).zipf(1.2, 30_000)
    names, counts = np.unique(keys, return_counts=True)
    gone = [1, 7, 300]
    left = counts[~np.isin(names, gone)]
    truths = {"distinct": len(left), "moment:2": (left**2).sum(), "threshold:5": (left >= 5).sum()}
    covered = dict.fromkeys(truths, 0)
    for seed in range(200):
        sketch = UniversalSketch(512, seed)
        sketch.update(keys)
        stored = without_keys(sketch.to_bytes(), [b"%d" % key for key in gone])
        sample = from_bytes(stored).sample()
        assert left.sum() <= sample.total <= left.sum() + counts[names == 300][0]
        for name, truth in truths.items():
            estimate = sample.estimate(name)
            covered[name] += estimate.lower <= truth <= estimate.upper
    assert min(covered.values()) >= 184, covered


def test_hashed_keys_need_their_secret(folder, compact, run_cli, totals, tmp_path):
    (secret := tmp_path / "secret").write_text("5" * 32)
    (events := tmp_path / "events.csv").write_text(f"key\n{GONE}\n{GONE}\nb\n")
    assert run_cli("run", events, "--key=key", "--hash-keys", secret, "--sketches", folder).status == 0
    assert "need --hash-keys with their secret" in compact(0, "--forget", GONE, status=2)
    compact(0, "--forget", GONE, "--hash-keys", secret)
    assert totals() == [1]


def test_a_kind_that_cannot_lose_a_key_is_a_failure(folder, compact):
    sampler = PpsworSketch(16)
    sampler.update([GONE])
    write_record(folder, replace(part(0, ""), sketch=sampler))
    before = contents(folder)
    assert "of the kind ppswor, which cannot lose a key" in compact(0, "--forget", GONE, status=2)
    assert contents(folder).items() >= before.items()
    assert "gathered 1 file" in compact(0, *KEEP)
