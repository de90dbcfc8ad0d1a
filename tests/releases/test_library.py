"""The bytes of every kind of sketch that a release made still open, answer, merge and go on."""

import json

import pytest

from freqsketch.sketches import from_bytes
from freqsketch.sketches.statistics import as_statistic

from .events import STATISTICS, answers, frequencies, valid
from .library import SIZES, estimates, fed, makers
from .setting import RELEASES


def recorded(pattern):
    paths = [path for release in RELEASES for path in sorted((release / "library").glob(pattern))]
    assert paths
    return pytest.mark.parametrize(
        ("release", "path"),
        [pytest.param(path.parents[1], path, id=f"{path.parents[1].name}-{path.stem}") for path in paths],
        indirect=["release"],
        scope="module",
    )


def uncalibrated(sample):
    """What 8c84d89 estimated, and what a reader of the stored form finds."""
    sums = {name: sample._plain @ as_statistic(name)(sample.frequencies) for name in STATISTICS}
    return sums | {"total": sample.total}


def assert_right(sketch, path, rows):
    kind, scale, *_ = path.name.split(".")
    sample, totals = sketch.sample(), frequencies(rows)
    assert (sketch.events, sketch.total) == (len(rows), sum(totals.values()))
    assert sample.exact == (scale == "exact")
    if sample.exact:
        assert estimates(sketch) == answers(rows)
    then = json.loads((path.parent / "estimates.json").read_text())[f"{kind}.{scale}"]
    now = uncalibrated(sample) if path.parents[1].name == "8c84d89" else estimates(sketch)
    assert now == pytest.approx(then)
    assert sample.estimate("distinct").lower <= then["distinct"] <= sample.estimate("distinct").upper
    held = sample.top(SIZES[scale])
    assert len(held) > 10
    for key, found in held:
        assert found.lower <= totals[key] <= found.upper
        assert kind == "universal" or found.value == totals[key]


@recorded("*.exact.bin")
def test_an_exact_sketch(path, rows):
    assert_right(from_bytes(path.read_bytes()), path, valid(rows))


@recorded("*.sampled.bin")
def test_a_sample(path, rows):
    assert_right(from_bytes(path.read_bytes()), path, valid(rows))


@recorded("*.first.bin")
def test_a_first_pass_leads_to_the_same_sample(path, rows):
    second = fed(from_bytes(path.read_bytes()).second_pass(), valid(rows))
    assert_right(second.compact(), path, valid(rows))


@recorded("*.halfway.bin")
def test_a_second_pass_can_be_finished(path, rows):
    rows = valid(rows)
    assert_right(fed(from_bytes(path.read_bytes()), rows[len(rows) // 2 :]).compact(), path, rows)


@recorded("[ua]*.exact.bin")
def test_a_one_pass_sketch_merges_with_one_made_today(path, rows):
    rows, sketch = valid(rows), from_bytes(path.read_bytes())
    sketch.merge(fed(makers(rows)[path.name.split(".")[0]](SIZES["exact"]), rows[:300]))
    assert estimates(sketch) == answers(rows + rows[:300])


@recorded("advice*.sampled.bin")
def test_advice_chooses_the_same_keys_today(path, rows):
    """A key that only one of the two had chosen would have half its frequency."""
    rows, sketch = valid(rows), from_bytes(path.read_bytes())
    before = sketch.sample().top(SIZES["sampled"])
    sketch.merge(fed(makers(rows)[path.name.split(".")[0]](SIZES["sampled"]), rows))
    after = sketch.sample().top(SIZES["sampled"])
    assert {key: found.value for key, found in after} == {key: 2 * found.value for key, found in before}
