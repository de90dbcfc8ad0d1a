"""The laws that every kind of sketch obeys: merging, storing, and refusing what is wrong."""

import copy
import itertools
import math
import os
import pickle
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from freqsketch.sketches import registry
from freqsketch.sketches.envelope import decode, encode
from freqsketch.sketches.errors import ArgumentError, FormatError, FreqsketchError, MergeError
from freqsketch.sketches.snapshot import restore, snapshot
from freqsketch.sketches.stored import from_bytes
from tests.support.kinds import BY_NAME, KINDS, every_kind, fed, merged, scattered, skewed

K = 32
PARTS = scattered(skewed(2000), 3)


def stored(sketch):
    return from_bytes(sketch.to_bytes())


def rows(sketch):
    sample = sketch.sample()
    keys = sample.keys.take(sample.row_keys).texts()
    return sorted(zip(keys, sample.frequencies.tolist(), sample.weights.tolist(), strict=True))


def assert_same_rows(ours, theirs):
    assert [row[0] for row in ours] == [row[0] for row in theirs]
    np.testing.assert_allclose([row[1:] for row in ours], [row[1:] for row in theirs], rtol=1e-9)


def both_passes(kind):
    """A sketch of each stored layout that the kind has."""
    partial = kind.last_sketches(PARTS, K)[0]
    if kind.passes == 1:
        return [partial]
    return [kind.first_sketches(PARTS, K)[0], partial, kind.sketch(PARTS, K).compact()]


def test_every_stored_kind_runs_through_the_suites():
    assert {sketch.kind for kind in KINDS for sketch in both_passes(kind)} == set(registry._CLASSES)


@every_kind
def test_pairs_of_sizes_around_the_capacity_keep_totals_and_are_exact_while_they_fit(kind):
    for left, right in itertools.combinations_with_replacement([0, 1, K - 1, K, K + 1, 10 * K], 2):
        parts = [(np.arange(right), np.full(right, 2.0)), (np.arange(left), None)]
        sketch = stored(merged(map(stored, kind.last_sketches(parts, K, carry=stored))))
        sample = sketch.sample()
        assert (sketch.events, sketch.total) == (left + right, left + 2 * right)
        assert sample.estimate("total") == (sketch.total, sketch.total, sketch.total, True)
        assert len(sample.keys) <= K
        assert sample.exact == (right <= K)
        squares, estimate = 9 * left + 4 * (right - left), sample.estimate("moment:2")
        if right <= K:
            assert estimate == (squares, squares, squares, True)
            assert sample.estimate("distinct").value == right
        else:
            assert 0 <= estimate.lower <= estimate.upper < math.inf


@every_kind
def test_keys_of_zero_total_do_not_exist(kind):
    sample = stored(kind.sketch([(np.arange(1000), np.zeros(1000)), ([], None)], K)).sample()
    assert (sample.events, sample.total, len(sample)) == (1000, 0, 0)
    for statistic in ("distinct", "total", "moment:0", "moment:3", "threshold:1", "log", "entropy"):
        assert sample.estimate(statistic) == (0, 0, 0, True)


@every_kind
def test_seven_is_one_key_however_it_arrives(kind):
    columns = [["7"], [7], [7.0], [b"7"], np.array([7], np.int32), np.array([7], np.uint64), pa.array([7])]
    assert rows(kind.sketch([(column, None) for column in columns])) == [("7", 7.0, 1.0)]


@every_kind
def test_any_text_is_a_key(kind):
    keys = ["", " ", "\0", "a\0", "é", "e\u0301", "😀", "x" * 8192]
    assert rows(stored(kind.sketch([(keys, None)]))) == [(key, 1.0, 1.0) for key in sorted(keys)]


@every_kind
def test_an_empty_sketch_is_the_identity(kind):
    nothing = ([], None)
    alone = rows(kind.sketch(PARTS[:1], K))
    full, empty = kind.last_sketches([PARTS[0], nothing], K)
    assert_same_rows(rows(merged([full.copy(), empty])), alone)
    assert_same_rows(rows(merged([empty, full])), alone)


@every_kind
def test_a_merge_gives_the_same_bytes_twice_and_leaves_its_argument_alone(kind):
    for left, right in (kind.first_sketches(PARTS[:2], K), kind.last_sketches(PARTS[:2], K)):
        before = right.to_bytes()
        assert merged([left.copy(), right]).to_bytes() == merged([left.copy(), right]).to_bytes()
        assert right.to_bytes() == before
        left.merge(right)
        assert right.to_bytes() == before


@every_kind
def test_the_order_of_merges_does_not_matter(kind):
    """Universal counters depend on the order once they overflow; its unbiasedness covers that."""
    parts = scattered(skewed(K), 3) if kind.name == "universal" else PARTS
    results = []
    for order in itertools.permutations(range(3)):
        a, b, c = (kind.first_sketches(parts, K)[i] for i in order)
        sketch = merged([a, merged([b, c])])
        if sketch.passes == 2:
            sketch = merged(fed(sketch.second_pass(), parts[i]) for i in order)
        results.append(rows(sketch))
    for result in results[1:]:
        assert_same_rows(result, results[0])


@every_kind
def test_sampling_and_storing_change_nothing(kind):
    quiet, watched = kind.new(K), kind.new(K)
    for part in PARTS:
        quiet.update(*part)
        watched.update(*part)
        watched.to_bytes(), watched.compact(K // 2), watched.copy()
        if watched.passes == 1:
            watched.sample()
    assert watched.to_bytes() == quiet.to_bytes()


@every_kind
def test_the_stored_form_reads_back_as_itself(kind):
    for sketch in both_passes(kind):
        back = stored(sketch)
        assert (type(back), back.seed, back.size) == (type(sketch), sketch.seed, sketch.size)
        assert (back.events, back.total) == (sketch.events, sketch.total)
        assert back.to_bytes() == sketch.to_bytes()


@every_kind
@pytest.mark.parametrize("sizes", [(64, 256), (256, 64)])
def test_different_sizes_merge_to_the_smaller(kind, sizes):
    sketch = stored(kind.sketch(scattered(skewed(3000), 2), sizes))
    sample = sketch.sample()
    assert sketch.size == 64
    assert 16 < len(sample.keys) <= 64
    assert sample.total == pytest.approx(skewed(3000).sum())
    assert (
        sample.frequencies <= skewed(3000)[np.array(sample.keys.texts(), int)[sample.row_keys]] * 1.001
    ).all()


@every_kind
def test_compaction_is_a_smaller_copy(kind):
    sketch = kind.sketch(PARTS, 128)
    before, small = sketch.to_bytes(), sketch.compact(24)
    assert (small.size, small.events, small.total) == (24, sketch.events, sketch.total)
    assert 0 < len(small.sample().keys) <= 24
    assert len(small.to_bytes()) < len(before)
    assert sketch.to_bytes() == before


@every_kind
def test_memory_does_not_follow_the_keys_or_the_events(kind):
    sketch, sizes = kind.new(K), []
    for batch in range(20):
        sketch.update(np.arange(10_000) + 10_000 * batch)
        sizes.append(sketch.nbytes)
    assert max(sizes[10:]) < 2 * max(sizes[:3]) < 500_000


@every_kind
@pytest.mark.parametrize("bad", [math.nan, math.inf, -1, None, "n/a"])
def test_a_bad_value_is_refused_and_changes_nothing(kind, bad):
    for sketch in (fed(kind.new(), (["a"], None)), kind.last_sketches([(["a"], None), (["b"], None)])[0]):
        before = sketch.to_bytes()
        with pytest.raises(ArgumentError, match=r"values\[1\]"):
            sketch.update(["b", "c"], [1, bad])
        assert sketch.to_bytes() == before


@every_kind
def test_another_seed_or_kind_is_refused_by_name_and_changes_nothing(kind):
    sketch = kind.first_sketches(PARTS[:1], K, seed=11)[0]
    other_kind = BY_NAME["priority" if kind.name == "ppswor" else "ppswor"]
    for other, message in (
        (kind.new(K, 12, 1), "seed differs: 11 and 12"),
        (other_kind.new(K, 11, 1), f"kind differs: '{sketch.kind}' and '{other_kind.name}'"),
    ):
        other.update(*PARTS[1])
        before = sketch.to_bytes(), other.to_bytes()
        with pytest.raises(MergeError, match=message):
            sketch.merge(other)
        assert (sketch.to_bytes(), other.to_bytes()) == before


@every_kind
@pytest.mark.parametrize("scale", [1e-290, 1e-9, 1e40, 1e300])
@pytest.mark.filterwarnings("error")
def test_extreme_values_give_numbers_or_an_explicit_overflow(kind, scale):
    sample = stored(kind.sketch(scattered(skewed(400) * scale, 2), K)).sample()
    assert len(sample) > 0
    for statistic in ("distinct", "moment:0.5", "moment:10", "log"):
        assert not np.isnan(sample.estimate(statistic)[:3]).any()
    assert (sample.estimate("moment:10").value == math.inf) == (scale > 1)


@every_kind
def test_a_threshold_that_no_held_key_reaches_is_zero_with_an_honest_bound(kind):
    frequencies, level = np.append(np.full(1999, 1.0), 1.5), 1.25
    samples = (stored(kind.sketch(scattered(frequencies, 2), K, seed)).sample() for seed in range(20))
    sample = next(sample for sample in samples if sample.frequencies.max() < level)
    value, lower, upper, exact = sample.estimate(f"threshold:{level}")
    assert (value, lower, exact) == (0, 0, False)
    assert 1 <= upper <= frequencies.sum() / level


@every_kind
def test_bytes_cut_short_or_altered_are_a_format_error(kind):
    for sketch in both_passes(kind):
        data = sketch.to_bytes()
        for at in np.linspace(0, len(data) - 1, 25).astype(int):
            for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]):
                with pytest.raises(FormatError):
                    from_bytes(damaged)


@every_kind
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_hostile_body_under_a_right_checksum_is_refused_or_harmless(kind):
    """It may not crash, read outside an array (bounds are checked here) or allocate what a field claims."""
    chance, gigabytes, refused = random.Random(0), b"\xfe\xff\xff\xff\x3f", 0
    originals = [decode(sketch.to_bytes()) for sketch in both_passes(kind)]
    for sketch in both_passes(kind):
        use(stored(sketch))  # compiles what the loop needs, before memory is traced
    tracemalloc.start()
    for header, body in itertools.islice(itertools.cycle(originals), 150):
        at = chance.choice([chance.randrange(40), -chance.randrange(2, 120), chance.randrange(len(body))])
        patch = chance.choice([gigabytes, bytes([chance.randrange(256)]), b"\xff" * 8, bytes(8), b""])
        try:
            sketch = from_bytes(encode(header, body[:at] + patch + body[at:][len(patch) or 1 :]))
        except FormatError:
            refused += 1
        else:
            use(sketch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 20
    assert peak < 50e6


def use(sketch):
    for action in (
        lambda: sketch.sample().estimate("moment:2"),
        lambda: sketch.compact(8).to_bytes(),
        lambda: sketch.update(["one more"]),
    ):
        try:
            action()
        except FreqsketchError:
            continue


@every_kind
@pytest.mark.parametrize(
    "carry", [copy.deepcopy, copy.copy, lambda sketch: pickle.loads(pickle.dumps(sketch))]
)
def test_a_copy_goes_on_like_the_original_and_apart_from_it(kind, carry):
    for sketch in (kind.first_sketches(PARTS, K)[0], kind.last_sketches(PARTS, K)[0]):
        before, twin = sketch.to_bytes(), carry(sketch)
        twin.update(*PARTS[1])
        assert sketch.to_bytes() == before
        assert twin.to_bytes() == fed(sketch, PARTS[1]).to_bytes()


@every_kind
def test_a_snapshot_loses_nothing(kind):
    for sketch in both_passes(kind):
        assert restore(snapshot(sketch)).to_bytes() == sketch.to_bytes()


def test_a_fresh_process_with_another_hash_seed_carries_on_to_the_same_bytes():
    sketches = [sketch for kind in KINDS for sketch in both_passes(kind)[:2]]
    keys = [f"key-{i}" for i in range(500)]
    script = (
        "import pickle, sys; sketches, keys = pickle.load(sys.stdin.buffer)\n"
        "for sketch in sketches: sketch.update(keys)\n"
        "pickle.dump([sketch.to_bytes() for sketch in sketches], sys.stdout.buffer)"
    )
    sent = pickle.dumps((sketches, keys))
    expected = [fed(sketch, (keys,)).to_bytes() for sketch in sketches]
    environment = {**os.environ, "PYTHONHASHSEED": "12345"}
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()
    assert pickle.loads(done.stdout) == expected
