import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.errors import FormatError
from freqsketch.transforms.model import coverage, ranges
from freqsketch.transforms.model.coverage import Holding, Part
from freqsketch.transforms.model.extents import Provenance, extent_of, folded

LOGS = [ranges.partition_log(ranges.partition_number(7, partition)) for partition in (0, 3)] + [b"t12345678"]
points = st.sets(st.tuples(st.sampled_from(LOGS), st.integers(0, 30)))


def as_ranges(some):
    return ranges.union({log: [(at, at + 1)]} for log, at in some)


def as_points(some):
    return {(log, at) for log, own in some.items() for first, stop in own for at in range(first, stop)}


@given(points, points)
def test_ranges_behave_as_sets(one, other):
    ours, theirs = as_ranges(one), as_ranges(other)
    assert ranges.union([ours, theirs]) == as_ranges(one | other)
    assert ranges.without(ours, theirs) == as_ranges(one - other)
    assert ranges.overlap(ours, theirs) == bool(one & other)


@given(points, st.integers(1, 4))
def test_coarser_ranges_hold_all_the_same(some, most):
    coarse = ranges.coarsened(as_ranges(some), most)
    assert some <= as_points(coarse)
    assert all(len(own) <= most for own in coarse.values())


def test_a_fingerprint_that_has_grown_names_the_same_log():
    short, long, other = ({name: [(0, 1)]} for name in (b"t12345678a", b"t12345678ab", b"t12345678b"))
    assert ranges.aligned([short, long, other]) == [long, long, other]


@given(points, st.sampled_from([None, [], [0, 60]]))
def test_coverage_is_read_as_it_was_written(some, unit):
    holding = Holding(
        "s", {"key": "é"}, as_ranges(some), (1, 2), "g", [Part(0, 5, 9), Part(5, 7, 1)], [4], unit
    )
    assert coverage.decode(coverage.encode([holding])) == [holding]


@pytest.mark.parametrize(
    "text", [b"{", b"[1]", b'[{"topics": {"z": [[0], [0], [1]]}}]', b'[{"parts": [[0], []]}]']
)
def test_altered_coverage_is_refused(text):
    for data in (text, zlib.compress(text), coverage.encode([Holding("s")])[:-5]):
        with pytest.raises(FormatError, match="coverage"):
            coverage.decode(data)


def test_extents_give_each_run_its_least_and_greatest_offsets():
    random = np.random.default_rng(0)
    logs, offsets, order = random.integers(3, size=200), np.arange(200), random.permutation(200)
    extent, borders = extent_of(logs, offsets, order, np.array([0, 120]))
    for rows, first, stop in zip((order[:120], order[120:]), borders, borders[1:], strict=False):
        own = [offsets[rows][logs[rows] == log] for log in range(3)]
        expected = [[log, some.min(), some.max(), len(some)] for log, some in enumerate(own)]
        assert folded([extent[first:stop]]).tolist() == expected


def test_200_partitions_add_under_a_twentieth_to_a_full_sketch():
    random = np.random.default_rng(0)
    sketch = UniversalSketch()
    sketch.update([f"user-{int(number)}" for number in 2e7 ** random.random(50_000)])
    firsts, lengths = (
        random.integers(10**10, size=200),
        random.multinomial(50_000, random.dirichlet([1] * 200)),
    )
    logs = ranges.partition_number(2**40 - 1, 0) + np.arange(200)
    provenance = Provenance(Holding("", {"key": "client", "value": "bytes", "time": "time"}))
    size = len(provenance.coverage([np.column_stack((logs, firsts, firsts + lengths, lengths))]))
    assert size < len(sketch.to_bytes()) / 20
