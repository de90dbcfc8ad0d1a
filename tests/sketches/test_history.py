"""`across`, `joint` and the statistics of a curve, against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freqsketch.sketches import (
    ArgumentError,
    Cap,
    Estimate,
    UniversalSketch,
    across,
    compare,
    frequency_histogram,
    from_bytes,
    joint,
)
from freqsketch.sketches.history import history
from tests.support.kinds import BY_NAME, every_kind, fed, scattered, skewed
from tests.support.shapes import gini, top_share
from tests.support.stored import part

MEASURES = {
    "sum": lambda table: table.sum(axis=0),
    "peak": lambda table: table.max(axis=0),
    "count": lambda table: (table > 0).sum(axis=0),
    "count:19.5": lambda table: (table >= 19.5).sum(axis=0),
    "excess:19": lambda table: np.maximum(table - 19, 0).sum(axis=0),
    Cap(5): lambda table: np.minimum(table, 5).sum(axis=0),
    np.square: lambda table: np.square(table).sum(axis=0),
}
every_measure = pytest.mark.parametrize("measure", MEASURES, ids=str)
TABLE = np.array([np.random.default_rng(n).poisson(np.roll(skewed(3000), 7 * n)) * 1.0 for n in range(12)])


def sketches_of(table, size, seed=0):
    """Each frequency comes in pieces, so that small sketches have slack."""
    sketches = (fed(UniversalSketch(size, seed), scattered(row, 1)[0]) for row in table)
    return [from_bytes(sketch.to_bytes()) for sketch in sketches]


def whole_sketches(table, size):
    return [fed(UniversalSketch(size), (np.arange(len(row)), row)) for row in table]


@every_measure
def test_exact_sketches_give_exact_histories(measure):
    truth = (everyone := MEASURES[measure](TABLE))[everyone > 0]
    sample = across(iter(whole_sketches(TABLE, 4096)), measure)
    expected = {
        "distinct": len(truth),
        "total": truth.sum(),
        "threshold:3": (truth >= 3).sum(),
        "entropy": -(truth / truth.sum()) @ np.log2(truth / truth.sum()),
        "quantile:0.9": np.quantile(truth, 0.9, method="inverted_cdf"),
        "gini": gini(truth),
        "top-share:0.013": top_share(truth, 0.013),
    }
    for statistic, value in expected.items():
        assert sample.estimate(statistic) == pytest.approx(Estimate.known(value)), statistic
    assert sample.frequency(5) == Estimate.known(everyone[5])
    assert sum(one.keys.value for one in frequency_histogram(sample)) == len(truth)
    keys, unlisted = sample.over(7, where=lambda key: key.endswith("1"))
    assert {int(key) for key, _ in keys} == {n for n in range(1, 3000, 10) if everyone[n] >= 7}
    assert unlisted == Estimate.known(0)


def assert_certain(sample, truth):
    for key, true in enumerate(truth):
        found = sample.frequency(key)
        assert found.lower * (1 - 1e-9) <= true <= found.upper * (1 + 1e-9) + 1e-9, key
    for level in (1, 2, 20.5):
        keys, unlisted = sample.over(level)
        lacking = set(np.flatnonzero(truth >= level + 1e-9).tolist()) - {int(key) for key, _ in keys}
        assert len(lacking) <= unlisted.upper
    exists = truth[truth > 0]
    for name, true in {
        "total": truth.sum(),
        "distinct": len(exists),
        "quantile:1": truth.max(initial=0),
    }.items():
        found = sample.estimate(name)
        assert 0 <= found.lower <= found.value <= found.upper
        assert not found.exact or found.value == pytest.approx(true), name
    for name in ("gini", "top-share:0.5"):
        found = sample.estimate(name)
        assert 0 <= found.lower <= found.value <= found.upper <= 1


ROWS = st.lists(st.sampled_from([0.0, 0.0, 0.25, 1.0, 1.0, 19.0, 20.0, 4096.0]), min_size=40, max_size=40)


@every_measure
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(ROWS, min_size=1, max_size=5), st.integers(1, 45), st.integers(0, 9))
def test_what_is_called_certain_is_true_at_any_size(measure, rows, size, seed):
    table = np.array(rows)
    sketches = [
        fed(UniversalSketch(size, seed), (np.arange(120) % 40, np.repeat([row], 3, 0).ravel()))
        for row in table
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(history, "_LEAST_CAPACITY", 8)
        assert_certain(across([one.compact() for one in sketches], measure), MEASURES[measure](3 * table))


@pytest.mark.parametrize("measure", ["peak", "count", "excess:19"])
def test_a_history_that_sheds_keys_keeps_the_heavy_ones_and_its_mean(measure, monkeypatch):
    monkeypatch.setattr(history, "_LEAST_CAPACITY", 8)
    table = np.array([np.roll(TABLE[n % 12], 97 * n) for n in range(24)])
    table[:, 0] = 5000
    truth = MEASURES[measure](table)
    samples = [
        across([one.compact() for one in whole_sketches_of(table, seed)], measure) for seed in range(40)
    ]
    assert_certain(samples[0], truth)
    assert all(sample.frequency(0) == Estimate.known(truth[0]) for sample in samples)
    totals = np.array([sample.estimate("total")[:3] for sample in samples])
    assert abs(totals[:, 0].mean() - truth.sum()) < 4 * totals[:, 0].std() / np.sqrt(40)
    assert np.mean((totals[:, 1] <= truth.sum()) & (truth.sum() <= totals[:, 2])) >= 0.85


def whole_sketches_of(table, seed):
    return [fed(UniversalSketch(48, seed), (np.arange(len(row)), row)) for row in table]


def test_a_limit_above_the_floors_is_answered_exactly_from_sketches_that_overflow():
    sketches = [one.compact() for one in whole_sketches(TABLE, 1024)]
    assert not any(one.sample().exact for one in sketches)
    peaks = across(sketches, "peak")
    assert peaks.estimate("threshold:61") == Estimate.known((TABLE.max(axis=0) >= 61).sum())
    assert peaks.estimate("quantile:1") == Estimate.known(TABLE.max())
    assert peaks.over(61).unlisted.exact and not peaks.over(1).unlisted.exact
    assert not peaks.estimate("total").exact
    assert across(sketches, "excess:60").estimate("total") == Estimate.known(np.maximum(TABLE - 60, 0).sum())


@pytest.mark.parametrize("measure", ["peak", "count"])
def test_memory_does_not_grow_with_the_windows(measure, monkeypatch):
    monkeypatch.setattr(history, "_LEAST_CAPACITY", 8)

    def held(count):
        whole = history.History(history.as_measure(measure))
        for n in range(count):
            whole.add(fed(UniversalSketch(64), (np.arange(100) + 100 * n, None)).compact())
        return len(whole.sample().keys)

    assert held(400) < 8 * 256 < 400 * 64 / 10


def test_the_sketches_are_left_as_they_were():
    sketches = sketches_of(TABLE[:3], 256)
    before = [one.to_bytes() for one in sketches]
    for measure in MEASURES:
        across(sketches, measure)
    assert [one.to_bytes() for one in sketches] == before
    assert across([], "peak").estimate("total") == across([]).estimate("gini") == Estimate.known(0)


def test_other_kinds_serve_while_they_are_exact():
    def sketches(size):
        return [BY_NAME["ppswor"].sketch([(np.arange(3000), row)], size) for row in TABLE[:3]]

    assert across(sketches(3000), "peak").estimate("total") == Estimate.known(TABLE[:3].max(axis=0).sum())
    with pytest.raises(ArgumentError, match="cannot tell an absent key"):
        across(sketches(50), "peak")


@pytest.mark.parametrize(
    ("others", "measure", "message"),
    [
        ([], "peek", "did you mean 'peak'"),
        ([], "excess", "needs a number"),
        ([], "count:0", "above 0"),
        ([], lambda w: w == 1, "never falls.*1 at 1 and 0 at 2"),
        ([], lambda w: -w, "never falls"),
        ([UniversalSketch(seed=1)], "peak", "seed differs"),
        ([part(0, "a")], "sum", "pass its `sketch`"),
    ],
)
def test_a_wrong_history_is_refused(others, measure, message):
    with pytest.raises(ArgumentError, match=message):
        across([*whole_sketches(TABLE[:1], 4096), *others], measure)


@every_kind
def test_every_kind_gives_the_statistics_of_the_curve(kind):
    frequencies = np.ceil(skewed(600))
    sample = kind.sketch(scattered(frequencies, 2), 256).compact().sample()
    for name, true in {"gini": gini(frequencies), "top-share:0.1": top_share(frequencies, 0.1)}.items():
        found = sample.estimate(name)
        assert abs(found.value - true) < 2 * (found.upper - found.lower)
    keys, unlisted = sample.over(100)
    assert len(set(map(str, range(10))) - dict(keys).keys()) <= unlisted.upper


@pytest.mark.parametrize(
    "text", ["quantile:1.5", "top-share:0", "top-share:10", "gini:2", "over:0", "over:3"]
)
def test_a_wrong_statistic_is_refused(text):
    with pytest.raises(ArgumentError, match=text.partition(":")[0]):
        UniversalSketch().sample().estimate(text)


def at_least_three(*sides):
    return np.count_nonzero(sides, axis=0) >= 3


@pytest.mark.parametrize("count", [1, 3, 64])
def test_joint_sketches_are_exact_or_near(count):
    table = np.array([np.roll(TABLE[n % 12], n) for n in range(count)])
    function = at_least_three if count > 1 else np.sqrt
    true = function(*table).sum()
    assert joint(*whole_sketches(table, 4096)).estimate(function) == pytest.approx(Estimate.known(true))
    found = joint(*sketches_of(table, 512)).estimate(function, where=lambda key: True)
    assert not found.exact and abs(found.value - true) < found.upper - found.lower < true / 2


def test_compare_is_the_joint_of_two():
    sketches = sketches_of(TABLE[:2], 256)
    assert joint(*sketches).estimate(np.minimum) == compare(*sketches).estimate(np.minimum)


@pytest.mark.parametrize(
    ("count", "statistic", "message"),
    [(0, np.add, "1 to 64"), (65, np.add, "1 to 64"), (2, "new", "a function")],
)
def test_a_wrong_joint_is_refused(count, statistic, message):
    with pytest.raises(ArgumentError, match=message):
        joint(*[UniversalSketch()] * count).estimate(statistic)
