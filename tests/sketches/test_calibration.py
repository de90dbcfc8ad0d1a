"""Calibration to the exact total, and the limits that no estimate may pass."""

import numpy as np
import pytest

from freqsketch.sketches import AdviceSketch, UniversalSketch, across, from_bytes
from freqsketch.sketches.statistics import as_statistic
from tests.support.kinds import every_kind, fed

from .universal import fixtures, reference

KEYS = np.arange(5000)
RANDOM = np.random.default_rng(0)
VALUES = {
    "ones": np.ones(5000),
    "fractions": RANDOM.uniform(0, 0.01, 5000),
    "mostly 0": RANDOM.lognormal(0, 2, 5000) * (RANDOM.random(5000) < 0.3),
}


def sample_of(values, seed, size=64):
    return fed(UniversalSketch(size, seed), (np.arange(len(values)), values)).compact().sample()


@pytest.mark.parametrize("name", fixtures.CASES)
def test_the_weights_are_those_that_the_manual_gives(name):
    stored = (fixtures.FOLDER / f"{name}.bin").read_bytes()
    sample = from_bytes(stored).sample()
    keys = sample.keys.take(sample.row_keys).as_bytes()
    ours = sorted(zip(keys, sample.frequencies, sample._plain, sample.weights, strict=True))
    theirs = sorted(zip(reference.rows(stored), reference.calibrated_weights(stored), strict=True))
    assert [row[3] for row in ours] == pytest.approx([weight for _, weight in theirs])
    assert sample.weights @ sample.frequencies == pytest.approx(sample.total)


@pytest.mark.parametrize("kind", ["working", "stored", "history", "advice"])
def test_keys_that_are_alike_are_summed_as_one_with_the_same_results(kind):
    random = np.random.default_rng(1)
    parts = [
        UniversalSketch(4096) if kind != "advice" else AdviceSketch({"1": 9}, uniform=4096) for _ in range(3)
    ]
    for part in parts:
        part.update((1e6 ** random.random(60_000)).astype(int))
    whole = sum(parts)
    if kind == "history":
        sample = across([part.compact() for part in parts], "peak")
    else:
        sample = (whole.compact() if kind == "stored" else whole).sample()
    table, folded = sample._table, sample._table.folded()
    assert len(folded.frequencies) < len(sample) / 2 and folded.bounds.held == len(sample.keys)
    for f in (*map(as_statistic, ["distinct", "moment:2", "threshold:3", "cap:5", "log"]), np.sin):
        assert folded.sum(f, None) == pytest.approx(table.sum(f, None), rel=1e-7)
    assert sample.estimate("log").value == pytest.approx(sample.weights @ np.log1p(sample.frequencies))


def test_filters_and_the_table_gain_too():
    sample = sample_of(VALUES["fractions"], 1)
    odd, even = (sample.estimate("total", lambda key, r=rest: int(key) % 2 == r).value for rest in (1, 0))
    table = sample.to_pandas()
    assert odd + even == pytest.approx(sample.total) == (table.weight * table.frequency).sum()
    assert sample._plain @ sample.frequencies != pytest.approx(sample.total, rel=0.01)


def test_keys_that_all_differ_are_counted_without_error():
    for seed in range(20):
        found = sample_of(VALUES["ones"], seed).estimate("distinct")
        assert found.value == pytest.approx(5000)
        assert found.lower < found.upper == 5000
    assert sample_of(VALUES["ones"], 0).estimate("moment:2").lower == 5000


def test_it_halves_the_error_on_flat_data_and_narrows_the_interval():
    values = RANDOM.poisson(4, 5000).astype(float)
    samples, truth = [sample_of(values, seed, 256) for seed in range(60)], np.count_nonzero(values)
    value, lower, upper, _ = np.array([sample.estimate("distinct") for sample in samples]).T
    plain = np.array([sample._plain.sum() for sample in samples])
    assert np.mean((value - truth) ** 2) < np.mean((plain - truth) ** 2) / 3
    assert np.median(upper - lower) < 2 * 1.96 * plain.std()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.88


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-300, 1e290])
def test_the_unit_of_the_values_does_not_matter(scale):
    values = VALUES["mostly 0"]
    assert sample_of(values * scale, 0).weights == pytest.approx(sample_of(values, 0).weights)


def test_one_huge_key_does_not_turn_rounding_into_weights():
    sample = sample_of(np.append(VALUES["fractions"], 1e20), 0)
    assert sample.weights.tolist() == sample._plain.tolist()


@every_kind
@pytest.mark.parametrize("name", VALUES)
def test_nothing_lies_outside_what_is_certain(kind, name):
    values = VALUES[name][:600]
    total, level = values.sum(), values.max() / 2
    most = {
        "distinct": 600,
        "total": total,
        "moment:2": total**2,
        "log": total,
        f"cap:{level}": total,
        f"threshold:{level}": total / level,
        f"threshold-weight:{level}": total,
    }
    for seed in range(3):
        sample = kind.sketch([(KEYS[:600], values)], 16, seed).compact().sample()
        counted = np.array([found.lower for _, found in sample.top(16)])
        for statistic, limit in most.items():
            found = sample.estimate(statistic, lambda key: True)
            assert found.lower >= as_statistic(statistic)(counted).sum() * (1 - 1e-9), statistic
            assert found.lower <= found.value <= found.upper <= limit * (1 + 1e-9), statistic
        assert sample.estimate("entropy").upper <= np.log2(600)


def test_fractions_make_more_keys_than_the_total():
    sample = sample_of(VALUES["fractions"], 0, 512)
    assert sample.total < 30
    assert sample.estimate("distinct").lower > 4000
